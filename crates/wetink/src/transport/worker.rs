//! A worker: one thread with a runtime and UDP sockets of its own. It answers what it reads at
//! once, unless that needs a fresh signature, and signs in the time that is left.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc::UnboundedReceiver;
use wetink_core::UnixTime;
use wetink_core::query::signing_queue::{MAX_QUEUED_LEN, SigningQueue, Turn};
use wetink_core::query::{Outcome, Request, Service, SignPolicy, Transport, ZoneRequest};

use super::batch::{self, BATCH, Inbox, Outbox, Route};
use super::client::Client;
use super::dispatcher::{Dispatcher, LocalDispatcher};
use super::proxy;
use super::worker_handles::{Deferred, WorkerMessage};
use crate::clock;

/// How long a worker signs before it reads its sockets again. Signing delays no other answer by
/// more than this.
const SIGNING_SLICE: Duration = Duration::from_micros(400);

type Socket = AsyncFd<Arc<UdpSocket>>;

pub fn spawn(
    index: usize,
    sockets: Vec<UdpSocket>,
    mut messages: UnboundedReceiver<WorkerMessage>,
    dispatcher: Arc<Dispatcher>,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let addresses = sockets.iter().map(UdpSocket::local_addr).collect::<io::Result<Vec<_>>>()?;
    let watch = |socket| {
        let _inside = runtime.enter();
        batch::watch(socket)
    };
    let sockets = sockets.into_iter().map(watch).collect::<io::Result<Vec<_>>>()?;
    let mut work = move || {
        let mut worker = Worker::new(&dispatcher, &sockets, &addresses, &mut messages);
        let run = std::future::poll_fn(|context| worker.poll(context));
        // The runtime has no other task that this one would have to yield to.
        runtime.block_on(tokio::task::unconstrained(run));
    };
    // No request should be able to cause a panic. If one does, it must not silence these sockets.
    let thread = std::thread::Builder::new().name(format!("worker-{index}"));
    thread.spawn(move || while catch_unwind(AssertUnwindSafe(&mut work)).is_err() {}).map(drop)
}

struct Worker<'s> {
    dispatcher: &'s Arc<Dispatcher>,
    sockets: &'s [Socket],
    /// What each socket is bound to.
    addresses: &'s [SocketAddr],
    messages: &'s mut UnboundedReceiver<WorkerMessage>,
    inbox: Inbox,
    queue: SigningQueue<Queued>,
    sender: ResponseSender<'s>,
    started: Instant,
    stopping: bool,
}

/// A request in the [`SigningQueue`].
#[derive(Default)]
struct Queued {
    /// A datagram's octets. The buffer is used again for later requests.
    octets: Vec<u8>,
    source: Option<Source>,
}

enum Source {
    Datagram { path: ReturnPath, arrival: Instant },
    Connection(Deferred),
}

/// Where the response to a datagram goes.
#[derive(Clone, Copy)]
struct ReturnPath {
    /// An index into the worker's sockets.
    socket: usize,
    route: Route,
    /// Behind a proxy, this is not the other end of the route.
    client: Client,
}

impl<'s> Worker<'s> {
    fn new(
        dispatcher: &'s Arc<Dispatcher>,
        sockets: &'s [Socket],
        addresses: &'s [SocketAddr],
        messages: &'s mut UnboundedReceiver<WorkerMessage>,
    ) -> Self {
        let sender = ResponseSender {
            dispatcher,
            local: LocalDispatcher::default(),
            outboxes: sockets.iter().map(|socket| Outbox::new(socket.get_ref())).collect(),
            now: 0,
            overloaded: false,
        };
        Self {
            dispatcher,
            sockets,
            addresses,
            messages,
            inbox: Inbox::new(),
            queue: SigningQueue::default(),
            sender,
            started: Instant::now(),
            stopping: false,
        }
    }

