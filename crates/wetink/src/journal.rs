//! Stores what exists nowhere else on this machine: dynamic updates, and copies of zones from a
//! primary. `docs/transfers.md` has the format.
//!
//! A zone is a base (its file, or its last whole transfer) and the net change to each record since.
//! Adding a record and removing it again leaves nothing, so the journal compacts itself.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use redb::{
    CompactionMode, Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction,
};
use wetink_core::UnixTime;
use wetink_core::zone::{Builder, Diff, Editor, InvalidZone, Record, Zone};
use wetink_wire::Name;

use crate::{durable, lock};

const VERSION: u32 = 1;
const FORMAT: TableDefinition<&str, u32> = TableDefinition::new("format");
const HEADS: TableDefinition<&[u8], (u32, u64, &[u8])> = TableDefinition::new("heads");
/// A transferred zone's records, in numbered parts.
const COPIES: TableDefinition<(&[u8], u32), &[u8]> = TableDefinition::new("copies");
/// By [identity](Record::identity): the record in the base and now, empty where there is none.
/// An SOA has the serial 0, since the head has the real one.
const CHANGES: TableDefinition<Pair, Pair> = TableDefinition::new("changes");
type Pair = (&'static [u8], &'static [u8]);

/// A part fills sixteen pages.
const PART_LEN: usize = 63 << 10;
const CACHE_LEN: usize = 16 << 20;

/// Whose entries are meant. A zone that changes sides does not mix them up.
pub struct Account(Vec<u8>);

impl Account {
    pub fn updates(apex: Name<'_>) -> Self {
        Self([b"u", apex.wire()].concat())
    }

