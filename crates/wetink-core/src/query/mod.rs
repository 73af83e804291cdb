//! Answers requests: a request's octets in, a response's octets and an [`Outcome`] out.

mod authorize;
mod cookie;
mod deferred;
mod exchange;
pub mod explain;
mod lookup;
pub mod network;
mod options;
mod plan;
mod proof;
mod question;
mod rate_limit;
mod render;
mod reply;
mod signer_handles;
pub mod signing_queue;
mod unsigned;
mod validate;
pub mod warm;
mod zone_options;
mod zone_request;

use authorize::UncheckedRequest;
pub use cookie::CookieSecrets;
pub use deferred::DeferredResponse;
use deferred::SigningState;
pub use exchange::{Outcome, Refusal, Request, ResponseSummary, SignPolicy, Transport, Withheld};
pub use options::Options;
use question::Answerer;
pub use rate_limit::RateLimit;
use rate_limit::{RateLimiter, Verdict};
use reply::Reply;
use validate::validate;
use wetink_wire::Rtype;
use wetink_wire::message::{Flags, Header, Message, Rcode};
pub use zone_request::{ZoneRequest, ZoneRequestKind};

use crate::acl::Requester;
use crate::sign::SigningFailed;
use crate::tsig::{Session, TsigError};
use crate::zone_table::ZoneTable;

/// What a server answers from.
#[derive(Clone, Default)]
pub struct Service {
    /// Its zones.
    pub zones: ZoneTable,
    /// Its settings for all zones.
    pub options: Options,
}

/// Answers requests. Each thread has its own. Once it is warm it allocates only for the first
/// of a zone's responses to wait, and to cache a signature. The signing library may allocate too.
#[derive(Default)]
pub struct Responder {
    answerer: Answerer,
    limiter: RateLimiter,
    /// The EDNS options of the response.
    options: Vec<u8>,
    question_type: Option<Rtype>,
}

impl Responder {
    /// Replaces `out` with the response to `request`, if there is one.
    pub fn respond(
        &mut self,
        service: &Service,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        match self.handle(service, request, out) {
            Outcome::Deferred(mut response) if request.sign_policy == SignPolicy::Sign => {
                self.sign(&mut [&mut *response], |response| response);
                Outcome::Responded(self.finish(response, out))
            }
            outcome => outcome,
        }
    }

    /// Makes the signatures of all the responses that `waiting` hold. They may come from any
    /// responder. All fail together, since the only cause is a failure of the random generator.
    pub fn sign<T>(
        &mut self,
        waiting: &mut [T],
        response_of: impl Fn(&mut T) -> &mut DeferredResponse,
    ) {
        let caches = &mut self.answerer.renderer.span_caches;
        let state = match unsigned::sign(waiting, |each| &mut response_of(each).message, caches) {
            Ok(()) => SigningState::Signed,
            Err(SigningFailed) => SigningState::Failed,
        };
        waiting.iter_mut().for_each(|each| response_of(each).state = state);
    }

    /// Replaces `out` with a deferred response. If that has not been [signed](Self::sign), it is shed:
    /// the reply has TC set if the request came over UDP, and is otherwise SERVFAIL.
    pub fn finish(
        &mut self,
        mut response: Box<DeferredResponse>,
        out: &mut Vec<u8>,
    ) -> ResponseSummary {
        let summary = response.finish(&self.answerer.renderer.span_caches, &mut self.options, out);
        self.answerer.spares.put_back(response);
        summary
    }

    /// The type in the latest request's question, if it had one.
    pub fn question_type(&self) -> Option<Rtype> {
        self.question_type
    }

    fn handle(&mut self, service: &Service, request: Request<'_>, out: &mut Vec<u8>) -> Outcome {
        let limit = &service.options.rate_limit;
        self.question_type = None;
        // Answering a response could start an endless exchange with another server.
        let Some(header) = Header::read(request.octets).filter(|h| !h.flags.has(Flags::QR)) else {
            return Outcome::Ignored;
        };
        let Ok(message) = Message::read(request.octets) else {
            let allowed = request.has_connection()
                || self.limiter.count(limit, request.client, request.now) == Verdict::Answer;
            return if allowed { reply::to_unreadable(header, out) } else { Outcome::Limited };
        };
        self.question_type = message.question.map(|question| question.rtype);
        let mut reply = Reply::new(&message, &service.options, request, &mut self.options);
        let verdict = if reply.verified {
            Verdict::Answer
        } else {
            self.limiter.count(limit, request.client, request.now)
        };
        if verdict == Verdict::Drop {
            return Outcome::Limited;
        }
        let mut session = match Session::accept(&message, &service.options.tsig_keys, request.now) {
            Ok(session) => session,
            Err(rejection) => {
                let rejection_error = rejection.error;
                let malformed = rejection_error == TsigError::Malformed;
                let rcode = if malformed { Rcode::FORMERR } else { Rcode::NOTAUTH };
                let outcome = reply.error(rcode, None, out);
                rejection.append_tsig(out, request.now);
                return outcome.refused(Refusal::Tsig(rejection_error));
            }
        };
        reply.reserve(session.as_ref().map_or(0, Session::overhead));
        let mut outcome = match validate(&message, reply.cookie) {
            _ if verdict == Verdict::Slip => {
                Outcome::Responded(reply.send_to_tcp(Withheld::Slipped, out))
            }
            Err((rcode, why)) => reply.error(rcode, why, out),
            Ok(question) => match ZoneRequestKind::of(&message, question) {
                Some(kind) => {
                    let key = session.as_ref().map(|session| session.key().name().clone());
                    let requester = Requester {
                        address: request.client,
                        key,
                        is_tls13_with_alpn: request.is_tls13_with_alpn,
                    };
                    let unchecked = UncheckedRequest {
                        kind,
                        question,
                        message: &message,
                        requester,
                        transport: request.transport,
                        now: request.now,
                    };
                    unchecked.authorize(&service.zones, reply, &mut session, out)
                }
                None => self.answerer.answer(service, request, question, message.edns, reply, out),
            },
        };
        match (session, &mut outcome) {
            (Some(mut session), Outcome::Responded(_)) => session.sign(out, request.now),
            (Some(session), Outcome::Deferred(response)) => response.session = Some(session.into()),
            _ => {}
        }
        outcome
    }
}
