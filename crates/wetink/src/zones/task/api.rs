//! Creates, changes or deletes a zone for a client of the API.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use wetink_core::presigned::PresignedZone;
use wetink_core::update::{self, RrsetChange};
use wetink_core::zone::{Node, Zone};
use wetink_core::zone_table::ZoneStatus;
use wetink_wire::Name;

use super::update::{Committed, NewVersion};
use super::{TaskContext, TaskOutput, ZoneSetChange, keys};
use crate::config::{KskStore, ZoneConfig};
use crate::storage::created_zones::CreatedZones;
use crate::storage::deleted_zones::DeletedZone;
use crate::storage::journal::JournalKind;
use crate::storage::{atomic, created_zones, served_serial};
use crate::zones::Environment;
use crate::zones::api_request::{ApiChange, ApiRefusal, ApiRequest, Author};
use crate::zones::computed::Problem;
use crate::zones::content::Content;
use crate::zones::data::{self, ZoneData};

/// Why a request has changed nothing.
enum Failure {
    Refused(ApiRefusal),
    Failed(anyhow::Error),
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(error)
    }
}

fn invalid(reason: impl ToString) -> Failure {
    Failure::Refused(ApiRefusal::Invalid(reason.to_string()))
}

pub fn run(
    data: &mut ZoneData,
    context: &TaskContext,
    env: &Environment,
    request: ApiRequest,
    config: Arc<ZoneConfig>,
) -> TaskOutput {
    let ApiRequest { zone, author: Author { client, api_key }, change, reply } = request;
    let mut output = TaskOutput::default();
    if reply.is_closed() {
        // The client has been given up on, and must not be surprised by the change much later.
        return output;
    }
    let result = match change {
        ApiChange::Create { records, load } => create(env, config, &records).map(|()| {
            let records = records.statistics().records;
            tracing::info!(%zone, %client, %api_key, records, "created");
            output.zone_set_change = Some(ZoneSetChange::Created(load));
        }),
        ApiChange::ReplaceRrsets(changes) => {
            replace_rrsets(data, context, env, &changes, &mut output).map(|committed| {
                if let Some(Committed { serial, removed, added }) = committed {
                    tracing::info!(%zone, %client, %api_key, serial, removed, added, "updated");
                }
            })
        }
        ApiChange::Delete => delete(data, env, &config).and_then(|(archive, flushed)| {
            let folder = archive.folder.display();
            tracing::info!(%zone, %client, %api_key, "deleted; its keys and a dump are in {folder}");
            output.zone_set_change = Some(ZoneSetChange::Deleted);
            Ok(flushed?)
        }),
    };
    let result = result.map_err(|failure| match failure {
        Failure::Refused(refusal) => refusal,
        Failure::Failed(error) => {
            tracing::error!(%zone, %client, %api_key, "a change failed: {error:#}");
            ApiRefusal::NotStored
        }
    });
    output.with_reply(reply, result)
}

fn replace_rrsets(
    data: &mut ZoneData,
    context: &TaskContext,
    env: &Environment,
    changes: &[RrsetChange],
    output: &mut TaskOutput,
) -> Result<Option<Committed>, Failure> {
    let zone = &data.config.name;
    if data.config.is_secondary() {
        return Err(invalid(format!("{zone} is a secondary zone; change it at its primary")));
    }
    if data.config.is_catalog() {
        return Err(invalid(format!("{zone} is a catalog, which follows the zones by itself")));
    }
    let Some(old) = data.zone().filter(|_| context.is_in_service).cloned() else {
        return Err(Failure::Refused(ApiRefusal::Unavailable("the zone is out of service")));
    };
    let changed = update::replace_rrsets(&old, changes).map_err(|error| invalid(error.reason))?;
    let Some((new, diff)) = changed else { return Ok(None) };
    let version = NewVersion::new(data, env, new, diff);
    refuse_problems(version.new_problems(data))?;
    Ok(Some(version.commit(data, env, &old, output)?))
}

fn refuse_problems<'p>(mut problems: impl Iterator<Item = &'p Problem>) -> Result<(), Failure> {
    problems.find_map(Problem::api_refusal).map_or(Ok(()), |reason| Err(invalid(reason)))
}

/// The zone file is written last, since it is what makes the zone exist.
fn create(env: &Environment, config: Arc<ZoneConfig>, zone: &Arc<Zone>) -> Result<(), Failure> {
    let fs = env.state_dir.fs();
    let path = &config.file().context("the zone has no file")?.path;
    if fs.exists(path).with_context(|| format!("cannot look for {}", path.display()))? {
        return Err(Failure::Refused(ApiRefusal::ZoneExists));
    }
    // To ask for the zone is to ask for its first keys, whatever `generate-keys` says.
    let mut generating = ZoneConfig::clone(&config);
    Arc::make_mut(&mut generating.policy).keys.generate = Some(true);
    let mut data = ZoneData::new(Arc::new(generating), env.now().clock_offset());
    check_new_zone(&data, env, zone)?;
    keys::open(&mut data, env)?;
    // An earlier zone of the name may have left updates, which are not for this one.
    let journal = env.state_dir.journal(JournalKind::Updates, config.apex());
    if let Some(aside) = journal.set_aside("replaced")? {
        tracing::warn!(zone = %config.name, "an earlier zone's updates are kept as {}", aside.display());
    }
    created_zones::write(fs, path, zone).inspect_err(|_| {
        // The file may be in place although its folder could not be flushed.
        let _ = fs.remove_file(path);
    })?;
    let marked = created_zones::write_marker(&env.state_dir, config.apex());
    let mut warnings = update::unusable_name_servers(zone);
    warnings.extend(missing_delegation(env, config.apex()));
    warnings.extend(marked.err().map(|error| format!("{error:#}")));
    for warning in warnings {
        tracing::warn!(zone = %config.name, "{warning}");
    }
    Ok(())
}

