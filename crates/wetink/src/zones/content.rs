//! A zone's records as this machine has them: its file with the dynamic updates, or its copy.
//! `serve`, `check`, `explain` and `dump` all build a zone here. Nothing in this file writes.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use ring::digest;
use wetink_core::UnixTime;
use wetink_core::zone::{Builder, Merged, Soa, Zone};

use super::Environment;
use crate::config::{ZoneConfig, ZoneFile};
use crate::storage::journal::{Damaged, Fingerprint, JournalKind, Stored};
use crate::storage::zone_file::{self, AliasLines, ZoneFileStamp};
use crate::storage::{Stamp, created_zones};
use crate::telemetry::progress::Progress;

/// One version of a zone, and where it came from.
#[derive(Clone)]
pub struct Content {
    pub zone: Arc<Zone>,
    /// Only a primary zone has this.
    pub file: Option<FileState>,
}

impl Content {
    pub fn alias_lines(&self) -> Option<&AliasLines> {
        self.file.as_ref()?.alias_lines.as_deref()
    }
}

/// The zone file that a version rests on.
#[derive(Clone)]
pub struct FileState {
    pub stamp: ZoneFileStamp,
    /// It takes a pass over all records, so it is made only for a zone that can have updates.
    pub fingerprint: Option<Fingerprint>,
    /// Whether the zone has a journal of updates.
    pub has_journal: bool,
    /// The journal's stamp when this server last used it. A zone that neither has nor allows
    /// updates has none.
    pub journal_stamp: Option<Stamp>,
    pub alias_lines: Option<Arc<AliasLines>>,
}

/// A zone file, without the updates.
#[derive(Clone)]
pub struct ParsedFile {
    pub zone: Arc<Zone>,
    /// Ready to print.
    pub warnings: Vec<String>,
    pub state: FileState,
}

/// A zone file with the updates on top.
pub struct WithUpdates {
    pub content: Content,
    /// The file's records alone.
    pub base: Arc<Zone>,
    /// How many records the updates add to the file or remove from it.
    pub changed_records: usize,
    /// Whether the file has been edited since the updates were stored.
    pub was_edited: bool,
    /// Whether the file's serial is lower than that of the updates.
    pub is_behind: bool,
}

pub fn parse_file(
    env: &Environment,
    config: &ZoneConfig,
    file: &ZoneFile,
    progress: &Arc<Progress>,
) -> Result<ParsedFile> {
    let fs = env.state_dir.fs();
    let mut builder = Builder::new(config.apex());
    if config.is_created() {
        let verified = progress.wait_for(|| created_zones::verify(fs, &file.path));
        verified.with_context(|| cannot_load(config))?;
        builder = builder.without_name_server_checks();
    }
    let loaded = zone_file::load(fs, file, builder, progress, env.now().wall);
    let loaded = loaded.with_context(|| cannot_load(config))?;
    let fingerprint = (!config.acl.update.is_empty()).then(|| fingerprint(&loaded.zone));
    Ok(ParsedFile {
        zone: Arc::new(loaded.zone),
        warnings: loaded.warnings,
        state: FileState {
            stamp: loaded.stamp,
            fingerprint,
            has_journal: false,
            journal_stamp: None,
            alias_lines: loaded.alias_lines,
        },
    })
}

