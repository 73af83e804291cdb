//! A zone's unsigned content: immutable, ordered, and cheap to copy with a change.

mod buffer;
mod build;
mod change_log;
mod computed;
mod diff;
mod edit;
mod index;
mod key;
mod locate;
mod node;
mod overlay;
mod record;
mod rules;
mod soa;
mod staging;
mod statistics;

use std::sync::Arc;

pub use crate::rrset::Rrset;
pub use build::{BuildResult, Builder};
pub use change_log::{ChangeLog, Merged};
pub use computed::AliasRecord;
pub use diff::Diff;
pub(crate) use diff::NodeChange;
pub use edit::{Editor, InvalidZone};
pub(crate) use locate::{ExistingName, Location};
pub use node::Node;
pub use record::{Record, RecordList};
pub(crate) use rules::{check_name_server, is_made_by_signing, is_too_large, may_join_cname};
pub use soa::Soa;
pub(crate) use statistics::NameStatistics;
pub use statistics::ZoneStatistics;
use wetink_wire::{Name, NameBuf, Rtype, ZoneName};

use index::Index;
use key::Key;
use overlay::Overlay;

/// One version of a zone. Its apex has an SOA, and every ancestor of a name is a node too.
#[derive(Clone)]
pub struct Zone {
    apex: ZoneName,
    index: Index,
    statistics: ZoneStatistics,
    negative_ttl: u32,
    /// Only a version that was made [with computed records](Self::with_computed) has this.
    overlay: Option<Arc<Overlay>>,
}

impl Zone {
    fn new(apex: ZoneName, index: Index) -> Self {
        let soa = index.apex().rrset(Rtype::SOA);
        let negative_ttl = soa.map_or(0, |soa| soa.ttl.min(Soa::read(soa.first()).minimum));
        Self { apex, statistics: index.statistics(), index, negative_ttl, overlay: None }
    }

    /// The zone's name, in lower case.
    pub fn apex(&self) -> Name<'_> {
        self.apex.as_name()
    }

    /// The extremes of its names and TTLs, and the number of its records.
    pub fn statistics(&self) -> &ZoneStatistics {
        &self.statistics
    }

    /// Its SOA RRset.
    pub fn soa_rrset(&self) -> Rrset<'_> {
        self.apex_node().rrset(Rtype::SOA).expect("no zone is made without an SOA")
    }

    /// Its serial and timers.
    pub fn soa(&self) -> Soa {
        Soa::read(self.soa_rrset().first())
    }

    /// The TTL of a denial and of the SOA that goes with it (RFC 9077 §3).
    pub fn negative_ttl(&self) -> u32 {
        self.negative_ttl
    }

    /// The node of the zone's own name.
    pub(crate) fn apex_node(&self) -> Node<'_> {
        self.index.apex()
    }

    /// The node with exactly this name, occluded or not. The names of ranges are not among them.
    pub fn node(&self, name: Name<'_>) -> Option<Node<'_>> {
        if !name.is_within(self.apex()) {
            return None;
        }
        self.index.get(Key::new(name, self.apex()).as_slice())
    }

    /// All nodes in canonical order.
    pub fn nodes(&self) -> impl Iterator<Item = Node<'_>> {
        self.index.from(&[])
    }

    /// The nodes from `name` on, which is in the zone.
    pub(crate) fn nodes_from(&self, name: Name<'_>) -> impl Iterator<Item = Node<'_>> + use<'_> {
        self.index.from(Key::new(name, self.apex()).as_slice())
    }

    /// The name of one of this zone's nodes, as the zone spells it.
    pub fn name_of(&self, node: Node<'_>) -> NameBuf {
        node.octets.name(self.apex())
    }

    /// The first name whose own statistics give `test` a result.
    pub(crate) fn find_name<T>(
        &self,
        test: impl Fn(&ZoneStatistics) -> Option<T>,
    ) -> Option<(NameBuf, T)> {
        let written = self.index.in_leaves(|statistics| test(statistics).is_some());
        let in_ranges = self.overlay.iter().flat_map(|overlay| overlay.longest_range_names());
        let mut candidates = written.map(|node| node.octets).chain(in_ranges);
        candidates.find_map(|node| {
            let result = test(&ZoneStatistics::of(node))?;
            Some((node.name(self.apex()), result))
        })
    }

    /// Whether the two versions have the same records, with the same TTLs and spelling.
    pub fn has_same_records(&self, other: &Self) -> bool {
        self.nodes().map(|node| node.octets.0).eq(other.nodes().map(|node| node.octets.0))
    }

    /// The most records that a difference from this version may have and still be worth keeping.
    /// Beyond it, the whole zone is about as cheap to send and to store (RFC 1995 §5).
    pub fn max_diff_len(&self) -> usize {
        const FOR_SMALL_ZONES: usize = 1000;
        (self.statistics().records as usize / 2).max(FOR_SMALL_ZONES)
    }

    /// Takes over the signatures of whatever is unchanged since `older`.
    pub fn inherit_signatures(&self, older: &Self) {
        for old in older.nodes().filter(|node| !node.signatures.is_empty()) {
            if let Some(new) = self.index.get(old.octets.key()) {
                new.inherit_signatures(old);
            }
        }
    }
}
