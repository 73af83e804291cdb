//! The one way from a transport to the zones. Every request and every response passes through
//! here, so the counters, the query log and dnstap miss none.

use std::cell::RefCell;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use arc_swap::Guard;
use tokio::runtime::Handle;
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio::sync::{Semaphore, oneshot};
use wetink_core::proxy::HeaderFault;
use wetink_core::query::{
    DeferredResponse, Outcome, Request, Responder, ResponseSummary, Service, SignPolicy,
    ZoneRequest, ZoneRequestKind,
};
use wetink_core::transfer::TransferSource;
use wetink_wire::message::{ExtendedError, Header, Rcode};

use super::client::Client;
use super::worker_handles::{Deferred, WorkerHandles};
use crate::clock;
use crate::config::Config;
use crate::telemetry::counters::{ThreadCounters, by_zone};
use crate::telemetry::dnstap::{Direction, Dnstap, Endpoints};
use crate::telemetry::{log, refusals};
use crate::zones::{Message, NoTransfer, ZonesHandle};

/// An update that is not stored within this time gets no response.
const UPDATE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a signed transfer waits for the zone's first signing, and how often it looks. Knot
/// and dig give up after five seconds.
const FIRST_SIGNING_TIMEOUT: Duration = Duration::from_secs(4);
const FIRST_SIGNING_POLL: Duration = Duration::from_millis(20);
/// The memory of the updates that wait, and what each is taken to need besides its octets. Those
/// over TCP and TLS are not counted, since each connection has one at a time.
const MAX_UPDATE_MEMORY: usize = 32 << 20;
const UPDATE_OVERHEAD: usize = 2048;

thread_local! {
    /// For the threads that serve connections.
    static LOCAL: RefCell<LocalDispatcher> = RefCell::default();
}

pub struct Dispatcher {
    zones: ZonesHandle,
    pub workers: WorkerHandles,
    pub dnstap: Dnstap,
    log_queries: AtomicBool,
    update_memory: Arc<Semaphore>,
    /// Where UDP updates wait, since a worker never does.
    runtime: Handle,
}

/// What has become of a request that came over a connection.
pub enum Dispatched {
    /// The response is in the buffer.
    Ready,
    /// A worker signs the response, and sends it through the channel. It takes so much memory.
    Deferred { len: usize },
    /// It is for [`Dispatcher::execute`] or [`Dispatcher::transfer`].
    ZoneRequest(Box<ZoneRequest>),
    /// It is no request, or its client is over the rate limit.
    Ignored,
    /// The workers have stopped.
    Failed,
}

/// What [`Dispatcher::answer`] returns.
pub enum Answer {
    Response(Vec<u8>),
    /// It is for [`Dispatcher::transfer`].
    Transfer(Box<ZoneRequest>),
    /// See [`Dispatched::Ignored`].
    Ignored,
    /// The server is stopping, or an update has found no room or has not been stored in time.
    Failed,
}

/// The messages of a transfer that is being sent.
pub struct Transfer<'d> {
    dispatcher: &'d Dispatcher,
    client: Client,
    request: Box<ZoneRequest>,
    source: TransferSource,
}

impl Dispatcher {
    pub fn new(zones: ZonesHandle, workers: WorkerHandles) -> Self {
        Self {
            zones,
            workers,
            dnstap: Dnstap::default(),
            log_queries: AtomicBool::new(false),
            update_memory: Arc::new(Semaphore::new(MAX_UPDATE_MEMORY)),
            runtime: Handle::current(),
        }
    }

    pub fn configure(&self, config: &Config) {
        self.log_queries.store(config.log_queries, Ordering::Relaxed);
        by_zone::set_enabled(config.zone_counters);
        self.dnstap.configure(config);
    }

    /// The zones and settings that requests are answered from now.
    pub fn service(&self) -> Guard<Arc<Service>> {
        self.zones.published().service()
    }

    pub fn is_proxy(&self, address: IpAddr) -> bool {
        self.service().options.is_proxy(address)
    }

