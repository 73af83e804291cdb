//! Compact denial (RFC 9824): every name that is asked for exists, so one NSEC is proof enough.

use wetink_wire::Rtype;
use wetink_wire::message::{Rcode, Section};

use super::{Absence, NameSpace, Prover, Span};
use crate::query::plan::Plan;
use crate::zone::Node;

impl<'z> Prover<'z> {
    /// §3.1: the name has no type but NXNAME.
    pub(super) fn compact_no_name(&self, absence: Absence<'z, '_>, plan: &mut Plan<'z>) {
        let span =
            self.spans(NameSpace::ALL).pretending(absence.name, None, absence.home(Rtype::NSEC));
        // §5.1: only a client that says so can take NXDOMAIN with a proof that the name exists.
        if !self.asked.compact_ok {
            plan.rcode = Rcode::NOERROR;
        }
        // The bitmap lists these two, so it cannot prove that they are missing.
        if plan.rcode == Rcode::NOERROR && matches!(self.asked.qtype, Rtype::NSEC | Rtype::RRSIG) {
            plan.entries.retain(|entry| entry.rtype != Rtype::SOA);
            self.add_nsec(Section::Answer, &span, plan).signatures_only =
                self.asked.qtype == Rtype::RRSIG;
        } else {
            span.add_to(plan);
        }
    }

    /// §3.3: the name has the types of the wildcard that matches it.
    pub(super) fn compact_match(&self, absence: Absence<'z, '_>, wildcard: Node<'z>) -> Span<'z> {
        self.spans(NameSpace::ALL).pretending(
            absence.name,
            Some(wildcard),
            absence.home(Rtype::NSEC),
        )
    }
}
