//! Drops a zone's dynamic updates, so that its file is served alone.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio::sync::oneshot;
use wetink_core::zone::Diff;

use super::TaskOutput;
use crate::config::ZoneConfig;
use crate::storage::journal::{JournalKind, ZoneMetadata};
use crate::zones::data::ZoneData;
use crate::zones::{Environment, content};

/// The caller then reloads the zone.
pub fn run(
    data: &ZoneData,
    env: &Environment,
    reply: oneshot::Sender<Result<String>>,
) -> TaskOutput {
    TaskOutput::default().with_reply(reply, discard(env, &data.config, Some(data)))
}

/// For a command that holds the state folder's lock. Returns what to tell the operator.
pub fn discard_offline(env: &Environment, config: &ZoneConfig) -> Result<String> {
    env.state_dir.migrate_old_journal();
    discard(env, config, None)
}

/// Replaces the journal with one that holds only a serial, which keeps that from going back.
fn discard(env: &Environment, config: &ZoneConfig, served: Option<&ZoneData>) -> Result<String> {
    let had_journal = served.is_some_and(ZoneData::has_stored_updates);
    let served_serial = served.and_then(ZoneData::zone).map(|zone| zone.soa().serial);
    let name = &config.name;
    ensure!(!config.is_produced_catalog(), "{name} is a catalog, which takes no updates");
    let file = config
        .file()
        .with_context(|| format!("{name} is a secondary zone; give it its `file` again first"))?;
    let journal = env.state_dir.journal(JournalKind::Updates, config.apex());
    let progress = Arc::default();
    let none_stored =
        || Ok(format!("{name} has no stored updates in {}", env.state_dir.path().display()));
    let stored_serial = match journal.read(&progress) {
        Ok(None) if env.state_dir.old_journal().error().is_none() && !had_journal => {
            return none_stored();
        }
        Ok(None) => None,
        Ok(Some(stored)) => {
            let is_served = served_serial.is_none_or(|serial| serial == stored.metadata.serial);
            if is_served && stored.changes.into_net_diff().is_empty() {
                return none_stored();
            }
            ensure!(
                !config.is_created(),
                "that would undo all changes to {name} since it was created through the API, and its \
                 journal is not damaged; change or delete the zone there"
            );
            Some(stored.metadata.serial)
        }
        Err(_) => journal.last_serial(),
    };
    // A broken file is found before anything is given up.
    let base = content::parse_file(env, config, file, &progress)?.zone;
    let previous = served_serial.or(stored_serial);
    let serial =
        previous.map_or(base.soa().serial, |previous| content::serial_after(previous, &base));
    let metadata = ZoneMetadata {
        serial,
        refreshed: env.now().unix(),
        fingerprint: Some(content::fingerprint(&base)),
    };

    let aside = journal.write_and_keep_old(&metadata, &Diff::default(), "discarded")?;
    let mut message =
        format!("discarded the dynamic updates of {name}, whose serial is now {serial}");
    if let Some(aside) = aside {
        message += &format!("; its journal is kept as {}", aside.display());
    }
    if previous.is_none() {
        message +=
            "; its last serial is not known, so make sure that no secondary has a higher one";
    }
    Ok(message)
}
