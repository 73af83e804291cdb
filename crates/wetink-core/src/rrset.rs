//! The records of one name and type.

use wetink_wire::{Rtype, rdata};

/// A borrowed RRset. Its records are in canonical order and without duplicates (RFC 4034 §6.3),
/// and keep their letter case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rrset<'a> {
    /// The type of its records.
    pub rtype: Rtype,
    /// The TTL of its records (RFC 2181 §5.2).
    pub ttl: u32,
    /// Each record's data after its length, as two octets.
    pub(crate) packed: &'a [u8],
}

impl<'a> Rrset<'a> {
    /// The data of each record.
    pub fn records(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        unpack(self.packed)
    }

    /// Whether it only marks a type whose records are computed, or not known yet.
    pub(crate) fn is_empty(&self) -> bool {
        self.packed.is_empty()
    }

    /// The data of the first record: the only one of an SOA, CNAME or DNAME.
    pub fn first(&self) -> &'a [u8] {
        self.records().next().unwrap_or_default()
    }
}

/// The data of each record in `packed`, where each follows its length as two octets.
pub(crate) fn unpack(mut packed: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&len, rest) = packed.split_first_chunk()?;
        let (record, rest) = rest.split_at_checked(u16::from_be_bytes(len).into())?;
        packed = rest;
        Some(record)
    })
}

/// Appends the record that `write` makes to `packed`.
pub(crate) fn pack_with(packed: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = packed.len() + 2;
    packed.extend([0, 0]);
    write(packed);
    let len = (packed.len() - start) as u16;
    packed[start - 2..start].copy_from_slice(&len.to_be_bytes());
}

/// Appends `records` to `packed` in canonical order, keeping the first of any duplicates.
pub(crate) fn pack_set<'r>(
    packed: &mut Vec<u8>,
    rtype: Rtype,
    records: impl ExactSizeIterator<Item = &'r [u8]>,
) {
    let mut pack = |record: &[u8]| pack_with(packed, |out| out.extend_from_slice(record));
    // A single record needs no sorting, and so no canonical copy.
    if records.len() <= 1 {
        for record in records {
            pack(record);
        }
        return;
    }
    let mut sorted: Vec<_> = records.map(|record| (canonical(rtype, record), record)).collect();
    sorted.sort_by(|a, b| a.0.cmp(&b.0));
    sorted.dedup_by(|a, b| a.0 == b.0);
    for (_, record) in sorted {
        pack(record);
    }
}

/// The form in which records are compared (RFC 4034 §6.2).
pub(crate) fn canonical(rtype: Rtype, record: &[u8]) -> Vec<u8> {
    let mut canonical = record.to_vec();
    rdata::canonicalize(rtype, &mut canonical);
    canonical
}
