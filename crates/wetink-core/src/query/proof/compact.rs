//! Compact denial (RFC 9824): every name that is asked for exists, so one NSEC is proof enough.

use wetink_wire::Rtype;
use wetink_wire::message::{Rcode, Section};

use super::{MissingName, NameSpace, Prover, Span};
use crate::query::plan::Plan;
use crate::zone::Node;

impl<'z> Prover<'z> {
    /// Denies a name by an NSEC that gives it no type but NXNAME (RFC 9824 §3.1).
    pub(super) fn compact_no_name(&self, missing: MissingName<'z, '_>, plan: &mut Plan<'z>) {
        let span = self.spans(NameSpace::ALL).starting_at(
            missing.name,
            None,
            missing.cache_location(Rtype::NSEC),
        );
        // Only a client that sets CO accepts NXDOMAIN with a proof that the name exists
        // (RFC 9824 §5.1).
        if !self.query.compact_ok {
            plan.rcode = Rcode::NOERROR;
        }
        // The bitmap lists NSEC and RRSIG, so it cannot prove that they are missing.
        if plan.rcode == Rcode::NOERROR && matches!(self.query.qtype, Rtype::NSEC | Rtype::RRSIG) {
            plan.entries.retain(|entry| entry.rtype != Rtype::SOA);
            let entry = self.add_nsec(Section::Answer, &span, plan);
            entry.signatures_only = self.query.qtype == Rtype::RRSIG;
        } else {
            span.add_to(plan);
        }
    }

    /// The NSEC that gives a name the types of the wildcard that matches it (RFC 9824 §3.3).
    pub(super) fn compact_match(
        &self,
        missing: MissingName<'z, '_>,
        wildcard: Node<'z>,
    ) -> Span<'z> {
        self.spans(NameSpace::ALL).starting_at(
            missing.name,
            Some(wildcard),
            missing.cache_location(Rtype::NSEC),
        )
    }
}