    pub fn copy(apex: Name<'_>) -> Self {
        Self([b"c", apex.wire()].concat())
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Head {
    pub serial: u32,
    /// When the zone last changed or, for a copy, when a primary last confirmed it.
    pub refreshed: UnixTime,
    /// For updates: the digest of the zone file's records.
    pub fingerprint: Vec<u8>,
}

pub struct Stored {
    pub head: Head,
    pub changes: Vec<(Option<Record>, Option<Record>)>,
}

impl Stored {
    /// `base` with the changes and this serial, and how the two differ.
    pub fn replay(&self, base: Arc<Zone>, serial: u32) -> Result<(Zone, Diff), InvalidZone> {
        let mut editor = Editor::new(base);
        editor.set_serial(0);
        // A new TTL for a record that the base no longer has does not bring it back.
        let wanted = self
            .changes
            .iter()
            .filter(|(was, _)| was.as_ref().is_none_or(|was| editor.remove(was)));
        let additions: Vec<_> = wanted.filter_map(|(_, now)| now.as_ref()).collect();
        additions.into_iter().for_each(|record| editor.add(record));
        editor.set_serial(serial);
        editor.finish()
    }
}

pub struct Journal {
    path: PathBuf,
    /// Opened on first use, and again after a failure such as a full disk.
    database: Mutex<Option<Database>>,
}

impl Journal {
    pub fn new(state_dir: &Path) -> Self {
        Self { path: state_dir.join("journal.redb"), database: Mutex::default() }
    }

    /// Gives the space that old entries took back to the file system.
    pub fn compact(&self) {
        if self.path.exists()
            && let Err(error) =
                self.with(|database| Ok(database.compact(CompactionMode::Balanced)?))
        {
            tracing::warn!("{error:#}");
        }
    }

    pub fn read(&self, account: &Account) -> Result<Option<Stored>> {
        if !self.path.exists() {
            return Ok(None);
        }
        self.with(|database| {
            let transaction = database.begin_read()?;
            let heads = transaction.open_table(HEADS)?;
            let Some(head) = heads.get(&account.0[..])? else {
                return Ok(None);
            };
            let (serial, refreshed, fingerprint) = head.value();
            let record = |mut octets: &[u8]| {
                (!octets.is_empty()).then(|| take_record(&mut octets)).transpose()
            };
            let (mut changes, end) = (Vec::new(), account.end());
            for entry in transaction
                .open_table(CHANGES)?
                .range((&account.0[..], &[][..])..(&end[..], &[][..]))?
            {
                let (_, change) = entry?;
                changes.push((record(change.value().0)?, record(change.value().1)?));
            }
            Ok(Some(Stored {
                head: Head { serial, refreshed, fingerprint: fingerprint.to_vec() },
                changes,
            }))
        })
    }

    /// The base of a copy.
    pub fn read_copy(&self, apex: Name<'_>) -> Result<Zone> {
        let (account, mut builder) = (Account::copy(apex), Builder::new(apex));
        self.with(|database| {
            let parts = (&account.0[..], 0)..=(&account.0[..], u32::MAX);
            for entry in database.begin_read()?.open_table(COPIES)?.range(parts)? {
                let (_, part) = entry?;
                let mut rest = part.value();
                while !rest.is_empty() {
                    builder.add_copy(&take_record(&mut rest)?);
                }
            }
            Ok(())
        })?;
        Ok(builder.finish_copy()?)
    }

    /// Adds a change. It is on disk when this returns.
    pub fn append(&self, account: &Account, head: &Head, diff: &Diff) -> Result<()> {
        self.write(|transaction| record(transaction, account, head, diff))
    }

    /// Starts over from a new base, which is stored too if it is a copy.
    pub fn restart(
        &self,
        account: &Account,
        head: &Head,
        copy: Option<&Zone>,
        diff: &Diff,
    ) -> Result<()> {
        self.write(|transaction| {
            clear(transaction, account)?;
            let (mut copies, mut records) = (
                transaction.open_table(COPIES)?,
                copy.into_iter().flat_map(Zone::records).peekable(),
            );
            let (mut part, mut number) = (Vec::new(), 0);
            while let Some(record) = records.next() {
                part.extend_from_slice(record.octets());
                if part.len() >= PART_LEN || records.peek().is_none() {
                    copies.insert((&account.0[..], number), &part[..])?;
                    part.clear();
                    number += 1;
                }
            }
            record(transaction, account, head, diff)
        })
    }

    pub fn remove(&self, account: &Account) -> Result<()> {
        self.write(|transaction| clear(transaction, account))
    }

    fn write(&self, change: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
        self.with(|database| {
            let transaction = database.begin_write()?;
            change(&transaction)?;
            Ok(transaction.commit()?)
        })
    }

    fn with<T>(&self, work: impl FnOnce(&mut Database) -> Result<T>) -> Result<T> {
        let mut open = lock(&self.database);
        let result = open.take().map_or_else(|| self.open(), Ok).and_then(|mut database| {
            let result = work(&mut database)?;
            *open = Some(database);
            Ok(result)
        });
        result.with_context(|| format!("cannot use the journal {}", self.path.display()))
    }

    fn open(&self) -> Result<Database> {
        if !self.path.try_exists()? {
            self.create()?;
        }
        let database = Database::builder().set_cache_size(CACHE_LEN).open(&self.path)?;
        let version = database
            .begin_read()?
            .open_table(FORMAT)?
            .get("version")?
            .map(|version| version.value());
        ensure!(
            version == Some(VERSION),
            "it has version {}, which needs a newer wetink",
            version.unwrap_or(0)
        );
        Ok(database)
    }

    /// Under another name, so that a crash or a full disk leaves no half-made journal.
    fn create(&self) -> Result<()> {
        let draft = durable::draft_of(&self.path);
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        let database = Database::builder().create(&draft)?;
        let transaction = database.begin_write()?;
        transaction.open_table(FORMAT)?.insert("version", VERSION)?;
        // This makes the other tables.
        clear(&transaction, &Account(Vec::new()))?;
        transaction.commit()?;
        drop(database);
        durable::rename(&draft, &self.path)
    }
}

impl Account {
    /// The least key after this one.
    fn end(&self) -> Vec<u8> {
        [&self.0[..], &[0]].concat()
    }
}

fn record(
    transaction: &WriteTransaction,
    account: &Account,
    head: &Head,
    diff: &Diff,
) -> Result<()> {
    transaction
        .open_table(HEADS)?
        .insert(&account.0[..], (head.serial, head.refreshed, &head.fingerprint[..]))?;
    let mut changes = transaction.open_table(CHANGES)?;
    for (records, added) in [(&diff.removed, false), (&diff.added, true)] {
        for record in records.iter().map(|record| record.clone().with_serial(0)) {
            let identity = record.identity();
            let key = (&account.0[..], &identity[..]);
            let (before, now) =
                if added { (&[][..], record.octets()) } else { (record.octets(), &[][..]) };
            let was = changes
                .get(key)?
                .map_or_else(|| before.to_vec(), |earlier| earlier.value().0.to_vec());
            if was == now {
                changes.remove(key)?
            } else {
                changes.insert(key, (&was[..], now))?
            };
        }
    }
    Ok(())
}

fn clear(transaction: &WriteTransaction, account: &Account) -> Result<()> {
    let (start, end) = (&account.0[..], &account.end()[..]);
    transaction.open_table(HEADS)?.remove(start)?;
    transaction.open_table(COPIES)?.retain_in((start, 0)..(end, 0), |_, _| false)?;
    Ok(transaction
        .open_table(CHANGES)?
        .retain_in((start, &[][..])..(end, &[][..]), |_, _| false)?)
}

fn take_record(octets: &mut &[u8]) -> Result<Record> {
    Record::take(octets).context("it holds a damaged record")
}
