//! A name that exists, with its RRsets, packed into one run of octets.
//!
//! | Octets | Field |
//! |---|---|
//! | 1 | flags |
//! | 2 + n | the [key](super::key) |
//! | 1 + n | the name as its zone spells it; empty if that is in lower case |
//! | 10 + n each | RRsets by type: type, TTL, length, [packed records](Rrset) |

use wetink_wire::{Name, NameBuf, Rtype};

use super::key;
use crate::rrset::{self, Rrset};
use crate::sign::NodeCache;

const OCCLUDED: u8 = 1;
const CUT: u8 = 2;
const DNAME: u8 = 4;
/// The node stands for any name of a range that has its types. Its RRsets have no records.
pub(super) const IN_RANGE: u8 = 8;
/// The node's A and AAAA records are those of a pool or an alias. While an alias has not been
/// resolved, they are RRsets without records.
pub(super) const HAS_COMPUTED_ADDRESSES: u8 = 16;

/// A name in a [`Zone`](super::Zone).
#[derive(Clone, Copy)]
pub struct Node<'z> {
    pub(super) octets: PackedNode<'z>,
    /// The signatures made for this name. They are dropped with the node, and nothing else evicts
    /// them.
    pub(crate) signatures: &'z NodeCache,
}

impl<'z> Node<'z> {
    /// Its RRsets in order of type. An empty non-terminal has none.
    pub fn rrsets(self) -> impl Iterator<Item = Rrset<'z>> {
        self.octets.rrsets()
    }

    /// Its RRset of one type.
    pub fn rrset(self, rtype: Rtype) -> Option<Rrset<'z>> {
        self.rrsets().find(|rrset| rrset.rtype == rtype)
    }

    /// Whether it is a delegation: NS records below the apex.
    pub fn is_cut(self) -> bool {
        self.octets.0[0] & CUT != 0
    }

    /// Whether a delegation or DNAME occludes the names below it (RFC 6672 §2.4).
    pub fn occludes_subtree(self) -> bool {
        self.octets.occludes_subtree()
    }

    /// Whether it lies below a delegation or DNAME, and so does not exist for this zone's answers.
    pub fn is_occluded(self) -> bool {
        self.octets.is_occluded()
    }

    pub(crate) fn is_apex(self) -> bool {
        self.octets.key().is_empty() && !self.is_in_range()
    }

    /// Whether a range makes it exist. Then [`Zone::range_record`](super::Zone::range_record) has
    /// its record, and it has no signatures of its own.
    pub(crate) fn is_in_range(self) -> bool {
        self.octets.is_in_range()
    }

    /// Whether it is a pool or an alias.
    pub(crate) fn has_computed_addresses(self) -> bool {
        self.octets.0[0] & HAS_COMPUTED_ADDRESSES != 0
    }

    pub(crate) fn is_empty_non_terminal(self) -> bool {
        self.rrsets().next().is_none()
    }

    /// Takes over the signatures of whatever is the same in `older`.
    pub(super) fn inherit_signatures(self, older: Node<'_>) {
        self.signatures.inherit(older.signatures, |rtype| older.rrset(rtype) == self.rrset(rtype));
    }

    /// The RRsets that the name's type bitmap lists. At a delegation that is never glue
    /// (RFC 4035 §2.3).
    pub(crate) fn own_rrsets(self) -> impl Iterator<Item = Rrset<'z>> {
        self.rrsets()
            .filter(move |set| !self.is_cut() || matches!(set.rtype, Rtype::NS | Rtype::DS))
    }

    /// The RRsets that are signed. At a delegation that is only the DS (RFC 4035 §2.2).
    pub(crate) fn authoritative_rrsets(self) -> impl Iterator<Item = Rrset<'z>> {
        self.rrsets().filter(move |set| !self.is_cut() || set.rtype == Rtype::DS)
    }
}

/// The octets of a node.
#[derive(Clone, Copy)]
pub(super) struct PackedNode<'z>(pub(super) &'z [u8]);

