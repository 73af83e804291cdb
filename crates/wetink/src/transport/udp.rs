//! A worker: one thread with a runtime and UDP sockets of its own. It answers what it reads at
//! once, unless that needs a fresh signature, and signs in the time that is left.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::unix::AsyncFd;
use tokio::sync::Semaphore;
use tokio::sync::mpsc::UnboundedReceiver;
use wetink_core::UnixTime;
use wetink_core::query::signing_queue::{SigningQueue, Turn};
use wetink_core::query::{
    Outcome, Request, Service, SignPolicy, Transport, ZoneRequest, ZoneRequestKind,
};

use super::batch::{self, BATCH, Inbox, Outbox, Route};
use super::dispatcher::Dispatcher;
use super::worker_handles::{Deferred, Job};
use crate::clock;
use crate::server::Shared;

/// How long signing goes on between looks at the sockets, and so the most that it delays an answer.
const SIGNING_SLICE: Duration = Duration::from_micros(400);
/// Bounds the memory of waiting requests. No real question is as long, even with padding.
pub const MAX_DEFERRED_LEN: usize = 1500;

type Socket = AsyncFd<Arc<UdpSocket>>;

pub fn spawn(
    index: usize,
    sockets: Vec<UdpSocket>,
    mut jobs: UnboundedReceiver<Job>,
    shared: Arc<Shared>,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let watch = |socket| {
        let _inside = runtime.enter();
        batch::watch(socket)
    };
    let sockets = sockets.into_iter().map(watch).collect::<io::Result<Vec<_>>>()?;
    let mut work = move || {
        let mut worker = Worker::new(&shared, &sockets, &mut jobs);
        // The runtime has no other task, so there is nobody to be fair to.
        runtime.block_on(tokio::task::unconstrained(std::future::poll_fn(|context| {
            worker.poll(context)
        })));
    };
    // No request should be able to cause a panic. If one does, it must not silence these sockets.
    let thread = std::thread::Builder::new().name(format!("worker-{index}"));
    thread.spawn(move || while catch_unwind(AssertUnwindSafe(&mut work)).is_err() {}).map(drop)
}

struct Worker<'s> {
    shared: &'s Arc<Shared>,
    sockets: &'s [Socket],
    jobs: &'s mut UnboundedReceiver<Job>,
    inbox: Inbox,
    budget: SigningQueue<Waiting>,
    desk: Desk<'s>,
    started: Instant,
    stopping: bool,
}

/// A request in the [`SigningQueue`].
#[derive(Default)]
struct Waiting {
    /// The datagram. The buffer stays for the next request.
    octets: Vec<u8>,
    origin: Option<Origin>,
}

enum Origin {
    Socket(usize, Route, Instant),
    Stream(Deferred),
}

impl<'s> Worker<'s> {
    fn new(
        shared: &'s Arc<Shared>,
        sockets: &'s [Socket],
        jobs: &'s mut UnboundedReceiver<Job>,
    ) -> Self {
        let outboxes = sockets.iter().map(|socket| Outbox::new(socket.get_ref())).collect();
        let desk = Desk { clerk: Dispatcher::default(), outboxes, now: 0, overloaded: false };
        let (inbox, budget, started) = (Inbox::new(), SigningQueue::default(), Instant::now());
        Self { shared, sockets, jobs, inbox, budget, desk, started, stopping: false }
    }

