//! What a zone's names and TTLs are like, kept up to date as it changes.

use dns_adjacent::Alphabet;
use wetink_wire::Rtype;

use super::key;
use super::node::PackedNode;

/// The extremes of some nodes. They decide the denial method and the signatures' validity. Occluded
/// names never show in a proof, so they only count as records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ZoneStatistics {
    /// The names under a first label that starts with `_` (RFC 4471 §4.5.2).
    pub(crate) underscored: NameStatistics,
    /// The other names.
    pub(crate) ordinary: NameStatistics,
    /// The most octets that a name has beyond those of the apex.
    pub(crate) max_relative_len: usize,
    /// The largest TTL.
    pub max_ttl: u32,
    /// The number of records.
    pub records: u64,
    /// Whether any record has the type of ALIAS.
    pub has_aliases: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct NameStatistics {
    /// The most labels below the apex.
    pub(crate) depth: usize,
    /// Whether any octet is not a letter, digit or hyphen.
    pub(crate) beyond_ldh: bool,
    /// Whether any name is in a range.
    pub(crate) in_range: bool,
}

impl ZoneStatistics {
    pub(super) fn of(node: PackedNode<'_>) -> Self {
        let mut statistics = Self::default();
        for rrset in node.rrsets() {
            statistics.max_ttl = statistics.max_ttl.max(rrset.ttl);
            statistics.records += rrset.records().count() as u64;
            statistics.has_aliases |= rrset.rtype == Rtype::ALIAS;
        }
        if node.is_occluded() {
            return statistics;
        }
        let key = node.key();
        let names = if key.starts_with(b"_") {
            &mut statistics.underscored
        } else {
            &mut statistics.ordinary
        };
        names.depth = key::depth(key);
        names.beyond_ldh = !key::all_octets(key, |octet| Alphabet::Ldh.contains(octet));
        names.in_range = node.is_in_range();
        statistics.max_relative_len = key::wire_len(key);
        statistics
    }

    pub(super) fn union(self, other: Self) -> Self {
        Self {
            underscored: self.underscored.union(other.underscored),
            ordinary: self.ordinary.union(other.ordinary),
            max_relative_len: self.max_relative_len.max(other.max_relative_len),
            max_ttl: self.max_ttl.max(other.max_ttl),
            records: self.records + other.records,
            has_aliases: self.has_aliases || other.has_aliases,
        }
    }
}

impl NameStatistics {
    pub(crate) fn union(self, other: Self) -> Self {
        Self {
            depth: self.depth.max(other.depth),
            beyond_ldh: self.beyond_ldh || other.beyond_ldh,
            in_range: self.in_range || other.in_range,
        }
    }
}
