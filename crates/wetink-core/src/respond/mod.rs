//! The entry point: a request's octets in, a response's octets and an [`Outcome`] out.

mod cookie;
mod options;
mod rate_limit;
mod reply;

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::Guard;
use wetink_wire::Rtype;
use wetink_wire::message::{
    Class, Edns, ExtendedError, Flags, Header, Message, Opcode, Question, Rcode,
};

use crate::catalog::{Catalog, Content, SignedZone};
use crate::denial::{Asked, Denial, Prover};
use crate::plan::Plan;
use crate::render::{Job, Renderer, TooLarge};
use crate::zone::Location;
use crate::{UnixTime, answer};
use cookie::Cookie;
pub use cookie::CookieSecrets;
pub use options::Options;
pub use rate_limit::RateLimit;
use rate_limit::{RateLimiter, Verdict};
use reply::Reply;

/// What a server answers from.
#[derive(Clone, Default)]
pub struct Service {
    /// Its zones.
    pub catalog: Catalog,
    /// Its settings for all zones.
    pub options: Options,
}

/// How a request arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// In a datagram, whose source may be forged.
    Udp,
    /// Over a connection.
    Tcp,
}

/// What to do if a response needs a signature that only this question calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leave {
    /// Make it.
    Sign,
    /// Return [`Outcome::Deferred`].
    Defer,
    /// Send the client away: to TCP if it came over UDP, and otherwise with SERVFAIL.
    Shed,
}

/// A request and its circumstances.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// The message.
    pub octets: &'a [u8],
    /// Where it came from.
    pub client: IpAddr,
    /// How it came.
    pub transport: Transport,
    /// The present time.
    pub now: UnixTime,
    /// Whether it may cost a signature.
    pub leave: Leave,
    /// Whether zones that allow coarse denial are to use it.
    pub overloaded: bool,
}

/// What became of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The buffer holds the response.
    Responded(Summary),
    /// Nothing is to be sent.
    Ignored,
    /// Nothing is to be sent, because the client is over its rate limit.
    Limited,
    /// The response needs a signature, and there was no leave to make it. Pass the request to
    /// [`Responder::resume`] when there is.
    Deferred {
        /// Whether the client's address is known not to be forged.
        verified: bool,
    },
}

/// A response, for metrics and logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// Its response code.
    pub rcode: Rcode,
    /// Whether TC is set.
    pub truncated: bool,
    /// Why the client was sent away, if it was.
    pub withheld: Option<Withheld>,
    /// The signatures that were made for it.
    pub fresh_signatures: usize,
    /// The signatures that it took from a cache.
    pub cached_signatures: usize,
}

/// Why a client did not get the answer that there is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withheld {
    /// There was no time to sign it.
    Shed,
    /// The client is over its rate limit.
    Slipped,
}

/// Answers requests. Each thread has its own, and it does not allocate once it is warm.
#[derive(Default)]
pub struct Responder {
    renderer: Renderer,
    limiter: RateLimiter,
    /// The memory of the last plan.
    spare_plan: Plan<'static>,
    /// The EDNS options of the response.
    options: Vec<u8>,
}

impl Responder {
    /// Replaces `out` with the response to `request`, if there is one.
    pub fn respond(
        &mut self,
        service: &Service,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        self.handle(service, request, &service.options.rate_limit, out)
    }

    /// The same for a request that was deferred, and so has been counted against its rate limit.
    pub fn resume(
        &mut self,
        service: &Service,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        self.handle(service, request, &RateLimit::NONE, out)
    }

