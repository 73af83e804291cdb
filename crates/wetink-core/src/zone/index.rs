//! The nodes of a zone in canonical order.
//!
//! Nodes are packed into small immutable leaves, which versions of a zone share. Changing a name
//! copies one leaf and the list of leaves, which takes about a millisecond for a million names.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::ZoneStatistics;
use super::key::sort_prefix;
use super::node::{Node, NodeBuf, PackedNode};
use crate::sign::NodeCache;

/// Nodes in a new leaf.
const LEAF_NODES: usize = 128;

/// By key, the new node, or none if it is to be removed.
pub(super) type Changes = BTreeMap<Vec<u8>, Option<NodeBuf>>;

#[derive(Default)]
struct Leaf {
    octets: Vec<u8>,
    /// Where each node ends in `octets`.
    ends: Vec<usize>,
    /// The [`sort_prefix`] of each node's key.
    prefixes: Vec<u64>,
    signatures: Vec<NodeCache>,
    statistics: ZoneStatistics,
}

impl Leaf {
    fn len(&self) -> usize {
        self.ends.len()
    }

    fn packed(&self, at: usize) -> PackedNode<'_> {
        let start = at.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        PackedNode(&self.octets[start..self.ends[at]])
    }

    fn node(&self, at: usize) -> Node<'_> {
        Node { octets: self.packed(at), signatures: &self.signatures[at] }
    }

    /// The position of `key`, or else of the first node after it.
    fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let Range { start: mut low, end: mut high } = same_prefix(&self.prefixes, key);
        while low < high {
            let middle = low.midpoint(high);
            match self.packed(middle).key().cmp(key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }
}

/// The positions whose keys must be compared in full with `key`. Those before are less than it,
/// and those after are greater.
fn same_prefix(prefixes: &[u64], key: &[u8]) -> Range<usize> {
    let wanted = sort_prefix(key);
    let start = prefixes.partition_point(|&prefix| prefix < wanted);
    match prefixes.get(start) {
        Some(&prefix) if prefix == wanted => {
            start..prefixes.partition_point(|&prefix| prefix <= wanted)
        }
        _ => start..start,
    }
}

/// Leaves in order, none of them empty. The first node is the apex.
#[derive(Clone)]
pub(super) struct Index {
    leaves: Vec<Arc<Leaf>>,
    /// The [`sort_prefix`] of each leaf's first key.
    prefixes: Vec<u64>,
}