    /// Answers a request that no worker has read. If that needs a fresh signature, it waits in a
    /// worker's signing queue as a datagram would, and the response goes to `deferred_to`.
    pub fn dispatch(
        &self,
        client: Client,
        octets: &[u8],
        out: &mut Vec<u8>,
        deferred_to: impl FnOnce() -> UnboundedSender<Vec<u8>>,
    ) -> Dispatched {
        let arrival = Instant::now();
        let request = Request {
            overloaded: self.workers.is_overloaded(arrival),
            ..client.request(octets, clock::unix_time(), SignPolicy::Defer)
        };
        let service = self.service();
        LOCAL.with_borrow_mut(|local| match local.respond(self, &service, &client, request, out) {
            Outcome::Responded(_) => {
                local.counters.latency(1, arrival.elapsed());
                Dispatched::Ready
            }
            Outcome::Deferred(response) => {
                let len = response.demand().len;
                let deferred = Deferred { response, client, arrival, respond_to: deferred_to() };
                if self.workers.submit(deferred) {
                    Dispatched::Deferred { len }
                } else {
                    Dispatched::Failed
                }
            }
            Outcome::ZoneRequest(request) => Dispatched::ZoneRequest(request),
            Outcome::Ignored | Outcome::Limited => Dispatched::Ignored,
        })
    }

    /// [Dispatches](Self::dispatch) a request, and waits for its response.
    pub async fn answer(self: &Arc<Self>, client: Client, octets: &[u8]) -> Answer {
        let mut out = Vec::new();
        let mut signed = None;
        let open_channel = || {
            let (sender, receiver) = mpsc::unbounded_channel();
            signed = Some(receiver);
            sender
        };
        let response = match (self.dispatch(client, octets, &mut out, open_channel), signed) {
            (Dispatched::Ready, _) => Some(out),
            (Dispatched::Deferred { .. }, Some(mut signed)) => signed.recv().await,
            (Dispatched::ZoneRequest(request), _) if request.kind == ZoneRequestKind::Transfer => {
                return Answer::Transfer(request);
            }
            (Dispatched::ZoneRequest(request), _) => {
                // An update goes on, and keeps its memory, even if its client cancels the stream.
                let (respond_to, response) = oneshot::channel();
                self.execute_detached(client, request, |octets| _ = respond_to.send(octets));
                response.await.ok()
            }
            (Dispatched::Ignored, _) => return Answer::Ignored,
            (Dispatched::Deferred { .. } | Dispatched::Failed, _) => None,
        };
        response.map_or(Answer::Failed, Answer::Response)
    }

    /// Carries out a NOTIFY or UPDATE, and returns the response, if there is one.
    pub async fn execute(&self, client: Client, mut request: Box<ZoneRequest>) -> Option<Vec<u8>> {
        let response = if request.kind == ZoneRequestKind::Notify {
            // Without room in the manager there is no response, so the primary sends it again.
            let is_taken = self.zones.notify(request.zone.clone());
            is_taken.then(|| request.reply(Rcode::NOERROR, None, clock::unix_time()))?
        } else {
            let update = self.zones.ask(|reply| Message::Update { request, reply });
            tokio::time::timeout(UPDATE_TIMEOUT, update).await.ok()?.ok()?
        };
        self.record_zone_response(&client, &response);
        Some(response)
    }

    /// Executes a request without waiting. `respond` may be called on another thread.
    /// A request that there is no room for is dropped, and its client sends it again.
    pub fn execute_detached(
        self: &Arc<Self>,
        client: Client,
        request: Box<ZoneRequest>,
        respond: impl FnOnce(Vec<u8>) + Send + 'static,
    ) {
        let octets = (request.octets().len() + UPDATE_OVERHEAD) as u32;
        let Ok(memory) = self.update_memory.clone().try_acquire_many_owned(octets) else { return };
        let dispatcher = self.clone();
        self.runtime.spawn(async move {
            if let Some(response) = dispatcher.execute(client, request).await {
                respond(response);
            }
            drop(memory);
        });
    }

