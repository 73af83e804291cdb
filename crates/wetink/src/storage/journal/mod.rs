//! Stores what exists nowhere else on this machine: a zone's dynamic updates, or a secondary's
//! copy. Each zone has a file of its own, so no zone waits for another or shares its damage.
//! `docs/state.md` has the format.

mod migration;
mod v1;
mod v2;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
pub use migration::OldJournal;
use wetink_core::UnixTime;
use wetink_core::zone::{ChangeLog, Diff, Zone};
use wetink_wire::Name;

use super::file_system::if_found;
use super::{FileSystem, Stamp, Stamper, atomic};
use crate::telemetry::progress::Progress;

/// A journal is not compacted until it has grown by this much, and to twice its size.
const MIN_GROWTH: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JournalKind {
    /// A primary zone's changes to its file.
    Updates,
    /// A secondary zone's last AXFR, and the changes since.
    Copy,
}

impl JournalKind {
    pub(super) fn extension(self) -> &'static str {
        match self {
            Self::Updates => "updates",
            Self::Copy => "copy",
        }
    }
}

/// The SHA-256 of a zone file's records, which tells whether it has been edited.
pub type Fingerprint = [u8; 32];

#[derive(Clone, Copy)]
pub struct ZoneMetadata {
    /// The serial after all changes.
    pub serial: u32,
    /// When the zone last changed or, for a copy, when a primary last confirmed it.
    pub refreshed: UnixTime,
    /// For updates: the fingerprint of the zone file that they were made to.
    pub fingerprint: Option<Fingerprint>,
}

/// What a journal holds.
pub struct Stored {
    pub metadata: ZoneMetadata,
    /// Only a copy has this. The base of updates is the zone file.
    pub base: Option<Zone>,
    pub changes: ChangeLog,
}

/// A journal's content is not what was written, as opposed to being out of reach for now.
#[derive(Debug, thiserror::Error)]
#[error("it is damaged: {0}")]
pub struct Damaged(String);

/// One zone's journal, which may not exist yet. Nothing is kept open.
pub struct Journal<'a> {
    fs: &'a dyn FileSystem,
    path: PathBuf,
    kind: JournalKind,
    apex: Name<'a>,
    old: &'a OldJournal,
}

impl<'a> Journal<'a> {
    pub(super) fn new(
        fs: &'a dyn FileSystem,
        path: PathBuf,
        kind: JournalKind,
        apex: Name<'a>,
        old: &'a OldJournal,
    ) -> Self {
        Self { fs, path, kind, apex, old }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Changes whenever the file is made, changed or deleted.
    pub fn stamp(&self) -> Stamp {
        let mut stamper = Stamper::without_age_check();
        stamper.add_path(self.fs, &self.path);
        stamper.finish()
    }

    /// Reads and verifies the whole journal, if there is one. Nothing is written.
    pub fn read(&self, progress: &Arc<Progress>) -> Result<Option<Stored>> {
        match if_found(self.fs.open(&self.path)).transpose() {
            Some(file) => {
                self.in_context(|| v2::read(file?, self.kind, self.apex, progress).map(Some))
            }
            None => self.old.read(self.kind, self.apex),
        }
    }

    /// Whether it can be read, and its changes come to nothing.
    pub fn holds_no_changes(&self) -> bool {
        let stored = self.read(&Arc::default());
        stored.is_ok_and(|stored| {
            stored.is_none_or(|stored| stored.changes.into_net_diff().is_empty())
        })
    }

    /// The serial in the header, which may survive damage to the rest.
    pub fn last_serial(&self) -> Option<u32> {
        v2::read_serial(&mut *self.fs.open(&self.path).ok()?)
    }

    /// Completes or removes a last change that a crash has interrupted. This must come between
    /// [`read`](Self::read) and serving what was read.
    pub fn recover(&self) -> Result<()> {
        self.in_context(|| { if let Some(mut file) = if_found(self.fs.open(&self.path))? && v2::has_tail(&mut *file)? {
                    v2::recover(&mut *self.fs.open_for_writing(&self.path)?)?;
                    tracing::info!(zone = %self.apex, "recovered the journal from an interrupted write"); } Ok(()) })
    }

    /// Replaces the journal, in one step, with `base` if this is a copy, and `changes` on top.
    pub fn write(
        &self,
        metadata: &ZoneMetadata,
        base: Option<&Zone>,
        changes: &Diff,
    ) -> Result<()> {
        self.in_context(|| {
            atomic::create_dir(self.fs, atomic::parent(&self.path))?;
            atomic::replace(self.fs, &self.path, |file| {
                v2::write(file, self.apex, metadata, base, changes)
            })
        })
    }

    /// Adds the change from `serial` to `new_serial`, which is on disk when this returns. Says
    /// whether the journal has grown enough to be compacted.
    pub fn append(&self, serial: u32, new_serial: u32, diff: &Diff, now: UnixTime) -> Result<bool> {
        self.in_context(|| {
            let mut file = self.fs.open_for_writing(&self.path)?;
            let appender = v2::Appender::at_serial(&mut *file, serial)?;
            if appender.is_first() {
                // Whoever wrote the file may have failed to make its name durable.
                let folder = atomic::parent(&self.path);
                atomic::sync_dir(self.fs, folder)?;
                atomic::sync_dir(self.fs, atomic::parent(folder))?;
            }
            let sizes = appender.append(diff, new_serial, now)?;
            Ok(sizes.appended > sizes.initial.max(MIN_GROWTH))
        })
    }

    /// Rewrites a journal of updates as their net effect, so that it does not grow for ever.
    pub fn compact(&self) -> Result<()> {
        let Some(stored) = self.read(&Arc::default())? else { return Ok(()) };
        self.write(&stored.metadata, stored.base.as_ref(), &stored.changes.into_net_diff())
    }

    /// Notes that a primary has confirmed the copy with this serial. It does not wait for the
    /// disk: if the note is lost, the copy only expires earlier.
    pub fn set_refreshed(&self, serial: u32, time: UnixTime) -> Result<()> {
        self.in_context(|| {
            v2::set_refreshed(&mut *self.fs.open_for_writing(&self.path)?, serial, time)
        })
    }

    /// Keeps the file, if there is one, under a new name that ends in `extension`.
    pub fn set_aside(&self, extension: &str) -> Result<Option<PathBuf>> {
        self.in_context(|| {
            if !self.fs.exists(&self.path)? {
                return Ok(None);
            }
            let aside = atomic::unused_path(self.fs, self.path.with_added_extension(extension))?;
            self.fs.rename(&self.path, &aside)?;
            Ok(Some(aside))
        })
    }

    /// Writes a journal of updates, and keeps any earlier file as [`set_aside`](Self::set_aside)
    /// does. After a failure, that file is back in its place.
    pub fn write_and_keep_old(
        &self,
        metadata: &ZoneMetadata,
        changes: &Diff,
        extension: &str,
    ) -> Result<Option<PathBuf>> {
        let aside = self.set_aside(extension)?;
        let written = self.write(metadata, None, changes);
        if let (Err(_), Some(aside)) = (&written, &aside) {
            atomic::rename(self.fs, aside, &self.path)?;
        }
        written.map(|()| aside)
    }

    pub fn remove(&self) -> Result<()> {
        self.in_context(|| Ok(if_found(self.fs.remove_file(&self.path)).map(drop)?))
    }

    fn in_context<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        work().with_context(|| format!("cannot use the journal {}", self.path.display()))
    }
}
