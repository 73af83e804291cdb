//! Answers a question: finds the zone, plans the response, and lays it out.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use arc_swap::Guard;
use wetink_wire::Rtype;
use wetink_wire::message::{Class, Edns, ExtendedError, Flags, Question, Rcode};

use super::deferred::Spares;
use super::lookup;
use super::proof::{Prover, QueryContext};
use super::reply::Reply;
use super::{Outcome, Request, ResponseSummary, Service, SignPolicy, Transport, Withheld};
use crate::computed::Client;
use crate::denial::Denial;
use crate::query::plan::Plan;
use crate::query::render::{RenderJob, Renderer, TooLarge};
use crate::zone::Location;
use crate::zone_table::{SignedZone, ZoneSlot, ZoneStatus, ZoneTable};

pub(super) struct Answerer {
    pub(super) renderer: Renderer,
    pub(super) spares: Spares,
    /// The memory of the last plan.
    spare_plan: Plan<'static>,
    /// For the draws of pools, which need not be secret.
    random: fastrand::Rng,
}

impl Default for Answerer {
    fn default() -> Self {
        let random = fastrand::Rng::with_seed(RandomState::new().hash_one(()));
        Self {
            renderer: Renderer::default(),
            spares: Spares::default(),
            spare_plan: Plan::default(),
            random,
        }
    }
}

impl Answerer {
    pub(super) fn answer(
        &mut self,
        service: &Service,
        request: Request<'_>,
        question: Question<'_>,
        edns: Option<Edns<'_>>,
        mut reply: Reply<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        if question.class == Class::CH {
            return match service.options.self_description(question) {
                Some(text) => reply.chaos_text(question.name, text, out),
                None => reply.error(Rcode::REFUSED, Some(ExtendedError::NOT_SUPPORTED), out),
            };
        }
        let Some((slot, status)) = zone_for(&service.zones, question) else {
            return reply.error(Rcode::REFUSED, Some(ExtendedError::NOT_AUTHORITATIVE), out);
        };
        let ZoneStatus::Serving(signed) = &**status else {
            return reply.unavailable(&status, out);
        };
        if signed.is_catalog && (question.rtype, question.name) != (Rtype::SOA, signed.zone.apex())
        {
            return reply.unavailable(&ZoneStatus::Catalog, out);
        }

        let Edns { dnssec_ok, compact_ok, .. } = edns.unwrap_or_default();
        let dnssec_ok = dnssec_ok && signed.signer.signs();
        reply.compact_ok = compact_ok && signed.denial == Denial::Compact;
        let query = QueryContext {
            qtype: question.rtype,
            dnssec_ok,
            compact_ok,
            overloaded: request.overloaded,
            may_sign: request.sign_policy != SignPolicy::ShedUnverified || reply.verified,
        };

        let client = Client {
            address: reply.client_subnet.unwrap_or(request.client),
            needs_scope: reply.client_subnet.is_some(),
            draw: self.random.u64(..),
        };

        let mut plan = std::mem::take(&mut self.spare_plan).recycle();
        lookup::lookup(Prover { signed, query }, question.name, client, &mut plan);
        if plan.unresolved {
            self.spare_plan = plan.recycle();
            let why = ExtendedError::NOT_READY.with_text("the alias is unresolved");
            return reply.error(Rcode::SERVFAIL, Some(why), out);
        }
        reply.set_scope(plan.scope);
        reply.add_zone_version(&signed.zone);
        // In a referral, the option would be taken for the child zone's (RFC 7314 §3.3).
        if plan.authoritative {
            reply.add_expire(slot, &signed.zone, request.now);
        }
        let job = RenderJob { plan: &plan, signed, dnssec: dnssec_ok, now: request.now };
        let outcome = self.render(job, request, reply, out);
        self.spare_plan = plan.recycle();
        outcome
    }

    fn render(
        &mut self,
        job: RenderJob<'_, '_>,
        request: Request<'_>,
        reply: Reply<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        if job.plan.unfinished {
            return Outcome::Responded(reply.send_to_tcp(Withheld::Shed, out));
        }
        let mut writer = reply.start(out);
        match self.renderer.lay_out(job, &mut writer, reply.room()) {
            Ok(()) => {}
            Err(TooLarge) if request.transport == Transport::Udp => {
                return reply.truncated(job.plan.rcode, job.plan.authoritative, out);
            }
            Err(TooLarge) => {
                let why = ExtendedError::OTHER.with_text("the answer is too large");
                return reply.error(Rcode::SERVFAIL, Some(why), out);
            }
        }
        let flags = if job.plan.authoritative { Flags::AA } else { Flags::default() };
        let summary = ResponseSummary {
            cached_signatures: self.renderer.cached,
            ..reply.finish(writer, job.plan.rcode, flags)
        };
        if !self.renderer.lacks_signatures() {
            return Outcome::Responded(summary);
        }
        let mut response = self.spares.take(request, &reply, summary);
        self.renderer.detach(job, out, &mut response.message);
        Outcome::Deferred(response)
    }
}

/// The zone that answers `question`. A DS belongs to the parent (RFC 4035 §3.1.4.1).
fn zone_for<'z>(
    zones: &'z ZoneTable,
    question: Question<'_>,
) -> Option<(&'z ZoneSlot, Guard<Arc<ZoneStatus>>)> {
    let (slot, at_apex) = zones.enclosing(question.name)?;
    let delegates = |signed: &SignedZone| match signed.zone.locate(question.name) {
        Location::At(found) => found.node.is_cut(),
        _ => false,
    };
    if at_apex
        && question.rtype == Rtype::DS
        && let Some(parent_name) = question.name.parent()
        && let Some((parent_slot, _)) = zones.enclosing(parent_name)
    {
        let parent = parent_slot.load();
        let parent_answers = match &**parent {
            ZoneStatus::Serving(signed) => delegates(signed),
            // While the parent is out of service, the child's "no DS" would look like a broken
            // chain of trust.
            ZoneStatus::NotLoaded | ZoneStatus::Expired => true,
            ZoneStatus::Catalog => false,
        };
        if parent_answers {
            return Some((parent_slot, parent));
        }
    }
    Some((slot, slot.load()))
}
