//! A worker: one thread with a runtime and UDP sockets of its own. It answers what it reads at
//! once, unless that needs a fresh signature, and signs in the time that is left.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use wetink_core::query::signing_queue::{SigningQueue, Turn};
use wetink_core::query::{
    DeferredResponse, Outcome, Request, Service, SignPolicy, Transport, ZoneRequest,
};

use super::batch::{self, BATCH, Inbox, Outbox, Route};
use super::client::Client;
use super::dispatcher::{Dispatcher, LocalDispatcher};
use super::proxy;
use super::worker_handles::{Deferred, WorkerMessage};
use crate::clock;

/// How long a worker signs before it reads its sockets again. Signing delays no other answer by
/// more than this and one turn.
const SIGNING_SLICE: Duration = Duration::from_micros(400);
/// While its sockets have a backlog, a worker reads for this many times as long as it has signed. So
/// even the slowest keys leave it time for the names that need no signature.
const READING_PER_SIGNING: u32 = 15;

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
    turn: Turn<Queued>,
    sender: ResponseSender<'s>,
    /// What the queue's times count from.
    started: Instant,
    /// When it may sign although its sockets have a backlog.
    next_signing: Instant,
    stopping: bool,
}

/// A response in the [`SigningQueue`].
struct Queued {
    response: Box<DeferredResponse>,
    /// When its request was read.
    arrival: Instant,
    destination: Destination,
}

enum Destination {
    Datagram(ReturnPath),
    Connection(Client, UnboundedSender<Vec<u8>>),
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
        };
        Self {
            dispatcher,
            sockets,
            addresses,
            messages,
            inbox: Inbox::new(),
            queue: SigningQueue::default(),
            turn: Turn::default(),
            sender,
            started: dispatcher.workers.started,
            next_signing: Instant::now(),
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
            if !self.queue.is_empty() && (!has_backlog || time >= self.next_signing) {
                self.sign(&service, if has_backlog { Duration::ZERO } else { SIGNING_SLICE });
            }
            self.sender.outboxes.iter_mut().for_each(Outbox::flush);
            self.dispatcher.workers.note_overload(self.queue.overloaded_until());
            busy = has_backlog || !self.queue.is_empty();
            if !busy {
                return if self.stopping { Poll::Ready(()) } else { Poll::Pending };
            }
        }
    }

    fn take_messages(&mut self, service: &Service, context: &mut Context<'_>, time: Instant) {
        while let Poll::Ready(Some(message)) = self.messages.poll_recv(context) {
            match message {
                WorkerMessage::Sign(Deferred { response, client, arrival, respond_to }) => {
                    let destination = Destination::Connection(client, respond_to);
                    let demand = response.demand();
                    let queued = Queued { response, arrival, destination };
                    if let Err(queued) = self.queue.push(queued, demand, time - self.started) {
                        self.sender.finish(service, queued, time);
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
        let now = clock::unix_time();
        let queue_time = time - self.started;
        let overloaded = queue_time < self.queue.overloaded_until();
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
            let has_room = !overloaded || self.queue.has_room_for_unverified(client.address.ip());
            let sign_policy = if has_room { SignPolicy::Defer } else { SignPolicy::ShedUnverified };
            let request = Request { overloaded, ..client.request(octets, now, sign_policy) };
            match self.sender.respond(service, request, &path) {
                Outcome::Deferred(response) => {
                    let demand = response.demand();
                    let destination = Destination::Datagram(path);
                    let queued = Queued { response, arrival: time, destination };
                    if let Err(queued) = self.queue.push(queued, demand, queue_time) {
                        self.sender.finish(service, queued, time);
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

    /// Answers from the queue for about `slice`, and at least one turn.
    fn sign(&mut self, service: &Service, slice: Duration) {
        let start = Instant::now();
        let mut time = start;
        while time <= start + slice && !self.queue.is_empty() {
            self.queue.take(time - self.started, &mut self.turn);
            self.turn.to_sign.retain(Queued::is_wanted);
            let responder = &mut self.sender.local.responder;
            responder.sign(&mut self.turn.to_sign, |queued| &mut queued.response);
            time = Instant::now();
            self.turn.drain().for_each(|queued| self.sender.finish(service, queued, time));
        }
        self.next_signing = time + READING_PER_SIGNING * (time - start);
    }
}

impl Queued {
    /// A connection may have closed meanwhile.
    fn is_wanted(&self) -> bool {
        match &self.destination {
            Destination::Datagram(_) => true,
            Destination::Connection(_, respond_to) => !respond_to.is_closed(),
        }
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
}

impl ResponseSender<'_> {
    fn respond(&mut self, service: &Service, request: Request<'_>, path: &ReturnPath) -> Outcome {
        let outbox = &mut self.outboxes[path.socket];
        let out = outbox.next_buffer();
        let outcome = self.local.respond(self.dispatcher, service, &path.client, request, out);
        if let Outcome::Responded(_) = outcome {
            outbox.commit(path.route);
        }
        outcome
    }

    /// The response is shed unless it has been signed. `time` is the present.
    fn finish(&mut self, service: &Service, queued: Queued, time: Instant) {
        let Queued { response, arrival, destination } = queued;
        self.local.counters.latency(1, time - arrival);
        match destination {
            Destination::Datagram(path) => {
                let outbox = &mut self.outboxes[path.socket];
                let out = outbox.next_buffer();
                self.local.finish(self.dispatcher, service, &path.client, response, out);
                outbox.commit(path.route);
            }
            Destination::Connection(client, respond_to) => {
                let mut out = Vec::new();
                self.local.finish(self.dispatcher, service, &client, response, &mut out);
                let _ = respond_to.send(out);
            }
        }
    }
}
