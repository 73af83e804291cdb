//! Keys that this server makes, stores and rolls.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::keys::{Key, KeyRoles, KeyState, Phase};
use wetink_core::sign::{Algorithm, SigningKey};

use super::bind::KeyFiles;
use super::generate::generate;
use super::store::KeyStore;
use super::{find, identify, is_same_key};
use crate::config::KeyPolicy;
use crate::storage::Stamp;

/// What a rollover replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RolloverKind {
    /// The zone-signing key. The parent is not involved
    Zsk,
    /// The key-signing key or combined key. The parent must change its DS
    #[value(alias = "csk")]
    Ksk,
    /// Whatever keys do not agree with `algorithm` and `split-keys`
    Algorithm,
    /// All keys, by none. The parent must remove its DS
    Insecure,
}

#[derive(Clone)]
pub struct OwnKeys {
    pub state: KeyState,
    pub keys: Vec<Arc<SigningKey>>,
    /// The stamp of the files when they were last read or written.
    pub stamp: Stamp,
}

impl OwnKeys {
    /// The zone's keys, unless it has never had any.
    pub fn load(store: &KeyStore<'_>, now: UnixTime) -> Result<Option<Self>> {
        Ok(store.load(now)?.map(|(state, keys)| Self { stamp: store.stamp(&state), state, keys }))
    }

    /// Gives a zone its first keys.
    pub fn create(store: &KeyStore<'_>, mut first: Vec<KeyFiles>, now: UnixTime) -> Result<Self> {
        store.create(&mut first, now)?;
        Self::load(store, now)?.context("there is no key to store")
    }

    /// Finishes whatever a crash or a disk error has cut short.
    pub fn recover(&mut self, store: &KeyStore<'_>, now: UnixTime) -> Result<()> {
        if !self.state.served {
            store.sync_parents()?;
        }
        self.update_key_files(store, now);
        self.stamp = store.stamp(&self.state);
        Ok(())
    }

    pub fn phase(&self) -> Option<Phase> {
        self.state.rollover.as_ref().map(|rollover| rollover.phase)
    }

    /// Replaces the state, on disk before in memory. Says whether the keys' roles or the phase
    /// have changed.
    pub fn set_state(
        &mut self,
        store: &KeyStore<'_>,
        state: KeyState,
        now: UnixTime,
    ) -> Result<bool> {
        if state == self.state {
            return Ok(false);
        }
        store.save(&state)?;
        let before = (self.state.roles(), self.phase());
        self.state = state;
        let changed = before != (self.state.roles(), self.phase());
        if changed {
            let named = self.state.all_keys();
            self.keys.retain(|key| named.iter().any(|named| is_same_key(key.dnskey(), named)));
            self.update_key_files(store, now);
        }
        self.stamp = store.stamp(&self.state);
        Ok(changed)
    }

    /// The zone signs correctly without this, so a failure is only logged.
    fn update_key_files(&self, store: &KeyStore<'_>, now: UnixTime) {
        if let Err(error) = store.update_key_files(&self.state, now) {
            tracing::warn!(zone = %store.apex, "the key files are out of step with their state: {error:#}");
        }
    }

    /// Makes new keys and starts the rollover to them.
    pub fn roll(
        &mut self,
        store: &KeyStore<'_>,
        kind: Option<RolloverKind>,
        policy: &KeyPolicy,
        now: UnixTime,
    ) -> Result<()> {
        let present = &self.state.keys;
        let roles = KeyRoles::of(present);
        let has_zsk = roles.key_signers != roles.data_signers;
        let kind = kind.unwrap_or(if has_zsk { RolloverKind::Zsk } else { RolloverKind::Ksk });
        let wanted: Vec<_> = match kind {
            RolloverKind::Zsk if !has_zsk => {
                bail!("the zone has no separate zone-signing key; roll `ksk`")
            }
            RolloverKind::Zsk | RolloverKind::Ksk => {
                present.iter().map(algorithm_and_sep).collect()
            }
            RolloverKind::Algorithm => policy.wanted().collect(),
            RolloverKind::Insecure => Vec::new(),
        };
        let stays = |key: &Key| match kind {
            RolloverKind::Zsk => roles.key_signers.contains(key),
            RolloverKind::Ksk => !roles.key_signers.contains(key),
            RolloverKind::Algorithm | RolloverKind::Insecure => {
                wanted.contains(&algorithm_and_sep(key))
            }
        };
        let mut to: Vec<Key> = present.iter().copied().filter(stays).collect();
        let mut new = Vec::new();
        for (algorithm, sep) in wanted {
            if !to.iter().any(|key| algorithm_and_sep(key) == (algorithm, sep)) {
                let (files, key) = generate_unused(store, algorithm, sep, &to, now)?;
                new.push(files);
                to.push(key);
            }
        }
        let mut state = self.state.clone();
        state.start(to)?;
        self.add_keys(store, new, state, now)
    }

