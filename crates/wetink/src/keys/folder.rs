//! Reads a zone's keys from a folder that BIND or another wetink manages. It is never written to.
//!
//! Another wetink's key state says exactly what each key does. Without one, the files mean what
//! they mean to BIND: a key's `.state` file decides, or else the times in its `.private` file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, KeyState};
use wetink_core::sign::{Dnskey, SigningKey};
use wetink_wire::Name;

use super::bind::{self, KeyFiles};
use super::bind_state::{self, BindState};
use super::timing::Timing;
use super::usage::Usage;
use super::{KeyContext, listings, store};
use crate::storage::{FileSystem, Stamp, Stamper};

pub struct KeyFolder {
    pub keys: Vec<FolderKey>,
    /// The state of the wetink that owns the keys, if one does.
    owner: Option<Box<KeyState>>,
    /// The stamp of the files when they were read.
    stamp: Stamp,
}

#[derive(Clone)]
pub struct FolderKey {
    pub dnskey: Dnskey,
    /// A key that is never to sign may lack this.
    pub signing_key: Option<Arc<SigningKey>>,
    pub timing: Timing,
    state: BindState,
    /// Set if the file's DNSKEY lacks the REVOKE flag that this one has, and gets it at this time.
    revoked_at: Option<UnixTime>,
}

impl KeyFolder {
    /// Reads the zone's keys. Those that were in the `earlier` folder have been warned about.
    pub fn read(context: &KeyContext<'_>, folder: &Path, earlier: Option<&Self>) -> Result<Self> {
        let fs = context.state_dir.fs();
        let apex = context.zone.apex();
        let now = context.now.unix();
        let mut stems = context.listings.stems(fs, folder, apex, context.now)?;
        let stamp = stamp(context, folder, &stems);
        let mut owner = None;
        if let Some(zone_folder) = listings::zone_folder(fs, folder, apex)
            && let Some(state) = store::read_state(fs, &zone_folder)?
        {
            let stem = |key: Key| zone_folder.join(bind::stem(apex, key.algorithm, key.tag));
            stems = state.keys_in_folder().into_iter().map(stem).collect();
            ensure!(
                !state.awaits_first_bundle(),
                "the owner of {} has yet to import a first response from its offline KSK",
                zone_folder.display()
            );
            owner = Some(Box::new(state));
        }

        let mut keys: Vec<FolderKey> = Vec::new();
        let mut new_files = Vec::new();
        for stem in &stems {
            let files = KeyFiles::read(fs, stem)?;
            let Some(key) = FolderKey::read(fs, &files, apex, now)? else { continue };
            ensure!(
                owner.is_none() || key.signing_key.is_some(),
                "{} cannot sign",
                stem.with_added_extension("private").display()
            );
            let is_known = |earlier: &Self| earlier.keys.iter().any(|old| old.dnskey == key.dnskey);
            let is_new = !key.is_deleted(now) && !earlier.is_some_and(is_known);
            let twin = key.revoked_twin(&files);
            for key in [key].into_iter().chain(twin) {
                if keys.iter().all(|other| other.dnskey != key.dnskey) {
                    keys.push(key);
                }
            }
            if is_new && !files.is_external() {
                new_files.push(files);
            }
        }
        for files in &new_files {
            files.warn_if_exposed(fs);
        }
        for dnskey in owner.iter().flat_map(|state| external_ksks(state)) {
            if keys.iter().all(|other| other.dnskey != *dnskey) {
                keys.push(FolderKey::without_files(dnskey.clone()));
            }
        }
        keys.shrink_to_fit();
        Ok(Self { keys, owner, stamp })
    }

    /// Whether the zone's files are sure to be as they were when they were read.
    pub fn is_current(&self, context: &KeyContext<'_>, folder: &Path) -> bool {
        let fs = context.state_dir.fs();
        let stems = context.listings.stems(fs, folder, context.zone.apex(), context.now);
        stems.is_ok_and(|stems| stamp(context, folder, &stems).matches(self.stamp))
    }

    /// What each of the [keys](Self::keys) is to do at `now`.
    pub fn usages(&self, now: UnixTime) -> Vec<Usage> {
        match &self.owner {
            Some(state) => {
                self.keys.iter().map(|key| Usage::in_state(state, Key::of(&key.dnskey))).collect()
            }
            None => usages_in_bind(&self.keys, now),
        }
    }