/// A warning if a signed zone of this server holds the name, and so proves that it is no zone.
fn missing_delegation(env: &Environment, apex: Name<'_>) -> Option<String> {
    let service = env.service.load();
    let (slot, _) = service.zones.enclosing(apex.parent()?)?;
    let ZoneStatus::Serving(parent) = &**slot.load() else { return None };
    let is_cut = |name: Name<'_>| parent.zone.node(name).is_some_and(Node::is_cut);
    (parent.signer.signs() && !apex.ancestors().any(is_cut)).then(|| {
        format!(
            "THE ZONE IS BOGUS for validators until {} delegates it; add its NS records and its DS there",
            parent.zone.apex()
        )
    })
}

/// Archives the file of a created zone, once a zone of the settings has been loaded in its place.
/// Otherwise its first version would come back when that zone is removed. Returns a note for the
/// operator.
pub(super) fn retire_created_zone(env: &Environment, config: &ZoneConfig) -> Option<String> {
    let path = CreatedZones::none(&env.state_dir).path_of(config.apex());
    env.state_dir.fs().metadata(&path).ok()?;
    let archive = DeletedZone::new(&env.state_dir, config.apex());
    let retired = created_zones::remove_marker(&env.state_dir, config.apex()).and_then(|()| {
        archive.move_if_present(&path, &archive.new_path(env.now().unix(), "zone")?)
    });
    let outcome = match retired {
        Ok(()) => format!("is now in {}", archive.folder.display()),
        Err(error) => format!("cannot be archived: {error:#}"),
    };
    Some(format!(
        "{} now comes from the settings; the file from its creation through the API {outcome}",
        config.name
    ))
}

/// Refuses a zone that could not be loaded, or not be signed here.
fn check_new_zone(data: &ZoneData, env: &Environment, zone: &Arc<Zone>) -> Result<(), Failure> {
    let config = &data.config;
    if config.followed_folder().is_some() {
        return Err(invalid(
            "this server follows the keys of another (`keys`), so it can make none for a new zone",
        ));
    }
    if config.policy.keys.ksk_store == KskStore::Offline {
        return Err(invalid(
            "this server's KSKs are offline (`ksk-store`), so it can make none for a new zone",
        ));
    }
    if config.has_signed_transfers() {
        PresignedZone::check_apex(config.apex()).map_err(invalid)?;
    }
    let computed = data.compute(env, config, &Content { zone: zone.clone(), file: None });
    refuse_problems(computed.iter().flat_map(|computed| &computed.problems))?;
    data::check_denial_at_start(env, config, zone, zone)
        .map_err(|error| invalid(format!("{error:#}")))
}

/// Also returns whether the deletion is sure to outlast a loss of power.
fn delete<'a>(
    data: &ZoneData,
    env: &'a Environment,
    config: &'a ZoneConfig,
) -> Result<(DeletedZone<'a>, Result<()>), Failure> {
    let zone = &config.name;
    let Some(file) = config.file().filter(|_| config.is_created()) else {
        let origin = if config.is_member() { "a catalog" } else { "the settings" };
        return Err(invalid(format!("{zone} comes from {origin}, and is removed there")));
    };
    let fs = env.state_dir.fs();
    let now = env.now().unix();
    let archive = DeletedZone::new(&env.state_dir, config.apex());
    let journal = env.state_dir.journal(JournalKind::Updates, config.apex());
    if let Some(records) = data.served_zone() {
        created_zones::write(fs, &archive.new_path(now, "zone")?, records)?;
        // A secondary that misses the deletion must follow a zone that is created again. A served
        // serial is stored already.
        if data.served.is_none() {
            served_serial::write(&env.state_dir, config.apex(), records.soa().serial)?;
        }
    }
    created_zones::remove_marker(&env.state_dir, config.apex())?;
    // A zone that could not be loaded has no dump, so its files are kept as they are.
    let has_dump = data.served_zone().is_some();
    let put_away = |path: &Path, extension: &str| {
        if has_dump {
            atomic::remove(fs, path)
        } else {
            archive.move_if_present(path, &archive.new_path(now, extension)?)
        }
    };
    match put_away(&file.path, "zone") {
        Ok(()) => {}
        Err(error) if fs.exists(&file.path).unwrap_or(true) => return Err(error.into()),
        // The file may come back, and would then need its journal.
        Err(error) => return Ok((archive, Err(error))),
    }

    // The zone is gone now. If the rest fails, a later creation deals with what is left.
    let tidy = || {
        put_away(journal.path(), "updates")?;
        archive.archive_keys(now)
    };
    if let Err(error) = tidy() {
        tracing::warn!(%zone, "not all files of the deleted zone are archived: {error:#}");
    }
    Ok((archive, Ok(())))
}
