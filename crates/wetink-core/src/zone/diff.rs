//! The difference between two versions of a zone.

use std::collections::HashSet;

use wetink_wire::Rtype;

use super::{Node, Record, RecordList, Rrset, Zone};

/// What turns one version of a zone into the next. An SOA comes first in its list, as in an
/// incremental transfer (RFC 1995 §4). A change of TTL removes and adds the whole RRset.
#[derive(Clone, Debug, Default)]
pub struct Diff {
    /// The records that only the older version has.
    pub removed: RecordList,
    /// The records that only the newer version has.
    pub added: RecordList,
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

    /// Whether it may add, remove or occlude a delegation, or change a DS.
    pub fn touches_delegations(&self) -> bool {
        let mut records = self.removed.iter().chain(self.added.iter());
        records.any(|record| matches!(record.rtype(), Rtype::NS | Rtype::DS | Rtype::DNAME))
    }

    /// The serials that it leads from and to, if the SOA changes.
    pub fn serials(&self) -> Option<(u32, u32)> {
        let from = self.removed.iter().next()?.serial()?;
        let to = self.added.iter().next()?.serial()?;
        Some((from, to))
    }

    /// Adds a difference that concerns other names.
    pub(super) fn extend(&mut self, other: &Self) {
        for record in other.removed.iter() {
            self.removed.push(&record);
        }
        for record in other.added.iter() {
            self.added.push(&record);
        }
    }

    /// Adds the difference between two versions of one name.
    pub(super) fn compare(&mut self, zone: &Zone, old: Option<Node<'_>>, new: Option<Node<'_>>) {
        for (list, this, other) in [(&mut self.removed, old, new), (&mut self.added, new, old)] {
            let Some(this) = this else { continue };
            if other.is_some_and(|other| other.octets.0 == this.octets.0) {
                continue;
            }
            let owner = zone.name_of(this);
            for set in this.rrsets() {
                let counterpart = other
                    .and_then(|other| other.rrset(set.rtype))
                    .filter(|counterpart| counterpart.ttl == set.ttl);
                let shared: HashSet<&[u8]> = counterpart.iter().flat_map(Rrset::records).collect();
                for data in set.records().filter(|data| !shared.contains(data)) {
                    list.push(&Record::new(owner.as_name(), set.rtype, set.ttl, data));
                }
            }
        }
    }
}

impl Zone {
    /// The zone's SOA.
    pub fn soa_record(&self) -> Record {
        let owner = self.name_of(self.apex_node());
        let soa = self.soa_rrset();
        Record::new(owner.as_name(), soa.rtype, soa.ttl, soa.first())
    }

    /// All records, the SOA first.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let others = self.nodes().flat_map(|node| {
            let owner = self.name_of(node);
            let sets = node.rrsets().filter(|set| set.rtype != Rtype::SOA);
            let each = sets.flat_map(|set| set.records().map(move |data| (set, data)));
            each.map(move |(set, data)| Record::new(owner.as_name(), set.rtype, set.ttl, data))
        });
        [self.soa_record()].into_iter().chain(others)
    }
}