impl Index {
    pub(super) fn apex(&self) -> Node<'_> {
        self.leaves[0].node(0)
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<Node<'_>> {
        let leaf = &self.leaves[self.leaf_for(key)];
        Some(leaf.node(leaf.search(key).ok()?))
    }

    /// The nodes from `key` on.
    pub(super) fn from<'z>(&'z self, key: &[u8]) -> impl Iterator<Item = Node<'z>> + use<'z> {
        let first = self.leaf_for(key);
        let (Ok(mut start) | Err(mut start)) = self.leaves[first].search(key);
        self.leaves[first..]
            .iter()
            .flat_map(move |leaf| (std::mem::take(&mut start)..leaf.len()).map(|at| leaf.node(at)))
    }

    /// The node at `key` and those below it.
    pub(super) fn subtree<'z>(&'z self, key: &[u8]) -> impl Iterator<Item = Node<'z>> {
        self.from(key).take_while(move |node| node.octets.key().starts_with(key))
    }

    /// A version with `changes`, which must not remove the apex. Unchanged RRsets keep their
    /// signatures.
    pub(super) fn changed(&self, changes: &Changes) -> Self {
        let mut builder = IndexBuilder::default();
        let mut copied = 0;
        let placed: Vec<_> =
            changes.iter().map(|(key, new)| (self.leaf_for(key), &key[..], new)).collect();
        for changes in placed.chunk_by(|a, b| a.0 == b.0) {
            let at = changes[0].0;
            let leaf = &self.leaves[at];
            builder.full.extend_from_slice(&self.leaves[copied..at]);
            copied = at + 1;
            let mut nodes: BTreeMap<_, _> =
                (0..leaf.len()).map(|at| (leaf.packed(at).key(), leaf.packed(at))).collect();
            for &(_, key, new) in changes {
                match new {
                    Some(new) => nodes.insert(key, new.packed()),
                    None => nodes.remove(key),
                };
            }
            // The nodes are split evenly. Otherwise each name added to a full leaf would get a leaf
            // of its own.
            let nodes_per_leaf = nodes.len().div_ceil(nodes.len().div_ceil(LEAF_NODES).max(1));
            for (nth, (key, new)) in (1..).zip(nodes) {
                let signatures = NodeCache::default();
                if let Ok(old) = leaf.search(key).map(|at| leaf.node(at)) {
                    signatures.inherit(old.signatures, |rtype| {
                        old.rrset(rtype) == new.rrsets().find(|set| set.rtype == rtype)
                    });
                }
                builder.push(new, signatures);
                if usize::is_multiple_of(nth, nodes_per_leaf) {
                    builder.seal();
                }
            }
            builder.seal();
        }
        builder.full.extend_from_slice(&self.leaves[copied..]);
        builder.finish()
    }

    /// The nodes of the leaves that `other` does not share, in order.
    pub(super) fn unshared_nodes<'z>(&'z self, other: &'z Self) -> impl Iterator<Item = Node<'z>> {
        let mut others = other.leaves.iter().peekable();
        let is_unshared = move |leaf: &&Arc<Leaf>| {
            let is_before = |other: &&Arc<Leaf>| {
                !Arc::ptr_eq(other, leaf) && other.packed(0).key() < leaf.packed(0).key()
            };
            while others.next_if(is_before).is_some() {}
            others.next_if(|other| Arc::ptr_eq(other, leaf)).is_none()
        };
        let leaves = self.leaves.iter().filter(is_unshared);
        leaves.flat_map(|leaf| (0..leaf.len()).map(|at| leaf.node(at)))
    }

    /// The nodes of the leaves whose statistics pass `test`.
    pub(super) fn in_leaves(
        &self,
        test: impl Fn(&ZoneStatistics) -> bool,
    ) -> impl Iterator<Item = Node<'_>> {
        let leaves = self.leaves.iter().filter(move |leaf| test(&leaf.statistics));
        leaves.flat_map(|leaf| (0..leaf.len()).map(|at| leaf.node(at)))
    }

    /// The last node up to and including `key`.
    pub(super) fn floor(&self, key: &[u8]) -> Node<'_> {
        let leaf = &self.leaves[self.leaf_for(key)];
        leaf.node(leaf.search(key).unwrap_or_else(|after| after - 1))
    }

    pub(super) fn statistics(&self) -> ZoneStatistics {
        self.leaves
            .iter()
            .fold(ZoneStatistics::default(), |statistics, leaf| statistics.union(leaf.statistics))
    }

    /// The last leaf that starts at or before `key`. The apex's key is the least there is.
    fn leaf_for(&self, key: &[u8]) -> usize {
        let alike = same_prefix(&self.prefixes, key);
        alike.start + self.leaves[alike].partition_point(|leaf| leaf.packed(0).key() <= key) - 1
    }
}

/// Fills leaves with nodes that come in order.
#[derive(Default)]
pub(super) struct IndexBuilder {
    full: Vec<Arc<Leaf>>,
    open: Leaf,
}

impl IndexBuilder {
    pub(super) fn push(&mut self, node: PackedNode<'_>, signatures: NodeCache) {
        if self.open.len() == LEAF_NODES {
            self.seal();
        }
        self.open.octets.extend_from_slice(node.0);
        self.open.ends.push(self.open.octets.len());
        self.open.prefixes.push(sort_prefix(node.key()));
        self.open.signatures.push(signatures);
        self.open.statistics = self.open.statistics.union(ZoneStatistics::of(node));
    }

    pub(super) fn finish(mut self) -> Index {
        self.seal();
        Index {
            prefixes: self.full.iter().map(|leaf| leaf.prefixes[0]).collect(),
            leaves: self.full,
        }
    }

    fn seal(&mut self) {
        if self.open.len() > 0 {
            // The buffers are copied so that the leaf keeps no spare room, and so that they can
            // serve the next one.
            self.full.push(Arc::new(Leaf {
                octets: self.open.octets.drain(..).as_slice().to_vec(),
                ends: self.open.ends.drain(..).as_slice().to_vec(),
                prefixes: self.open.prefixes.drain(..).as_slice().to_vec(),
                signatures: self.open.signatures.drain(..).collect(),
                statistics: std::mem::take(&mut self.open.statistics),
            }));
        }
    }
}
