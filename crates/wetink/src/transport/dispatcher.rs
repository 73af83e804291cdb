//! The one way from a transport to the zones. Every request and every response passes through
//! here, so the counters and the query log miss none.

use std::cell::RefCell;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use arc_swap::Guard;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::sync::mpsc::UnboundedSender;
use wetink_core::query::{
    Outcome, Request, Responder, Service, SignPolicy, Transport, ZoneRequest, ZoneRequestKind,
};
use wetink_core::transfer::TransferSource;
use wetink_wire::message::{ExtendedError, Header, Rcode};

use super::worker_handles::{Deferred, WorkerHandles};
use crate::clock;
use crate::telemetry::counters::ThreadCounters;
use crate::telemetry::{log, refusals};
use crate::zones::{Message, NoTransfer, ZonesHandle};

/// Bounds the memory of requests that wait for a signature. No real question is as long, even
/// with padding.
pub const MAX_DEFERRED_LEN: usize = 1500;
/// An update that is not stored within this time gets no response.
const UPDATE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a signed transfer waits for the zone's first signing, and how often it looks. Knot
/// and dig give up after five seconds.
const FIRST_SIGNING_TIMEOUT: Duration = Duration::from_secs(4);
const FIRST_SIGNING_POLL: Duration = Duration::from_millis(20);
/// The memory of the UDP updates that wait, and what each is taken to need besides its octets.
const MAX_UDP_UPDATE_MEMORY: usize = 32 << 20;
const UDP_UPDATE_OVERHEAD: usize = 2048;

thread_local! {
    /// For the threads that serve connections.
    static LOCAL: RefCell<LocalDispatcher> = RefCell::default();
}

pub struct Dispatcher {
    zones: ZonesHandle,
    pub workers: WorkerHandles,
    log_queries: AtomicBool,
    udp_update_memory: Arc<Semaphore>,
    /// Where UDP updates wait, since a worker never does.
    runtime: Handle,
}

/// Who has sent a request over a connection.
#[derive(Clone, Copy)]
pub struct Client {
    pub address: IpAddr,
    pub transport: Transport,
    pub is_tls13_with_alpn: bool,
}

impl Client {
    pub fn new(address: IpAddr, transport: Transport) -> Self {
        Self { address, transport, is_tls13_with_alpn: false }
    }
}

/// What has become of a request that came over a connection.
pub enum Dispatched {
    /// The response is in the buffer.
    Ready,
    /// A worker signs the response, and sends it through the channel.
    Deferred,
    /// It is for [`Dispatcher::execute`] or [`Dispatcher::transfer`].
    ZoneRequest(Box<ZoneRequest>),
    NoResponse,
}

/// The messages of a transfer that is being sent.
pub struct Transfer {
    request: Box<ZoneRequest>,
    source: TransferSource,
}

impl Dispatcher {
    pub fn new(zones: ZonesHandle, workers: WorkerHandles) -> Self {
        Self {
            zones,
            workers,
            log_queries: AtomicBool::new(false),
            udp_update_memory: Arc::new(Semaphore::new(MAX_UDP_UPDATE_MEMORY)),
            runtime: Handle::current(),
        }
    }

    pub fn set_log_queries(&self, log_queries: bool) {
        self.log_queries.store(log_queries, Ordering::Relaxed);
    }

    /// The zones and settings that requests are answered from now.
    pub fn service(&self) -> Guard<Arc<Service>> {
        self.zones.published().service()
    }

    /// Answers a request that came over a connection. If that needs a fresh signature, it waits in
    /// a worker's signing queue as a datagram would, and the response goes to `deferred_to`.
    pub fn dispatch(
        &self,
        client: Client,
        octets: &[u8],
        out: &mut Vec<u8>,
        deferred_to: &UnboundedSender<Vec<u8>>,
    ) -> Dispatched {
        let arrival = Instant::now();
        let request = Request {
            octets,
            client: client.address,
            transport: client.transport,
            is_tls13_with_alpn: client.is_tls13_with_alpn,
            now: clock::unix_time(),
            sign_policy: if octets.len() <= MAX_DEFERRED_LEN {
                SignPolicy::Defer
            } else {
                SignPolicy::Shed
            },
            overloaded: false,
        };
        LOCAL.with_borrow_mut(|local| match local.respond(self, &self.service(), request, out) {
            Outcome::Responded(_) => {
                local.counters.latency(1, arrival.elapsed());
                Dispatched::Ready
            }
            Outcome::Deferred { .. } => {
                let deferred = Deferred {
                    octets: octets.to_vec(),
                    client,
                    arrival,
                    respond_to: deferred_to.clone(),
                };
                if self.workers.submit(deferred) {
                    Dispatched::Deferred
                } else {
                    Dispatched::NoResponse
                }
            }
            Outcome::ZoneRequest(request) => Dispatched::ZoneRequest(request),
            Outcome::Ignored | Outcome::Limited => Dispatched::NoResponse,
        })
    }

