//! A worker: one thread with a runtime and UDP sockets of its own. It answers what it reads at
//! once, unless that needs a fresh signature, and signs in the time that is left.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::unix::AsyncFd;
use tokio::sync::Semaphore;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use wetink_core::UnixTime;
use wetink_core::budget::{Budget, Turn};
use wetink_core::respond::{
    Errand, Leave, Outcome, Purpose, Request, Responder, Service, Transport,
};

use super::batch::{self, BATCH, Inbox, Outbox, Route};
use crate::clock;
use crate::server::Shared;

/// How long signing goes on between looks at the sockets, and so the most that it delays an answer.
const SIGNING_SLICE: Duration = Duration::from_micros(400);
/// Bounds the memory of waiting requests. No real question is as long, even with padding.
pub const LONGEST_WAITING: usize = 1500;

/// A request from a connection that needs a fresh signature.
pub struct Deferred {
    pub octets: Vec<u8>,
    pub client: IpAddr,
    pub transport: Transport,
    pub respond_to: UnboundedSender<Vec<u8>>,
}

pub fn spawn(
    index: usize,
    sockets: Vec<UdpSocket>,
    deferred: UnboundedReceiver<Deferred>,
    shared: Arc<Shared>,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let watch = |socket| {
        let _inside = runtime.enter();
        batch::watch(socket)
    };
    let sockets = sockets.into_iter().map(watch).collect::<io::Result<Vec<_>>>()?;
    let work = move || {
        let outboxes = sockets.iter().map(|socket| Outbox::new(socket.get_ref())).collect();
        let desk = Desk { responder: Responder::default(), outboxes, now: 0, overloaded: false };
        let (inbox, budget, started) = (Inbox::new(), Budget::default(), Instant::now());
        let mut worker =
            Worker { shared, sockets: &sockets, deferred, inbox, budget, desk, started };
        // The runtime has no other task, so there is nobody to be fair to.
        runtime.block_on(tokio::task::unconstrained(std::future::poll_fn(|context| {
            worker.poll(context)
        })));
    };
    std::thread::Builder::new().name(format!("worker-{index}")).spawn(work).map(drop)
}

struct Worker<'s> {
    shared: Arc<Shared>,
    sockets: &'s [AsyncFd<Arc<UdpSocket>>],
    deferred: UnboundedReceiver<Deferred>,
    inbox: Inbox,
    budget: Budget<Waiting>,
    desk: Desk<'s>,
    started: Instant,
}

/// A request in the [`Budget`].
#[derive(Default)]
struct Waiting {
    /// The datagram. The buffer stays for the next request.
    octets: Vec<u8>,
    origin: Option<Origin>,
}

enum Origin {
    Socket(usize, Route),
    Stream(Deferred),
}

