//! A response before it is octets: which RRsets go where, and where their signatures come from.

use std::ops::Range;

use wetink_wire::message::{Rcode, Section};
use wetink_wire::{Name, NameBuf, Rtype};

use super::proof::Span;
use crate::rrset::{self, Rrset};
use crate::sign::{NodeCache, SigningInput, Slot};
use crate::zone::{ExistingName, Node};

/// Where the signatures of an RRset are kept.
#[derive(Clone, Copy)]
pub(crate) enum CacheLocation<'z> {
    /// Nowhere, because the RRset is not signed: glue, a delegation's NS records, or a CNAME
    /// synthesized from a DNAME.
    Unsigned,
    /// In the cache of one of the zone's nodes, because the zone alone determines the RRset.
    Node(&'z NodeCache, Slot),
    /// In the thread's span cache, because the question determines the RRset. Anyone can ask for
    /// such a signature, so making one is subject to the request's sign policy.
    PerThread,
    /// In the thread's cache of coarse spans, which is also subject to the sign policy. These spans
    /// serve many questions each, so ordinary spans must not evict them.
    Coarse,
}

impl<'z> CacheLocation<'z> {
    /// For what is synthesized for a name that has no node of its own. Unless a CNAME has led to
    /// it, the client has chosen the name.
    pub(crate) fn without_node(cname: Option<Node<'z>>, rtype: Rtype) -> Self {
        cname
            .map_or(Self::PerThread, |cname| Self::Node(cname.signatures, Slot::CnameTarget(rtype)))
    }

    /// For a proof about a name that exists.
    pub(crate) fn of_proof(about: ExistingName<'z, '_>, slot: Slot) -> Self {
        if about.node.is_in_range() {
            Self::without_node(about.cname, Rtype::NSEC)
        } else {
            Self::Node(about.node.signatures, slot)
        }
    }
}

#[derive(Clone)]
enum Records<'z> {
    Stored(&'z [u8]),
    /// In [`Plan::synthesized`].
    Synthesized(Range<usize>),
}

/// One RRset of a response.
pub(crate) struct Entry<'z> {
    pub(crate) section: Section,
    pub(crate) owner: NameBuf,
    /// The wildcard that the RRset was made from.
    pub(crate) wildcard: Option<NameBuf>,
    pub(crate) rtype: Rtype,
    /// The TTL that is signed.
    original_ttl: u32,
    /// The TTL that is sent.
    pub(crate) ttl: u32,
    records: Records<'z>,
    pub(crate) cache: CacheLocation<'z>,
    /// Whether the response is complete without it (RFC 2181 §9).
    pub(crate) optional: bool,
    /// Whether the question was for its RRSIGs alone.
    pub(crate) signatures_only: bool,
}

pub(crate) struct Plan<'z> {
    pub(crate) rcode: Rcode,
    pub(crate) authoritative: bool,
    /// Whether planning stopped at a proof that the sign policy does not allow to be signed.
    pub(crate) unfinished: bool,
    /// Whether the answer needs the addresses of an alias that has not been resolved.
    pub(crate) unresolved: bool,
    /// The length of the prefix around the client's subnet that the answer holds for.
    pub(crate) scope: u8,
    /// The RRsets. They are sorted into sections only when they are rendered.
    pub(crate) entries: Vec<Entry<'z>>,
    /// The NSECs that the response needs, until they are merged and become entries.
    pub(crate) spans: Vec<Span<'z>>,
    /// The packed records that were synthesized for this response.
    synthesized: Vec<u8>,
}

impl Default for Plan<'_> {
    fn default() -> Self {
        Self {
            rcode: Rcode::NOERROR,
            authoritative: true,
            unfinished: false,
            unresolved: false,
            scope: 0,
            entries: Vec::new(),
            spans: Vec::new(),
            synthesized: Vec::new(),
        }
    }
}

impl<'z> Plan<'z> {
    /// An empty plan in the memory of this one, free to borrow from another zone.
    pub(crate) fn recycle<'other>(mut self) -> Plan<'other> {
        // Collecting a vector's own iterator into items of the same size keeps its allocation.
        fn emptied<A, B>(vector: Vec<A>) -> Vec<B> {
            vector.into_iter().filter_map(|_| None).collect()
        }
        self.synthesized.clear();
        let entries = emptied(self.entries);
        let spans = emptied(self.spans);
        Plan { entries, spans, synthesized: self.synthesized, ..Plan::default() }
    }

    /// Adds an RRset of `node`, under the name `owner`.
    pub(crate) fn add_stored(
        &mut self,
        section: Section,
        owner: Name<'_>,
        node: Node<'z>,
        rrset: Rrset<'z>,
    ) -> &mut Entry<'z> {
        // Only authoritative data is signed, and at a delegation that is the DS alone
        // (RFC 4035 §2.2).
        let authoritative = !node.is_occluded() && (!node.is_cut() || rrset.rtype == Rtype::DS);
        let cache = if authoritative {
            CacheLocation::Node(node.signatures, Slot::Stored(rrset.rtype))
        } else {
            CacheLocation::Unsigned
        };
        self.add(section, owner, rrset, cache)
    }

    /// Adds an RRset that outlives the plan.
    pub(crate) fn add(
        &mut self,
        section: Section,
        owner: Name<'_>,
        rrset: Rrset<'z>,
        cache: CacheLocation<'z>,
    ) -> &mut Entry<'z> {
        self.push(section, owner, rrset.rtype, rrset.ttl, Records::Stored(rrset.packed), cache)
    }

    /// Adds an RRset of the one record that `write` makes.
    pub(crate) fn add_synthesized(
        &mut self,
        section: Section,
        owner: Name<'_>,
        rtype: Rtype,
        ttl: u32,
        cache: CacheLocation<'z>,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> &mut Entry<'z> {
        let start = self.synthesized.len();
        rrset::pack_with(&mut self.synthesized, write);
        self.push(
            section,
            owner,
            rtype,
            ttl,
            Records::Synthesized(start..self.synthesized.len()),
            cache,
        )
    }

    /// Whether the response already has this RRset.
    pub(crate) fn has(&self, owner: Name<'_>, rtype: Rtype) -> bool {
        self.entries.iter().any(|entry| entry.rtype == rtype && entry.owner.as_name() == owner)
    }

    /// The RRset of `entry` as it is signed.
    pub(crate) fn signing_input<'p>(&'p self, entry: &'p Entry<'z>) -> SigningInput<'p> {
        let packed = match &entry.records {
            Records::Stored(packed) => packed,
            Records::Synthesized(range) => &self.synthesized[range.clone()],
        };
        let rrset = Rrset { rtype: entry.rtype, ttl: entry.original_ttl, packed };
        SigningInput { owner: entry.wildcard.as_ref().unwrap_or(&entry.owner).as_name(), rrset }
    }

    fn push(
        &mut self,
        section: Section,
        owner: Name<'_>,
        rtype: Rtype,
        ttl: u32,
        records: Records<'z>,
        cache: CacheLocation<'z>,
    ) -> &mut Entry<'z> {
        let last = self.entries.len();
        self.entries.push(Entry {
            section,
            owner: owner.to_buf(),
            wildcard: None,
            rtype,
            original_ttl: ttl,
            ttl,
            records,
            cache,
            optional: false,
            signatures_only: false,
        });
        &mut self.entries[last]
    }
}