    fn handle(
        &mut self,
        service: &Service,
        request: Request<'_>,
        limit: &RateLimit,
        out: &mut Vec<u8>,
    ) -> Outcome {
        // Answering a response could start an endless exchange with another server.
        let Some(header) = Header::read(request.octets).filter(|h| !h.flags.has(Flags::QR)) else {
            return Outcome::Ignored;
        };
        let Ok(message) = Message::read(request.octets) else {
            let verified = request.transport != Transport::Udp;
            let allowed = verified
                || self.limiter.count(limit, request.client, request.now) == Verdict::Answer;
            return if allowed { reply::to_unreadable(header, out) } else { Outcome::Limited };
        };
        let mut reply = Reply::new(&message, &service.options, request, &mut self.options);
        if !reply.verified {
            match self.limiter.count(limit, request.client, request.now) {
                Verdict::Answer => {}
                Verdict::Slip => return reply.send_to_tcp(Withheld::Slipped, out),
                Verdict::Drop => return Outcome::Limited,
            }
        }
        let question = match screen(&message, reply.cookie) {
            Ok(question) => question,
            Err((rcode, why)) => return reply.error(rcode, why, out),
        };
        if question.class == Class::CH {
            return match service.options.self_description(question) {
                Some(text) => reply.chaos_text(question.name, text, out),
                None => reply.error(Rcode::REFUSED, Some(ExtendedError::NOT_SUPPORTED), out),
            };
        }
        let Some(content) = zone_for(&service.catalog, question) else {
            return reply.error(Rcode::REFUSED, Some(ExtendedError::NOT_AUTHORITATIVE), out);
        };
        let why = match &**content {
            Content::Ready(signed) => {
                let mut plan = std::mem::take(&mut self.spare_plan).recycle();
                let Edns { dnssec_ok, compact_ok, .. } = message.edns.unwrap_or_default();
                let dnssec_ok = dnssec_ok && signed.signer.signs();
                reply.compact_ok = compact_ok && signed.denial == Denial::Compact;
                let asked = Asked {
                    qtype: question.rtype,
                    dnssec_ok,
                    compact_ok,
                    overloaded: request.overloaded,
                    may_sign: request.leave == Leave::Sign,
                };
                answer::answer(Prover { signed, asked }, question.name, &mut plan);
                let job = Job { plan: &plan, signed, dnssec: dnssec_ok, now: request.now };
                let outcome = send(&mut self.renderer, job, request, reply, out);
                self.spare_plan = plan.recycle();
                return outcome;
            }
            Content::Missing => ExtendedError::NOT_READY.saying("the zone is not loaded"),
            Content::Expired => ExtendedError::INVALID_DATA.saying("the zone has expired"),
        };
        reply.error(Rcode::SERVFAIL, Some(why), out)
    }
}

/// The question of a request that is to be answered, or else the response code to send.
fn screen<'a>(
    message: &Message<'a>,
    cookie: Cookie,
) -> Result<Question<'a>, (Rcode, Option<ExtendedError>)> {
    let unsupported = Some(ExtendedError::NOT_SUPPORTED);
    if message.edns.is_some_and(|edns| edns.version > 0) {
        return Err((Rcode::BADVERS, None));
    }
    if cookie == Cookie::Malformed || message.edns.is_some_and(|edns| !edns.is_whole()) {
        return Err((Rcode::FORMERR, None));
    }
    if message.header.flags.opcode() != Opcode::QUERY {
        return Err((Rcode::NOTIMP, unsupported));
    }
    // RFC 7873 §5.4: a query may ask for nothing but a cookie.
    let question = message.question.ok_or(match cookie {
        Cookie::ClientOnly | Cookie::Valid => (Rcode::NOERROR, None),
        Cookie::Invalid => (Rcode::BADCOOKIE, None),
        Cookie::Absent | Cookie::Malformed => (Rcode::FORMERR, None),
    })?;
    match (question.class, question.rtype) {
        (_, Rtype::OPT | Rtype::TSIG) => Err((Rcode::FORMERR, None)),
        (_, Rtype::NXNAME) => Err((Rcode::FORMERR, Some(ExtendedError::INVALID_QUERY_TYPE))),
        (_, Rtype::AXFR | Rtype::IXFR) => Err((Rcode::REFUSED, Some(ExtendedError::PROHIBITED))),
        (_, Rtype::MAILA | Rtype::MAILB | Rtype::TKEY) => Err((Rcode::NOTIMP, unsupported)),
        (Class::IN | Class::CH | Class::ANY, _) => Ok(question),
        _ => Err((Rcode::REFUSED, unsupported)),
    }
}

/// The zone that answers `question`. A DS belongs to the parent (RFC 4035 §3.1.4.1).
fn zone_for(catalog: &Catalog, question: Question<'_>) -> Option<Guard<Arc<Content>>> {
    let (slot, at_apex) = catalog.enclosing(question.name)?;
    let delegates = |SignedZone { zone, .. }: &SignedZone| matches!(zone.locate(question.name), Location::At(found) if found.node.is_cut());
    let parent = question.name.parent().filter(|_| at_apex && question.rtype == Rtype::DS);
    let parent = parent.and_then(|parent| catalog.enclosing(parent)).map(|(slot, _)| slot.load());
    // While the parent is out of service, the child's "no DS" would pass for a broken chain.
    let answers = |parent: &Guard<Arc<Content>>| match &***parent {
        Content::Ready(signed) => delegates(signed),
        Content::Missing | Content::Expired => true,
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
    if request.leave != Leave::Sign && renderer.needs_leave(job) {
        return match (request.leave, request.transport) {
            (Leave::Defer, _) => Outcome::Deferred { verified: reply.verified },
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
