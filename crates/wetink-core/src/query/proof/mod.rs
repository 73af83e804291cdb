//! Which records prove that a name or a type does not exist. `docs/denial.md` gives the reasons.

mod coarse;
mod compact;
mod nsec;
mod nsec3;
mod span;

use crate::denial::{Denial, NameSpace};
use arrayvec::ArrayVec;
pub(crate) use nsec::to_wire;
pub(crate) use span::Span;
use wetink_wire::message::Section;
use wetink_wire::{Name, Rtype, rdata};

use crate::nsec3::NSEC3PARAM;
use crate::query::plan::{CacheLocation, Entry, Plan};
use crate::sign::Slot;
use crate::zone::{ExistingName, Node, Rrset};
use crate::zone_table::SignedZone;
use nsec::SpanBuilder;

/// A name that does not exist (RFC 5155 §1.3 has the terms).
#[derive(Clone, Copy)]
pub(crate) struct MissingName<'z, 'n> {
    pub(crate) name: Name<'n>,
    pub(crate) encloser: ExistingName<'z, 'n>,
    pub(crate) next_closer: Name<'n>,
    /// The CNAME that led here, if the name is not the client's choice.
    pub(crate) cname: Option<Node<'z>>,
}

impl<'z> MissingName<'z, '_> {
    /// Where the signature of an RRset that is synthesized for the name is kept.
    fn cache_location(&self, rtype: Rtype) -> CacheLocation<'z> {
        CacheLocation::without_node(self.cname, rtype)
    }
}

/// What a client asks, apart from the name, and in what circumstances.
#[derive(Clone, Copy)]
pub(crate) struct QueryContext {
    pub(crate) qtype: Rtype,
    /// Whether DO is set. Without it there are no proofs (RFC 3225 §3).
    pub(crate) dnssec_ok: bool,
    /// Whether CO is set (RFC 9824 §5.1).
    pub(crate) compact_ok: bool,
    /// Whether the server is short of time for signing.
    pub(crate) overloaded: bool,
    /// Whether a signature may be made that only this question calls for.
    pub(crate) may_sign: bool,
}

/// Adds the proofs to a plan, by the zone's method. RFC 4035 §3.1.3 says what each case needs
/// with NSEC, and RFC 5155 §7.2 with NSEC3.
#[derive(Clone, Copy)]
pub(crate) struct Prover<'z> {
    pub(crate) signed: &'z SignedZone,
    pub(crate) query: QueryContext,
}

impl<'z> Prover<'z> {
    /// Whether the proof for this name would find no room in the signing queue, so that there is no
    /// use in working it out. Only a coarse span is likely to be in a cache.
    pub(crate) fn must_shed(&self, missing: MissingName<'z, '_>) -> bool {
        let coarse = self.coarse_prefix(missing).is_some();
        self.query.dnssec_ok && !self.query.may_sign && !coarse && missing.cname.is_none()
    }

    /// The same for a name that exists. Only in a range does the client choose what is signed.
    pub(crate) fn must_shed_at(&self, found: ExistingName<'z, '_>) -> bool {
        let is_client_chosen = found.node.is_in_range() && found.cname.is_none();
        is_client_chosen && self.query.dnssec_ok && !self.query.may_sign
    }

    /// Proves that the name exists, but lacks the type or, at a delegation, a DS.
    pub(crate) fn no_data(&self, found: ExistingName<'z, '_>, plan: &mut Plan<'z>) {
        match self.method() {
            Some(Denial::Nsec(space)) => self.spans(space).at(found).add_to(plan),
            Some(Denial::Compact) => self.spans(NameSpace::ALL).at(found).add_to(plan),
            Some(Denial::Nsec3) => self.match_hash(found, plan),
            None => {}
        }
    }

    /// Proves that neither the name nor a wildcard for it exists.
    pub(crate) fn no_name(&self, missing: MissingName<'z, '_>, plan: &mut Plan<'z>) {
        let MissingName { encloser, next_closer, .. } = missing;
        let cache = CacheLocation::of_proof(encloser, Slot::NoWildcard);
        match self.method() {
            Some(Denial::Nsec(space)) => {
                self.span_for(missing, space).add_to(plan);
                self.span_for_wildcard(encloser, space, cache).add_to(plan);
            }
            Some(Denial::Compact) => self.compact_no_name(missing, plan),
            Some(Denial::Nsec3) => {
                self.match_hash(encloser, plan);
                self.cover_hash(encloser.wildcard().as_name(), cache, plan);
                self.cover_hash(next_closer, missing.cache_location(Rtype::NSEC3), plan);
            }
            None => {}
        }
    }

