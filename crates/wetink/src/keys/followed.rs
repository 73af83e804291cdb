//! Keys that something else looks after: a folder of BIND key files, which is never written to.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, KeyRoles};
use wetink_core::sign::{Dnskey, SigningKey};
use wetink_wire::Name;

use super::bind::{self, KeyFiles};
use super::timing::{KeyUse, Timing};
use super::{KeyContext, identify, is_same_key};
use crate::storage::{Stamp, Stamper};

#[derive(Clone)]
pub struct FollowedKeys {
    /// The keys that are not deleted.
    pub schedule: Vec<ScheduledKey>,
    /// Those that sign, or may yet.
    pub signing_keys: Vec<Arc<SigningKey>>,
    pub roles: KeyRoles,
    /// The stamp of the files when they were read.
    pub stamp: Stamp,
}

#[derive(Clone, PartialEq)]
pub struct ScheduledKey {
    pub key: Key,
    pub dnskey: Dnskey,
    pub timing: Timing,
}

impl FollowedKeys {
    /// Reads the zone's keys. Those that are `known` have been warned about already.
    pub fn load(context: &KeyContext<'_>, folder: &Path, known: &[ScheduledKey]) -> Result<Self> {
        let fs = context.state_dir.fs();
        let apex = context.zone.apex();
        let now = context.now.unix();
        let stems = context.listings.stems(fs, folder, apex, context.now)?;
        let stamp = stamp(context, &stems);
        let mut schedule: Vec<ScheduledKey> = Vec::new();
        let mut signing_keys = Vec::new();
        let mut new_files = Vec::new();
        for stem in &stems {
            let files = KeyFiles::read(fs, stem)?;
            let timing = files.timing()?;
            // An old key may be of a kind that wetink cannot sign with, so it is not parsed.
            if timing.is_deleted(now) {
                continue;
            }
            if !timing.is_retired(now) {
                signing_keys.push(files.signing_key(apex)?);
            }
            let dnskey = files.dnskey(apex)?;
            let tag_is_taken = schedule.iter().any(|other| is_same_key(&dnskey, &other.key));
            ensure!(!tag_is_taken, "{} has the same tag as another key", stem.display());
            if known.iter().all(|other| other.dnskey != dnskey) {
                new_files.push(files);
            }
            schedule.push(ScheduledKey { key: identify(&dnskey, 0), dnskey, timing });
        }
        schedule.shrink_to_fit();
        let roles = roles_at(&schedule, folder, apex, now)?;
        new_files.iter().for_each(|files| files.warn_if_exposed(fs));
        Ok(Self { schedule, signing_keys, roles, stamp })
    }

    /// Whether the zone's files are sure to be as they were when they were read.
    pub fn is_current(&self, context: &KeyContext<'_>, folder: &Path) -> bool {
        let stems = context.listings.stems(
            context.state_dir.fs(),
            folder,
            context.zone.apex(),
            context.now,
        );
        stems.is_ok_and(|stems| stamp(context, &stems).matches(self.stamp))
    }

    /// The next of the times in the key files.
    pub fn next_event(&self, now: UnixTime) -> Option<UnixTime> {
        self.schedule
            .iter()
            .filter_map(|key| key.timing.next_event(now))
            .map(|(_, time)| time)
            .min()
    }
}

/// What the times say that each key does at `now`. It is an error if no key can sign.
pub fn roles_at(
    schedule: &[ScheduledKey],
    folder: &Path,
    apex: Name<'_>,
    now: UnixTime,
) -> Result<KeyRoles> {
    let keys_that = |test: fn(KeyUse) -> bool| -> Vec<Key> {
        schedule.iter().filter(|key| test(key.timing.use_at(now))).map(|key| key.key).collect()
    };
    let key_signers = KeyRoles::of(&keys_that(|key| key.active && key.published)).key_signers;
    ensure!(
        !key_signers.is_empty(),
        "{} has no key for {apex} that is published and active now",
        folder.display()
    );
    let data_signers = KeyRoles::of(&keys_that(|key| key.active)).data_signers;
    let synced = keys_that(|key| key.synced);
    let cds = if synced.is_empty() { Cds::Absent } else { Cds::Keys(synced) };
    Ok(KeyRoles { published: keys_that(|key| key.published), key_signers, data_signers, cds })
}

fn stamp(context: &KeyContext<'_>, stems: &[PathBuf]) -> Stamp {
    let mut stamper = Stamper::new(context.now.wall);
    for stem in stems {
        bind::stamp_files(&mut stamper, context.state_dir.fs(), stem);
    }
    stamper.finish()
}
