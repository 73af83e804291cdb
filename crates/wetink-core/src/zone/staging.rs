//! Records waiting to be sorted, packed so that a large zone loads in little memory.

use wetink_wire::Rtype;
use wetink_wire::zonefile::SourceLine;

use super::buffer::make_room;
use super::key::sort_prefix;

/// One record.
#[derive(Clone, Copy)]
pub(super) struct StagedRecord<'a> {
    pub(super) key: &'a [u8],
    pub(super) spelling: &'a [u8],
    pub(super) rdata: &'a [u8],
    pub(super) rtype: Rtype,
    pub(super) ttl: u32,
    pub(super) place: SourceLine,
    /// Records that follow each other under one owner share this number.
    pub(super) run: u32,
}

#[derive(Default)]
pub(super) struct Staging {
    octets: Vec<u8>,
    /// For each record, the [`sort_prefix`] of its key and where it starts.
    starts: Vec<(u64, usize)>,
}

impl Staging {
    pub(super) fn push(&mut self, record: StagedRecord<'_>) {
        // The rest of a record is three lengths and five numbers.
        let len = record.key.len() + record.spelling.len() + record.rdata.len() + 3 * 2 + 5 * 4;
        make_room(&mut self.octets, len);
        make_room(&mut self.starts, 1);
        self.starts.push((sort_prefix(record.key), self.octets.len()));
        for field in [record.key, record.spelling, record.rdata] {
            self.octets.extend((field.len() as u16).to_ne_bytes());
            self.octets.extend_from_slice(field);
        }
        let StagedRecord { rtype, ttl, place, run, .. } = record;
        for number in [rtype.0.into(), ttl, place.file, place.line, run] {
            self.octets.extend(number.to_ne_bytes());
        }
    }

    pub(super) fn last(&self) -> Option<StagedRecord<'_>> {
        self.starts.last().map(|&(_, start)| self.read(start))
    }

    /// Puts the owners in canonical order. The records of one owner stay in the order they came.
    pub(super) fn sort(&mut self) {
        let key = |start: usize| field(&self.octets[start..]).0;
        self.starts.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| key(a.1).cmp(key(b.1))));
    }

    pub(super) fn records(&self) -> impl Iterator<Item = StagedRecord<'_>> {
        self.starts.iter().map(|&(_, start)| self.read(start))
    }

    fn read(&self, start: usize) -> StagedRecord<'_> {
        let (key, rest) = field(&self.octets[start..]);
        let (spelling, rest) = field(rest);
        let (rdata, rest) = field(rest);
        let [rtype, ttl, file, line, run] =
            std::array::from_fn(|index| u32::from_ne_bytes(rest.as_chunks().0[index]));
        StagedRecord {
            key,
            spelling,
            rdata,
            rtype: Rtype(rtype as u16),
            ttl,
            place: SourceLine { file, line },
            run,
        }
    }
}

fn field(octets: &[u8]) -> (&[u8], &[u8]) {
    octets[2..].split_at(u16::from_ne_bytes([octets[0], octets[1]]).into())
}
