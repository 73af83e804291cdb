//! The entry point: a request's octets in, a response's octets and an [`Outcome`] out.

mod cookie;
mod errand;
mod options;
mod question;
mod rate_limit;
mod reply;

use std::net::IpAddr;

use cookie::Cookie;
pub use cookie::CookieSecrets;
pub use errand::{Errand, Purpose};
pub use options::Options;
use question::Answerer;
pub use rate_limit::RateLimit;
use rate_limit::{RateLimiter, Verdict};
use reply::Reply;
use wetink_wire::Rtype;
use wetink_wire::message::{Class, ExtendedError, Flags, Header, Message, Opcode, Question, Rcode};

use crate::UnixTime;
use crate::catalog::Catalog;
use crate::tsig::{Session, TsigError};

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
    /// RFC 7766.
    Tcp,
    /// RFC 7858.
    Tls,
    /// RFC 9250.
    Quic,
    /// RFC 8484.
    Https,
}

impl Transport {
    /// All of them.
    pub const ALL: [Self; 5] = [Self::Udp, Self::Tcp, Self::Tls, Self::Quic, Self::Https];

    /// Its name in lower case.
    pub fn name(self) -> &'static str {
        ["udp", "tcp", "tls", "quic", "https"][self as usize]
    }

    fn is_encrypted(self) -> bool {
        !matches!(self, Self::Udp | Self::Tcp)
    }

    /// Whether a request can have many messages in response.
    fn carries_transfers(self) -> bool {
        matches!(self, Self::Tcp | Self::Tls)
    }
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
    /// The request is allowed, and is for an [`Errand`] to carry out.
    Errand(Purpose),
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
    answerer: Answerer,
    limiter: RateLimiter,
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
                let malformed = rejection.error == TsigError::Malformed;
                let outcome =
                    reply.error(if malformed { Rcode::FORMERR } else { Rcode::NOTAUTH }, None, out);
                rejection.explain(out, request.now);
                return outcome;
            }
        };
        reply.reserve(session.as_ref().map_or(0, Session::overhead));
        let outcome = match screen(&message, reply.cookie) {
            _ if verdict == Verdict::Slip => reply.send_to_tcp(Withheld::Slipped, out),
            Err((rcode, why)) => reply.error(rcode, why, out),
            Ok(question) => match Purpose::of(&message, question) {
                Some(purpose) => {
                    let requester = errand::requester(request, session.as_ref());
                    errand::admit(
                        service,
                        (purpose, question, &message),
                        (&requester, request.transport),
                        reply,
                        out,
                    )
                }
                None => {
                    self.answerer.answer(service, request, (question, message.edns), reply, out)
                }
            },
        };
        if let (Some(session), Outcome::Responded(_)) = (&mut session, outcome) {
            session.sign(out, request.now);
        }
        outcome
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
    if !matches!(message.header.flags.opcode(), Opcode::QUERY | Opcode::NOTIFY | Opcode::UPDATE) {
        return Err((Rcode::NOTIMP, unsupported));
    }
    // RFC 7873 §5.4: a query may ask for nothing but a cookie.
    let question = message.question.ok_or(match cookie {
        _ if message.header.flags.opcode() != Opcode::QUERY => (Rcode::FORMERR, None),
        Cookie::ClientOnly | Cookie::Valid => (Rcode::NOERROR, None),
        Cookie::Invalid => (Rcode::BADCOOKIE, None),
        Cookie::Absent | Cookie::Malformed => (Rcode::FORMERR, None),
    })?;
    match (question.class, question.rtype) {
        (_, Rtype::OPT | Rtype::TSIG) => Err((Rcode::FORMERR, None)),
        (_, Rtype::NXNAME) => Err((Rcode::FORMERR, Some(ExtendedError::INVALID_QUERY_TYPE))),
        (_, Rtype::MAILA | Rtype::MAILB | Rtype::TKEY) => Err((Rcode::NOTIMP, unsupported)),
        (Class::IN | Class::CH | Class::ANY, _) => Ok(question),
        _ => Err((Rcode::REFUSED, unsupported)),
    }
}
