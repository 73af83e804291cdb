//! Loads a zone's records and keys, at the start and for each reload.
//!
//! That takes two steps. [`inspect`] finds out what has changed and parses the zone file. It
//! writes nothing, so it runs beside the zone's tasks, and a slow file does not hold up updates.
//! [`Load`] is then the task that puts the result into effect.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use anyhow::Result;
use wetink_core::UnixTime;
use wetink_core::lifecycle::{Event, KeyStatus, Settings};
use wetink_core::zone::Diff;

use super::{TaskOutput, api, catalog, keys, repair, serials};
use crate::config::{Role, ZoneConfig, ZoneFile, ZoneSource};
use crate::diagnostic::describe;
use crate::storage::journal::{Damaged, JournalKind, ZoneMetadata};
use crate::telemetry::progress::Progress;
use crate::zones::batch::LoadReport;
use crate::zones::computed::{ComputedState, LoadKind};
use crate::zones::content::{self, Content, ParsedFile, WithUpdates};
use crate::zones::data::{self, ZoneData};
use crate::zones::diffs::Diffs;
use crate::zones::message::JobClass;
use crate::zones::{Environment, advice};

/// What has changed on disk since a zone was loaded.
#[derive(Default)]
pub struct Inspection {
    /// The zone file, unless it is unchanged or the zone has none.
    pub file: Option<Result<ParsedFile>>,
    /// Whether its keys or its journal may have.
    pub state_changed: bool,
}

/// With `reread`, every file counts as changed.
pub fn inspect(
    env: &Environment,
    config: &ZoneConfig,
    data: &ZoneData,
    reread: bool,
    progress: &Arc<Progress>,
) -> Inspection {
    let is_current = |file: &ZoneFile| {
        data.config.file() == Some(file)
            && data.file_state().is_some_and(|state| {
                progress.wait_for(|| state.stamp.is_current(env.state_dir.fs(), file))
            })
    };
    let changed_file = config.file().filter(|file| reread || !is_current(file));
    let keys_are_current = || match &data.keys {
        Some(keys) => progress.wait_for(|| keys.is_current(&env.keys(config))),
        None => config.is_catalog(),
    };
    Inspection {
        file: changed_file.map(|file| content::parse_file(env, config, file, progress)),
        state_changed: reread
            || !keys_are_current()
            || data.journal_was_touched(env)
            || must_check_computed(config, data),
    }
}

/// Whether the zone's aliases need other zones, which a reload may have removed, or its disabled
/// members are yet to be read.
fn must_check_computed(config: &ZoneConfig, data: &ZoneData) -> bool {
    let has_alias_lines = data.content.as_ref().and_then(Content::alias_lines).is_some();
    let has_read_error =
        data.computed.as_ref().is_some_and(|state| state.stored.read_error.is_some());
    (has_alias_lines && config.policy.alias_resolvers.is_empty()) || has_read_error
}

pub struct Load {
    pub config: Arc<ZoneConfig>,
    /// From the [`Inspection`].
    pub file: Option<Result<ParsedFile>>,
    pub class: JobClass,
    pub progress: Arc<Progress>,
    /// Whether a zone that is new or has new settings gets a line in the log.
    pub log_each_zone: bool,
    pub max_udp_size: u16,
    /// Whether the members of all catalogs are known.
    pub knows_all_zones: bool,
}

/// What a load has found, apart from the zone's data.
#[derive(Default)]
struct Findings {
    stored_refresh_time: Option<UnixTime>,
    key_error: Option<anyhow::Error>,
    /// For the operator who asked for the reload.
    notes: Vec<String>,
}

pub fn failed(error: String, is_transient: bool) -> TaskOutput {
    let report = LoadReport { error: Some(error.clone()), ..LoadReport::default() };
    TaskOutput {
        load_report: Some(report),
        ..TaskOutput::of(Event::LoadFailed { error, is_transient })
    }
}

/// Whether the system has failed, and not the operator's files.
fn is_transient(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| !matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied))
}

impl Load {
    /// After a failure, the zone's records, keys and settings stay as they were.
    pub fn run(mut self, data: &mut ZoneData, env: &Environment) -> TaskOutput {
        if !data.is_loaded {
            data.config = self.config.clone();
        }
        let (new, mut findings) = match self.load(data, env) {
            Ok(loaded) => loaded,
            Err(error) => return failed(describe(&error), is_transient(&error)),
        };
        let old = std::mem::replace(data, new);
        if old.presigned().is_some() && !self.config.has_signed_transfers() {
            findings.notes.push(format!(
                "{} no longer has signed transfers; a secondary that goes on serving its \
                 signatures becomes bogus when they expire or a key rolls",
                self.config.name
            ));
        }
        if old.signed.is_some() && data.content.is_none() {
            findings.notes.push(format!(
                "{} is out of service until its first transfer; see `wetink status`",
                self.config.name
            ));
        }
        if self.config.role == Role::Listed && (!old.is_loaded || old.config.is_created()) {
            findings.notes.extend(api::retire_created_zone(env, &self.config));
        }
        let key_error = findings.key_error.as_ref();
        let event = Event::Loaded {
            settings: self.settings(&old),
            soa: data.zone().map(|zone| zone.soa()),
            stored_refresh_time: findings.stored_refresh_time,
            keys: KeyStatus { changed: true, ..keys::status(data, env, key_error) },
        };
        let report = LoadReport {
            // A member's keys may still be on their way, which is no fault of this reload.
            error: key_error.filter(|_| !self.config.is_member()).map(describe),
            changed: self.log_changes(&old, data, env.now().unix()),
            notes: findings.notes,
        };
        let diff = self.diff_for_ixfr(&old, data);
        TaskOutput {
            diffs: Diffs::unsigned(diff),
            load_report: Some(report),
            ..TaskOutput::of(event)
        }
    }