impl Worker<'_> {
    /// Works until there is nothing left to do.
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        // While the worker is busy the runtime hears no news, so every socket is tried.
        let mut busy = false;
        loop {
            let (service, time) = (self.shared.service.load(), self.started.elapsed());
            (self.desk.now, self.desk.overloaded) = (clock::now(), self.budget.is_overloaded(time));
            let mut backlog = false;
            for (index, socket) in self.sockets.iter().enumerate() {
                // Taking the readiness first loses no datagram, and saves a read that finds none.
                let mut ready = false;
                while let Poll::Ready(Ok(mut guard)) = socket.poll_read_ready(context) {
                    guard.clear_ready();
                    ready = true;
                }
                backlog |= (ready || busy) && self.read(&service, index, time) == BATCH;
            }
            while let Poll::Ready(Some(request)) = self.deferred.poll_recv(context) {
                match self.budget.admit(request.client, true, time) {
                    Some(place) => place.origin = Some(Origin::Stream(request)),
                    None => self.desk.answer_stream(&service, request, Leave::Shed),
                }
            }
            if !self.budget.is_empty() {
                self.sign(&service, if backlog { Duration::ZERO } else { SIGNING_SLICE });
            }
            busy = backlog || !self.budget.is_empty();
            if !busy {
                return Poll::Pending;
            }
        }
    }

    /// Deals with one batch from a socket, and returns its size.
    fn read(&mut self, service: &Arc<Service>, socket: usize, time: Duration) -> usize {
        let Ok(datagrams) = self.inbox.receive(self.sockets[socket].get_ref()) else { return 0 };
        let count = datagrams.len();
        for (octets, route) in datagrams {
            let outcome = self.desk.answer_datagram(service, octets, (socket, route), Leave::Defer);
            if let Outcome::Errand(purpose) = outcome {
                let errand = Errand::new(
                    service.clone(),
                    self.desk.request(octets, route.client(), Transport::Udp, Leave::Defer),
                );
                errand.into_iter().for_each(|errand| {
                    hand_over(&self.shared, purpose, errand, self.sockets[socket].get_ref(), route)
                });
            }
            let Outcome::Deferred { verified } = outcome else { continue };
            let small = octets.len() <= LONGEST_WAITING;
            if let Some(place) =
                small.then(|| self.budget.admit(route.client(), verified, time)).flatten()
            {
                octets.clone_into(&mut place.octets);
                place.origin = Some(Origin::Socket(socket, route));
            } else {
                self.desk.answer_datagram(service, octets, (socket, route), Leave::Shed);
            }
        }
        self.desk.outboxes[socket].flush();
        count
    }

    /// Serves waiting requests for about `slice`, and at least one of them.
    fn sign(&mut self, service: &Arc<Service>, slice: Duration) {
        let start = self.started.elapsed();
        let mut time = start;
        while let Some(turn) = (time - start <= slice).then(|| self.budget.take(time)).flatten() {
            let (waiting, leave) = match turn {
                Turn::Sign(waiting) => (waiting, Leave::Sign),
                Turn::Shed(waiting) => (waiting, Leave::Shed),
            };
            match waiting.origin.take() {
                Some(Origin::Socket(socket, route)) => {
                    self.desk.answer_datagram(service, &waiting.octets, (socket, route), leave);
                }
                Some(Origin::Stream(request)) => self.desk.answer_stream(service, request, leave),
                None => {}
            }
            time = self.started.elapsed();
        }
        self.desk.outboxes.iter_mut().for_each(Outbox::flush);
    }
}

/// Leaves a NOTIFY or UPDATE to the other threads, since a worker never waits.
fn hand_over(
    shared: &Arc<Shared>,
    purpose: Purpose,
    errand: Errand,
    socket: &Arc<UdpSocket>,
    route: Route,
) {
    // The sender of a datagram that is dropped here sends it again.
    static AT_ONCE: Semaphore = Semaphore::const_new(256);
    let Ok(turn) = AT_ONCE.try_acquire() else { return };
    let (server, socket) = (shared.clone(), socket.clone());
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
    responder: Responder,
    /// One for each socket.
    outboxes: Vec<Outbox<'s>>,
    now: UnixTime,
    overloaded: bool,
}

impl Desk<'_> {
    fn answer_datagram(
        &mut self,
        service: &Arc<Service>,
        octets: &[u8],
        (socket, route): (usize, Route),
        leave: Leave,
    ) -> Outcome {
        let request = self.request(octets, route.client(), Transport::Udp, leave);
        let respond = if leave == Leave::Defer { Responder::respond } else { Responder::resume };
        let outbox = &mut self.outboxes[socket];
        let outcome = respond(&mut self.responder, service, request, outbox.next_buffer());
        if let Outcome::Responded(_) = outcome {
            outbox.commit(route);
        }
        outcome
    }

    fn answer_stream(&mut self, service: &Arc<Service>, deferred: Deferred, leave: Leave) {
        if deferred.respond_to.is_closed() {
            return;
        }
        let request = self.request(&deferred.octets, deferred.client, deferred.transport, leave);
        let mut response = Vec::new();
        self.responder.resume(service, request, &mut response);
        let _ = deferred.respond_to.send(response);
    }

    fn request<'o>(
        &self,
        octets: &'o [u8],
        client: IpAddr,
        transport: Transport,
        leave: Leave,
    ) -> Request<'o> {
        Request { octets, client, transport, now: self.now, leave, overloaded: self.overloaded }
    }
}