    /// Takes keys that were made elsewhere. A zone that has been served rolls over to them, from
    /// its keys of the same kind or, if they bring a new algorithm, from all. With `replace`, it
    /// drops all of its keys at once instead.
    pub fn import(
        &mut self,
        store: &KeyStore<'_>,
        new: Vec<KeyFiles>,
        replace: bool,
        now: UnixTime,
    ) -> Result<()> {
        let mut imported = Vec::new();
        for files in &new {
            let key = identify(files.signing_key(store.apex)?.dnskey(), now);
            ensure!(
                find(&self.keys, &key).is_none(),
                "the zone already has a key with the tag {}",
                key.tag
            );
            imported.push(key);
        }
        let present = &self.state.keys;
        let served = self.state.served;
        let brings_algorithm =
            imported.iter().any(|new| present.iter().all(|old| old.algorithm != new.algorithm));
        let has_successor =
            |old: &Key| imported.iter().any(|new| algorithm_and_sep(new) == algorithm_and_sep(old));
        let stays = |old: &Key| !replace && (!served || (!brings_algorithm && !has_successor(old)));
        let to = present.iter().copied().filter(stays).chain(imported.iter().copied()).collect();
        let mut state = self.state.clone();
        if replace || !served {
            state.replace(to);
        } else {
            state.start(to)?;
        }
        self.add_keys(store, new, state, now)
    }

    /// The rollover that the schedule calls for next, and when.
    pub fn next_scheduled(&self, policy: &KeyPolicy) -> Option<(RolloverKind, UnixTime)> {
        if self.state.rollover.is_some() {
            return None;
        }
        self.state
            .keys
            .iter()
            .filter_map(|key| self.scheduled(key, policy))
            .min_by_key(|&(_, time)| time)
    }

    /// The rollover that ends this key's lifetime, and when.
    pub fn scheduled(&self, key: &Key, policy: &KeyPolicy) -> Option<(RolloverKind, UnixTime)> {
        // wetink cannot make an RSA key's successor.
        if self.state.keys.iter().any(|key| key.algorithm == Algorithm::RsaSha256 as u8) {
            return None;
        }
        if KeyRoles::of(&self.state.keys).key_signers.contains(key) {
            Some((RolloverKind::Ksk, key.since + u64::from(policy.ksk_lifetime?)))
        } else {
            Some((RolloverKind::Zsk, key.since + u64::from(policy.zsk_lifetime?)))
        }
    }

    /// Stores the `new` keys, and then the `state` that names them.
    fn add_keys(
        &mut self,
        store: &KeyStore<'_>,
        new: Vec<KeyFiles>,
        state: KeyState,
        now: UnixTime,
    ) -> Result<()> {
        // Without a state file, a crash would leave the new keys looking as if they were in use.
        store.save(&self.state)?;
        let mut changed = self.clone();
        for mut files in new {
            store.add(&mut files, now)?;
            changed.keys.push(files.signing_key(store.apex)?);
        }
        changed.set_state(store, state, now)?;
        *self = changed;
        Ok(())
    }
}

fn algorithm_and_sep(key: &Key) -> (u8, bool) {
    (key.algorithm, key.sep)
}

/// A new key whose tag, which names its files, no other has.
fn generate_unused(
    store: &KeyStore<'_>,
    algorithm: u8,
    sep: bool,
    others: &[Key],
    now: UnixTime,
) -> Result<(KeyFiles, Key)> {
    loop {
        let files = generate(store.apex, algorithm, sep)?;
        let key = identify(&files.dnskey(store.apex)?, now);
        if !store.has(&key)? && others.iter().all(|other| other.tag != key.tag) {
            return Ok((files, key));
        }
    }
}