impl<'z> PackedNode<'z> {
    pub(super) fn key(self) -> &'z [u8] {
        &self.0[3..][..usize::from(u16::from_ne_bytes([self.0[1], self.0[2]]))]
    }

    /// The name as spelled, if that is not in lower case, and the RRsets after it.
    fn split(self) -> (&'z [u8], &'z [u8]) {
        let rest = &self.0[3 + self.key().len()..];
        rest[1..].split_at(rest[0].into())
    }

    pub(super) fn spelling(self) -> &'z [u8] {
        self.split().0
    }

    pub(super) fn name(self, apex: Name<'_>) -> NameBuf {
        match Name::split_from(self.spelling()) {
            Ok((spelled, _)) => spelled.to_buf(),
            Err(_) => key::name(self.key(), apex),
        }
    }

    pub(super) fn rrsets(self) -> impl Iterator<Item = Rrset<'z>> {
        let mut rest = self.split().1;
        std::iter::from_fn(move || {
            let (&rtype, after) = rest.split_first_chunk()?;
            let (&ttl, after) = after.split_first_chunk()?;
            let (&len, after) = after.split_first_chunk()?;
            let (packed, after) = after.split_at_checked(u32::from_ne_bytes(len) as usize)?;
            rest = after;
            let rtype = Rtype(u16::from_ne_bytes(rtype));
            Some(Rrset { rtype, ttl: u32::from_ne_bytes(ttl), packed })
        })
    }

    pub(super) fn is_occluded(self) -> bool {
        self.0[0] & OCCLUDED != 0
    }

    pub(super) fn is_in_range(self) -> bool {
        self.0[0] & IN_RANGE != 0
    }

    pub(super) fn occludes_subtree(self) -> bool {
        self.0[0] & (CUT | DNAME) != 0
    }
}

/// What a node stores as the spelling of `name`.
pub(super) fn spelling(name: Name<'_>) -> &[u8] {
    if name.wire().iter().any(u8::is_ascii_uppercase) { name.wire() } else { &[] }
}

/// A node being packed.
#[derive(Default)]
pub(super) struct NodeBuf(Vec<u8>);

impl NodeBuf {
    pub(super) fn new(key: &[u8], spelling: &[u8]) -> Self {
        let mut node = Self::default();
        node.reset(key, spelling, false);
        node
    }

    pub(super) fn copy_of(node: PackedNode<'_>, occluded: bool) -> Self {
        let mut copy = node.0.to_vec();
        copy[0] = copy[0] & !OCCLUDED | if occluded { OCCLUDED } else { 0 };
        Self(copy)
    }

    /// Starts over as a name without records.
    pub(super) fn reset(&mut self, key: &[u8], spelling: &[u8], occluded: bool) {
        self.0.clear();
        self.0.push(if occluded { OCCLUDED } else { 0 });
        self.0.extend((key.len() as u16).to_ne_bytes());
        self.0.extend_from_slice(key);
        self.0.push(spelling.len() as u8);
        self.0.extend_from_slice(spelling);
    }

    /// Adds an RRset, of a higher type than those before it.
    pub(super) fn push<'r>(
        &mut self,
        rtype: Rtype,
        ttl: u32,
        records: impl ExactSizeIterator<Item = &'r [u8]>,
    ) {
        self.0[0] |= match rtype {
            Rtype::NS if !self.packed().key().is_empty() => CUT,
            Rtype::DNAME => DNAME,
            _ => 0,
        };
        self.0.extend(rtype.0.to_ne_bytes());
        self.0.extend(ttl.to_ne_bytes());
        self.0.extend([0; 4]);
        let start = self.0.len();
        rrset::pack_set(&mut self.0, rtype, records);
        let len = (self.0.len() - start) as u32;
        self.0[start - 4..start].copy_from_slice(&len.to_ne_bytes());
    }

    pub(super) fn set_flag(&mut self, flag: u8) {
        self.0[0] |= flag;
    }

    pub(super) fn packed(&self) -> PackedNode<'_> {
        PackedNode(&self.0)
    }
}
