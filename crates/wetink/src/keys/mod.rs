//! A zone's keys: where they come from, and what they do over time.

mod bind;
mod followed;
mod generate;
pub mod import;
mod own;
pub mod parent;
mod pkcs8;
pub mod report;
mod store;
mod timing;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
pub use bind::KeyFiles;
use followed::FollowedKeys;
pub use followed::Listings;
use own::OwnKeys;
pub use own::Replace;
use serde::{Deserialize, Serialize};
use store::KeyStore;
use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, KeyRoles, KeyState};
use wetink_core::sign::{Dnskey, KeySet, SigningKey};
use wetink_wire::{Name, Rtype, rdata};

use crate::config::{KeyPolicy, ZoneConfig};

pub enum Keyring {
    Own(Box<OwnKeys>),
    Followed(FollowedKeys),
}

/// What an operator can have done to a zone's own keys.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum KeyCommand {
    Rollover { what: Option<Replace>, algorithms: Vec<u8> },
    Confirm,
    Import { keys: Vec<KeyFiles>, at_once: bool },
}

impl Keyring {
    /// The zone's keys, unless it has none yet. Nothing is written.
    pub fn load(
        zone: &ZoneConfig,
        state_dir: &Path,
        listings: &Listings,
        now: UnixTime,
    ) -> Result<Option<Self>> {
        let apex = zone.name.as_name();
        Ok(match &zone.policy.keys.folder {
            Some(folder) => Some(Self::Followed(FollowedKeys::load(
                listings.snapshot(folder, apex)?,
                folder,
                apex,
                now,
            )?)),
            None => OwnKeys::load(KeyStore::new(state_dir, apex), apex, now)?
                .map(Box::new)
                .map(Self::Own),
        })
    }

    /// Makes the first keys of a zone that has none.
    pub fn generate(zone: &ZoneConfig, state_dir: &Path, now: UnixTime) -> Result<Self> {
        let apex = zone.name.as_name();
        let store = KeyStore::new(state_dir, apex);
        require_leave_to_generate(zone, state_dir)?;
        let own =
            OwnKeys::create(store, apex, generate::first_keys(apex, &zone.policy.keys)?, now)?;
        for key in own.keys.iter().map(|key| key.dnskey()).filter(|key| key.is_sep()) {
            tracing::info!(
                "made a key; give the parent zone this record: {}",
                ds_record(apex, key)
            );
        }
        Ok(Self::Own(own.into()))
    }

    /// Carries out `order` on the zone's keys, if it has any.
    pub fn obey(
        keyring: &mut Option<Self>,
        order: KeyCommand,
        zone: &ZoneConfig,
        state_dir: &Path,
        now: UnixTime,
    ) -> Result<()> {
        let apex = zone.name.as_name();
        match (keyring.as_mut(), order) {
            _ if zone.policy.keys.folder.is_some() => {
                bail!("{apex} follows the folder in `keys`; change the keys there")
            }
            (Some(Self::Own(own)), KeyCommand::Rollover { what, algorithms }) => {
                let mut policy = zone.policy.keys.clone();
                crate::config::set(
                    &mut policy.algorithms,
                    Some(algorithms).filter(|given| !given.is_empty()),
                );
                own.roll(what, &policy, now)
            }
            (Some(Self::Own(own)), KeyCommand::Confirm) => {
                own.change(now, |state| Ok(state.parent_is_ready()?)).map(drop)
            }
            (Some(Self::Own(own)), KeyCommand::Import { keys, at_once }) => {
                own.import(keys, at_once, now)
            }
            (_, KeyCommand::Import { keys, .. }) => {
                *keyring = Some(Self::Own(
                    OwnKeys::create(KeyStore::new(state_dir, apex), apex, keys, now)?.into(),
                ));
                Ok(())
            }
            _ => bail!(no_keys(apex, state_dir)),
        }
    }

    /// Changes the state of the zone's own keys, if that is what they are.
    pub fn note(&mut self, now: UnixTime, note: impl FnOnce(&mut KeyState)) -> Result<bool> {
        let Self::Own(own) = self else { return Ok(false) };
        own.change(now, |state| {
            note(state);
            Ok(())
        })
    }

    /// Does what has come due, and says whether the keys' duties changed.
    pub fn tick(&mut self, zone: &ZoneConfig, listings: &Listings, now: UnixTime) -> Result<bool> {
        let (apex, policy) = (zone.name.as_name(), &zone.policy.keys);
        match self {
            Self::Own(own) => match own.next_scheduled(policy) {
                Some((what, time)) if time <= now => {
                    own.roll(Some(what), policy, now).map(|()| true)
                }
                _ => self.note(now, |state| _ = state.advance(now)),
            },
            Self::Followed(followed) => {
                let folder = policy.folder.as_deref().context("no folder of keys is set")?;
                let snapshot = listings.snapshot(folder, apex)?;
                if snapshot == followed.snapshot {
                    return followed.follow(folder, apex, now);
                }
                match FollowedKeys::load(snapshot, folder, apex, now) {
                    Ok(new) => *followed = new,
                    // A bad file must not stop the schedule of the good ones.
                    Err(error) => {
                        return followed.follow(folder, apex, now)?.then_some(true).ok_or(error);
                    }
                }
                Ok(true)
            }
        }
    }

    /// Finishes what a crash may have cut short.
    pub fn recover(&self, now: UnixTime) {
        if let Self::Own(own) = self {
            own.tidy(now);
        }
    }

