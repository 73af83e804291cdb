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
    /// Compares two versions. That takes no time for the parts that they share.
    pub fn between(older: &Zone, newer: &Zone) -> Self {
        let mut diff = Self::default();
        for NodeChange { old, new } in newer.changes_since(older) {
            diff.compare(newer, old, new);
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

/// A name that differs between two versions of a zone. At least one of them has it.
pub(crate) struct NodeChange<'z> {
    pub(crate) old: Option<Node<'z>>,
    pub(crate) new: Option<Node<'z>>,
}

impl Zone {
    /// The names that have come, gone or changed since `older`, in canonical order. Empty
    /// non-terminals count, and so do names that have become or stopped being occluded.
    pub(crate) fn changes_since<'z>(
        &'z self,
        older: &'z Self,
    ) -> impl Iterator<Item = NodeChange<'z>> {
        let mut old_nodes = older.index.unshared_nodes(&self.index).peekable();
        let mut new_nodes = self.index.unshared_nodes(&older.index).peekable();
        let pairs = std::iter::from_fn(move || {
            let next_nodes = old_nodes.peek().into_iter().chain(new_nodes.peek());
            let key = next_nodes.map(|node| node.octets.key()).min()?;
            let old = old_nodes.next_if(|node| node.octets.key() == key);
            let new = new_nodes.next_if(|node| node.octets.key() == key);
            Some(NodeChange { old, new })
        });
        let octets = |node: Option<Node<'z>>| node.map(|node| node.octets.0);
        pairs.filter(move |pair| octets(pair.old) != octets(pair.new))
    }

    /// The zone's SOA.
    pub fn soa_record(&self) -> Record {
        let owner = self.name_of(self.apex_node());
        let soa = self.soa_rrset();
        Record::new(owner.as_name(), soa.rtype, soa.ttl, soa.first())
    }

    /// All records, the SOA first.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let others = self.nodes().flat_map(|node| self.records_at(node));
        [self.soa_record()].into_iter().chain(others)
    }

    /// The records of one node, apart from the SOA.
    pub(crate) fn records_at<'z>(&'z self, node: Node<'z>) -> impl Iterator<Item = Record> {
        let owner = self.name_of(node);
        let sets = node.rrsets().filter(|set| set.rtype != Rtype::SOA);
        let each = sets.flat_map(|set| set.records().map(move |data| (set, data)));
        each.map(move |(set, data)| Record::new(owner.as_name(), set.rtype, set.ttl, data))
    }
}