    /// Works until there is nothing left to do.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        // While the worker is busy the runtime hears no news, so every socket is tried.
        let mut busy = false;
        loop {
            let (service, time) = (self.shared.service.load(), Instant::now());
            self.desk.now = clock::now();
            self.desk.overloaded = self.budget.is_overloaded(time - self.started);
            self.desk.clerk.log_queries = self.shared.config.load().log_queries;
            self.take_jobs(&service, context, time);
            let mut backlog = false;
            for (index, socket) in self.sockets.iter().enumerate() {
                // Taking the readiness first loses no datagram, and saves a read that finds none.
                let mut ready = busy || self.stopping;
                while let Poll::Ready(Ok(mut guard)) = socket.poll_read_ready(context) {
                    guard.clear_ready();
                    ready = true;
                }
                backlog |= ready && self.read(&service, index, time) == BATCH;
            }
            if !self.budget.is_empty() {
                self.sign(&service, if backlog { Duration::ZERO } else { SIGNING_SLICE });
            }
            busy = backlog || !self.budget.is_empty();
            if !busy {
                return if self.stopping { Poll::Ready(()) } else { Poll::Pending };
            }
        }
    }

    fn take_jobs(&mut self, service: &Service, context: &mut Context<'_>, time: Instant) {
        while let Poll::Ready(Some(job)) = self.jobs.poll_recv(context) {
            match job {
                Job::Sign(request) => {
                    match self.budget.admit(request.client, true, time - self.started) {
                        Some(place) => place.origin = Some(Origin::Stream(request)),
                        None => self.desk.answer_stream(service, request, SignPolicy::Shed),
                    }
                }
                Job::Ping(pong) => _ = pong.send(()),
                Job::Stop => self.stopping = true,
            }
        }
    }

    /// Deals with one batch from a socket, and returns its size.
    fn read(&mut self, service: &Arc<Service>, socket: usize, time: Instant) -> usize {
        let Ok(datagrams) = self.inbox.receive(self.sockets[socket].get_ref()) else { return 0 };
        let (count, mut responses) = (datagrams.len(), 0);
        for (octets, route) in datagrams {
            match self.desk.answer_datagram(service, octets, (socket, route), SignPolicy::Defer) {
                Outcome::Deferred { verified } => {
                    if octets.len() <= MAX_DEFERRED_LEN
                        && let Some(place) =
                            self.budget.admit(route.client(), verified, time - self.started)
                    {
                        octets.clone_into(&mut place.octets);
                        place.origin = Some(Origin::Socket(socket, route, time));
                    } else {
                        self.desk.answer_datagram(
                            service,
                            octets,
                            (socket, route),
                            SignPolicy::Shed,
                        );
                        responses += 1;
                    }
                }
                Outcome::ZoneRequest(purpose) => {
                    let request = self.desk.request(
                        octets,
                        route.client(),
                        Transport::Udp,
                        SignPolicy::Defer,
                    );
                    if let Some(errand) = ZoneRequest::new(service.clone(), request) {
                        hand_over(self.shared, purpose, errand, &self.sockets[socket], route);
                    }
                }
                Outcome::Responded(_) => responses += 1,
                Outcome::Ignored | Outcome::Limited => {}
            }
        }
        self.desk.clerk.tally.latency(responses, time.elapsed());
        self.desk.outboxes[socket].flush();
        count
    }

    /// Serves waiting requests for about `slice`, and at least one of them.
    fn sign(&mut self, service: &Service, slice: Duration) {
        let mut time = Instant::now();
        let end = time + slice;
        while let Some(turn) =
            (time <= end).then(|| self.budget.take(time - self.started)).flatten()
        {
            let (waiting, sign_policy) = match turn {
                Turn::Sign(waiting) => (waiting, SignPolicy::Sign),
                Turn::Shed(waiting) => (waiting, SignPolicy::Shed),
            };
            match waiting.origin.take() {
                Some(Origin::Socket(socket, route, arrival)) => {
                    self.desk.answer_datagram(
                        service,
                        &waiting.octets,
                        (socket, route),
                        sign_policy,
                    );
                    time = Instant::now();
                    self.desk.clerk.tally.latency(1, time - arrival);
                }
                Some(Origin::Stream(request)) => {
                    self.desk.answer_stream(service, request, sign_policy);
                    time = Instant::now();
                }
                None => {}
            }
        }
        self.desk.outboxes.iter_mut().for_each(Outbox::flush);
    }
}

/// Leaves a NOTIFY or UPDATE to the other threads, since a worker never waits.
fn hand_over(
    shared: &Arc<Shared>,
    purpose: ZoneRequestKind,
    errand: ZoneRequest,
    socket: &Socket,
    route: Route,
) {
    // The sender of a datagram that is dropped here sends it again.
    static AT_ONCE: Semaphore = Semaphore::const_new(256);
    let Ok(turn) = AT_ONCE.try_acquire() else { return };
    let (server, socket) = (shared.clone(), socket.get_ref().clone());
    shared.site.runtime.spawn(async move {
        let response = server.carry_out(purpose, errand).await;
        let mut outbox = Outbox::new(&socket);
        *outbox.next_buffer() = response;
        outbox.commit(route);
        outbox.flush();
        drop(turn);
    });
}

/// Makes responses and sends them on their way.
struct Desk<'s> {
    clerk: Dispatcher,
    /// One for each socket.
    outboxes: Vec<Outbox<'s>>,
    now: UnixTime,
    overloaded: bool,
}

impl Desk<'_> {
    fn answer_datagram(
        &mut self,
        service: &Service,
        octets: &[u8],
        (socket, route): (usize, Route),
        sign_policy: SignPolicy,
    ) -> Outcome {
        let request = self.request(octets, route.client(), Transport::Udp, sign_policy);
        let respond =
            if sign_policy == SignPolicy::Defer { Dispatcher::respond } else { Dispatcher::resume };
        let outbox = &mut self.outboxes[socket];
        let outcome = respond(&mut self.clerk, service, request, outbox.next_buffer());
        if let Outcome::Responded(_) = outcome {
            outbox.commit(route);
        }
        outcome
    }

    fn answer_stream(&mut self, service: &Service, deferred: Deferred, sign_policy: SignPolicy) {
        if deferred.respond_to.is_closed() {
            return;
        }
        let request =
            self.request(&deferred.octets, deferred.client, deferred.transport, sign_policy);
        let mut response = Vec::new();
        self.clerk.resume(service, request, &mut response);
        self.clerk.tally.latency(1, deferred.arrival.elapsed());
        let _ = deferred.respond_to.send(response);
    }

    fn request<'o>(
        &self,
        octets: &'o [u8],
        client: IpAddr,
        transport: Transport,
        sign_policy: SignPolicy,
    ) -> Request<'o> {
        Request {
            octets,
            client,
            transport,
            now: self.now,
            sign_policy,
            overloaded: self.overloaded,
        }
    }
}