    /// Carries out a NOTIFY or UPDATE, and returns the response, if there is one.
    pub async fn execute(&self, mut request: Box<ZoneRequest>) -> Option<Vec<u8>> {
        if request.kind == ZoneRequestKind::Notify {
            return self.notify(&mut request);
        }
        let client = client_of(&request);
        let update = self.zones.ask(|reply| Message::Update { request, reply });
        let response = tokio::time::timeout(UPDATE_TIMEOUT, update).await.ok()?.ok()?;
        self.record(client, &response);
        Some(response)
    }

    /// Executes a datagram's request without waiting. `respond` may be called on another thread.
    /// A request that there is no room for is dropped, and its client sends it again.
    pub fn execute_detached(
        self: &Arc<Self>,
        request: Box<ZoneRequest>,
        respond: impl FnOnce(Vec<u8>) + Send + 'static,
    ) {
        let memory = (request.octets().len() + UDP_UPDATE_OVERHEAD) as u32;
        let Ok(permit) = self.udp_update_memory.clone().try_acquire_many_owned(memory) else {
            return;
        };
        let dispatcher = self.clone();
        self.runtime.spawn(async move {
            if let Some(response) = dispatcher.execute(request).await {
                respond(response);
            }
            drop(permit);
        });
    }

    /// Starts a transfer of the zone's present version, or else returns the error response.
    pub async fn transfer(&self, mut request: Box<ZoneRequest>) -> Result<Transfer, Vec<u8>> {
        let deadline = Instant::now() + FIRST_SIGNING_TIMEOUT;
        let source = loop {
            match self.zones.transfer_source(&request, clock::unix_time()) {
                Err(NoTransfer::NotSignedYet) if Instant::now() < deadline => {
                    tokio::time::sleep(FIRST_SIGNING_POLL).await;
                }
                source => break source,
            }
        };
        let rcode = if source.is_ok() { Rcode::NOERROR } else { Rcode::SERVFAIL };
        self.record_rcode(client_of(&request), request.octets(), rcode);
        let why = match source {
            Ok(source) => return Ok(Transfer { request, source }),
            Err(NoTransfer::OutOfService) => "the zone is not loaded",
            Err(NoTransfer::NotSignedYet) => "the zone is not signed yet",
            Err(NoTransfer::SerialNotStored) => "the zone's serial cannot be stored",
        };
        let why = ExtendedError::NOT_READY.with_text(why);
        Err(request.reply(rcode, Some(why), clock::unix_time()))
    }

    /// A NOTIFY that the manager has no room for gets no response, so the primary sends it again.
    fn notify(&self, request: &mut ZoneRequest) -> Option<Vec<u8>> {
        if !self.zones.notify(request.zone.clone()) {
            return None;
        }
        let response = request.reply(Rcode::NOERROR, None, clock::unix_time());
        self.record(client_of(request), &response);
        Some(response)
    }

    /// Counts and logs the response to a zone request.
    fn record(&self, client: Client, response: &[u8]) {
        if let Some(header) = Header::read(response) {
            self.record_rcode(client, response, header.flags.rcode());
        }
    }

    /// `message` is any that has the request's question.
    fn record_rcode(&self, client: Client, message: &[u8], rcode: Rcode) {
        LOCAL.with_borrow(|local| local.counters.response(rcode));
        if self.log_queries.load(Ordering::Relaxed) {
            log::query(message, client.address, client.transport, rcode, false);
        }
    }
}

impl Transfer {
    pub fn messages(&mut self) -> impl Iterator<Item = Vec<u8>> + Send {
        self.request.transfer(&self.source, clock::unix_time)
    }
}

/// The dispatcher's part that belongs to one thread, so that answering takes no lock.
#[derive(Default)]
pub struct LocalDispatcher {
    responder: Responder,
    pub counters: ThreadCounters,
}

impl LocalDispatcher {
    /// For a request that has just been read.
    pub fn respond(
        &mut self,
        dispatcher: &Dispatcher,
        service: &Service,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        self.counters.question(request.transport);
        let outcome = self.responder.respond(service, request, out);
        self.record(dispatcher, request, &outcome);
        outcome
    }

    /// For one that was deferred.
    pub fn resume(
        &mut self,
        dispatcher: &Dispatcher,
        service: &Service,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        let outcome = self.responder.resume(service, request, out);
        self.record(dispatcher, request, &outcome);
        outcome
    }

    fn record(&mut self, dispatcher: &Dispatcher, request: Request<'_>, outcome: &Outcome) {
        self.counters.outcome(outcome);
        let Outcome::Responded(summary) = outcome else { return };
        if let Some(why) = summary.refusal {
            refusals::log(request, why);
        }
        if dispatcher.log_queries.load(Ordering::Relaxed) {
            log::query(
                request.octets,
                request.client,
                request.transport,
                summary.rcode,
                summary.truncated,
            );
        }
    }
}

fn client_of(request: &ZoneRequest) -> Client {
    Client::new(request.requester.address, request.transport)
}