    /// Works until there is nothing left to do.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        // The runtime does not poll for readiness while this runs, so a busy worker reads every
        // socket without being told to.
        let mut busy = false;
        loop {
            let service = self.dispatcher.service();
            let time = Instant::now();
            self.sender.now = clock::unix_time();
            self.sender.overloaded = self.queue.is_overloaded(time - self.started);
            self.take_messages(&service, context, time);
            let mut has_backlog = false;
            for (index, socket) in self.sockets.iter().enumerate() {
                // Clearing the readiness before the read loses no datagram, and saves the read
                // that would only find the socket empty.
                let mut ready = busy || self.stopping;
                while let Poll::Ready(Ok(mut guard)) = socket.poll_read_ready(context) {
                    guard.clear_ready();
                    ready = true;
                }
                has_backlog |= ready && self.read(&service, index, time) == BATCH;
            }
            if !self.queue.is_empty() {
                self.sign(&service, if has_backlog { Duration::ZERO } else { SIGNING_SLICE });
            }
            busy = has_backlog || !self.queue.is_empty();
            if !busy {
                return if self.stopping { Poll::Ready(()) } else { Poll::Pending };
            }
        }
    }

    fn take_messages(&mut self, service: &Service, context: &mut Context<'_>, time: Instant) {
        while let Poll::Ready(Some(message)) = self.messages.poll_recv(context) {
            match message {
                WorkerMessage::Sign(request) => {
                    let client = request.client.address.ip();
                    match self.queue.admit(client, request.verified, time - self.started) {
                        Some(queued) => queued.source = Some(Source::Connection(request)),
                        None => self.sender.answer_connection(service, request, SignPolicy::Shed),
                    }
                }
                WorkerMessage::Ping(pong) => _ = pong.send(()),
                WorkerMessage::Stop => self.stopping = true,
            }
        }
    }

    /// Deals with one batch from a socket, and returns its size.
    fn read(&mut self, service: &Service, socket: usize, time: Instant) -> usize {
        let Ok(datagrams) = self.inbox.receive(self.sockets[socket].get_ref()) else { return 0 };
        let count = datagrams.len();
        let mut responses = 0;
        for (datagram, route) in datagrams {
            let server = route.server(self.addresses[socket]);
            let sender = Client::new(route.client(), server, Transport::Udp);
            let (client, octets) = match proxy::unwrap_datagram(&service.options, sender, datagram)
            {
                Ok(unwrapped) => unwrapped,
                Err(fault) => {
                    self.sender.local.count_bad_proxy_header(&sender, fault);
                    continue;
                }
            };
            let path = ReturnPath { socket, route, client };
            match self.sender.answer_datagram(service, octets, &path, SignPolicy::Defer) {
                Outcome::Deferred { verified } => {
                    if octets.len() <= MAX_QUEUED_LEN
                        && let Some(queued) =
                            self.queue.admit(client.address.ip(), verified, time - self.started)
                    {
                        octets.clone_into(&mut queued.octets);
                        queued.source = Some(Source::Datagram { path, arrival: time });
                    } else {
                        self.sender.answer_datagram(service, octets, &path, SignPolicy::Shed);
                        responses += 1;
                    }
                }
                Outcome::ZoneRequest(request) => {
                    hand_over(self.dispatcher, request, &self.sockets[socket], path)
                }
                Outcome::Responded(_) => responses += 1,
                Outcome::Ignored | Outcome::Limited => {}
            }
        }
        self.sender.local.counters.latency(responses, time.elapsed());
        self.sender.outboxes[socket].flush();
        count
    }

    /// Answers queued requests for about `slice`, and at least one of them.
    fn sign(&mut self, service: &Service, slice: Duration) {
        let mut time = Instant::now();
        let end = time + slice;
        while time <= end
            && let Some(turn) = self.queue.take(time - self.started)
        {
            let (queued, sign_policy) = match turn {
                Turn::Sign(queued) => (queued, SignPolicy::Sign),
                Turn::Shed(queued) => (queued, SignPolicy::Shed),
            };
            match queued.source.take() {
                Some(Source::Datagram { path, arrival }) => {
                    self.sender.answer_datagram(service, &queued.octets, &path, sign_policy);
                    time = Instant::now();
                    self.sender.local.counters.latency(1, time - arrival);
                }
                Some(Source::Connection(request)) => {
                    self.sender.answer_connection(service, request, sign_policy);
                    time = Instant::now();
                }
                None => {}
            }
        }
        self.sender.outboxes.iter_mut().for_each(Outbox::flush);
    }
}

/// Leaves a NOTIFY or UPDATE to another thread, which also sends the response.
fn hand_over(
    dispatcher: &Arc<Dispatcher>,
    request: Box<ZoneRequest>,
    socket: &Socket,
    path: ReturnPath,
) {
    let socket = socket.get_ref().clone();
    dispatcher.execute_detached(path.client, request, move |response| {
        let mut outbox = Outbox::new(&socket);
        *outbox.next_buffer() = response;
        outbox.commit(path.route);
        outbox.flush();
    });
}

/// Has responses made, and sends each where its request came from.
struct ResponseSender<'s> {
    dispatcher: &'s Dispatcher,
    local: LocalDispatcher,
    /// One for each socket.
    outboxes: Vec<Outbox<'s>>,
    now: UnixTime,
    overloaded: bool,
}

impl ResponseSender<'_> {
    fn answer_datagram(
        &mut self,
        service: &Service,
        octets: &[u8],
        path: &ReturnPath,
        sign_policy: SignPolicy,
    ) -> Outcome {
        let request = self.request(octets, &path.client, sign_policy);
        let outbox = &mut self.outboxes[path.socket];
        let out = outbox.next_buffer();
        let outcome = match sign_policy {
            SignPolicy::Defer => {
                self.local.respond(self.dispatcher, service, &path.client, request, out)
            }
            SignPolicy::Sign | SignPolicy::Shed => {
                self.local.resume(self.dispatcher, service, &path.client, request, out)
            }
        };
        if let Outcome::Responded(_) = outcome {
            outbox.commit(path.route);
        }
        outcome
    }

    fn answer_connection(
        &mut self,
        service: &Service,
        deferred: Deferred,
        sign_policy: SignPolicy,
    ) {
        let Deferred { octets, client, arrival, respond_to, .. } = deferred;
        if respond_to.is_closed() {
            return;
        }
        let request = self.request(&octets, &client, sign_policy);
        let mut response = Vec::new();
        self.local.resume(self.dispatcher, service, &client, request, &mut response);
        self.local.counters.latency(1, arrival.elapsed());
        let _ = respond_to.send(response);
    }

    fn request<'o>(
        &self,
        octets: &'o [u8],
        client: &Client,
        sign_policy: SignPolicy,
    ) -> Request<'o> {
        Request { overloaded: self.overloaded, ..client.request(octets, self.now, sign_policy) }
    }
}
