//! A zone's keys: where they come from, and what they do over time.

mod bind;
mod command;
mod followed;
mod generate;
pub mod import;
mod keyring;
mod listings;
mod own;
pub mod parent;
mod pkcs8;
pub mod report;
mod store;
mod timing;
pub mod watcher;

use std::sync::Arc;

use anyhow::{Result, ensure};
pub use command::KeyCommand;
pub use keyring::Keyring;
pub use listings::Listings;
pub use own::RolloverKind;
use store::KeyStore;
use wetink_core::UnixTime;
use wetink_core::keys::Key;
use wetink_core::lifecycle::Now;
use wetink_core::sign::{Dnskey, SigningKey};
use wetink_wire::{Name, Rtype, rdata};

use crate::config::{KeyPolicy, ZoneConfig};
use crate::storage::StateDir;

/// What any work on one zone's keys needs.
pub struct KeyContext<'a> {
    pub zone: &'a ZoneConfig,
    pub state_dir: &'a StateDir,
    pub listings: &'a Listings,
    pub now: Now,
}

impl KeyContext<'_> {
    /// Fails, with the remedies, if the zone may not make its first keys itself.
    pub fn check_may_generate(&self) -> Result<()> {
        ensure!(
            self.zone.generates_keys(),
            "{} has no key in {}, and `generate-keys` is false; restore or import its keys, share \
             them through `keys`, or set `generate-keys = true` if this is its only signer",
            self.zone.name,
            self.store().folder.display(),
        );
        Ok(())
    }

    /// The error for a command that needs keys, in a zone that has none.
    pub fn no_keys(&self) -> anyhow::Error {
        let folder = self.store().folder;
        let remedy = if self.zone.generates_keys() {
            "if it is new, the first `wetink serve` makes one, and otherwise restore its keys"
        } else {
            "restore or import its keys"
        };
        anyhow::anyhow!("{} has no key in {}; {remedy}", self.zone.name, folder.display())
    }

    fn store(&self) -> KeyStore<'_> {
        KeyStore::new(self.state_dir, self.zone.apex())
    }

    fn policy(&self) -> &KeyPolicy {
        &self.zone.policy.keys
    }
}

/// Fails if a key command is given a catalog zone.
pub fn refuse_catalog(zone: &ZoneConfig) -> Result<()> {
    ensure!(
        !zone.is_catalog(),
        "{} is a catalog, which is never signed; name one of its members with --origin",
        zone.name
    );
    Ok(())
}

/// The DS record that the parent of `apex` needs for `key`.
pub fn ds_record(apex: Name<'_>, key: &Dnskey) -> String {
    format!("{apex} IN DS {}", rdata::display(Rtype::DS, &key.ds(apex)))
}

/// That DS as a trust anchor, in the syntax of `named.conf`.
pub fn trust_anchor(apex: Name<'_>, key: &Dnskey) -> String {
    let ds = rdata::display(Rtype::DS, &key.ds(apex)).to_string();
    let (numbers, digest) = ds.rsplit_once(' ').unwrap_or_default();
    format!("trust-anchors {{ \"{apex}\" static-ds {numbers} \"{digest}\"; }};")
}

/// How the key state refers to a DNSKEY.
fn identify(dnskey: &Dnskey, since: UnixTime) -> Key {
    Key { algorithm: dnskey.algorithm, tag: dnskey.tag(), sep: dnskey.is_sep(), since }
}

fn is_same_key(dnskey: &Dnskey, key: &Key) -> bool {
    dnskey.algorithm == key.algorithm && dnskey.tag() == key.tag
}

fn find<'k>(keys: &'k [Arc<SigningKey>], wanted: &Key) -> Option<&'k Arc<SigningKey>> {
    keys.iter().find(|key| is_same_key(key.dnskey(), wanted))
}
