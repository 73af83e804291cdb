//! Moves the one journal of version 1 to a file for each zone.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, anyhow};
use wetink_core::zone::Soa;
use wetink_wire::{Name, ZoneName};

use super::{Journal, JournalKind, Stored, v1};
use crate::storage::{FileSystem, atomic};

/// More than there are cores, because the disk syncs the files of many threads together.
const THREADS: usize = 16;

/// Where a zone's journal of version 2 is.
type JournalPath<'a> = &'a (dyn Fn(JournalKind, Name<'_>) -> PathBuf + Sync);

/// The state folder's journal of version 1. A zone's own file takes precedence over it.
pub struct OldJournal {
    path: PathBuf,
    state: State,
}

enum State {
    Absent,
    Readable(v1::Database),
    /// The error.
    Unusable(String),
}

impl OldJournal {
    pub(in crate::storage) fn open(fs: &dyn FileSystem, path: PathBuf) -> Self {
        let opened = match fs.open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Self { path, state: State::Absent };
            }
            Err(error) => Err(error.into()),
            Ok(mut file) => v1::Database::open(&mut *file),
        };
        let state = match opened {
            Ok(database) => {
                if database.lost_last_commit {
                    tracing::error!(
                        "the last change in the journal {} is damaged, or was cut short by a \
                         crash, and is left out; if it was a dynamic update, send it again",
                        path.display()
                    );
                }
                State::Readable(database)
            }
            Err(error) => {
                let error = format!("cannot use the journal {}: {error:#}", path.display());
                tracing::warn!(
                    "{error}; zones with `allow-update` are out of service, secondaries transfer \
                     again, and the other zones are served from their files alone. Restore the \
                     journal and restart, or move it away once no zone needs it"
                );
                State::Unusable(error)
            }
        };
        Self { path, state }
    }

    /// Why it cannot be read, if there is one that cannot. It may then hold any zone's updates.
    pub fn error(&self) -> Option<&str> {
        match &self.state {
            State::Unusable(error) => Some(error),
            _ => None,
        }
    }

    pub(super) fn read(&self, kind: JournalKind, apex: Name<'_>) -> Result<Option<Stored>> {
        let State::Readable(database) = &self.state else { return Ok(None) };
        let stored = database.read(kind, apex);
        stored.with_context(|| format!("cannot use the journal {}", self.path.display()))
    }

    /// Writes each zone's own file, and then renames this journal. If that fails, as on a full
    /// disk, this journal stays readable, and the next start goes on where this one stopped.
    pub(in crate::storage) fn migrate(
        self,
        fs: &dyn FileSystem,
        journal_path: JournalPath<'_>,
    ) -> Self {
        let State::Readable(database) = &self.state else { return self };
        let path = self.path.display();
        tracing::info!("migrating the journal {path} to a file for each zone");
        let migrate = || {
            self.copy_zones(&database.zones()?, fs, journal_path)?;
            let kept = atomic::unused_path(fs, self.path.with_added_extension("migrated"))?;
            atomic::rename(fs, &self.path, &kept)?;
            anyhow::Ok(kept)
        };
        match migrate() {
            Ok(kept) => {
                tracing::info!("migrated the journal; {} is no longer used", kept.display());
                Self { path: kept, state: State::Absent }
            }
            Err(error) => {
                tracing::error!(
                    "cannot migrate the journal {path}: {error:#}; its zones are served, but may \
                     refuse updates until a restart has migrated it"
                );
                self
            }
        }
    }

    fn copy_zones(
        &self,
        zones: &[(JournalKind, ZoneName)],
        fs: &dyn FileSystem,
        journal_path: JournalPath<'_>,
    ) -> Result<()> {
        let copy_share = |share: &[(JournalKind, ZoneName)]| {
            let copy = |(kind, zone): &(JournalKind, ZoneName)| {
                self.copy_zone(*kind, zone.as_name(), fs, &journal_path(*kind, zone.as_name()))
            };
            // One zone's failure does not keep the others from being migrated.
            share.iter().map(copy).collect::<Vec<_>>().into_iter().collect::<Result<()>>()
        };
        thread::scope(|scope| {
            let shares = zones.chunks(zones.len().div_ceil(THREADS).max(1));
            let threads: Vec<_> =
                shares.map(|share| scope.spawn(move || copy_share(share))).collect();
            let results: Vec<_> = threads.into_iter().map(|thread| thread.join()).collect();
            results
                .into_iter()
                .try_for_each(|result| result.map_err(|_| anyhow!("a thread has panicked"))?)
        })
    }

    fn copy_zone(
        &self,
        kind: JournalKind,
        apex: Name<'_>,
        fs: &dyn FileSystem,
        path: &Path,
    ) -> Result<()> {
        let Some(Stored { metadata, base, changes }) = self.read(kind, apex)? else {
            return Ok(());
        };
        let journal = Journal::new(fs, path.to_owned(), kind, apex, self);
        // The zone has both if a migration was cut short, or if an earlier release has been run
        // since. The one with the later serial is the one that was last served.
        if fs.exists(path)? {
            if journal.last_serial().is_some_and(|serial| !Soa::is_newer(metadata.serial, serial)) {
                return Ok(());
            }
            journal.set_aside("superseded")?;
        }
        journal.write(&metadata, base.as_ref(), &changes.into_net_diff())
    }
}
