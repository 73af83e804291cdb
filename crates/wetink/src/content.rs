//! A zone's content as this machine has it: its file or stored copy, and the changes since.

use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Context, Result};
use ring::digest;
use wetink_core::zone::{Soa, Zone};

use crate::clock;
use crate::config::{ZoneConfig, ZoneSource};
use crate::journal::{Account, Head, Journal};
use crate::zone_file::ZoneFile;

/// The content, unless this is a secondary that has had no transfer.
pub fn load(config: &ZoneConfig, journal: &Journal) -> Result<Option<(Arc<Zone>, Head)>> {
    read(config, journal, Merge::Store)
}

/// The same without a change to the journal, so that an edit can be looked at and undone.
pub fn preview(config: &ZoneConfig, journal: &Journal) -> Result<Option<Arc<Zone>>> {
    Ok(read(config, journal, Merge::Preview)?.map(|(zone, _)| zone))
}

/// What becomes of the merger of an edited file and the updates.
#[derive(PartialEq)]
enum Merge {
    Store,
    Preview,
}

fn read(config: &ZoneConfig, journal: &Journal, merge: Merge) -> Result<Option<(Arc<Zone>, Head)>> {
    let loaded = match &config.origin {
        ZoneSource::File(file) => from_file(config, file, journal, merge).map(Some),
        ZoneSource::Primaries(_) => from_copy(config, journal),
    };
    loaded.with_context(|| format!("cannot load the zone {}", config.name))
}

fn from_copy(config: &ZoneConfig, journal: &Journal) -> Result<Option<(Arc<Zone>, Head)>> {
    let apex = config.name.as_name();
    let Some(stored) = journal.read(&Account::copy(apex))? else { return Ok(None) };
    let (zone, _) = stored.replay(journal.read_copy(apex)?.into(), stored.head.serial)?;
    Ok(Some((zone.into(), stored.head)))
}

/// An edited file and the updates are merged, so that neither is lost.
fn from_file(
    config: &ZoneConfig,
    file: &ZoneFile,
    journal: &Journal,
    merge: Merge,
) -> Result<(Arc<Zone>, Head)> {
    let (name, account) = (&config.name, Account::updates(config.name.as_name()));
    let loaded = file.load(name.as_name())?;
    loaded.warnings.iter().for_each(|warning| tracing::warn!(zone = %name, "\n{warning}\n"));
    let (base, stored) = (Arc::new(loaded.zone), journal.read(&account)?);
    let mut head = Head { serial: base.soa().serial, refreshed: clock::now(), ..Head::default() };
    if stored.is_some() || !config.acl.update.is_empty() {
        head.fingerprint = fingerprint(&base);
    }
    let Some(stored) = stored else { return Ok((base, head)) };
    let edited = stored.head.fingerprint != head.fingerprint;
    if !Soa::is_newer(head.serial, stored.head.serial) || !edited {
        head.serial =
            if edited { Soa::next_serial(stored.head.serial) } else { stored.head.serial };
    }
    let is_behind = Soa::is_newer(stored.head.serial, base.soa().serial);
    let conflict = "its file conflicts with a dynamic update; undo the edit, replace the file by \
                    what `wetink dump` prints, and edit that";
    let (zone, diff) = stored.replay(base, head.serial).context(conflict)?;
    if edited && merge == Merge::Store {
        journal.restart(&account, &head, None, &diff)?;
        let kept = diff
            .removed
            .iter()
            .chain(&diff.added)
            .filter(|record| record.serial().is_none())
            .count();
        if kept > 0 {
            tracing::warn!(
                zone = %name, changes = kept,
                "the file was edited, and dynamic updates still apply on top of it; `wetink dump` \
                 prints the result"
            );
        }
        if is_behind {
            // The journal keeps no trace of a change that was made and undone.
            tracing::warn!(
                zone = %name,
                "the file's serial is behind the updates; if it is an old dump, it may bring back \
                 what they have undone since"
            );
        }
    }
    Ok((zone.into(), head))
}

/// Writes a zone file.
pub fn print(zone: &Zone, out: &mut dyn Write) -> io::Result<()> {
    zone.records().try_for_each(|record| writeln!(out, "{record}"))
}

fn fingerprint(zone: &Zone) -> Vec<u8> {
    let mut digest = digest::Context::new(&digest::SHA256);
    zone.records().for_each(|record| digest.update(record.octets()));
    digest.finish().as_ref().to_vec()
}
