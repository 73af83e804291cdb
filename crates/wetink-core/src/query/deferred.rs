//! A response that waits for its signatures.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use wetink_wire::message::{ExtendedError, Message, Rcode};

use super::reply::{Reply, ReplyTemplate};
use super::signing_queue::{Claimant, Demand};
use super::unsigned::{SpanCaches, UnsignedMessage};
use super::{Request, ResponseSummary, Transport, Withheld};
use crate::sign::SigningKey;
use crate::tsig::Session;

/// The most buffers that are kept for later responses, and the most memory of each.
const MAX_SPARES: usize = 256;
const MAX_SPARE_CAPACITY: usize = Demand::LEN_OF_ONE_PLACE;

/// The request has been read, checked and looked up. All that is left is to
/// [sign](super::Responder::sign) the response or not, and to [finish](super::Responder::finish) it.
pub struct DeferredResponse {
    pub(super) message: UnsignedMessage,
    pub(super) state: SigningState,
    pub(super) session: Option<Box<Session>>,
    pub(super) summary: ResponseSummary,
    client: IpAddr,
    transport: Transport,
    verified: bool,
    /// With these, it can still be turned into a reply without records.
    request: Vec<u8>,
    template: ReplyTemplate,
}

#[derive(Clone, Copy)]
pub(super) enum SigningState {
    Waiting,
    Signed,
    Failed,
}

impl fmt::Debug for DeferredResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.demand().fmt(f)
    }
}

impl DeferredResponse {
    /// What it asks of the signing queue.
    pub fn demand(&self) -> Demand {
        let claimant = if self.message.is_client_chosen() {
            Claimant::Client(self.client)
        } else if self.message.needs_coarse_span() {
            Claimant::CoarseSpans(self.client)
        } else {
            Claimant::Zone(self.message.signer_id())
        };
        let cost = self.message.keys().map(SigningKey::cost).sum();
        Demand { claimant, verified: self.verified, cost, len: self.capacity() }
    }

    fn capacity(&self) -> usize {
        self.message.capacity() + self.request.capacity()
    }

    /// Replaces `out` with the response. One that still lacks signatures is shed. `options` is scratch
    /// space.
    pub(super) fn finish(
        &mut self,
        caches: &SpanCaches,
        options: &mut Vec<u8>,
        out: &mut Vec<u8>,
    ) -> ResponseSummary {
        if let SigningState::Waiting = self.state {
            self.message.take_from_caches(caches);
            if !self.message.lacks_signatures() {
                self.state = SigningState::Signed;
            }
        }
        let summary = match self.state {
            SigningState::Signed => {
                std::mem::swap(out, &mut self.message.octets);
                ResponseSummary {
                    fresh_signatures: self.message.keys().count(),
                    cached_signatures: self.summary.cached_signatures
                        + self.message.cached_meanwhile,
                    ..self.summary
                }
            }
            SigningState::Waiting | SigningState::Failed => self.without_records(options, out),
        };
        if let Some(session) = &mut self.session {
            session.sign(out, self.message.now);
        }
        summary
    }

    fn without_records(&self, options: &mut Vec<u8>, out: &mut Vec<u8>) -> ResponseSummary {
        let request = Message::read(&self.request).expect("the request has been read before");
        let reply = self.template.to_reply(&request, options);
        let why = |text| Some(ExtendedError::OTHER.with_text(text));
        match (self.state, self.transport) {
            (SigningState::Failed, _) => {
                reply.error_summary(Rcode::SERVFAIL, why("signing failed"), out)
            }
            (_, Transport::Udp) => reply.send_to_tcp(Withheld::Shed, out),
            _ => ResponseSummary {
                withheld: Some(Withheld::Shed),
                ..reply.error_summary(Rcode::SERVFAIL, why("too busy to sign"), out)
            },
        }
    }
}

/// The buffers of finished responses, so that a warm responder does not allocate.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "each leaves in its box")]
pub(super) struct Spares(Vec<Box<DeferredResponse>>);

impl Spares {
    /// A response to `request` that has no message yet.
    pub(super) fn take(
        &mut self,
        request: Request<'_>,
        reply: &Reply<'_>,
        summary: ResponseSummary,
    ) -> Box<DeferredResponse> {
        let mut response = self.0.pop().unwrap_or_else(|| {
            Box::new(DeferredResponse {
                message: UnsignedMessage::default(),
                state: SigningState::Waiting,
                session: None,
                summary,
                client: Ipv4Addr::UNSPECIFIED.into(),
                transport: Transport::Udp,
                verified: false,
                request: Vec::new(),
                template: ReplyTemplate::default(),
            })
        });
        response.state = SigningState::Waiting;
        response.summary = summary;
        response.client = request.client;
        response.transport = request.transport;
        response.verified = reply.verified;
        request.octets.clone_into(&mut response.request);
        reply.save_as(&mut response.template);
        response
    }

    pub(super) fn put_back(&mut self, mut response: Box<DeferredResponse>) {
        if self.0.len() < MAX_SPARES && response.capacity() <= MAX_SPARE_CAPACITY {
            response.message.clear();
            response.session = None;
            self.0.push(response);
        }
    }
}
