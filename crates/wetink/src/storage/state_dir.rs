//! What is where in the state folder.

use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use wetink_wire::{Name, ZoneName};

use super::file_system::if_found;
use super::journal::{Journal, JournalKind, OldJournal};
use super::{FileSystem, atomic, names};

pub struct StateDir {
    fs: Arc<dyn FileSystem>,
    path: PathBuf,
    old_journal: OnceLock<OldJournal>,
}

impl StateDir {
    /// The lock and the control socket.
    pub const RUN: &str = "run";
    const KEYS: &str = "keys";
    const KSK: &str = "ksk";
    const PIN_ATTEMPT: &str = "pin-attempt.toml";
    const DS: &str = "ds";
    const SERIALS: &str = "serials";
    const SERVED_SERIALS: &str = "served-serials";
    const POOLS: &str = "pools";
    const ALIASES: &str = "aliases";
    const CREATED_ZONES: &str = "created-zones";
    const DELETED_ZONES: &str = "deleted-zones";
    const JOURNAL: &str = "journal";
    const OLD_JOURNAL: &str = "journal.redb";
    const MEMBERS: &str = "catalog-members";

    pub fn new(fs: Arc<dyn FileSystem>, path: PathBuf) -> Self {
        Self { fs, path, old_journal: OnceLock::new() }
    }

    /// Whether a file or folder of this name is to be expected in a state folder.
    pub fn is_own_entry(name: &str) -> bool {
        let folders = [
            Self::RUN,
            Self::KEYS,
            Self::KSK,
            Self::DS,
            Self::SERIALS,
            Self::SERVED_SERIALS,
            Self::POOLS,
            Self::ALIASES,
            Self::CREATED_ZONES,
            Self::DELETED_ZONES,
            Self::JOURNAL,
        ];
        folders.contains(&name)
            || [Self::MEMBERS, Self::PIN_ATTEMPT, "lost+found"].contains(&name)
            || name.ends_with(".draft")
            || name.starts_with(Self::OLD_JOURNAL)
    }

    pub fn fs(&self) -> &dyn FileSystem {
        &*self.fs
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether this user is kept out of the folder, as is usual for anyone but the server's user.
    pub fn is_closed_to_us(&self) -> bool {
        self.fs
            .metadata(&self.path.join(Self::JOURNAL))
            .is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    }

    pub fn key_folder(&self, apex: Name<'_>) -> PathBuf {
        self.path.join(Self::KEYS).join(names::file_name(apex))
    }

    /// The zone's KSKs that followers do not get.
    pub fn ksk_folder(&self, apex: Name<'_>) -> PathBuf {
        self.path.join(Self::KSK).join(names::file_name(apex))
    }

    pub(super) fn pin_attempt_path(&self) -> PathBuf {
        self.path.join(Self::PIN_ATTEMPT)
    }

    /// What has been seen of the zone's DS.
    pub fn ds_path(&self, apex: Name<'_>) -> PathBuf {
        self.toml_path(Self::DS, apex)
    }

    pub(super) fn serials_path(&self, apex: Name<'_>) -> PathBuf {
        self.toml_path(Self::SERIALS, apex)
    }

    pub(super) fn served_serial_path(&self, apex: Name<'_>) -> PathBuf {
        self.toml_path(Self::SERVED_SERIALS, apex)
    }

    pub(super) fn disabled_members_path(&self, apex: Name<'_>) -> PathBuf {
        self.toml_path(Self::POOLS, apex)
    }

    pub(super) fn alias_addresses_path(&self, apex: Name<'_>) -> PathBuf {
        self.toml_path(Self::ALIASES, apex)
    }

    pub(super) fn created_zones_folder(&self) -> PathBuf {
        self.path.join(Self::CREATED_ZONES)
    }

    pub(super) fn journal_folder(&self) -> PathBuf {
        self.path.join(Self::JOURNAL)
    }

    pub(super) fn deleted_zone_folder(&self, apex: Name<'_>) -> PathBuf {
        self.path.join(Self::DELETED_ZONES).join(names::file_name(apex))
    }

    pub(super) fn members_path(&self) -> PathBuf {
        self.path.join(Self::MEMBERS)
    }

    pub fn journal<'a>(&'a self, kind: JournalKind, apex: Name<'a>) -> Journal<'a> {
        let path = self.zone_path(apex, kind.extension());
        Journal::new(self.fs(), path, kind, apex, self.old_journal())
    }

    /// The journal of version 1, which is opened when it is first needed.
    pub fn old_journal(&self) -> &OldJournal {
        self.old_journal.get_or_init(|| OldJournal::open(self.fs(), self.old_journal_path()))
    }

    /// Moves all that a journal of version 1 holds to version 2. Only the holder of the state
    /// folder's lock may call this, and only before any journal is used.
    pub fn migrate_old_journal(&self) {
        self.old_journal.get_or_init(|| {
            let journal_path =
                |kind: JournalKind, apex: Name<'_>| self.zone_path(apex, kind.extension());
            OldJournal::open(self.fs(), self.old_journal_path()).migrate(self.fs(), &journal_path)
        });
    }

    /// Deletes the copy of every zone that is not among `zones`.
    pub fn remove_copies_except(&self, zones: &[ZoneName]) -> Result<()> {
        let folder = self.journal_folder();
        let files = if_found(self.fs.list_dir(&folder))
            .with_context(|| format!("cannot list {}", folder.display()))?;
        let Some(files) = files else { return Ok(()) };
        let suffix = format!(".{}", JournalKind::Copy.extension());
        let wanted: HashSet<_> =
            zones.iter().map(|zone| names::file_name(zone.as_name())).collect();
        for file in files {
            let zone = file.to_str().and_then(|name| name.strip_suffix(&suffix));
            if zone.is_some_and(|zone| !wanted.contains(zone)) {
                let path = folder.join(file);
                match self.fs.remove_file(&path) {
                    Ok(()) => tracing::info!(
                        "deleted {}, since its zone is no longer served",
                        path.display()
                    ),
                    // The zone's own removal may have come first.
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    Err(error) => tracing::warn!("cannot delete {}: {error}", path.display()),
                }
            }
        }
        Ok(())
    }

    /// Whether the zone has been served although it did not fit its method of denial.
    pub fn has_fallback_mark(&self, apex: Name<'_>) -> bool {
        self.fs.metadata(&self.fallback_mark(apex)).is_ok()
    }

    pub fn set_fallback_mark(&self, apex: Name<'_>) -> Result<()> {
        let path = self.fallback_mark(apex);
        atomic::create_dir(self.fs(), atomic::parent(&path))?;
        atomic::replace(self.fs(), &path, |_| Ok(()))
    }

    /// A mark that stays behind only makes a later start more lenient, so a failure is ignored.
    pub fn clear_fallback_mark(&self, apex: Name<'_>) {
        let _ = self.fs.remove_file(&self.fallback_mark(apex));
    }

    fn fallback_mark(&self, apex: Name<'_>) -> PathBuf {
        self.zone_path(apex, "fallback")
    }

    fn old_journal_path(&self) -> PathBuf {
        self.path.join(Self::OLD_JOURNAL)
    }

    fn toml_path(&self, folder: &str, apex: Name<'_>) -> PathBuf {
        self.path.join(folder).join(format!("{}.toml", names::file_name(apex)))
    }

    fn zone_path(&self, apex: Name<'_>, extension: &str) -> PathBuf {
        self.path.join(Self::JOURNAL).join(format!("{}.{extension}", names::file_name(apex)))
    }
}
