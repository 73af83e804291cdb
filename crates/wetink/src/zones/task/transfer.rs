//! Builds and stores the version that a transfer has brought.

use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use wetink_core::UnixTime;
use wetink_core::catalog;
use wetink_core::lifecycle::{Event, TransferKind, TransferredVersion};
use wetink_core::transfer::{LeftOut, Received, TransferReceiver};
use wetink_core::zone::{Diff, Soa, Zone};

use super::{TaskContext, TaskOutput, serials, transfer_ended};
use crate::storage::journal::{Journal, JournalKind, ZoneMetadata};
use crate::zones::Environment;
use crate::zones::content::Content;
use crate::zones::data::ZoneData;
use crate::zones::diffs::Diffs;
use crate::zones::outgoing::Ticket;

pub fn store(
    data: &mut ZoneData,
    context: &TaskContext,
    env: &Environment,
    receiver: TransferReceiver,
    ticket: &Ticket,
) -> TaskOutput {
    let failed = |error: anyhow::Error| {
        transfer_ended(ticket.id, Err(ticket.transfer_failed(&format!("{error:#}"))))
    };
    if let Some(LeftOut { first, count }) = receiver.left_out() {
        tracing::warn!(zone = %ticket.zone, count, "records from {} are left out: {first}", ticket.peer);
    }
    let expire_option = receiver.expire_option();
    let (zone, diff, how) = match receiver.finish() {
        Ok(Received::UpToDate) => return transfer_ended(ticket.id, Ok(None)),
        Ok(Received::Full(zone)) => (zone, None, "AXFR"),
        Ok(Received::Incremental(zone, diff)) => (zone, diff, "IXFR"),
        Err(invalid) => return failed(invalid.into()),
    };
    // The zone may have got another version since the changes were asked for.
    let present = data.zone().map(|zone| zone.soa().serial);
    let diff = diff.filter(|diff| diff.serials().map(|(from, _)| from) == present);
    let soa = zone.soa();
    let takes_any_serial =
        context.has_expired || ticket.transfer_kind() == Some(TransferKind::Forced);
    if !takes_any_serial && present.is_some_and(|present| !Soa::is_newer(soa.serial, present)) {
        return failed(anyhow!("the transfer has the serial {}, which is not newer", soa.serial));
    }
    let refreshed = soa.expire_timer_start(expire_option, env.now().unix());
    if let Err(error) = take_version(data, env, &zone, diff.as_ref(), refreshed) {
        return failed(error);
    }
    tracing::info!(
        zone = %zone.apex(), serial = zone.soa().serial, records = zone.statistics().records,
        "transferred by {how} from {}", ticket.peer
    );
    TaskOutput {
        diffs: Diffs::unsigned(diff),
        ..transfer_ended(ticket.id, Ok(Some(TransferredVersion { soa, refreshed })))
    }
}

pub fn store_refresh_time(data: &ZoneData, context: &TaskContext, env: &Environment) -> TaskOutput {
    let Some(zone) = data.zone().filter(|_| data.config.is_secondary()) else {
        return TaskOutput::default();
    };
    let journal = env.state_dir.journal(JournalKind::Copy, zone.apex());
    // If the file has been lost or damaged meanwhile, the zone in service replaces it.
    let stored = journal
        .set_refreshed(zone.soa().serial, context.refreshed)
        .or_else(|_| write_whole(&journal, zone, context.refreshed));
    TaskOutput::of(Event::Stored(
        stored.map_err(|error| format!("the copy cannot be stored: {error:#}")),
    ))
}

fn take_version(
    data: &mut ZoneData,
    env: &Environment,
    zone: &Arc<Zone>,
    diff: Option<&Diff>,
    refreshed: UnixTime,
) -> Result<()> {
    ensure!(data.config.is_secondary(), "the zone is no longer a secondary");
    let serial = zone.soa().serial;
    if let Some(old) = data.zone().filter(|_| diff.is_none()) {
        zone.inherit_signatures(old);
    }
    let members =
        if data.config.is_catalog() { Some(Arc::new(catalog::members(zone)?)) } else { None };
    let journal = env.state_dir.journal(JournalKind::Copy, zone.apex());
    let previous = data.zone().cloned();
    let content = Content { zone: zone.clone(), file: None };
    let computed = data.compute(env, &data.config, &content);
    data.commit(env, content, computed, || {
        // This is none if the change could not be appended, and the whole zone must be written.
        let needs_compaction = diff.and_then(|diff| {
            let (from, _) = diff.serials()?;
            journal.append(from, serial, diff, refreshed).ok()
        });
        match needs_compaction {
            Some(false) => Ok(()),
            // The change is stored already, so a failure to compact the journal can wait.
            Some(true) => write_whole(&journal, zone, refreshed).or(Ok(())),
            None => write_whole(&journal, zone, refreshed),
        }
    })?;
    data.members = members;
    serials::note_change(data, previous.as_deref(), env);
    Ok(())
}

fn write_whole(journal: &Journal<'_>, zone: &Zone, refreshed: UnixTime) -> Result<()> {
    let metadata = ZoneMetadata { serial: zone.soa().serial, refreshed, fingerprint: None };
    journal.write(&metadata, Some(zone), &Diff::default())
}
