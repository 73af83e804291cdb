//! Keeps the log of a zone's serials, so that no IXFR starts from one that has had two versions.
//! It is stored, because a zone file can be edited while the server is stopped.

use std::sync::Arc;

use wetink_core::transfer::SerialLog;
use wetink_core::zone::{Soa, Zone};

use crate::storage::serials::{self, SerialsFile};
use crate::zones::data::ZoneData;
use crate::zones::{Environment, content};

/// Notes the version that a load or a transfer has put in the place of `previous`.
pub fn note_version(data: &mut ZoneData, previous: Option<&Arc<Zone>>, env: &Environment) {
    let Some(zone) = data.zone().filter(|_| !data.config.acl.transfer.is_empty()) else {
        data.serials = None;
        return;
    };
    let serial = zone.soa().serial;
    let (file, is_stored) = match (&data.serials, previous) {
        (Some(_), Some(previous)) if Arc::ptr_eq(previous, zone) => return,
        // A secondary's copy changes too often for this, and nobody edits it.
        (Some(_), Some(previous))
            if data.config.is_secondary() && Soa::is_newer(serial, previous.soa().serial) =>
        {
            return;
        }
        (Some(log), Some(previous)) => {
            let mut log = SerialLog::clone(log);
            log.advance_to(previous.soa().serial);
            log.add_version(serial);
            (SerialsFile { log, fingerprint: content::fingerprint(zone) }, false)
        }
        _ => resume(data, zone, env),
    };
    // The log in memory holds until a restart, so the zone need not fail for this.
    if !is_stored && let Err(error) = serials::write(&env.state_dir, zone.apex(), &file) {
        tracing::warn!(zone = %zone.apex(), "cannot store the serial: {error:#}");
    }
    data.serials = Some(Arc::new(file.log));
}

/// Goes on with the stored log, and says whether that is up to date.
fn resume(data: &ZoneData, zone: &Zone, env: &Environment) -> (SerialsFile, bool) {
    let serial = zone.soa().serial;
    let fingerprint = content::fingerprint(zone);
    let log = match serials::read(&env.state_dir, zone.apex()) {
        Ok(Some(stored)) if stored.fingerprint == fingerprint => return (stored, true),
        Ok(Some(SerialsFile { mut log, .. })) => {
            log.add_version(serial);
            // This serial may have been served when it could not be stored, and the file edited
            // since. With a journal, an edit would have raised it.
            if !data.config.is_secondary() && !data.has_stored_updates() {
                log.distrust_latest();
            }
            log
        }
        Ok(None) => SerialLog::new(serial),
        Err(error) => {
            tracing::warn!(zone = %zone.apex(), "{error:#}; the next change goes out as a whole zone");
            let mut log = SerialLog::new(serial);
            log.distrust_latest();
            log
        }
    };
    (SerialsFile { log, fingerprint }, false)
}
