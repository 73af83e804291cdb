//! Reads version 1 of the journal: one redb database for all zones.
//!
//! Its writer never closed it, so redb repairs it on opening. That is done to a copy in memory,
//! which leaves the file as it was, whatever is wrong with it.

use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};
use redb::backends::InMemoryBackend;
use redb::{ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};
use wetink_core::zone::{Builder, ChangeLog, Record};
use wetink_wire::{Name, ZoneName};
use xxhash_rust::xxh3::xxh3_128;

use super::{Damaged, JournalKind, Stored, ZoneMetadata};
use crate::storage::File;

const VERSION: u32 = 1;
const FORMAT: TableDefinition<&str, u32> = TableDefinition::new("format");
/// By journal key: the serial, the refresh time and the fingerprint.
const METADATA: TableDefinition<&[u8], (u32, u64, &[u8])> = TableDefinition::new("heads");
/// By journal key and part number: the records of a copy's base.
const COPIES: TableDefinition<(&[u8], u32), &[u8]> = TableDefinition::new("copies");
/// By journal key and a record's identity: the record before and after, empty where there is none.
const CHANGES: TableDefinition<TwoSlices, TwoSlices> = TableDefinition::new("changes");
type TwoSlices = (&'static [u8], &'static [u8]);

/// redb reports this progress of a repair only when it gives up the last commit.
const PROGRESS_AT_ROLLBACK: f64 = 0.3;
const CACHE_LEN: usize = 16 << 20;

pub(super) struct Database {
    database: redb::Database,
    /// Whether the last commit did not verify, so that this is the state before it.
    pub(super) lost_last_commit: bool,
}

impl Database {
    /// Opens the database, and verifies the checksums of all its pages.
    pub(super) fn open(file: &mut dyn File) -> Result<Self> {
        let backend = copy_into_memory(file)?;
        let rolled_back = Arc::new(AtomicBool::new(!last_commit_slot_verifies(&backend)));
        let mut builder = redb::Database::builder();
        builder.set_cache_size(CACHE_LEN).set_check_integrity_on_open(true);
        builder.set_repair_callback({
            let rolled_back = rolled_back.clone();
            move |repair| {
                rolled_back.fetch_or(repair.progress() == PROGRESS_AT_ROLLBACK, Ordering::Relaxed);
            }
        });
        let open = || {
            let database = builder.create_with_backend(backend)?;
            let format = database.begin_read()?.open_table(FORMAT)?;
            let version = format.get("version")?.context("it has no version")?.value();
            drop(format);
            anyhow::Ok((database, version))
        };
        // redb can panic on a damaged page.
        let (database, version) = match catch_unwind(AssertUnwindSafe(open)) {
            Ok(opened) => opened.map_err(|cause| Damaged(format!("{cause:#}")))?,
            Err(_) => return Err(Damaged("it cannot be parsed".to_owned()).into()),
        };
        ensure!(version == VERSION, "it has version {version}, which needs a newer wetink");
        Ok(Self { database, lost_last_commit: rolled_back.load(Ordering::Relaxed) })
    }

    /// All that it has something stored for.
    pub(super) fn zones(&self) -> Result<Vec<(JournalKind, ZoneName)>> {
        let mut zones = Vec::new();
        for entry in self.database.begin_read()?.open_table(METADATA)?.iter()? {
            let (key, _) = entry?;
            let (&prefix, name) = key.value().split_first().context("a journal key is empty")?;
            let is_copy = prefix == key_prefix(JournalKind::Copy);
            let kind = if is_copy { JournalKind::Copy } else { JournalKind::Updates };
            zones.push((kind, Name::split_from(name)?.0.into()));
        }
        Ok(zones)
    }

    pub(super) fn read(&self, kind: JournalKind, apex: Name<'_>) -> Result<Option<Stored>> {
        let key = &[&[key_prefix(kind)], apex.wire()].concat()[..];
        let transaction = self.database.begin_read()?;
        let table = transaction.open_table(METADATA)?;
        let Some(metadata) = table.get(key)? else { return Ok(None) };
        let (serial, refreshed, fingerprint) = metadata.value();
        let metadata = ZoneMetadata { serial, refreshed, fingerprint: fingerprint.try_into().ok() };

        let mut base = Builder::new(apex);
        for entry in transaction.open_table(COPIES)?.range((key, 0)..=(key, u32::MAX))? {
            let (_, part) = entry?;
            records(part.value())?.iter().for_each(|record| base.add_record(record));
        }
        let base = match kind {
            JournalKind::Copy => Some(base.finish_secondary()?),
            JournalKind::Updates => None,
        };

        let mut changes = ChangeLog::new(apex);
        let next_key = &[key, &[0]].concat()[..];
        for entry in transaction.open_table(CHANGES)?.range((key, &[][..])..(next_key, &[][..]))? {
            let (_, change) = entry?;
            let (before, after) = change.value();
            records(before)?.iter().for_each(|record| changes.remove(record));
            records(after)?.iter().for_each(|record| changes.add(record));
        }
        Ok(Some(Stored { metadata, base, changes }))
    }
}

/// A journal key is this octet and then the zone's name.
fn key_prefix(kind: JournalKind) -> u8 {
    match kind {
        JournalKind::Updates => b'u',
        JournalKind::Copy => b'c',
    }
}

fn copy_into_memory(file: &mut dyn File) -> Result<InMemoryBackend> {
    let backend = InMemoryBackend::new();
    backend.set_len(file.metadata()?.len)?;
    let mut buffer = vec![0; 1 << 20];
    let mut offset = 0;
    loop {
        let len = Read::read(file, &mut buffer)?;
        if len == 0 {
            return Ok(backend);
        }
        backend.write(offset, &buffer[..len])?;
        offset += len as u64;
    }
}

/// The header has two slots of 128 octets, each of which describes a commit and ends in its XXH3.
/// If the latest is damaged, redb takes the other without reporting it.
fn last_commit_slot_verifies(backend: &InMemoryBackend) -> bool {
    const FLAGS_OFFSET: usize = 9;
    const FIRST_SLOT_OFFSET: usize = 64;
    const SLOT_LEN: usize = 128;
    let mut header = [0; FIRST_SLOT_OFFSET + 2 * SLOT_LEN];
    if backend.read(0, &mut header).is_err() {
        return false;
    }
    let latest = usize::from(header[FLAGS_OFFSET] & 1);
    let (commit, checksum) =
        header[FIRST_SLOT_OFFSET + latest * SLOT_LEN..][..SLOT_LEN].split_at(SLOT_LEN - 16);
    checksum == xxh3_128(commit).to_le_bytes()
}

fn records(mut octets: &[u8]) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    while !octets.is_empty() {
        records.push(Record::take(&mut octets).context("a record is not valid")?);
    }
    Ok(records)
}
