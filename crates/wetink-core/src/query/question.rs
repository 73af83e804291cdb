//! Answers a question: finds the zone, plans the response, and renders it if there is leave.

use std::sync::Arc;

use arc_swap::Guard;
use wetink_wire::Rtype;
use wetink_wire::message::{Class, Edns, ExtendedError, Flags, Question, Rcode};

use super::lookup;
use super::proof::{Asked, Prover};
use super::reply::Reply;
use super::{Outcome, Request, Service, SignPolicy, Summary, Transport, Withheld};
use crate::denial::Denial;
use crate::query::plan::Plan;
use crate::query::render::{Job, Renderer, TooLarge};
use crate::zone::Location;
use crate::zone_table::{SignedZone, ZoneStatus, ZoneTable};

#[derive(Default)]
pub(super) struct Answerer {
    renderer: Renderer,
    /// The memory of the last plan.
    spare_plan: Plan<'static>,
}

impl Answerer {
    pub(super) fn answer(
        &mut self,
        service: &Service,
        request: Request<'_>,
        (question, edns): (Question<'_>, Option<Edns<'_>>),
        mut reply: Reply<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        if question.class == Class::CH {
            return match service.options.self_description(question) {
                Some(text) => reply.chaos_text(question.name, text, out),
                None => reply.error(Rcode::REFUSED, Some(ExtendedError::NOT_SUPPORTED), out),
            };
        }
        let Some(content) = zone_for(&service.zones, question) else {
            return reply.error(Rcode::REFUSED, Some(ExtendedError::NOT_AUTHORITATIVE), out);
        };
        let ZoneStatus::Serving(signed) = &**content else {
            return reply.unavailable(&content, out);
        };

        let Edns { dnssec_ok, compact_ok, .. } = edns.unwrap_or_default();
        let dnssec_ok = dnssec_ok && signed.signer.signs();
        reply.compact_ok = compact_ok && signed.denial == Denial::Compact;
        let (qtype, overloaded, may_sign) =
            (question.rtype, request.overloaded, request.sign_policy == SignPolicy::Sign);
        let asked = Asked { qtype, dnssec_ok, compact_ok, overloaded, may_sign };

        let mut plan = std::mem::take(&mut self.spare_plan).recycle();
        lookup::lookup(Prover { signed, asked }, question.name, &mut plan);
        let job = Job { plan: &plan, signed, dnssec: dnssec_ok, now: request.now };
        let outcome = send(&mut self.renderer, job, request, reply, out);
        self.spare_plan = plan.recycle();
        outcome
    }
}

/// The zone that answers `question`. A DS belongs to the parent (RFC 4035 §3.1.4.1).
fn zone_for(catalog: &ZoneTable, question: Question<'_>) -> Option<Guard<Arc<ZoneStatus>>> {
    let (slot, at_apex) = catalog.enclosing(question.name)?;
    let delegates = |signed: &SignedZone| match signed.zone.locate(question.name) {
        Location::At(found) => found.node.is_cut(),
        _ => false,
    };
    let parent = question.name.parent().filter(|_| at_apex && question.rtype == Rtype::DS);
    let parent = parent.and_then(|parent| catalog.enclosing(parent)).map(|(slot, _)| slot.load());
    // While the parent is out of service, the child's "no DS" would pass for a broken chain.
    let answers = |parent: &Guard<Arc<ZoneStatus>>| match &***parent {
        ZoneStatus::Serving(signed) => delegates(signed),
        ZoneStatus::NotLoaded | ZoneStatus::Expired => true,
        ZoneStatus::Catalog => false,
    };
    Some(parent.filter(answers).unwrap_or_else(|| slot.load()))
}

fn send(
    renderer: &mut Renderer,
    job: Job<'_, '_>,
    request: Request<'_>,
    reply: Reply<'_>,
    out: &mut Vec<u8>,
) -> Outcome {
    let failed = |text| Some(ExtendedError::OTHER.saying(text));
    if request.sign_policy != SignPolicy::Sign && renderer.needs_fresh_signature(job) {
        return match (request.sign_policy, request.transport) {
            (SignPolicy::Defer, _) => Outcome::Deferred { verified: reply.verified },
            (_, Transport::Udp) => reply.send_to_tcp(Withheld::Shed, out),
            _ => reply.too_busy(out),
        };
    }
    let mut writer = reply.start(out);
    match renderer.lay_out(job, &mut writer, reply.room()) {
        Ok(()) => {}
        Err(TooLarge) if request.transport == Transport::Udp => {
            return reply.truncated(job.plan.rcode, job.plan.authoritative, out);
        }
        Err(TooLarge) => {
            return reply.error(Rcode::SERVFAIL, failed("the answer is too large"), out);
        }
    }
    let flags = if job.plan.authoritative { Flags::AA } else { Flags::default() };
    let summary = reply.finish(writer, job.plan.rcode, flags);
    match renderer.sign(job, out) {
        Ok((fresh_signatures, cached_signatures)) => {
            Outcome::Responded(Summary { fresh_signatures, cached_signatures, ..summary })
        }
        Err(_) => reply.error(Rcode::SERVFAIL, failed("signing failed"), out),
    }
}
