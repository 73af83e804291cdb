//! What a zone with computed records needs beside its index: its ranges, whose names are too many
//! to store, and the RRsets that its pools choose among.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use wetink_wire::{Name, Rtype, ZoneName};

use super::node::{self, Node, NodeBuf, PackedNode};
use crate::computed::{Client, Family, PoolState, ZoneRanges};
use crate::rrset::Rrset;
use crate::sign::NodeCache;

pub(super) struct Overlay {
    pub(super) ranges: Arc<ZoneRanges>,
    /// One for each half of a range. They stand for all in the zone's statistics.
    pub(super) longest_range_names: Vec<NodeBuf>,
    /// By the key of the owner, which is a pool or an alias of one.
    pub(super) pools: BTreeMap<Vec<u8>, Arc<PoolRrsets>>,
    /// The target and TTL of each ALIAS, by the key of its owner.
    pub(super) aliases: BTreeMap<Vec<u8>, (ZoneName, u32)>,
}

/// The RRsets that one name has from a pool.
pub(crate) struct PoolRrsets {
    pub(crate) state: Arc<PoolState>,
    ttl: u32,
    /// By family, one for each RRset. In one cache they would evict each other.
    signatures: [Vec<NodeCache>; 2],
}

/// The RRset of a pool that one client gets.
pub(crate) struct ChosenRrset<'z> {
    pub(crate) rrset: Rrset<'z>,
    pub(crate) signatures: &'z NodeCache,
    pub(crate) scope: u8,
}

impl PoolRrsets {
    /// Reuses `earlier`, and so its signatures, if that has the same RRsets.
    pub(super) fn new(state: &Arc<PoolState>, ttl: u32, earlier: Option<&Arc<Self>>) -> Arc<Self> {
        if let Some(earlier) =
            earlier.filter(|old| Arc::ptr_eq(&old.state, state) && old.ttl == ttl)
        {
            return earlier.clone();
        }
        let caches =
            |family| (0..state.rrset_count(family)).map(|_| NodeCache::default()).collect();
        Arc::new(Self { state: state.clone(), ttl, signatures: Family::ALL.map(caches) })
    }

    pub(crate) fn choose(&self, family: Family, client: Client) -> Option<ChosenRrset<'_>> {
        let choice = self.state.choose(family, client)?;
        Some(ChosenRrset {
            rrset: Rrset { rtype: family.rtype(), ttl: self.ttl, packed: choice.packed },
            signatures: &self.signatures[family as usize][choice.index],
            scope: choice.scope,
        })
    }
}

impl Overlay {
    pub(super) fn longest_range_names(&self) -> impl Iterator<Item = PackedNode<'_>> {
        self.longest_range_names.iter().map(NodeBuf::packed)
    }

    /// The deepest name at or above `name` that a range makes exist.
    pub(super) fn deepest_in_range<'n>(&self, name: Name<'n>) -> Option<(Name<'n>, Node<'static>)> {
        let found = self.ranges.deepest(name)?;
        Some((found.name, range_node(found.record.map(|record| record.rtype))))
    }
}

/// The node that stands for every name of a range with this type, or with none.
fn range_node(rtype: Option<Rtype>) -> Node<'static> {
    static NODES: LazyLock<[NodeBuf; 4]> = LazyLock::new(|| {
        [None, Some(Rtype::A), Some(Rtype::AAAA), Some(Rtype::PTR)].map(|rtype| {
            let mut node = NodeBuf::new(&[], &[]);
            node.set_flag(node::IN_RANGE);
            if let Some(rtype) = rtype {
                node.push(rtype, 0, [].into_iter());
            }
            node
        })
    });
    static NO_SIGNATURES: LazyLock<NodeCache> = LazyLock::new(NodeCache::default);
    let mut nodes = NODES.iter().map(NodeBuf::packed);
    let octets = nodes.find(|node| node.rrsets().next().map(|rrset| rrset.rtype) == rtype);
    Node { octets: octets.expect("a range has no other type"), signatures: &NO_SIGNATURES }
}