    /// What to publish and sign with.
    pub fn key_set(&self, policy: &KeyPolicy) -> KeySet {
        let KeyRoles { published, sign_keys, sign_data, cds } = self.roles();
        if published.is_empty() {
            return KeySet::default();
        }
        let signers = |wanted: &[Key]| {
            wanted.iter().filter_map(|key| find(self.signing_keys(), key)).cloned().collect()
        };
        let dnskeys = |wanted: &[Key], with_extra: fn(&&Dnskey) -> bool| -> Vec<Dnskey> {
            let extra = policy.extra_dnskeys.iter().filter(with_extra);
            wanted.iter().filter_map(|key| self.dnskey(key)).chain(extra).cloned().collect()
        };
        // RFC 8901 §8: without the other providers' keys, the parent would drop their DS.
        let for_parent = |wanted: &[Key]| Some(dnskeys(wanted, |key| key.is_sep()));
        let wanted_ds = match cds {
            Cds::Keys(keys) => for_parent(&keys),
            Cds::Delete => Some(Vec::new()),
            Cds::Absent if policy.always_cds => {
                for_parent(&self.trusted_by_parent()).filter(|keys| !keys.is_empty())
            }
            Cds::Absent => None,
        };
        KeySet {
            published: dnskeys(&published, |_| true),
            sign_keys: signers(&sign_keys),
            sign_data: signers(&sign_data),
            wanted_ds,
            ttl: policy.dnskey_ttl,
        }
    }

    /// The keys that the parent's DS should point to now.
    pub fn keys_for_parent(&self) -> Vec<&Dnskey> {
        self.trusted_by_parent().iter().filter_map(|key| self.dnskey(key)).collect()
    }

    fn trusted_by_parent(&self) -> Vec<Key> {
        let duties = self.roles();
        match (duties.cds, self) {
            (Cds::Keys(keys), _) => keys,
            (Cds::Delete, _) => Vec::new(),
            // A new key is published before every cache has it, and is no use to the parent yet.
            (Cds::Absent, Self::Own(own))
                if own.state.keys().iter().all(|key| duties.published.contains(key)) =>
            {
                KeyRoles::of(own.state.keys()).sign_keys
            }
            (Cds::Absent, _) => duties.sign_keys,
        }
    }

    fn roles(&self) -> KeyRoles {
        match self {
            Self::Own(own) => own.state.roles(),
            Self::Followed(followed) => followed.duties.clone(),
        }
    }

    fn signing_keys(&self) -> &[Arc<SigningKey>] {
        match self {
            Self::Own(own) => &own.keys,
            Self::Followed(followed) => &followed.keys,
        }
    }

    fn dnskey(&self, key: &Key) -> Option<&Dnskey> {
        match self {
            Self::Own(own) => find(&own.keys, key).map(|key| key.dnskey()),
            Self::Followed(followed) => followed
                .schedule
                .iter()
                .find(|(known, ..)| known == key)
                .map(|(_, dnskey, _)| dnskey),
        }
    }
}

/// The keys that the zone has or, held in memory alone, ones like its first start would make.
pub fn preview(zone: &ZoneConfig, state_dir: &Path, now: UnixTime) -> Result<KeySet> {
    let (apex, policy) = (zone.name.as_name(), &zone.policy.keys);
    if let Some(keyring) = Keyring::load(zone, state_dir, &Listings::default(), now)? {
        return Ok(keyring.key_set(policy));
    }
    let files = generate::first_keys(apex, policy)?;
    let keys = files.iter().map(|files| files.signing_key(apex)).collect::<Result<Vec<_>>>()?;
    let state = KeyState::new(keys.iter().map(|key| identify(key.dnskey(), now)).collect());
    Ok(Keyring::Own(OwnKeys::new(KeyStore::new(state_dir, apex), apex, state, keys).into())
        .key_set(policy))
}

pub fn require_leave_to_generate(zone: &ZoneConfig, state_dir: &Path) -> Result<()> {
    let (apex, folder) = (&zone.name, KeyStore::new(state_dir, zone.name.as_name()).folder);
    ensure!(
        zone.generates_keys(),
        "{apex} has no key in {}, and `generate-keys` is false; restore or import its keys, share \
         them through `keys`, or set `generate-keys = true` if this is its only signer",
        folder.display(),
    );
    Ok(())
}

pub fn no_keys(apex: Name<'_>, state_dir: &Path) -> String {
    let folder = KeyStore::new(state_dir, apex).folder;
    format!("{apex} has no key in {}; the first `wetink serve` makes one", folder.display())
}

/// The DS record that the parent of `apex` needs for `key`.
pub fn ds_record(apex: Name<'_>, key: &Dnskey) -> String {
    format!("{apex} IN DS {}", rdata::display(Rtype::DS, &key.ds(apex)))
}

/// The same as a statement of `named.conf`.
pub fn trust_anchor(apex: Name<'_>, key: &Dnskey) -> String {
    let ds = rdata::display(Rtype::DS, &key.ds(apex)).to_string();
    let (numbers, digest) = ds.rsplit_once(' ').unwrap_or_default();
    format!("trust-anchors {{ \"{apex}\" static-ds {numbers} \"{digest}\"; }};")
}

fn identify(dnskey: &Dnskey, since: UnixTime) -> Key {
    Key { algorithm: dnskey.algorithm, tag: dnskey.tag(), sep: dnskey.is_sep(), since }
}

fn is(dnskey: &Dnskey, key: &Key) -> bool {
    (dnskey.algorithm, dnskey.tag()) == (key.algorithm, key.tag)
}

fn find<'k>(keys: &'k [Arc<SigningKey>], wanted: &Key) -> Option<&'k Arc<SigningKey>> {
    keys.iter().find(|key| is(key.dnskey(), wanted))
}
