//! Version 2 of the journal: a header, and then blocks that are only ever appended.
//!
//! A change is appended and synced, and only then does the header say that it is there. So the
//! header never claims too much, and any fault within what it claims is damage, not a crash. What
//! lies beyond is the tail: a change whose header update was lost, or one that was cut short.

use std::io::{self, BufWriter, ErrorKind, Read, SeekFrom, Write};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use wetink_core::UnixTime;
use wetink_core::zone::{Builder, ChangeLog, Diff, Record, Zone};
use wetink_wire::Name;

use super::{Damaged, Fingerprint, JournalKind, Stored, ZoneMetadata};
use crate::storage::File;
use crate::telemetry::progress::Progress;

const MAGIC: [u8; 8] = *b"wetinkJ\n";
const VERSION: u32 = 2;
const HEADER_LEN: usize = 48;
/// A block's kind and length before its payload, and its checksum after it.
const BLOCK_OVERHEAD: usize = 1 + 4 + 4;
/// A block of records ends with the record that takes it past this length.
const TARGET_PAYLOAD_LEN: usize = 64 << 10;
/// That length and the longest record. It bounds what a damaged length can make a reader allocate.
const MAX_PAYLOAD_LEN: usize = 3 * TARGET_PAYLOAD_LEN;

/// The zone's name and then, for updates, the fingerprint of its file. It is the first block.
const ZONE_BLOCK: u8 = 1;
/// Records of a copy's base.
const BASE_BLOCK: u8 = 2;
const REMOVED_BLOCK: u8 = 3;
const ADDED_BLOCK: u8 = 4;
/// Ends a change, with its serial and its time.
const COMMIT_BLOCK: u8 = 5;

#[derive(Clone, Copy)]
struct Header {
    /// The end of the last change that is known to be on disk.
    end: Position,
    /// The length that the file was written with, before anything was appended.
    initial_len: u64,
    serial: u32,
    refreshed: UnixTime,
}

/// A place between two blocks.
#[derive(Clone, Copy)]
struct Position {
    offset: u64,
    /// The checksum of the block before. The next checksum continues it, so a block is valid only
    /// after the very blocks that it was written after.
    checksum: u32,
}

const FIRST_BLOCK: Position = Position { offset: HEADER_LEN as u64, checksum: 0 };

fn damaged(cause: impl Into<String>) -> anyhow::Error {
    Damaged(cause.into()).into()
}

/// Reads the journal, with any whole changes in its tail.
pub(super) fn read(
    mut file: Box<dyn File>,
    kind: JournalKind,
    apex: Name<'_>,
    progress: &Arc<Progress>,
) -> Result<Stored> {
    let header = Header::read(&mut *file)?.with_tail(&mut *file, None)?;
    file.seek(SeekFrom::Start(FIRST_BLOCK.offset))?;
    let mut blocks = BlockReader::new(progress.count_reads(file, header.end.offset), FIRST_BLOCK);
    let mut fingerprint = None;
    let mut base = Builder::new(apex);
    let mut changes = ChangeLog::new(apex);
    while blocks.position.offset < header.end.offset {
        match blocks.next()? {
            (ZONE_BLOCK, payload) => fingerprint = read_zone_block(payload, apex)?,
            (BASE_BLOCK, payload) => for_each_record(payload, |record| base.add_record(record))?,
            (REMOVED_BLOCK, payload) => for_each_record(payload, |record| changes.remove(record))?,
            (ADDED_BLOCK, payload) => for_each_record(payload, |record| changes.add(record))?,
            (COMMIT_BLOCK, _) => {}
            (other, _) => {
                return Err(damaged(format!("it has a block of the unknown kind {other}")));
            }
        }
    }
    if blocks.position.checksum != header.end.checksum {
        return Err(damaged("its header belongs to other content"));
    }
    let base = match kind {
        JournalKind::Copy => {
            Some(base.finish_secondary().map_err(|cause| damaged(cause.to_string()))?)
        }
        JournalKind::Updates => None,
    };
    let metadata = ZoneMetadata { serial: header.serial, refreshed: header.refreshed, fingerprint };
    Ok(Stored { metadata, base, changes })
}

pub(super) fn read_serial(file: &mut dyn File) -> Option<u32> {
    Header::read_unchecked(file).ok().map(|header| header.serial)
}

/// Fills a new file.
pub(super) fn write(
    file: &mut dyn File,
    apex: Name<'_>,
    metadata: &ZoneMetadata,
    base: Option<&Zone>,
    changes: &Diff,
) -> io::Result<()> {
    file.write_all(&[0; HEADER_LEN])?;
    let mut blocks = BlockWriter::new(file, FIRST_BLOCK);
    let fingerprint = metadata.fingerprint.as_ref().map_or(&[][..], |octets| octets);
    blocks.block(ZONE_BLOCK, &[apex.wire(), fingerprint].concat())?;
    blocks.records(BASE_BLOCK, base.into_iter().flat_map(Zone::records))?;
    let end = blocks.finish_change(changes, metadata.serial, metadata.refreshed)?;
    Header { end, initial_len: end.offset, serial: metadata.serial, refreshed: metadata.refreshed }
        .write(file)
}