    /// Whether the owner of the keys has asked the parent to delete the DS, and so is making the
    /// zone unsigned or has done so.
    pub fn goes_insecure(&self) -> bool {
        if let Some(state) = &self.owner {
            return state.keys.is_empty() || state.roles().cds == Cds::Delete;
        }
        // That is how BIND's policy `insecure` shows in the files. An ordinary rollover never
        // withdraws one DS before it has asked for the next.
        let is_withdrawn =
            |key: &FolderKey| key.state.goal == Some(false) && key.state.ds != Some(true);
        let has_key = |tag: u16| self.keys.iter().any(|key| key.dnskey.tag() == tag);
        let is_whole = self.keys.iter().filter_map(|key| key.state.successor).all(has_key);
        is_whole
            && self.keys.iter().any(|key| key.state.ds.is_some())
            && self.keys.iter().all(is_withdrawn)
    }

    /// The state of the wetink that says what the keys do, if one does.
    pub fn owner(&self) -> Option<&KeyState> {
        self.owner.as_deref()
    }

    /// The field of the key's file whose time comes next, and that time.
    pub fn next_event(&self, key: &FolderKey, now: UnixTime) -> Option<(&'static str, UnixTime)> {
        let goes_by_times = self.owner.is_none() && key.state.dnskey.is_none();
        key.timing.next_event(now).filter(|&(field, _)| goes_by_times || field == "Revoke")
    }

    /// Whether the key is on its way out.
    pub fn is_retiring(&self, key: &FolderKey, now: UnixTime) -> bool {
        match &self.owner {
            Some(state) => state.is_retiring(Key::of(&key.dnskey)),
            None => key.is_retired(now),
        }
    }
}

impl FolderKey {
    /// None for files that say nothing about the zone's signing.
    pub fn read(
        fs: &dyn FileSystem,
        files: &KeyFiles,
        apex: Name<'_>,
        now: UnixTime,
    ) -> Result<Option<Self>> {
        if files.is_for_other_use() {
            return Ok(None);
        }
        let timing = files.timing()?;
        let state = if files.is_one_file {
            BindState::default()
        } else {
            BindState::read(fs, &files.stem)?
        };
        let dnskey = match files.dnskey(apex) {
            Err(_) if timing.is_deleted(now) && state.dnskey != Some(true) => return Ok(None),
            dnskey => dnskey?,
        };
        let mut key = Self { dnskey, signing_key: None, timing, state, revoked_at: None };
        let will_sign = match state.dnskey {
            Some(_) => state.goal != Some(false) || key.usage(now).signs(),
            None => !key.is_retired(now) && !key.is_deleted(now),
        };
        if !files.is_external() {
            // An old key may be of a kind that wetink cannot sign with, which is no error.
            let signing_key = files.signing_key(apex);
            key.signing_key = if will_sign { Some(signing_key?) } else { signing_key.ok() };
        }
        Ok(Some(key))
    }

    fn without_files(dnskey: Dnskey) -> Self {
        Self {
            dnskey,
            signing_key: None,
            timing: Timing::default(),
            state: BindState::default(),
            revoked_at: None,
        }
    }

    /// Whether the key has left the zone for good.
    pub fn is_deleted(&self, now: UnixTime) -> bool {
        match self.state.dnskey {
            Some(is_published) => !is_published && self.state.goal == Some(false),
            None => self.timing.is_deleted(now),
        }
    }

    /// Whether a key that does nothing now may yet be used.
    pub fn is_to_come(&self, now: UnixTime) -> bool {
        !self.is_deleted(now) && !self.dnskey.is_revoked() && !self.is_retired(now)
    }

    /// Whether nothing says that the key is ever to be used, as after `dnssec-keygen -G`.
    pub fn is_unscheduled(&self) -> bool {
        self.timing.is_unscheduled() && self.state.dnskey.is_none() && !self.dnskey.is_revoked()
    }

