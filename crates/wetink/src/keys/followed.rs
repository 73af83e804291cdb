//! Keys that something else looks after: a folder of BIND key files, which is never written to.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use anyhow::{Result, ensure};
use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, KeyRoles};
use wetink_core::sign::{Dnskey, SigningKey};
use wetink_wire::Name;

use super::bind::{self, KeyFiles};
use super::identify;
use super::timing::{Timing, Use};
use crate::{durable, lock};

/// The listings of key folders, so that one look serves all zones that share a folder.
#[derive(Default)]
pub struct Listings(Mutex<HashMap<PathBuf, HashMap<String, Vec<PathBuf>>>>);

/// The stem of each of a zone's keys, with the time and size of its two files.
#[derive(PartialEq, Eq)]
pub struct Snapshot(Vec<(PathBuf, [Stamp; 2])>);

/// Absent if the file is.
type Stamp = Option<(SystemTime, u64)>;

impl Listings {
    pub fn snapshot(&self, folder: &Path, apex: Name<'_>) -> Result<Snapshot> {
        // Another wetink's `keys` folder has a folder for each zone.
        let own = folder.join(durable::file_name(apex));
        let folder = if own.is_dir() { own } else { folder.to_owned() };
        let mut listed = lock(&self.0);
        if !listed.contains_key(&folder) {
            let mut by_zone = HashMap::<_, Vec<_>>::new();
            bind::list(&folder)?
                .into_iter()
                .for_each(|(stem, zone)| by_zone.entry(zone).or_default().push(stem));
            listed.insert(folder.clone(), by_zone);
        }
        let stems = listed[&folder].get(&durable::file_stem(apex).to_ascii_lowercase());
        let stamp = |path: PathBuf| {
            path.metadata().ok().and_then(|file| Some((file.modified().ok()?, file.len())))
        };
        let stamped = |stem: &PathBuf| {
            (stem.clone(), ["key", "private"].map(|end| stamp(stem.with_added_extension(end))))
        };
        Ok(Snapshot(stems.into_iter().flatten().map(stamped).collect()))
    }
}

pub struct FollowedKeys {
    pub snapshot: Snapshot,
    /// The keys that are not deleted.
    pub schedule: Vec<(Key, Dnskey, Timing)>,
    /// Those that sign, or may yet.
    pub keys: Vec<Arc<SigningKey>>,
    pub duties: KeyRoles,
}

impl FollowedKeys {
    pub fn load(snapshot: Snapshot, folder: &Path, apex: Name<'_>, now: UnixTime) -> Result<Self> {
        let (mut schedule, mut keys) = (Vec::<(Key, _, _)>::new(), Vec::new());
        let mut read = Vec::new();
        for (stem, _) in &snapshot.0 {
            let files = KeyFiles::read(stem)?;
            let timing = files.timing()?;
            // An old key may be of a kind that wetink cannot sign with.
            if timing.is_deleted(now) {
                continue;
            }
            if !timing.is_retired(now) {
                keys.push(files.signing_key(apex)?);
            }
            let dnskey = files.dnskey(apex)?;
            let key = identify(&dnskey, 0);
            let twin = schedule
                .iter()
                .any(|(other, ..)| (other.algorithm, other.tag) == (key.algorithm, key.tag));
            ensure!(!twin, "{} has the same tag as another key", stem.display());
            schedule.push((key, dnskey, timing));
            read.push(files);
        }
        let mut followed = Self { snapshot, schedule, keys, duties: KeyRoles::default() };
        followed.follow(folder, apex, now)?;
        read.iter().for_each(KeyFiles::warn_if_exposed);
        Ok(followed)
    }

    /// Brings the duties up to `now`, and says whether they changed. They stay as they are if the
    /// times leave nothing to sign with, since the keys that resolvers trust are the last hope.
    pub fn follow(&mut self, folder: &Path, apex: Name<'_>, now: UnixTime) -> Result<bool> {
        let those = |test: fn(Use) -> bool| -> Vec<Key> {
            self.schedule
                .iter()
                .filter(|(.., timing)| test(timing.use_at(now)))
                .map(|&(key, ..)| key)
                .collect()
        };
        let sign_keys = KeyRoles::of(&those(|key| key.active && key.published)).sign_keys;
        ensure!(
            !sign_keys.is_empty(),
            "{} has no key for {apex} that is published and active now",
            folder.display()
        );
        let cds = Some(those(|key| key.synced))
            .filter(|keys| !keys.is_empty())
            .map_or(Cds::Absent, Cds::Keys);
        let sign_data = KeyRoles::of(&those(|key| key.active)).sign_data;
        let duties = KeyRoles { published: those(|key| key.published), sign_keys, sign_data, cds };
        Ok(std::mem::replace(&mut self.duties, duties) != self.duties)
    }
}