    /// Turns the plan's entry at `index`, an RRset of the wildcard `node`, into the
    /// answer for the name, and adds the proof that there is no closer match.
    pub(crate) fn wildcard_answer(
        &self,
        missing: MissingName<'z, '_>,
        node: Node<'z>,
        index: usize,
        plan: &mut Plan<'z>,
    ) {
        let entry = &mut plan.entries[index];
        let wildcard = std::mem::replace(&mut entry.owner, missing.name.to_buf());
        if self.signed.denial == Denial::Compact {
            // The RRset is signed as if the name itself had it (RFC 9824 §3.3).
            // A pool has several RRsets of a type, and a CNAME has room for one.
            let cname = missing.cname.filter(|_| self.signed.zone.pool_at(node).is_none());
            entry.cache = CacheLocation::without_node(cname, entry.rtype);
        } else {
            entry.wildcard = Some(wildcard);
            self.no_closer_match(missing, plan);
        }
    }

    /// Proves that `wildcard` matches the name, but lacks the type.
    pub(crate) fn wildcard_no_data(
        &self,
        missing: MissingName<'z, '_>,
        wildcard: ExistingName<'z, '_>,
        plan: &mut Plan<'z>,
    ) {
        match self.method() {
            Some(Denial::Compact) => {
                return self.compact_match(missing, wildcard.node).add_to(plan);
            }
            Some(Denial::Nsec3) => self.match_hash(missing.encloser, plan),
            Some(Denial::Nsec(_)) | None => {}
        }
        self.no_closer_match(missing, plan);
        self.no_data(wildcard, plan);
    }

    /// Answers a question for the NSEC of a name that exists, or of a wildcard for `missing`.
    pub(crate) fn answer_with_nsec(
        &self,
        found: ExistingName<'z, '_>,
        missing: Option<MissingName<'z, '_>>,
        plan: &mut Plan<'z>,
    ) {
        let span = match (self.signed.denial, missing) {
            (Denial::Nsec(space), _) => self.spans(space).at(found),
            (Denial::Compact, None) => self.spans(NameSpace::ALL).at(found),
            (Denial::Compact, Some(missing)) => self.compact_match(missing, found.node),
            (Denial::Nsec3, _) => return,
        };
        self.add_nsec(Section::Answer, &span, plan);
    }

    /// Turns the plan's spans into NSEC records, now that no more can come to merge with them.
    pub(crate) fn finish(&self, plan: &mut Plan<'z>) {
        let spans = std::mem::take(&mut plan.spans);
        for span in &spans {
            self.add_nsec(Section::Authority, span, plan);
        }
        plan.spans = spans;
    }

    /// The RRsets that signing adds to `node`, apart from its proof, in order of type.
    pub(crate) fn added_at(&self, node: Node<'z>) -> impl Iterator<Item = Rrset<'z>> + use<'z> {
        let mut added = ArrayVec::<Rrset<'z>, 4>::new();
        if node.is_apex() && self.signed.signer.signs() {
            added.extend(self.signed.signer.key_rrsets());
            if self.signed.denial == Denial::Nsec3 {
                added.push(NSEC3PARAM);
            }
            added.sort_unstable_by_key(|rrset| rrset.rtype);
        }
        added.into_iter()
    }

    fn no_closer_match(&self, missing: MissingName<'z, '_>, plan: &mut Plan<'z>) {
        let name = missing.next_closer;
        match self.method() {
            // A name derived under `max-name-length` looks like an ordinary one. As the owner of an
            // NSEC, it would lose its wildcard answer in resolvers' caches.
            Some(Denial::Nsec(space)) => {
                self.span_for(missing, space.without_length_limit()).add_to(plan)
            }
            Some(Denial::Nsec3) => {
                self.cover_hash(name, missing.cache_location(Rtype::NSEC3), plan)
            }
            Some(Denial::Compact) | None => {}
        }
    }

