//! Keeps the log of a zone's serials, so that no IXFR starts from one that has had two versions.
//! It is stored, because a zone file can be edited while the server is stopped. A served serial
//! never has two versions, and needs no log.

use std::sync::Arc;

use wetink_core::transfer::SerialLog;
use wetink_core::zone::{Soa, Zone};

use crate::storage::serials::{self, SerialsFile};
use crate::zones::data::ZoneData;
use crate::zones::{Environment, content};

/// Updates and transfers are too frequent to store each serial, so one in this many is.
const MAX_UNSTORED_SERIALS: u32 = 1000;

/// Notes the version that a load has put in the place of `previous`. `was_served` says whether the
/// zone has been in service before, if that is known. Returns a warning for the operator.
pub fn note_load(
    data: &mut ZoneData,
    previous: Option<&Arc<Zone>>,
    was_served: bool,
    env: &Environment,
) -> Option<String> {
    let needs_log = !data.config.acl.transfer.is_empty() && data.served.is_none();
    let Some(zone) = data.zone().cloned().filter(|_| needs_log) else {
        data.serials = None;
        return None;
    };
    let serial = zone.soa().serial;
    let known = data.serials.as_deref().zip(previous);
    if known.is_some_and(|(_, previous)| Arc::ptr_eq(previous, &zone)) {
        return None;
    }
    let fingerprint = (!data.config.is_secondary()).then(|| content::fingerprint(&zone));
    let (log, warning) = match known {
        Some((file, previous)) => {
            (log_after(file, previous, serial), warning(previous.soa().serial, serial))
        }
        None => match serials::read(&env.state_dir, zone.apex()) {
            Ok(Some(file)) if file.log.latest() == serial && file.fingerprint == fingerprint => {
                data.serials = Some(Arc::new(file));
                return None;
            }
            Ok(Some(file)) => log_after_restart(file, data, serial),
            Ok(None) if !was_served => (SerialLog::new(serial), None),
            Ok(None) => (log_of_unknown_past(serial), None),
            Err(error) => {
                let warning = format!("{error:#}; the next change goes out as a whole zone");
                (log_of_unknown_past(serial), Some(warning))
            }
        },
    };
    store(data, SerialsFile { log, fingerprint }, env);
    warning.inspect(|warning| tracing::warn!(zone = %zone.apex(), "{warning}"))
}

/// Notes the version that an update or a transfer has put in the place of `previous`.
pub fn note_change(data: &mut ZoneData, previous: Option<&Zone>, env: &Environment) {
    let file = data.serials.as_ref().filter(|_| data.served.is_none());
    let Some(((file, previous), zone)) = file.zip(previous).zip(data.zone()) else {
        note_load(data, None, false, env);
        return;
    };
    let serial = zone.soa().serial;
    let warning = warning(previous.soa().serial, serial);
    let is_covered =
        file.fingerprint.is_none() && serial.wrapping_sub(file.log.latest()) < MAX_UNSTORED_SERIALS;
    match warning {
        None if is_covered => return,
        None => {}
        Some(warning) => tracing::warn!(zone = %zone.apex(), "{warning}"),
    }
    let log = log_after(file, previous, serial);
    store(data, SerialsFile { log, fingerprint: None }, env);
}

fn log_after(file: &SerialsFile, previous: &Zone, serial: u32) -> SerialLog {
    let mut log = file.log.clone();
    log.extend_to(previous.soa().serial);
    log.add_version(serial);
    log
}

/// For a version that is not the one which the file describes.
fn log_after_restart(
    SerialsFile { mut log, fingerprint }: SerialsFile,
    data: &ZoneData,
    serial: u32,
) -> (SerialLog, Option<String>) {
    let stored = log.latest();
    // An edit of a zone that has updates raises its serial, and nobody edits a secondary's copy.
    let serial_is_reliable = data.config.is_secondary() || data.has_stored_updates();
    if serial_is_reliable && !Soa::is_newer(stored, serial) {
        log.extend_to(serial);
        return (log, None);
    }
    if fingerprint.is_none() && !Soa::is_newer(serial, stored) {
        log.extend_to(stored.wrapping_add(MAX_UNSTORED_SERIALS));
    }
    log.add_version(serial);
    // Even a new serial may have had other records, if storing it failed at that time.
    log.mark_latest_as_reused();
    (log, warning(stored, serial))
}

fn log_of_unknown_past(serial: u32) -> SerialLog {
    let mut log = SerialLog::new(serial);
    log.mark_latest_as_reused();
    log
}

fn warning(previous: u32, serial: u32) -> Option<String> {
    if serial == previous {
        Some(format!(
            "the serial has not changed, so no secondary will follow until it is above {serial}"
        ))
    } else if Soa::is_newer(serial, previous) {
        None
    } else {
        Some(format!(
            "the serial has gone back from {previous} to {serial}, so no secondary will follow"
        ))
    }
}

fn store(data: &mut ZoneData, file: SerialsFile, env: &Environment) {
    // The log in memory holds until a restart, so the zone need not fail for this.
    if let Err(error) = serials::write(&env.state_dir, data.config.apex(), &file) {
        tracing::warn!(zone = %data.config.name, "cannot store the serial: {error:#}");
    }
    data.serials = Some(Arc::new(file));
}
