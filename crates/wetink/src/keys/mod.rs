//! A zone's keys: where they come from, and what they do over time.

mod advice;
mod bind;
mod bind_state;
mod command;
mod emergency;
mod folder;
mod followed;
pub mod generate;
mod guard;
pub mod import;
mod keyring;
mod listings;
pub mod name_servers;
mod own;
pub mod parent;
pub mod report;
pub mod signed_transfers;
mod store;
mod timing;
mod usage;
pub mod watcher;

use anyhow::{Result, ensure};
pub use command::{KeyCommand, RolloverChoice};
pub use guard::{DsAnswers, Guard, LocalParent};
pub use keyring::Keyring;
pub use listings::Listings;
use store::KeyStore;
use wetink_core::lifecycle::Now;
use wetink_core::sign::Dnskey;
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
             them through `keys`, or run `wetink keys generate` if this is its only signer",
            self.zone.name,
            self.store().folder.display(),
        );
        Ok(())
    }

    /// The error for a command that needs keys, in a zone that has none.
    pub fn no_keys(&self) -> anyhow::Error {
        anyhow::anyhow!(
            "{} has no key in {}; if it is new, run `wetink keys generate`, and otherwise restore \
             or import its keys",
            self.zone.name,
            self.store().folder.display()
        )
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

/// The DS of `key` as a trust anchor, in the syntax of `named.conf`.
pub fn trust_anchor(apex: Name<'_>, key: &Dnskey) -> String {
    let ds = rdata::display(Rtype::DS, &key.ds(apex)).to_string();
    let (numbers, digest) = ds.rsplit_once(' ').unwrap_or_default();
    format!("trust-anchors {{ \"{apex}\" static-ds {numbers} \"{digest}\"; }};")
}

/// Names keys in a message, as in "the key 1" or "the keys 1 and 2".
fn name_keys(keys: &[Dnskey]) -> String {
    let tags: Vec<String> = keys.iter().map(|key| key.tag().to_string()).collect();
    format!("the key{} {}", if tags.len() == 1 { "" } else { "s" }, tags.join(" and "))
}