    /// The key with the REVOKE flag, which BIND sets itself when the Revoke time comes.
    fn revoked_twin(&self, files: &KeyFiles) -> Option<Self> {
        let revoked_at = self.timing.revocation().filter(|_| !self.dnskey.is_revoked())?;
        let dnskey = Dnskey { flags: self.dnskey.flags | Dnskey::REVOKE, ..self.dnskey.clone() };
        let signing_key = files.signing_key_as(dnskey.clone()).ok();
        Some(Self { dnskey, signing_key, revoked_at: Some(revoked_at), ..*self })
    }

    fn is_retired(&self, now: UnixTime) -> bool {
        match self.state.goal {
            Some(goal) => !goal,
            None => self.timing.is_retired(now),
        }
    }

    /// What the key's own files have it do, whatever the other keys are.
    fn usage(&self, now: UnixTime) -> Usage {
        let state = &self.state;
        let times = self.timing.use_at(now);
        let published = state.dnskey.unwrap_or(times.published);
        if self.dnskey.is_revoked() {
            // A revoked key signs only to prove its revocation (RFC 5011 §2.1).
            let published = published && self.revoked_at.is_none_or(|time| time <= now);
            return Usage { published, signs_keys: published, ..Usage::default() };
        }
        let is_ksk = state.is_ksk.unwrap_or(self.dnskey.is_sep());
        let is_zsk = state.is_zsk.unwrap_or(!self.dnskey.is_sep());
        let in_cds = published && state.ds.unwrap_or(times.synced);
        Usage {
            published,
            signs_keys: published && is_ksk && state.key_signature.unwrap_or(times.active),
            signs_data: is_zsk && state.data_signature.unwrap_or(times.active),
            in_ds: in_cds,
            in_cds,
        }
    }
}

/// What BIND would have each key do at `now`.
pub fn usages_in_bind(keys: &[FolderKey], now: UnixTime) -> Vec<Usage> {
    let is_revoked = |key: &FolderKey| {
        let is_its_twin = |twin: &FolderKey| {
            let is_in_a_file = twin.dnskey.is_revoked() && twin.revoked_at.is_none();
            is_in_a_file && twin.dnskey.public_key == key.dnskey.public_key
        };
        key.timing.revocation().is_some_and(|time| time <= now) || keys.iter().any(is_its_twin)
    };
    let alone = |key: &FolderKey| match key.usage(now) {
        _ if !key.dnskey.is_revoked() && is_revoked(key) => Usage::default(),
        usage if key.signing_key.is_none() => {
            Usage { signs_keys: false, signs_data: false, ..usage }
        }
        usage => usage,
    };
    let alone: Vec<Usage> = keys.iter().map(alone).collect();
    let valid = || keys.iter().zip(&alone).filter(|(key, _)| !key.dnskey.is_revoked());
    let has_cds = alone.iter().any(|usage| usage.in_cds);

    let mut usages = alone.clone();
    for (key, usage) in keys.iter().zip(&mut usages).filter(|(key, _)| !key.dnskey.is_revoked()) {
        // Without a policy, a key does the work of the other kind too if its algorithm has none.
        if key.state.dnskey.is_none() && usage.signs() {
            let siblings =
                || valid().filter(|(other, _)| other.dnskey.algorithm == key.dnskey.algorithm);
            usage.signs_data |= !siblings().any(|(_, usage)| usage.signs_data);
            usage.signs_keys |= usage.published && !siblings().any(|(_, usage)| usage.signs_keys);
        }
        usage.in_ds |= usage.signs_keys && !has_cds;
    }
    usages
}

/// The KSKs that the owner has stored elsewhere, and those that later bundles bring.
fn external_ksks(state: &KeyState) -> impl Iterator<Item = &Dnskey> {
    let imported = state.external.imported.iter().flat_map(|bundle| bundle.signers());
    state.external.ksks.iter().map(|ksk| &ksk.dnskey).chain(imported)
}

fn stamp(context: &KeyContext<'_>, folder: &Path, stems: &[PathBuf]) -> Stamp {
    let fs = context.state_dir.fs();
    let mut stamper = Stamper::new(context.now.wall);
    if let Some(zone_folder) = listings::zone_folder(fs, folder, context.zone.apex()) {
        stamper.add_path(fs, &zone_folder.join(store::STATE));
    }
    for stem in stems {
        bind::stamp_files(&mut stamper, fs, stem);
        stamper.add_path(fs, &stem.with_added_extension(bind_state::EXTENSION));
    }
    stamper.finish()
}