    fn load(&mut self, old: &mut ZoneData, env: &Environment) -> Result<(ZoneData, Findings)> {
        // The state on disk must include any step of the clock before it is read again.
        old.follow_clock(env)?;
        let config = self.config.clone();
        let mut new = ZoneData { config: config.clone(), is_loaded: true, ..old.clone() };
        let mut findings = Findings::default();
        let merged = match &config.source {
            ZoneSource::File(file) => self.load_file(old, env, file)?,
            ZoneSource::Primaries(_) => {
                if old.content.is_none() || !old.config.is_secondary() {
                    self.load_copy(&mut new, env, &mut findings);
                }
                None
            }
            ZoneSource::CatalogOf(zones) => {
                let has_changed = old.content.is_none() || old.config.source != config.source;
                if let Some(zones) = zones.as_ref().filter(|_| has_changed) {
                    catalog::produce(&mut new, env, zones)?;
                }
                return Ok((new, findings));
            }
        };

        let content = merged.as_ref().map(|merged| &merged.content).or(new.content.as_ref());
        let computed =
            content.map(|content| self.compute(old, env, content)).transpose()?.flatten();

        // The keys come after the records, so that none are made for a zone that is broken.
        match keys::open(&mut new, env) {
            Ok(()) => {}
            Err(error) if old.keys.is_some() => return Err(error),
            // The zone is out of service, but is loaded all the same, and its keys are retried.
            Err(error) => findings.key_error = Some(error),
        }

        // Serving the zone sets this mark, so it is read first.
        let key_state = new.keys.as_ref().and_then(|keys| keys.state());
        let was_served = !old.is_loaded && key_state.is_some_and(|state| state.served);
        match merged {
            Some(merged) => {
                if merged.was_edited || !old.has_stored_updates() {
                    findings.notes.extend(merged.note(&config));
                }
                new.commit(env, merged.content.clone(), computed, || store_merge(env, &merged))?;
            }
            None => new.sign_again(env)?,
        }
        let warning = serials::note_load(&mut new, old.zone(), was_served, env);
        findings.notes.extend(warning.map(|warning| format!("{}: {warning}", config.name)));
        new.restamp_journal(env);
        new.name_servers.reset(&config);
        keys::store_evidence(&mut new, env);
        Ok((new, findings))
    }

    /// Fails if a range, pool or alias has a problem that must keep `content` from being loaded.
    fn compute(
        &self,
        old: &ZoneData,
        env: &Environment,
        content: &Content,
    ) -> Result<Option<ComputedState>> {
        let Some(computed) = old.compute(env, &self.config, content) else { return Ok(None) };
        let load = LoadKind {
            is_primary: !self.config.is_secondary(),
            is_reload: old.signed.is_some(),
            knows_all_zones: self.knows_all_zones,
        };
        computed.check_load(env, content, old.computed.as_deref(), load)?;
        Ok(Some(computed))
    }

    /// The zone file with the updates, or none if neither has changed.
    fn load_file(
        &mut self,
        old: &ZoneData,
        env: &Environment,
        file: &ZoneFile,
    ) -> Result<Option<WithUpdates>> {
        let config = &self.config;
        let parsed = match self.file.take() {
            Some(parsed) => parsed?,
            None if old.content.is_some()
                && old.config.file() == Some(file)
                && !old.journal_was_touched(env) =>
            {
                return Ok(None);
            }
            None => content::parse_file(env, config, file, &self.progress)?,
        };
        for warning in &parsed.warnings {
            tracing::warn!(zone = %config.name, "\n{warning}\n");
        }
        let mut merged = match content::apply_updates(env, config, parsed.clone(), &self.progress) {
            Ok(merged) if merged.has_journal() || !old.has_stored_updates() => merged,
            // The journal is unusable, or has gone while the zone was served.
            result if !repair::is_needed(old, env)? => result?,
            _ => {
                repair::rewrite(old, env, &parsed.zone)?;
                content::apply_updates(env, config, parsed, &self.progress)?
            }
        };
        let zone = &mut merged.content.zone;
        match old.zone() {
            Some(old) if old.has_same_records(zone) => zone.clone_from(old),
            Some(old) => zone.inherit_signatures(old),
            None => data::check_denial_at_start(env, config, &merged.base, zone)?,
        }
        Ok(Some(merged))
    }

