//! Which records prove that a name or a type does not exist. `docs/denial.md` gives the reasons.

mod method;
mod nsec;
mod span;

pub use dns_adjacent::Alphabet;
pub use method::{Denial, DenialSettings, MaxNameLength, Method, Misfit, NameSpace, Underscore};
pub(crate) use span::Span;
use wetink_wire::message::Section;
use wetink_wire::{Name, NameBuf, Rtype, rdata};

use crate::catalog::SignedZone;
use crate::plan::{Home, Plan};
use crate::sign::Slot;
use crate::zone::{Existing, Node, Rrset};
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
    /// The wildcard that would match the name.
    pub(crate) fn wildcard(&self) -> NameBuf {
        self.encloser.name.child(b"*").expect("no label is shorter than the next closer name's")
    }

    /// Where the signature of the name's own denial is kept.
    fn home(&self) -> Home<'z> {
        self.alias.map_or(Home::Recent, |alias| Home::Cell(alias.signatures, Slot::NoTarget))
    }
}

/// Adds the proofs to a plan, by the zone's method.
#[derive(Clone, Copy)]
pub(crate) struct Prover<'z> {
    pub(crate) signed: &'z SignedZone,
    /// Whether the client asked for DNSSEC records (RFC 3225 §3).
    pub(crate) wanted: bool,
}

impl<'z> Prover<'z> {
    /// The name exists, but lacks the type (RFC 4035 §3.1.3.1) or, at a delegation, a DS.
    pub(crate) fn no_data(&self, found: Existing<'z, '_>, plan: &mut Plan<'z>) {
        match self.method() {
            Some(Denial::Nsec(space)) => self.spans(space).at(found).add_to(plan),
            None => {}
        }
    }

    /// Neither the name nor a wildcard for it exists (RFC 4035 §3.1.3.2).
    pub(crate) fn no_name(&self, absence: Absence<'z, '_>, plan: &mut Plan<'z>) {
        match self.method() {
            Some(Denial::Nsec(space)) => {
                let spans = self.spans(space);
                spans.around(absence.next_closer, absence.home()).add_to(plan);
                let home = Home::Cell(absence.encloser.node.signatures, Slot::NoWildcard);
                spans.around(absence.wildcard().as_name(), home).add_to(plan);
            }
            None => {}
        }
    }

    /// The plan's entry at `index` was made from `wildcard` (RFC 4035 §3.1.3.3).
    pub(crate) fn wildcard_answer(
        &self,
        absence: Absence<'z, '_>,
        wildcard: Existing<'z, '_>,
        index: usize,
        plan: &mut Plan<'z>,
    ) {
        plan.entries[index].wildcard = Some(wildcard.name.to_buf());
        match self.method() {
            Some(Denial::Nsec(space)) => {
                self.spans(space.unshortened())
                    .around(absence.next_closer, absence.home())
                    .add_to(plan);
            }
            None => {}
        }
    }

    /// `wildcard` matches the name, but lacks the type (RFC 4035 §3.1.3.4).
    pub(crate) fn wildcard_no_data(
        &self,
        absence: Absence<'z, '_>,
        wildcard: Existing<'z, '_>,
        plan: &mut Plan<'z>,
    ) {
        match self.method() {
            Some(Denial::Nsec(space)) => {
                self.spans(space.unshortened())
                    .around(absence.next_closer, absence.home())
                    .add_to(plan);
                self.spans(space).at(wildcard).add_to(plan);
            }
            None => {}
        }
    }

    /// Answers a question for the NSEC of a name that exists.
    pub(crate) fn answer_with_nsec(&self, found: Existing<'z, '_>, plan: &mut Plan<'z>) {
        match self.signed.denial {
            Denial::Nsec(space) => {
                self.add_nsec(Section::Answer, &self.spans(space).at(found), plan)
            }
        }
    }

    /// Turns the plan's spans into NSEC records, now that no more can come to merge with them.
    pub(crate) fn finish(&self, plan: &mut Plan<'z>) {
        let spans = std::mem::take(&mut plan.spans);
        spans.iter().for_each(|span| self.add_nsec(Section::Authority, span, plan));
        plan.spans = spans;
    }

    /// The RRsets that signing adds to `node`, apart from its proof, in order of type.
    pub(crate) fn added_at(&self, node: Node<'z>) -> impl Iterator<Item = Rrset<'z>> + use<'z> {
        self.signed.signer.key_rrsets().filter(move |_| node.is_apex())
    }

    fn method(&self) -> Option<Denial> {
        self.wanted.then_some(self.signed.denial)
    }

    fn spans(&self, space: NameSpace) -> Spans<'z> {
        Spans { zone: &self.signed.zone, space }
    }

    fn add_nsec(&self, section: Section, span: &Span<'z>, plan: &mut Plan<'z>) {
        let rtype_and_ttl = (Rtype::NSEC, self.signed.zone.negative_ttl());
        plan.add_made(section, span.owner.as_name(), rtype_and_ttl, span.home, |rdata| {
            rdata.extend_from_slice(span.end.as_name().wire());
            self.write_types(span.node, &[Rtype::RRSIG, Rtype::NSEC], rdata);
        });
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