    /// The span over the next closer name.
    fn span_for(&self, missing: MissingName<'z, '_>, space: NameSpace) -> Span<'z> {
        let spans = self.spans(space);
        let name = missing.next_closer;
        let minimal = spans.around(name, missing.cache_location(Rtype::NSEC));
        if matches!(minimal.cache, CacheLocation::PerThread)
            && let Some(max_prefix_len) = self.coarse_prefix(missing)
            && let Some(coarse) = spans.coarse(name, max_prefix_len)
        {
            return coarse;
        }
        minimal
    }

    /// The span over the wildcard below the closest encloser.
    fn span_for_wildcard(
        &self,
        encloser: ExistingName<'z, '_>,
        space: NameSpace,
        cache: CacheLocation<'z>,
    ) -> Span<'z> {
        let spans = self.spans(space);
        if encloser.node.is_apex() {
            // A span whose owner exists borrows that node from the zone, and so cannot be stored.
            let derive = || {
                let apex = ExistingName::new(self.signed.zone.apex(), encloser.node);
                let span = spans.around(apex.wildcard().as_name(), cache);
                span.node.is_none().then(|| Box::new([span.owner, span.end]))
            };
            if let Some([owner, end]) =
                self.signed.apex_wildcard_span.0.get_or_init(derive).as_deref()
            {
                return Span { owner: owner.clone(), end: end.clone(), node: None, cache };
            }
        }
        spans.around(encloser.wildcard().as_name(), cache)
    }

    /// The longest prefix that a coarse span over the name may cover, if it is to get one. Below the
    /// names of a range there could be more such spans than any cache holds.
    fn coarse_prefix(&self, missing: MissingName<'z, '_>) -> Option<u8> {
        let is_wanted = self.query.overloaded && !missing.encloser.node.is_in_range();
        self.signed.coarse_prefix.filter(|_| is_wanted)
    }

    /// The zone's method of denial, or none if the client wants no proofs.
    fn method(&self) -> Option<Denial> {
        self.query.dnssec_ok.then_some(self.signed.denial)
    }

    fn spans(&self, space: NameSpace) -> SpanBuilder<'z> {
        SpanBuilder { zone: &self.signed.zone, space }
    }

    fn add_nsec<'p>(
        &self,
        section: Section,
        span: &Span<'z>,
        plan: &'p mut Plan<'z>,
    ) -> &'p mut Entry<'z> {
        let extra: &[Rtype] = match (span.node, self.signed.denial) {
            (None, Denial::Compact) => &[Rtype::RRSIG, Rtype::NSEC, Rtype::NXNAME],
            _ => &[Rtype::RRSIG, Rtype::NSEC],
        };
        let max_ttl =
            if matches!(span.cache, CacheLocation::Coarse) { coarse::TTL } else { u32::MAX };
        let ttl = self.signed.zone.negative_ttl().min(max_ttl);
        plan.add_synthesized(section, span.owner.as_name(), Rtype::NSEC, ttl, span.cache, |rdata| {
            rdata.extend_from_slice(span.end.as_name().wire());
            self.write_types(span.node, extra, rdata);
        })
    }

    /// Writes the bitmap of `extra` and of all the types that `node` has, whatever was asked.
    fn write_types(&self, node: Option<Node<'z>>, extra: &[Rtype], out: &mut Vec<u8>) {
        let extra = extra.iter().copied();
        let Some(node) = node else { return rdata::write_type_bitmap(extra, out) };
        let stored = node.own_rrsets().map(|rrset| rrset.rtype);
        let added = self.added_at(node).map(|rrset| rrset.rtype);
        rdata::write_type_bitmap(merged(stored, merged(added, extra)), out);
    }
}

/// Two ascending sequences as one.
fn merged(
    a: impl Iterator<Item = Rtype>,
    b: impl Iterator<Item = Rtype>,
) -> impl Iterator<Item = Rtype> {
    let mut a = a.peekable();
    let mut b = b.peekable();
    std::iter::from_fn(move || a.next_if(|x| b.peek().is_none_or(|y| x < y)).or_else(|| b.next()))
}
