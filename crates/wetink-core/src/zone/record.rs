//! Single records and lists of them, as updates, transfers and the journal pass them around.

use std::fmt;

use wetink_wire::{Name, Rtype, rdata};

use super::Soa;

/// The octets of a record's type, TTL and length.
const FIXED_LEN: usize = 8;

/// One record, in a form that is also its stored format: the owner, type, TTL, length and data as
/// in a message, without the class.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    octets: Box<[u8]>,
    owner_len: u8,
}

impl Record {
    /// `rdata` is valid for `rtype`.
    pub fn new(owner: Name<'_>, rtype: Rtype, ttl: u32, rdata: &[u8]) -> Self {
        let rtype = rtype.0.to_be_bytes();
        let ttl = ttl.to_be_bytes();
        let len = (rdata.len() as u16).to_be_bytes();
        let octets = [owner.wire(), &rtype, &ttl, &len, rdata].concat().into();
        Self { octets, owner_len: owner.wire().len() as u8 }
    }

    /// Takes a record off the front of stored [octets](Self::octets), if it is valid.
    pub fn take(stored: &mut &[u8]) -> Option<Self> {
        let record = Self::take_unchecked(stored)?;
        rdata::validate(record.rtype(), record.rdata()).ok()?;
        Some(record)
    }

    /// Like [`take`](Self::take), but for octets that have never left memory, whose data is known
    /// to be valid.
    pub(super) fn take_unchecked(stored: &mut &[u8]) -> Option<Self> {
        let (owner, rest) = Name::split_from(stored).ok()?;
        let &[.., high, low] = rest.first_chunk::<FIXED_LEN>()?;
        let owner_len = owner.wire().len();
        let rdata_len = usize::from(u16::from_be_bytes([high, low]));
        let octets = stored.split_off(..owner_len + FIXED_LEN + rdata_len)?;
        Some(Self { octets: octets.into(), owner_len: owner_len as u8 })
    }

    /// The record as it is stored.
    pub fn octets(&self) -> &[u8] {
        &self.octets
    }

    /// A key that is equal for all records that differ only in TTL or letter case (RFC 2136 §1.1).
    pub fn identity(&self) -> Vec<u8> {
        let owner = self.owner().to_lowercase();
        let rtype = self.rtype();
        [
            owner.as_name().wire(),
            &rtype.0.to_be_bytes(),
            &crate::rrset::canonical(rtype, self.rdata()),
        ]
        .concat()
    }

    /// Its name.
    pub fn owner(&self) -> Name<'_> {
        Name::split_from(&self.octets).map_or(Name::ROOT, |(owner, _)| owner)
    }

    /// Its type.
    pub fn rtype(&self) -> Rtype {
        Rtype(u16::from_be_bytes(self.field(0)))
    }

    /// Its TTL.
    pub fn ttl(&self) -> u32 {
        u32::from_be_bytes(self.field(2))
    }

    /// Its data.
    pub fn rdata(&self) -> &[u8] {
        &self.octets[usize::from(self.owner_len) + FIXED_LEN..]
    }

    /// The serial of an SOA.
    pub fn serial(&self) -> Option<u32> {
        (self.rtype() == Rtype::SOA).then(|| Soa::read(self.rdata()).serial)
    }

    /// The record with this serial, if it is an SOA.
    #[must_use]
    pub fn with_serial(mut self, serial: u32) -> Self {
        if self.rtype() == Rtype::SOA {
            let start = self.octets.len() - Soa::LEN;
            self.octets[start..start + 4].copy_from_slice(&serial.to_be_bytes());
        }
        self
    }

    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|index| self.octets[usize::from(self.owner_len) + at + index])
    }
}

/// As a line of a zone file.
impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let owner = self.owner();
        let ttl = self.ttl();
        let rtype = self.rtype();
        write!(f, "{owner}\t{ttl}\tIN\t{rtype}\t{}", rdata::display(rtype, self.rdata()))
    }
}

/// Records in one buffer, so that a long list takes no more memory than its octets.
#[derive(Clone, Debug, Default)]
pub struct RecordList {
    octets: Vec<u8>,
    len: usize,
}

impl RecordList {
    /// Adds a record at the end, or at the start if it is an SOA (RFC 1995 §4).
    pub fn push(&mut self, record: &Record) {
        if record.rtype() == Rtype::SOA {
            self.octets.splice(..0, record.octets().iter().copied());
        } else {
            self.octets.extend_from_slice(record.octets());
        }
        self.len += 1;
    }

    /// The number of records.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there is no record.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// A copy of each record.
    pub fn iter(&self) -> impl Iterator<Item = Record> {
        let mut rest = &self.octets[..];
        std::iter::from_fn(move || Record::take_unchecked(&mut rest))
    }
}
