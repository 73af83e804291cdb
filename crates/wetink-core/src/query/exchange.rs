//! What goes into the responder, and what comes out.

use std::net::IpAddr;

use wetink_wire::message::Rcode;

use super::{DeferredResponse, ZoneRequest};
use crate::UnixTime;
use crate::tsig::TsigError;

/// How a request arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// In a datagram, whose source may be forged.
    Udp,
    /// Over TCP (RFC 7766).
    Tcp,
    /// Over TLS (RFC 7858).
    Tls,
    /// Over QUIC (RFC 9250).
    Quic,
    /// Over HTTPS (RFC 8484).
    Https,
}

impl Transport {
    /// All of them.
    pub const ALL: [Self; 5] = [Self::Udp, Self::Tcp, Self::Tls, Self::Quic, Self::Https];

    /// Its name in lower case.
    pub fn name(self) -> &'static str {
        ["udp", "tcp", "tls", "quic", "https"][self as usize]
    }

    pub(super) fn is_encrypted(self) -> bool {
        !matches!(self, Self::Udp | Self::Tcp)
    }

    /// Whether a request can have many messages in response.
    pub(super) fn carries_transfers(self) -> bool {
        matches!(self, Self::Tcp | Self::Tls | Self::Quic)
    }
}

/// What to do if a response needs a signature that no cache has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignPolicy {
    /// Make it.
    Sign,
    /// Return [`Outcome::Deferred`].
    Defer,
    /// Defer it too, unless it is for a name that an unverified client has chosen. The signing queue
    /// has no room for that, so it is shed without being worked out.
    ShedUnverified,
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
    /// See [`Requester::is_tls13_with_alpn`](crate::acl::Requester::is_tls13_with_alpn).
    pub is_tls13_with_alpn: bool,
    /// Whether it came from a proxy that has a connection to the client.
    pub is_verified_by_proxy: bool,
    /// The present time.
    pub now: UnixTime,
    /// Whether it may cost a signature.
    pub sign_policy: SignPolicy,
    /// Whether zones that allow coarse denial are to use it.
    pub overloaded: bool,
}

impl Request<'_> {
    /// Whether a connection shows that the client's address is not forged.
    pub(super) fn has_connection(&self) -> bool {
        self.transport != Transport::Udp || self.is_verified_by_proxy
    }
}

/// What became of a request.
#[derive(Debug)]
pub enum Outcome {
    /// The buffer holds the response.
    Responded(ResponseSummary),
    /// The request is allowed, and the caller is to carry it out.
    ZoneRequest(Box<ZoneRequest>),
    /// Nothing is to be sent.
    Ignored,
    /// Nothing is to be sent, because the client is over its rate limit.
    Limited,
    /// The response lacks signatures, and is for the [signing queue](super::signing_queue).
    Deferred(Box<DeferredResponse>),
}

/// A response, for metrics and logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResponseSummary {
    /// Its response code.
    pub rcode: Rcode,
    /// Whether TC is set.
    pub truncated: bool,
    /// Why the answer was withheld, if it was.
    pub withheld: Option<Withheld>,
    /// Why the request was turned down, if an operator may need to know.
    pub refusal: Option<Refusal>,
    /// The signatures that were made for it.
    pub fresh_signatures: usize,
    /// The signatures that it took from a cache.
    pub cached_signatures: usize,
}

/// Why an answer was withheld from a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withheld {
    /// There was no time to sign it.
    Shed,
    /// The client is over its rate limit.
    Slipped,
}

/// Why a signed request, a NOTIFY, an update or a transfer was turned down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// Its signature is not valid.
    #[error(transparent)]
    Tsig(TsigError),
    /// The server has no such zone.
    #[error("the server has no such zone")]
    UnknownZone,
    /// The zone's ACL does not allow it.
    #[error("no rule allows it")]
    NoRule,
    /// A rule would allow it over TLS.
    #[error("its rule needs TLS 1.3 with the ALPN `dot`, from the client itself")]
    NeedsTls,
}

impl Outcome {
    /// The same response, marked as a refusal.
    pub(super) fn refused(self, why: Refusal) -> Self {
        match self {
            Self::Responded(summary) => {
                Self::Responded(ResponseSummary { refusal: Some(why), ..summary })
            }
            other => other,
        }
    }
}
