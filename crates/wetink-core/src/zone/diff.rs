//! The difference between two versions of a zone.

use std::collections::HashSet;
use std::fmt;

use wetink_wire::{Name, Rtype, rdata};

use super::{Node, Rrset, Soa, Zone};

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
        let (rtype, ttl, len) =
            (rtype.0.to_be_bytes(), ttl.to_be_bytes(), (rdata.len() as u16).to_be_bytes());
        let octets = [owner.wire(), &rtype, &ttl, &len, rdata].concat().into();
        Self { octets, owner_len: owner.wire().len() as u8 }
    }

    /// Takes a valid record off the front of stored [octets](Self::octets).
    pub fn take(stored: &mut &[u8]) -> Option<Self> {
        let (owner, rest) = Name::split_from(stored).ok()?;
        let (&[a, b, c, d, e, f, g, h], rest) = rest.split_first_chunk()?;
        let (rtype, data) =
            (Rtype(u16::from_be_bytes([a, b])), rest.get(..u16::from_be_bytes([g, h]).into())?);
        rdata::validate(rtype, data).ok()?;
        *stored = &rest[data.len()..];
        Some(Self::new(owner, rtype, u32::from_be_bytes([c, d, e, f]), data))
    }

    /// The record as it is stored.
    pub fn octets(&self) -> &[u8] {
        &self.octets
    }

    /// The same for all records that differ only in TTL or letter case (RFC 2136 §1.1).
    pub fn identity(&self) -> Vec<u8> {
        let (owner, rtype) = (self.owner().to_lowercase(), self.rtype());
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
        &self.octets[usize::from(self.owner_len) + 8..]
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
        let (owner, ttl, rtype) = (self.owner(), self.ttl(), self.rtype());
        write!(f, "{owner}\t{ttl}\tIN\t{rtype}\t{}", rdata::display(rtype, self.rdata()))
    }
}

/// What turns one version of a zone into the next. An SOA comes first in its list, as in an
/// incremental transfer (RFC 1995 §4). A change of TTL removes and adds the whole RRset.
#[derive(Clone, Debug, Default)]
pub struct Diff {
    /// The records that only the older version has.
    pub removed: Vec<Record>,
    /// The records that only the newer version has.
    pub added: Vec<Record>,
}

impl Diff {
    /// Compares two whole zones.
    pub fn between(older: &Zone, newer: &Zone) -> Self {
        let mut diff = Self::default();
        for old in older.nodes() {
            diff.compare(older, Some(old), newer.index.get(old.octets.key()));
        }
        for new in newer.nodes().filter(|new| older.index.get(new.octets.key()).is_none()) {
            diff.compare(newer, None, Some(new));
        }
        diff
    }

    /// The number of its records.
    pub fn len(&self) -> usize {
        self.removed.len() + self.added.len()
    }

    /// Whether the versions are the same.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The serials that it leads from and to, if the SOA changes.
    pub fn serials(&self) -> Option<(u32, u32)> {
        self.removed.first()?.serial().zip(self.added.first()?.serial())
    }

    /// Adds the difference between two versions of one name.
    pub(super) fn compare(&mut self, zone: &Zone, old: Option<Node<'_>>, new: Option<Node<'_>>) {
        for (list, this, other) in [(&mut self.removed, old, new), (&mut self.added, new, old)] {
            let Some(this) =
                this.filter(|this| other.is_none_or(|other| other.octets.0 != this.octets.0))
            else {
                continue;
            };
            let owner = zone.name_of(this);
            for set in this.rrsets() {
                let twin = other
                    .and_then(|other| other.rrset(set.rtype))
                    .filter(|twin| twin.ttl == set.ttl);
                let shared: HashSet<&[u8]> = twin.iter().flat_map(Rrset::records).collect();
                for data in set.records().filter(|data| !shared.contains(data)) {
                    let at = if set.rtype == Rtype::SOA { 0 } else { list.len() };
                    list.insert(at, Record::new(owner.as_name(), set.rtype, set.ttl, data));
                }
            }
        }
    }
}

impl Zone {
    /// The zone's SOA.
    pub(crate) fn soa_record(&self) -> Record {
        let (owner, soa) = (self.name_of(self.apex_node()), self.soa_rrset());
        Record::new(owner.as_name(), soa.rtype, soa.ttl, soa.first())
    }

    /// All records, the SOA first.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let others = self.nodes().flat_map(|node| {
            let (owner, sets) =
                (self.name_of(node), node.rrsets().filter(|set| set.rtype != Rtype::SOA));
            let each = sets.flat_map(|set| set.records().map(move |data| (set, data)));
            each.map(move |(set, data)| Record::new(owner.as_name(), set.rtype, set.ttl, data))
        });
        [self.soa_record()].into_iter().chain(others)
    }
}
