//! A zone's keys: where they come from, and what they do over time.

mod advice;
mod bind;
mod bind_state;
mod bundle_advice;
mod bundle_signing;
mod command;
mod emergency;
pub mod expiry;
mod folder;
mod followed;
pub mod generate;
mod guard;
pub mod import;
mod keyring;
pub mod ksk_machine;
mod ksk_store;
pub mod ksr;
mod listings;
pub mod name_servers;
pub mod offline;
mod own;
pub mod parent;
pub mod report;
pub mod signed_transfers;
mod store;
mod timing;
pub mod token;
mod usage;
pub mod watcher;

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
pub use bundle_signing::TokenResults;
pub use command::{KeyCommand, RolloverChoice};
use expiry::REQUEST;
pub use guard::{DsAnswers, Guard, LocalParent};
pub use keyring::Keyring;
pub use listings::Listings;
use store::KeyStore;
use token::{Token, TokenAccess, TokenBackend};
use wetink_core::lifecycle::Now;
use wetink_core::sign::Dnskey;
use wetink_wire::{Name, Rtype, rdata};

use crate::config::{KeyPolicy, KskStore, ZoneConfig};
use crate::storage::StateDir;

/// What any work on one zone's keys needs.
pub struct KeyContext<'a> {
    pub zone: &'a ZoneConfig,
    pub state_dir: &'a StateDir,
    pub listings: &'a Listings,
    pub tokens: &'a dyn TokenBackend,
    /// With signed transfers: the SOA's expire time, which the signatures of a bundle must outlast.
    pub soa_expire: Option<u32>,
    pub now: Now,
}

impl KeyContext<'_> {
    /// The context for work that may sign a bundle of a zone in service.
    pub fn with_soa_expire(self, soa_expire: Option<u32>) -> Self {
        Self { soa_expire, ..self }
    }

    /// Fails, with the remedies, if the zone may not make its first keys itself.
    pub fn check_may_generate(&self) -> Result<()> {
        if self.policy().ksk_store == KskStore::Offline {
            bail!(self.no_keys());
        }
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
        if self.policy().ksk_store == KskStore::Offline {
            return anyhow::anyhow!(
                "{} has an offline KSK, and nothing that it has signed; {REQUEST}",
                self.zone.name
            );
        }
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

    fn token(&self, timeout: Duration) -> Result<Token<'_>> {
        let config = self.policy().token.as_deref();
        let config = config.context("a KSK is in a token, but the settings have no [pkcs11]")?;
        Ok(Token { backend: self.tokens, access: TokenAccess { config, timeout } })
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