    /// Starts a transfer of the zone's present version, or else returns the error response.
    pub async fn transfer(
        &self,
        client: Client,
        mut request: Box<ZoneRequest>,
    ) -> Result<Transfer<'_>, Vec<u8>> {
        let deadline = Instant::now() + FIRST_SIGNING_TIMEOUT;
        let why = loop {
            match self.zones.transfer_source(&request, clock::unix_time()) {
                Ok(source) => {
                    self.count_response(&client, request.octets(), Rcode::NOERROR);
                    return Ok(Transfer { dispatcher: self, client, request, source });
                }
                Err(NoTransfer::NotSignedYet) if Instant::now() < deadline => {
                    tokio::time::sleep(FIRST_SIGNING_POLL).await;
                }
                Err(NoTransfer::OutOfService) => break "the zone is not loaded",
                Err(NoTransfer::NotSignedYet) => break "the zone is not signed yet",
                Err(NoTransfer::SerialNotStored) => break "the zone's serial cannot be stored",
            }
        };
        let why = ExtendedError::NOT_READY.with_text(why);
        let response = request.reply(Rcode::SERVFAIL, Some(why), clock::unix_time());
        self.record_zone_response(&client, &response);
        Err(response)
    }

    fn record_zone_response(&self, client: &Client, response: &[u8]) {
        self.record_dnstap(Direction::Response, client, response);
        if let Some(header) = Header::read(response) {
            self.count_response(client, response, header.flags.rcode());
        }
    }

    /// Counts and logs the response to a zone request. `message` is any that has its question.
    fn count_response(&self, client: &Client, message: &[u8], rcode: Rcode) {
        LOCAL.with_borrow(|local| local.counters.response(rcode));
        by_zone::response(&self.service().zones, message, rcode);
        if self.log_queries.load(Ordering::Relaxed) {
            log::query(message, client.address.ip(), client.transport, rcode, false);
        }
    }

    fn record_dnstap(&self, direction: Direction, client: &Client, message: &[u8]) {
        if self.dnstap.is_on() {
            let Client { address, server, transport, .. } = *client;
            self.dnstap.record(
                direction,
                Endpoints { client: address, server, transport },
                message,
            );
        }
    }
}

impl Transfer<'_> {
    pub fn messages(&mut self) -> impl Iterator<Item = Vec<u8>> + Send {
        let Self { dispatcher, client, request, source } = self;
        let messages = request.transfer(source, clock::unix_time);
        messages.inspect(|message| dispatcher.record_dnstap(Direction::Response, client, message))
    }
}

/// For a connection whose PROXY header is missing, malformed or not allowed.
pub fn count_bad_proxy_header(sender: &Client, fault: HeaderFault) {
    LOCAL.with_borrow(|local| local.count_bad_proxy_header(sender, fault));
}

/// The dispatcher's part that belongs to one thread, so that answering takes no lock.
#[derive(Default)]
pub struct LocalDispatcher {
    pub responder: Responder,
    pub counters: ThreadCounters,
}

impl LocalDispatcher {
    /// For a request that has just been read.
    pub fn respond(
        &mut self,
        dispatcher: &Dispatcher,
        service: &Service,
        client: &Client,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        dispatcher.record_dnstap(Direction::Request, client, request.octets);
        let outcome = self.responder.respond(service, request, out);
        self.counters.question(request.transport, self.responder.question_type());
        by_zone::question(&service.zones, request.octets);
        match &outcome {
            Outcome::Responded(summary) => {
                if let Some(why) = summary.refusal {
                    refusals::log(request, why);
                }
                self.record(dispatcher, service, client, request.octets, summary, out);
            }
            Outcome::Limited => self.counters.dropped(),
            Outcome::Deferred(_) | Outcome::ZoneRequest(_) | Outcome::Ignored => {}
        }
        outcome
    }

    /// For a deferred response, which is shed unless it has been signed.
    pub fn finish(
        &mut self,
        dispatcher: &Dispatcher,
        service: &Service,
        client: &Client,
        response: Box<DeferredResponse>,
        out: &mut Vec<u8>,
    ) {
        let summary = self.responder.finish(response, out);
        // The request is gone, but the response repeats its question.
        self.record(dispatcher, service, client, out, &summary, out);
    }

    pub fn count_bad_proxy_header(&self, sender: &Client, fault: HeaderFault) {
        self.counters.bad_proxy_header();
        refusals::log_bad_proxy_header(
            sender.address.ip(),
            sender.transport,
            fault,
            clock::unix_time(),
        );
    }

    /// `question` is any message that has it.
    fn record(
        &self,
        dispatcher: &Dispatcher,
        service: &Service,
        client: &Client,
        question: &[u8],
        summary: &ResponseSummary,
        response: &[u8],
    ) {
        self.counters.summary(summary);
        dispatcher.record_dnstap(Direction::Response, client, response);
        by_zone::response(&service.zones, question, summary.rcode);
        if dispatcher.log_queries.load(Ordering::Relaxed) {
            let address = client.address.ip();
            log::query(question, address, client.transport, summary.rcode, summary.truncated);
        }
    }
}
