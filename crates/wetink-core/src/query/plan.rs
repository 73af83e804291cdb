//! A response before it is octets: which RRsets go where, and where their signatures come from.

use std::ops::Range;

use wetink_wire::message::{Rcode, Section};
use wetink_wire::{Name, NameBuf, Rtype};

use super::proof::Span;
use crate::rrset::{self, Rrset};
use crate::sign::{NodeCache, SigningInput, Slot};
use crate::zone::Node;

/// Where the signatures of an RRset are kept.
#[derive(Clone, Copy)]
pub(crate) enum CacheLocation<'z> {
    /// It gets none: glue, a delegation's NS records, a CNAME made from a DNAME.
    Unsigned,
    /// With a name of the zone, because the zone alone determines the RRset.
    Node(&'z NodeCache, Slot),
    /// Among the latest, because the question determines it. Anyone can ask for such a signature,
    /// so making one needs leave.
    Span,
    /// The same, but among the spans that serve for many questions, which the others must not
    /// evict.
    Coarse,
}

#[derive(Clone)]
enum Records<'z> {
    Stored(&'z [u8]),
    /// In [`Plan::made`].
    Made(Range<usize>),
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
    pub(crate) home: CacheLocation<'z>,
    /// Whether the response is complete without it (RFC 2181 §9).
    pub(crate) optional: bool,
    /// Whether the question was for its RRSIGs alone.
    pub(crate) signatures_only: bool,
}

pub(crate) struct Plan<'z> {
    pub(crate) rcode: Rcode,
    pub(crate) authoritative: bool,
    /// Whether planning stopped at a proof that there is no leave to sign.
    pub(crate) unfinished: bool,
    /// In any order of section.
    pub(crate) entries: Vec<Entry<'z>>,
    /// The NSECs that the response needs, until they are merged and become entries.
    pub(crate) spans: Vec<Span<'z>>,
    /// The packed records that are in no zone.
    made: Vec<u8>,
}

impl Default for Plan<'_> {
    fn default() -> Self {
        let (entries, spans, made) = Default::default();
        Self { rcode: Rcode::NOERROR, authoritative: true, unfinished: false, entries, spans, made }
    }
}

impl<'z> Plan<'z> {
    /// An empty plan in the memory of this one, free to borrow from another zone.
    pub(crate) fn recycle<'other>(mut self) -> Plan<'other> {
        // Collecting a vector's own iterator into items of the same size keeps its allocation.
        fn emptied<A, B>(vector: Vec<A>) -> Vec<B> {
            vector.into_iter().filter_map(|_| None).collect()
        }
        self.made.clear();
        let (entries, spans) = (emptied(self.entries), emptied(self.spans));
        Plan { entries, spans, made: self.made, ..Plan::default() }
    }

    /// Adds an RRset of `node`, under the name `owner`.
    pub(crate) fn add_stored(
        &mut self,
        section: Section,
        owner: Name<'_>,
        node: Node<'z>,
        rrset: Rrset<'z>,
    ) -> &mut Entry<'z> {
        // RFC 4035 §2.2.
        let authoritative = !node.is_occluded() && (!node.is_cut() || rrset.rtype == Rtype::DS);
        let cell = CacheLocation::Node(node.signatures, Slot::Stored(rrset.rtype));
        self.add(section, owner, rrset, if authoritative { cell } else { CacheLocation::Unsigned })
    }

    /// Adds an RRset that outlives the plan.
    pub(crate) fn add(
        &mut self,
        section: Section,
        owner: Name<'_>,
        rrset: Rrset<'z>,
        home: CacheLocation<'z>,
    ) -> &mut Entry<'z> {
        self.push(section, owner, (rrset.rtype, rrset.ttl), Records::Stored(rrset.packed), home)
    }

    /// Adds an RRset of the one record that `write` makes.
    pub(crate) fn add_made(
        &mut self,
        section: Section,
        owner: Name<'_>,
        rtype_and_ttl: (Rtype, u32),
        home: CacheLocation<'z>,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> &mut Entry<'z> {
        let start = self.made.len();
        rrset::pack_with(&mut self.made, write);
        self.push(section, owner, rtype_and_ttl, Records::Made(start..self.made.len()), home)
    }

    /// Whether the response already has this RRset.
    pub(crate) fn has(&self, owner: Name<'_>, rtype: Rtype) -> bool {
        self.entries.iter().any(|entry| entry.rtype == rtype && entry.owner.as_name() == owner)
    }

    /// The RRset of `entry` as it is signed.
    pub(crate) fn subject<'p>(&'p self, entry: &'p Entry<'z>) -> SigningInput<'p> {
        let packed = match &entry.records {
            Records::Stored(packed) => packed,
            Records::Made(range) => &self.made[range.clone()],
        };
        let rrset = Rrset { rtype: entry.rtype, ttl: entry.original_ttl, packed };
        SigningInput { owner: entry.wildcard.as_ref().unwrap_or(&entry.owner).as_name(), rrset }
    }

    fn push(
        &mut self,
        section: Section,
        owner: Name<'_>,
        (rtype, ttl): (Rtype, u32),
        records: Records<'z>,
        home: CacheLocation<'z>,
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
            home,
            optional: false,
            signatures_only: false,
        });
        &mut self.entries[last]
    }
}
