//! Writes a journal of updates anew from the zone in service, after it has been lost or damaged
//! under a running server. Memory then has the only copy of the updates.

use std::sync::Arc;

use anyhow::{Result, ensure};
use wetink_core::zone::{Diff, Zone};

use crate::storage::journal::{Damaged, JournalKind, ZoneMetadata};
use crate::zones::data::ZoneData;
use crate::zones::{Environment, content};

/// Whether the zone's journal should exist, but is gone or damaged.
pub fn is_needed(data: &ZoneData, env: &Environment) -> Result<bool> {
    if !data.has_stored_updates() {
        return Ok(false);
    }
    match env.state_dir.journal(JournalKind::Updates, data.config.apex()).read(&Arc::default()) {
        Ok(stored) => Ok(stored.is_none()),
        Err(error) if error.is::<Damaged>() => Ok(true),
        Err(error) => Err(error),
    }
}

/// `file` is the zone file as it is now. Updates can be told from edits only if it is the file
/// that the zone was loaded from, or is a dump of the zone.
pub fn rewrite(data: &ZoneData, env: &Environment, file: &Zone) -> Result<()> {
    let Some(content) = &data.content else { return Ok(()) };
    let journal = env.state_dir.journal(JournalKind::Updates, data.config.apex());
    let path = journal.path().display();
    let fingerprint = Some(content::fingerprint(file));
    let is_unedited = data.file_state().is_some_and(|state| state.fingerprint == fingerprint);
    ensure!(
        is_unedited || file.has_same_records(&content.zone),
        "the journal {path} is damaged or gone, and the zone file has been edited; only this \
         server's memory has the dynamic updates, so do not restart it. Undo the edit, or save \
         what `wetink dump` prints as the zone file, and reload"
    );
    let metadata = ZoneMetadata {
        serial: content.zone.soa().serial,
        refreshed: env.now().unix(),
        fingerprint,
    };
    let aside =
        journal.write_and_keep_old(&metadata, &Diff::between(file, &content.zone), "damaged")?;
    let fault = aside.map_or("was gone".to_owned(), |aside| {
        format!("is damaged, and is kept as {}", aside.display())
    });
    tracing::error!(
        zone = %data.config.name,
        "the journal {path} {fault}; it has been written anew from the zone in service"
    );
    Ok(())
}
