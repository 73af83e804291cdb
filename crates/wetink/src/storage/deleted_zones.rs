//! What is kept of a zone that was deleted through the API, in `<state-dir>/deleted-zones/<zone>/`:
//! a dump from each deletion, and its keys until it comes back.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use wetink_core::UnixTime;
use wetink_wire::Name;

use super::{StateDir, atomic};
use crate::clock;

pub struct DeletedZone<'a> {
    state_dir: &'a StateDir,
    apex: Name<'a>,
    pub folder: PathBuf,
}

impl<'a> DeletedZone<'a> {
    pub fn new(state_dir: &'a StateDir, apex: Name<'a>) -> Self {
        Self { state_dir, apex, folder: state_dir.deleted_zone_folder(apex) }
    }

    /// A path for a file from a deletion at the time `now`, which no earlier one has.
    pub fn new_path(&self, now: UnixTime, extension: &str) -> Result<PathBuf> {
        let time = clock::timestamp(now).strftime("%Y%m%dT%H%M%SZ");
        atomic::unused_path(self.state_dir.fs(), self.folder.join(format!("{time}.{extension}")))
    }

    /// Moves a file or folder to `to`, if there is one.
    pub fn move_if_present(&self, from: &Path, to: &Path) -> Result<()> {
        let fs = self.state_dir.fs();
        if !self.exists(from)? {
            return Ok(());
        }
        atomic::create_dir(fs, atomic::parent(to))?;
        atomic::rename(fs, from, to)?;
        atomic::sync_dir(fs, atomic::parent(from))
    }

    /// The KSKs move last, and come back first. So whatever step a crash cuts short, keys that are
    /// in use have their KSKs.
    pub fn archive_keys(&self, now: UnixTime) -> Result<()> {
        let [keys, ksks] = self.key_folders();
        if !self.exists(&keys.in_use)? {
            return Ok(());
        }
        // Set aside the keys of an earlier deletion, if they were never restored.
        self.move_if_present(&ksks.archived, &self.new_path(now, "ksk")?)?;
        self.move_if_present(&keys.archived, &self.new_path(now, "keys")?)?;
        self.move_if_present(&keys.in_use, &keys.archived)?;
        self.move_if_present(&ksks.in_use, &ksks.archived)
    }

    /// Brings the archived keys back, unless the zone has others. Says whether it did.
    pub fn restore_keys(&self) -> Result<bool> {
        let [keys, ksks] = self.key_folders();
        if self.exists(&keys.in_use)? || !self.exists(&keys.archived)? {
            return Ok(false);
        }
        self.move_if_present(&ksks.archived, &ksks.in_use)?;
        self.move_if_present(&keys.archived, &keys.in_use)?;
        Ok(true)
    }

    fn key_folders(&self) -> [KeyFolder; 2] {
        let folder =
            |in_use: PathBuf, name: &str| KeyFolder { in_use, archived: self.folder.join(name) };
        [
            folder(self.state_dir.key_folder(self.apex), "keys"),
            folder(self.state_dir.ksk_folder(self.apex), "ksk"),
        ]
    }

    fn exists(&self, path: &Path) -> Result<bool> {
        self.state_dir
            .fs()
            .exists(path)
            .with_context(|| format!("cannot look for {}", path.display()))
    }
}

/// The two places of one folder of keys.
struct KeyFolder {
    in_use: PathBuf,
    archived: PathBuf,
}