pub(super) fn has_tail(file: &mut dyn File) -> Result<bool> {
    Ok(Header::read(file)?.end.offset < file.metadata()?.len)
}

/// Takes the whole changes of the tail into the header, and cuts off the rest.
pub(super) fn recover(file: &mut dyn File) -> Result<()> {
    let header = Header::read(file)?.with_tail(file, None)?;
    file.set_len(header.end.offset)?;
    file.sync()?;
    Ok(header.write(file)?)
}

pub(super) fn set_refreshed(file: &mut dyn File, serial: u32, refreshed: UnixTime) -> Result<()> {
    let header = Header::read(file)?;
    ensure!(header.serial == serial, "it has the serial {}, not {serial}", header.serial);
    Ok(Header { refreshed, ..header }.write(file)?)
}

/// Adds one change to a journal.
pub(super) struct Appender<'f> {
    file: &'f mut dyn File,
    header: Header,
}

/// A journal's length in octets, in two parts.
pub(super) struct Sizes {
    pub(super) initial: u64,
    pub(super) appended: u64,
}

impl<'f> Appender<'f> {
    /// Finds the end of the version with this serial. Anything after that is what an append left
    /// behind when it failed, and was never acknowledged.
    pub(super) fn at_serial(file: &'f mut dyn File, serial: u32) -> Result<Self> {
        let header = Header::read(file)?.with_tail(file, Some(serial))?;
        ensure!(
            header.serial == serial,
            "it has the serial {}, but the zone in service has {serial}; reload the zone",
            header.serial
        );
        Ok(Self { file, header })
    }

    /// Whether nothing has been appended since the file was written.
    pub(super) fn is_first(&self) -> bool {
        self.header.end.offset == self.header.initial_len
    }

    pub(super) fn append(self, diff: &Diff, serial: u32, now: UnixTime) -> Result<Sizes> {
        let Self { file, header } = self;
        let mut write = || {
            if file.metadata()?.len > header.end.offset {
                file.set_len(header.end.offset)?;
            }
            file.seek(SeekFrom::Start(header.end.offset))?;
            let end = BlockWriter::new(file, header.end).finish_change(diff, serial, now)?;
            file.sync()?;
            io::Result::Ok(end)
        };
        let end = match write() {
            Ok(end) => end,
            Err(error) => {
                // The client is told that the change failed, so a restart should not find it.
                let _ = file.set_len(header.end.offset).and_then(|()| file.sync());
                return Err(error.into());
            }
        };
        // The change is safe without this: the next read or append would find it in the tail.
        let _ = Header { end, serial, refreshed: now, ..header }.write(file);
        Ok(Sizes { initial: header.initial_len, appended: end.offset - header.initial_len })
    }
}

impl Header {
    /// Reads the header of a file that is as long as the header says.
    fn read(file: &mut dyn File) -> Result<Self> {
        let header = Self::read_unchecked(file)?;
        let len = file.metadata()?.len;
        if len < header.end.offset {
            return Err(damaged(format!(
                "it is cut off after {len} of {} octets",
                header.end.offset
            )));
        }
        Ok(header)
    }

    fn read_unchecked(file: &mut dyn File) -> Result<Self> {
        let mut octets = [0; HEADER_LEN];
        file.rewind()?;
        read_exactly(file, &mut octets)?;
        let (covered, checksum) = octets.split_at(HEADER_LEN - 4);
        if !covered.starts_with(&MAGIC) || checksum != crc32fast::hash(covered).to_be_bytes() {
            return Err(damaged("its header has the wrong checksum"));
        }
        let mut fields = &covered[MAGIC.len()..];
        let version = u32::from_be_bytes(take(&mut fields)?);
        if version != VERSION {
            bail!("it has version {version}, which needs a newer wetink");
        }
        let offset = u64::from_be_bytes(take(&mut fields)?);
        let checksum = u32::from_be_bytes(take(&mut fields)?);
        Ok(Self {
            end: Position { offset, checksum },
            initial_len: u64::from_be_bytes(take(&mut fields)?),
            serial: u32::from_be_bytes(take(&mut fields)?),
            refreshed: u64::from_be_bytes(take(&mut fields)?),
        })
    }

    /// The header lies within one sector, which a disk writes whole or not at all.
    fn write(&self, file: &mut dyn File) -> io::Result<()> {
        let mut octets = MAGIC.to_vec();
        octets.extend(VERSION.to_be_bytes());
        octets.extend(self.end.offset.to_be_bytes());
        octets.extend(self.end.checksum.to_be_bytes());
        octets.extend(self.initial_len.to_be_bytes());
        octets.extend(self.serial.to_be_bytes());
        octets.extend(self.refreshed.to_be_bytes());
        octets.extend(crc32fast::hash(&octets).to_be_bytes());
        file.rewind()?;
        file.write_all(&octets)
    }

