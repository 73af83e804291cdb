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

use crate::query::plan::{CacheLocation, Entry, Plan};
use crate::sign::Slot;
use crate::zone::{Existing, Node, Rrset};
use crate::zone_table::SignedZone;
use nsec::Spans;

/// A name that does not exist (RFC 5155 §1.3 has the terms).
#[derive(Clone, Copy)]
pub(crate) struct Absence<'z, 'n> {
    pub(crate) name: Name<'n>,
    pub(crate) encloser: Existing<'z, 'n>,
    pub(crate) next_closer: Name<'n>,
    /// The CNAME that led here, if the name is not the client's choice.
    pub(crate) alias: Option<Node<'z>>,
}

impl<'z> Absence<'z, '_> {
    /// Where the signature of an RRset that is made up for the name is kept.
    fn home(&self, rtype: Rtype) -> CacheLocation<'z> {
        self.alias.map_or(CacheLocation::Span, |alias| {
            CacheLocation::Node(alias.signatures, Slot::Target(rtype))
        })
    }
}

/// What a client asks, apart from the name, and in what circumstances.
#[derive(Clone, Copy)]
pub(crate) struct Asked {
    pub(crate) qtype: Rtype,
    /// Without it there are no proofs (RFC 3225 §3).
    pub(crate) dnssec_ok: bool,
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
    pub(crate) asked: Asked,
}

impl<'z> Prover<'z> {
    /// Whether the proof for this name will have to wait for its turn, so that there is no use in
    /// working it out now. Only a coarse span is likely to be in a cache.
    pub(crate) fn must_wait(&self, absence: Absence<'z, '_>) -> bool {
        let Asked { dnssec_ok, overloaded, may_sign, .. } = self.asked;
        let coarse = overloaded && self.signed.coarse_prefix.is_some();
        dnssec_ok && !may_sign && !coarse && absence.alias.is_none()
    }

    /// The name exists, but lacks the type or, at a delegation, a DS.
    pub(crate) fn no_data(&self, found: Existing<'z, '_>, plan: &mut Plan<'z>) {
        match self.method() {
            Some(Denial::Nsec(space)) => self.spans(space).at(found).add_to(plan),
            Some(Denial::Compact) => self.spans(NameSpace::ALL).at(found).add_to(plan),
            Some(Denial::Nsec3) => self.match_hash(found, plan),
            None => {}
        }
    }

    /// Neither the name nor a wildcard for it exists.
    pub(crate) fn no_name(&self, absence: Absence<'z, '_>, plan: &mut Plan<'z>) {
        let Absence { encloser, next_closer, .. } = absence;
        let (wildcard, home) =
            (encloser.wildcard(), CacheLocation::Node(encloser.node.signatures, Slot::NoWildcard));
        match self.method() {
            Some(Denial::Nsec(space)) => {
                self.span_for(absence, space).add_to(plan);
                self.spans(space).around(wildcard.as_name(), home).add_to(plan);
            }
            Some(Denial::Compact) => self.compact_no_name(absence, plan),
            Some(Denial::Nsec3) => {
                self.match_hash(encloser, plan);
                self.cover_hash(wildcard.as_name(), home, plan);
                self.cover_hash(next_closer, absence.home(Rtype::NSEC3), plan);
            }
            None => {}
        }
    }

    /// The plan's entry at `index` is an RRset of the wildcard that matches the name.
    pub(crate) fn wildcard_answer(
        &self,
        absence: Absence<'z, '_>,
        index: usize,
        plan: &mut Plan<'z>,
    ) {
        let entry = &mut plan.entries[index];
        let wildcard = std::mem::replace(&mut entry.owner, absence.name.to_buf());
        if self.signed.denial == Denial::Compact {
            // RFC 9824 §3.3: it is signed as the name's own.
            entry.home = absence.home(entry.rtype);
        } else {
            entry.wildcard = Some(wildcard);
            self.no_closer_match(absence, plan);
        }
    }

