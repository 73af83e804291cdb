//! What a zone's names and TTLs are like, kept up to date as it changes.

use dns_adjacent::Alphabet;

use super::key;
use super::node::Packed;

/// The extremes of some nodes. They decide the denial method and the signatures' validity.
/// Hidden names never show in a proof, so they only count as records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ZoneStatistics {
    /// The names under a first label that starts with `_` (RFC 4471 §4.5.2).
    pub(crate) underscored: Names,
    /// The other names.
    pub(crate) ordinary: Names,
    /// The most octets that a name has beyond those of the apex.
    pub(crate) longest: usize,
    /// The largest TTL.
    pub max_ttl: u32,
    /// The number of records.
    pub records: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Names {
    /// The most labels below the apex.
    pub(crate) depth: usize,
    /// Whether any octet is not a letter, digit or hyphen.
    pub(crate) beyond_ldh: bool,
}

impl ZoneStatistics {
    pub(super) fn of(node: Packed<'_>) -> Self {
        let mut shape = Self::default();
        for rrset in node.rrsets() {
            shape.max_ttl = shape.max_ttl.max(rrset.ttl);
            shape.records += rrset.records().count() as u64;
        }
        if node.is_occluded() {
            return shape;
        }
        let key = node.key();
        let names =
            if key.starts_with(b"_") { &mut shape.underscored } else { &mut shape.ordinary };
        names.depth = key::depth(key);
        names.beyond_ldh = !key::all_octets(key, |octet| Alphabet::Ldh.contains(octet));
        shape.longest = key::wire_len(key);
        shape
    }

    pub(super) fn union(self, other: Self) -> Self {
        Self {
            underscored: self.underscored.union(other.underscored),
            ordinary: self.ordinary.union(other.ordinary),
            longest: self.longest.max(other.longest),
            max_ttl: self.max_ttl.max(other.max_ttl),
            records: self.records + other.records,
        }
    }
}

impl Names {
    pub(crate) fn union(self, other: Self) -> Self {
        Self { depth: self.depth.max(other.depth), beyond_ldh: self.beyond_ldh || other.beyond_ldh }
    }
}