    /// A copy that cannot be used is no error of the zone, which is simply transferred again.
    fn load_copy(&self, data: &mut ZoneData, env: &Environment, findings: &mut Findings) {
        data.content = None;
        data.members = None;
        let config = &self.config;
        let journal = env.state_dir.journal(JournalKind::Copy, config.apex());
        let mut read = || {
            let Some((content, refreshed)) = content::read_copy(env, config, &self.progress)?
            else {
                return Ok(());
            };
            journal.recover()?;
            if config.is_catalog() {
                data.members = Some(Arc::new(wetink_core::catalog::members(&content.zone)?));
            }
            data.content = Some(content);
            findings.stored_refresh_time = Some(refreshed);
            anyhow::Ok(())
        };
        let Err(error) = read() else { return };
        let aside =
            if error.is::<Damaged>() { journal.set_aside("damaged").ok().flatten() } else { None };
        let kept = aside.map(|path| format!(", and the file is kept as {}", path.display()));
        tracing::warn!(zone = %config.name, "{error:#}; the zone is transferred again{}", kept.unwrap_or_default());
    }

    fn settings(&self, old: &ZoneData) -> Settings {
        let config = &self.config;
        let same_peers = old.config.primaries() == config.primaries()
            && old.config.policy.notify == config.policy.notify
            && old.config.policy.sources == config.policy.sources;
        Settings {
            primaries: config.primaries().iter().map(|primary| primary.address).collect(),
            notify_targets: config.policy.notify.len(),
            peers_changed: !old.is_loaded || !same_peers,
            secondaries: config.secondaries(),
            is_catalog: config.is_catalog(),
        }
    }

    /// Logs the zone if anything about it has changed, and says whether anything has.
    fn log_changes(&self, old: &ZoneData, new: &ZoneData, now: UnixTime) -> bool {
        let same_records = old.zone().map(Arc::as_ptr) == new.zone().map(Arc::as_ptr);
        let same_keys = match (&old.keys, &new.keys) {
            (Some(old), Some(new)) => old.signs_like(new),
            (old, new) => old.is_none() && new.is_none(),
        };
        let files_changed = old.is_loaded && !(same_records && same_keys);
        if !files_changed && old.is_loaded && old.config == new.config {
            return false;
        }
        let zone = &self.config.name;
        let Some(signed) = &new.signed else { return true };
        if let ZoneSource::CatalogOf(Some(zones)) = &self.config.source {
            let serial = signed.zone.soa().serial;
            tracing::info!(%zone, serial, zones = zones.len(), "produced the catalog");
            return true;
        }
        if files_changed || self.log_each_zone {
            let serial = signed.zone.soa().serial;
            let records = signed.written.statistics().records;
            tracing::info!(%zone, serial, records, denial = %signed.denial, "loaded");
        }
        let action = new.key_situation().and_then(|situation| situation.action(now));
        let oversized = advice::oversized_denials(signed, self.max_udp_size);
        let transfers = advice::risks_of_signed_transfers(&self.config, Some(&signed.zone));
        let computed = advice::unused_computed_settings(&self.config, Some(&signed.written));
        for advice in oversized.into_iter().chain(transfers).chain(computed).chain(action) {
            tracing::warn!(%zone, "{advice}");
        }
        true
    }

    /// The change that the load has made, if any secondary may ask for it under the zone's own
    /// serial.
    fn diff_for_ixfr(&self, old: &ZoneData, new: &ZoneData) -> Option<Diff> {
        if new.served.is_some() {
            return None;
        }
        let (old, new) = old.zone().zip(new.zone())?;
        let is_wanted = !self.config.acl.transfer.is_empty() && !Arc::ptr_eq(old, new);
        is_wanted.then(|| Diff::between(old, new))
    }
}

/// Makes the journal agree with the version that is about to be served.
fn store_merge(env: &Environment, merged: &WithUpdates) -> Result<()> {
    let zone = &merged.content.zone;
    let Some(file) = merged.content.file.as_ref().filter(|file| file.has_journal) else {
        return Ok(());
    };
    let journal = env.state_dir.journal(JournalKind::Updates, zone.apex());
    if !merged.was_edited {
        return journal.recover();
    }
    let metadata = ZoneMetadata {
        serial: zone.soa().serial,
        refreshed: env.now().unix(),
        fingerprint: file.fingerprint,
    };
    journal.write(&metadata, None, &Diff::between(&merged.base, zone))?;
    if merged.changed_records > 0 {
        tracing::warn!(
            zone = %zone.apex(), changes = merged.changed_records,
            "the file was edited, and dynamic updates still apply on top of it; `wetink dump` \
             prints the result"
        );
    }
    if merged.is_behind {
        // The journal keeps only net changes, so it cannot tell that an update removed a record
        // which an earlier one had added, and which an old dump has.
        tracing::warn!(
            zone = %zone.apex(),
            "the file's serial is behind the updates, which is harmless after an edit by hand; but \
             if the file is an old dump, it may bring back records that updates have deleted since"
        );
    }
    Ok(())
}