    /// `wildcard` matches the name, but lacks the type.
    pub(crate) fn wildcard_no_data(
        &self,
        absence: Absence<'z, '_>,
        wildcard: Existing<'z, '_>,
        plan: &mut Plan<'z>,
    ) {
        match self.method() {
            Some(Denial::Compact) => {
                return self.compact_match(absence, wildcard.node).add_to(plan);
            }
            Some(Denial::Nsec3) => self.match_hash(absence.encloser, plan),
            Some(Denial::Nsec(_)) | None => {}
        }
        self.no_closer_match(absence, plan);
        self.no_data(wildcard, plan);
    }

    /// Answers a question for the NSEC of a name that exists, or of a wildcard for `absence`.
    pub(crate) fn answer_with_nsec(
        &self,
        found: Existing<'z, '_>,
        absence: Option<Absence<'z, '_>>,
        plan: &mut Plan<'z>,
    ) {
        let span = match (self.signed.denial, absence) {
            (Denial::Nsec(space), _) => self.spans(space).at(found),
            (Denial::Compact, None) => self.spans(NameSpace::ALL).at(found),
            (Denial::Compact, Some(absence)) => self.compact_match(absence, found.node),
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
            added.extend((self.signed.denial == Denial::Nsec3).then_some(nsec3::NSEC3PARAM));
            added.sort_unstable_by_key(|rrset| rrset.rtype);
        }
        added.into_iter()
    }

    fn no_closer_match(&self, absence: Absence<'z, '_>, plan: &mut Plan<'z>) {
        let name = absence.next_closer;
        match self.method() {
            // A shortened name looks ordinary, and as an owner would lose its wildcard answer.
            Some(Denial::Nsec(space)) => self.span_for(absence, space.unshortened()).add_to(plan),
            Some(Denial::Nsec3) => self.cover_hash(name, absence.home(Rtype::NSEC3), plan),
            Some(Denial::Compact) | None => {}
        }
    }

    /// The span over the next closer name.
    fn span_for(&self, absence: Absence<'z, '_>, space: NameSpace) -> Span<'z> {
        let (spans, name) = (self.spans(space), absence.next_closer);
        let minimal = spans.around(name, absence.home(Rtype::NSEC));
        let wanted = self.asked.overloaded && matches!(minimal.home, CacheLocation::Span);
        let prefix = self.signed.coarse_prefix.filter(|_| wanted);
        prefix.and_then(|longest| spans.coarse(name, longest)).unwrap_or(minimal)
    }

    fn method(&self) -> Option<Denial> {
        self.asked.dnssec_ok.then_some(self.signed.denial)
    }

    fn spans(&self, space: NameSpace) -> Spans<'z> {
        Spans { zone: &self.signed.zone, space }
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
        let most = if matches!(span.home, CacheLocation::Coarse) { coarse::TTL } else { u32::MAX };
        let rtype_and_ttl = (Rtype::NSEC, self.signed.zone.negative_ttl().min(most));
        plan.add_made(section, span.owner.as_name(), rtype_and_ttl, span.home, |rdata| {
            rdata.extend_from_slice(span.end.as_name().wire());
            self.write_types(span.node, extra, rdata);
        })
    }

    /// Writes the bitmap of `extra` and of all the types that `node` has, whatever was asked.
    fn write_types(&self, node: Option<Node<'z>>, extra: &[Rtype], out: &mut Vec<u8>) {
        let stored = node.into_iter().flat_map(Node::own_rrsets).map(|rrset| rrset.rtype);
        let added = node.into_iter().flat_map(|node| self.added_at(node)).map(|rrset| rrset.rtype);
        rdata::write_type_bitmap(merged(stored, merged(added, extra.iter().copied())), out);
    }
}

/// Two ascending sequences as one.
fn merged(
    a: impl Iterator<Item = Rtype>,
    b: impl Iterator<Item = Rtype>,
) -> impl Iterator<Item = Rtype> {
    let (mut a, mut b) = (a.peekable(), b.peekable());
    std::iter::from_fn(move || a.next_if(|x| b.peek().is_none_or(|y| x < y)).or_else(|| b.next()))
}