/// Applies the stored updates. If the file has been edited since, neither change is lost.
pub fn apply_updates(
    env: &Environment,
    config: &ZoneConfig,
    file: ParsedFile,
    progress: &Arc<Progress>,
) -> Result<WithUpdates> {
    let ParsedFile { zone: base, mut state, .. } = file;
    let Some(stored) = read_updates(env, config, progress).with_context(|| cannot_load(config))?
    else {
        let content = Content { zone: base.clone(), file: Some(state) };
        return Ok(WithUpdates {
            content,
            base,
            changed_records: 0,
            was_edited: false,
            is_behind: false,
        });
    };
    state.has_journal = true;
    state.fingerprint.get_or_insert_with(|| fingerprint(&base));
    let was_edited = stored.metadata.fingerprint != state.fingerprint;
    let stored_serial = stored.metadata.serial;
    let serial = if was_edited { serial_after(stored_serial, &base) } else { stored_serial };
    let merged = stored.changes.merge(base.clone(), serial).map_err(|conflict| {
        anyhow!(
            "its file conflicts with a dynamic update: {conflict}. To keep the updates, first undo \
             the edit, then save what `wetink dump` prints as the zone file, and edit that. To drop \
             them, run `wetink discard-updates --origin {}`",
            config.name
        )
    });
    let Merged { zone, changed_records } = merged.with_context(|| cannot_load(config))?;
    let is_behind = Soa::is_newer(stored_serial, base.soa().serial);
    Ok(WithUpdates {
        content: Content { zone, file: Some(state) },
        base,
        changed_records,
        was_edited,
        is_behind,
    })
}

impl WithUpdates {
    pub fn has_journal(&self) -> bool {
        self.content.file.as_ref().is_some_and(|file| file.has_journal)
    }

    /// Tells the operator that the zone is more than its file, if it is and the file is theirs.
    pub fn note(&self, config: &ZoneConfig) -> Option<String> {
        let zone = self.base.apex();
        (self.changed_records > 0 && !config.is_created()).then(|| {
            format!(
                "{zone} has dynamic updates on top of its file (changed records: {}); `wetink dump` \
                 prints the result, and `wetink discard-updates --origin {zone}` drops them",
                self.changed_records
            )
        })
    }
}

/// A secondary's copy and the time when a primary last confirmed it, unless there is none.
pub fn read_copy(
    env: &Environment,
    config: &ZoneConfig,
    progress: &Arc<Progress>,
) -> Result<Option<(Content, UnixTime)>> {
    let journal = env.state_dir.journal(JournalKind::Copy, config.apex());
    let Some(Stored { metadata, base: Some(base), changes }) = journal.read(progress)? else {
        return Ok(None);
    };
    let merged = changes.merge(Arc::new(base), metadata.serial);
    let merged =
        merged.with_context(|| format!("cannot use the journal {}", journal.path().display()))?;
    Ok(Some((Content { zone: merged.zone, file: None }, metadata.refreshed)))
}

/// The serial for a new `file` that replaces the version with the serial `previous`. It is higher,
/// or secondaries would not follow.
pub fn serial_after(previous: u32, file: &Zone) -> u32 {
    let own = file.soa().serial;
    if Soa::is_newer(own, previous) { own } else { Soa::next_serial(previous) }
}

pub fn fingerprint(zone: &Zone) -> Fingerprint {
    let mut digest = digest::Context::new(&digest::SHA256);
    zone.records().for_each(|record| digest.update(record.octets()));
    let digest = digest.finish();
    std::array::from_fn(|index| digest.as_ref()[index])
}

/// Updates exist nowhere else, so a zone whose updates may be lost is not served without them.
fn read_updates(
    env: &Environment,
    config: &ZoneConfig,
    progress: &Arc<Progress>,
) -> Result<Option<Stored>> {
    let error = match env.state_dir.journal(JournalKind::Updates, config.apex()).read(progress) {
        Ok(None) if !config.acl.update.is_empty() => match env.state_dir.old_journal().error() {
            Some(error) => format!("{error}; restore it from a backup and restart"),
            None => return Ok(None),
        },
        Ok(stored) => return Ok(stored),
        Err(error) if error.is::<Damaged>() => {
            format!("{error:#}; restore it from a backup and reload")
        }
        Err(error) => return Err(error),
    };
    Err(anyhow!(
        "{error}, or serve the zone file without its dynamic updates by running `wetink \
         discard-updates --origin {}`",
        config.name
    ))
}

fn cannot_load(config: &ZoneConfig) -> String {
    format!("cannot load the zone {}", config.name)
}