    /// The header as it would be with the whole changes in the tail, up to `last_serial` if given.
    fn with_tail(mut self, file: &mut dyn File, last_serial: Option<u32>) -> Result<Self> {
        file.seek(SeekFrom::Start(self.end.offset))?;
        let mut blocks = BlockReader::new(file, self.end);
        while Some(self.serial) != last_serial {
            match blocks.next() {
                Ok((COMMIT_BLOCK, mut payload)) => {
                    self.serial = u32::from_be_bytes(take(&mut payload)?);
                    self.refreshed = u64::from_be_bytes(take(&mut payload)?);
                    self.end = blocks.position;
                }
                Ok(_) => {}
                Err(error) if error.is::<Damaged>() => break,
                Err(error) => return Err(error),
            }
        }
        Ok(self)
    }
}

struct BlockReader<R> {
    source: R,
    position: Position,
    payload: Vec<u8>,
}

impl<R: Read> BlockReader<R> {
    fn new(source: R, position: Position) -> Self {
        Self { source, position, payload: Vec::new() }
    }

    /// The kind and the payload of the next block.
    fn next(&mut self) -> Result<(u8, &[u8])> {
        let offset = self.position.offset;
        let mut prefix = [0; 5];
        read_exactly(&mut self.source, &mut prefix)?;
        let [kind, len @ ..] = prefix;
        let len = u32::from_be_bytes(len) as usize;
        if len > MAX_PAYLOAD_LEN {
            return Err(damaged(format!("the block at octet {offset} has an impossible length")));
        }
        self.payload.resize(len + 4, 0);
        read_exactly(&mut self.source, &mut self.payload)?;
        let (payload, checksum) = self.payload.split_at(len);
        self.position = self.position.after(&prefix, payload);
        if checksum != self.position.checksum.to_be_bytes() {
            return Err(damaged(format!("the block at octet {offset} has the wrong checksum")));
        }
        Ok((kind, payload))
    }
}

struct BlockWriter<'f> {
    out: BufWriter<&'f mut dyn File>,
    position: Position,
}

impl<'f> BlockWriter<'f> {
    fn new(file: &'f mut dyn File, position: Position) -> Self {
        Self { out: BufWriter::new(file), position }
    }

    fn block(&mut self, kind: u8, payload: &[u8]) -> io::Result<()> {
        let [a, b, c, d] = (payload.len() as u32).to_be_bytes();
        let prefix = [kind, a, b, c, d];
        self.position = self.position.after(&prefix, payload);
        self.out.write_all(&prefix)?;
        self.out.write_all(payload)?;
        self.out.write_all(&self.position.checksum.to_be_bytes())
    }

    fn records(&mut self, kind: u8, records: impl Iterator<Item = Record>) -> io::Result<()> {
        let mut payload = Vec::new();
        let mut records = records.peekable();
        while let Some(record) = records.next() {
            payload.extend_from_slice(record.octets());
            if payload.len() >= TARGET_PAYLOAD_LEN || records.peek().is_none() {
                self.block(kind, &payload)?;
                payload.clear();
            }
        }
        Ok(())
    }

    /// Writes a change with its commit block, and returns where that ends.
    fn finish_change(mut self, diff: &Diff, serial: u32, time: UnixTime) -> io::Result<Position> {
        self.records(REMOVED_BLOCK, diff.removed.iter())?;
        self.records(ADDED_BLOCK, diff.added.iter())?;
        self.block(COMMIT_BLOCK, &[&serial.to_be_bytes()[..], &time.to_be_bytes()].concat())?;
        self.out.flush()?;
        Ok(self.position)
    }
}

impl Position {
    fn after(self, prefix: &[u8], payload: &[u8]) -> Self {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.checksum);
        hasher.update(prefix);
        hasher.update(payload);
        Self {
            offset: self.offset + (BLOCK_OVERHEAD + payload.len()) as u64,
            checksum: hasher.finalize(),
        }
    }
}

fn read_zone_block(payload: &[u8], apex: Name<'_>) -> Result<Option<Fingerprint>> {
    let (zone, fingerprint) =
        Name::split_from(payload).map_err(|cause| damaged(cause.to_string()))?;
    if zone != apex {
        return Err(damaged(format!("it holds the zone {zone}")));
    }
    Ok(fingerprint.try_into().ok())
}

fn for_each_record(mut payload: &[u8], mut each: impl FnMut(&Record)) -> Result<()> {
    while !payload.is_empty() {
        each(&Record::take(&mut payload).ok_or_else(|| damaged("a record is not valid"))?);
    }
    Ok(())
}

fn take<const N: usize>(octets: &mut &[u8]) -> Result<[u8; N]> {
    let mut field = [0; N];
    read_exactly(octets, &mut field)?;
    Ok(field)
}

fn read_exactly(source: &mut (impl Read + ?Sized), buffer: &mut [u8]) -> Result<()> {
    match source.read_exact(buffer) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(damaged("it is cut off")),
        result => Ok(result?),
    }
}
