//! Keys that this server makes, stores and rolls.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::keys::{Key, KeyRoles, KeyState};
use wetink_core::sign::{Algorithm, SigningKey};
use wetink_wire::{Name, NameBuf};

use super::bind::KeyFiles;
use super::generate::generate;
use super::store::KeyStore;
use super::{find, identify};
use crate::config::KeyPolicy;

/// What a rollover replaces.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Replace {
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

pub struct OwnKeys {
    apex: NameBuf,
    store: KeyStore,
    pub state: KeyState,
    pub keys: Vec<Arc<SigningKey>>,
}

impl OwnKeys {
    pub fn new(
        store: KeyStore,
        apex: Name<'_>,
        state: KeyState,
        keys: Vec<Arc<SigningKey>>,
    ) -> Self {
        Self { apex: apex.to_buf(), store, state, keys }
    }

    /// The zone's keys, unless it has never had any.
    pub fn load(store: KeyStore, apex: Name<'_>, now: UnixTime) -> Result<Option<Self>> {
        Ok(store.load(now)?.map(|(state, keys)| Self::new(store, apex, state, keys)))
    }

    /// Gives a zone its first keys.
    pub fn create(
        store: KeyStore,
        apex: Name<'_>,
        mut first: Vec<KeyFiles>,
        now: UnixTime,
    ) -> Result<Self> {
        store.create(&mut first, now)?;
        Self::load(store, apex, now)?.context("there is no key to store")
    }

    /// Changes the state, on disk before in memory. Says whether the keys' duties changed.
    pub fn change(
        &mut self,
        now: UnixTime,
        change: impl FnOnce(&mut KeyState) -> Result<()>,
    ) -> Result<bool> {
        let mut state = self.state.clone();
        change(&mut state)?;
        self.set_state(state, now)
    }

    fn set_state(&mut self, state: KeyState, now: UnixTime) -> Result<bool> {
        if state == self.state {
            return Ok(false);
        }
        self.store.save(&state)?;
        let before = std::mem::replace(&mut self.state, state);
        let phase = |state: &KeyState| state.rollover().map(|rollover| rollover.phase);
        let changed = before.roles() != self.state.roles() || phase(&before) != phase(&self.state);
        if changed {
            let named = self.state.all_keys();
            self.keys.retain(|key| named.iter().any(|named| super::is(key.dnskey(), named)));
            self.tidy(now);
        }
        Ok(changed)
    }

    /// The zone signs correctly without this, so a failure is only logged.
    pub fn tidy(&self, now: UnixTime) {
        if let Err(error) = self.store.tidy(&self.state, now) {
            tracing::warn!(
                zone = %self.apex,
                "the key files are out of step with their state: {error:#}"
            );
        }
    }

    /// Makes new keys and starts the rollover to them.
    pub fn roll(&mut self, what: Option<Replace>, policy: &KeyPolicy, now: UnixTime) -> Result<()> {
        let (present, duties) = (self.state.keys(), KeyRoles::of(self.state.keys()));
        let split = duties.sign_keys != duties.sign_data;
        let what = what.unwrap_or(if split { Replace::Zsk } else { Replace::Ksk });
        let kind = |key: &Key| (key.algorithm, key.sep);
        let mut wanted: Vec<_> = present.iter().map(kind).collect();
        let stays = |key: &Key| match what {
            Replace::Zsk => duties.sign_keys.contains(key),
            Replace::Ksk => !duties.sign_keys.contains(key),
            Replace::Algorithm => policy.wanted().any(|wanted| wanted == kind(key)),
            Replace::Insecure => false,
        };
        let mut to: Vec<Key> = present.iter().copied().filter(stays).collect();
        match what {
            Replace::Zsk if !split => {
                bail!("the zone has no separate zone-signing key; roll `ksk`")
            }
            Replace::Zsk | Replace::Ksk => {}
            Replace::Algorithm => wanted = policy.wanted().collect(),
            Replace::Insecure => wanted.clear(),
        }
        let mut new = Vec::new();
        for (algorithm, sep) in wanted {
            if !to.iter().any(|key| kind(key) == (algorithm, sep)) {
                let (files, key) = self.generate_unused(algorithm, sep, &to, now)?;
                new.push(files);
                to.push(key);
            }
        }
        self.adopt(new, now, |state| Ok(state.start(to)?))
    }

    /// Takes keys that were made elsewhere. A zone that has been served rolls over to them, from
    /// its keys of the same kind or, if they bring a new algorithm, from all. `at_once` skips that.
    pub fn import(&mut self, new: Vec<KeyFiles>, at_once: bool, now: UnixTime) -> Result<()> {
        let mut to = Vec::new();
        for files in &new {
            let key = identify(files.signing_key(self.apex.as_name())?.dnskey(), now);
            ensure!(
                find(&self.keys, &key).is_none(),
                "the zone already has a key with the tag {}",
                key.tag
            );
            to.push(key);
        }
        let (present, served) = (self.state.keys(), self.state.was_served());
        let known_algorithms =
            to.iter().all(|new| present.iter().any(|old| old.algorithm == new.algorithm));
        let succeeded =
            |old: &Key| to.iter().any(|new| (new.algorithm, new.sep) == (old.algorithm, old.sep));
        let stays = |old: &Key| !at_once && (!served || (known_algorithms && !succeeded(old)));
        let to: Vec<Key> =
            present.iter().copied().filter(stays).chain(to.iter().copied()).collect();
        self.adopt(new, now, |state| {
            if at_once || !served {
                state.replace(to);
                return Ok(());
            }
            Ok(state.start(to)?)
        })
    }

    /// The rollover that the schedule calls for next, and when.
    pub fn next_scheduled(&self, policy: &KeyPolicy) -> Option<(Replace, UnixTime)> {
        let keys = self.state.keys().iter().filter(|_| self.state.rollover().is_none());
        keys.filter_map(|key| self.scheduled(key, policy)).min_by_key(|&(_, time)| time)
    }

    pub fn scheduled(&self, key: &Key, policy: &KeyPolicy) -> Option<(Replace, UnixTime)> {
        let (what, lifetime) = match KeyRoles::of(self.state.keys()).sign_keys.contains(key) {
            true => (Replace::Ksk, policy.ksk_lifetime?),
            false => (Replace::Zsk, policy.zsk_lifetime?),
        };
        let can_be_made =
            self.state.keys().iter().all(|key| key.algorithm != Algorithm::RsaSha256 as u8);
        can_be_made.then_some((what, key.since + u64::from(lifetime)))
    }

    fn adopt(
        &mut self,
        new: Vec<KeyFiles>,
        now: UnixTime,
        change: impl FnOnce(&mut KeyState) -> Result<()>,
    ) -> Result<()> {
        let mut state = self.state.clone();
        change(&mut state)?;
        // Without a state file, a crash would leave the new keys looking as if they were in use.
        self.store.save(&self.state)?;
        for mut files in new {
            self.store.add(&mut files, now)?;
            self.keys.push(files.signing_key(self.apex.as_name())?);
        }
        self.set_state(state, now).map(drop)
    }

    /// A new key whose tag, which names its files, no other has.
    fn generate_unused(
        &self,
        algorithm: u8,
        sep: bool,
        others: &[Key],
        now: UnixTime,
    ) -> Result<(KeyFiles, Key)> {
        loop {
            let files = generate(self.apex.as_name(), algorithm, sep)?;
            let key = identify(&files.dnskey(self.apex.as_name())?, now);
            if !self.store.has(&key) && others.iter().all(|other| other.tag != key.tag) {
                return Ok((files, key));
            }
        }
    }
}
