//! Limits the requests to other servers, for each peer on its own.
//!
//! A peer that stops answering fills only its own queue. It is then remembered as silent: it gets
//! a few requests at a time as probes, and when a probe times out, those that wait fail with it.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

/// Requests of each class that a peer may have under way however busy the others are, as long as
/// there are sockets. It is also all that a silent peer gets.
const MIN_PER_PEER: usize = 2;

/// Each class has queues and limits of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestClass {
    /// A routine SOA query, a DS query or a NOTIFY.
    Query,
    /// An SOA query that a NOTIFY has prompted. It does not wait behind routine ones.
    QueryAfterNotify,
    /// A check of a secondary's serial. One that ignores these still gets its NOTIFY.
    SecondarySoa,
    /// AXFR or IXFR.
    Transfer,
}

impl RequestClass {
    /// All of them.
    pub const ALL: [Self; 4] =
        [Self::Query, Self::QueryAfterNotify, Self::SecondarySoa, Self::Transfer];

    /// How many may be under way to one peer that is not silent.
    fn max_per_peer(self) -> usize {
        match self {
            Self::Query => 32,
            Self::QueryAfterNotify | Self::SecondarySoa => 16,
            Self::Transfer => 8,
        }
    }

    /// With this many under way in all, no peer gets more than [`MIN_PER_PEER`].
    fn busy_total(self) -> usize {
        match self {
            Self::Query => 128,
            Self::QueryAfterNotify | Self::SecondarySoa => 64,
            Self::Transfer => 32,
        }
    }
}

/// The requests of one class that wait for each peer. Their number is bounded by the zones, each of
/// which has few requests open at a time.
pub struct PeerQueues<T> {
    class: RequestClass,
    /// How many requests may be under way in all. Half are kept for peers that have answered.
    sockets: usize,
    queues: BTreeMap<SocketAddr, Queue<T>>,
    in_flight: usize,
    /// The peers that wait for a socket: those that have answered, and the others.
    answering_peers: VecDeque<SocketAddr>,
    other_peers: VecDeque<SocketAddr>,
    /// Counts the requests that have been started, which puts starts and answers in order.
    started: u64,
}

struct Queue<T> {
    waiting: VecDeque<Waiting<T>>,
    in_flight: usize,
    health: Health,
    /// What [`PeerQueues::started`] was at the peer's last answer.
    last_answer: u64,
    waits_for_socket: bool,
}

struct Waiting<T> {
    request: T,
    probe_rank: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Unknown,
    Answering,
    Silent,
}

impl<T> PeerQueues<T> {
    /// Queues that never have more than `sockets` requests under way.
    pub fn new(class: RequestClass, sockets: usize) -> Self {
        Self {
            class,
            sockets,
            queues: BTreeMap::new(),
            in_flight: 0,
            answering_peers: VecDeque::new(),
            other_peers: VecDeque::new(),
            started: 0,
        }
    }

    /// Adds a request to the end of the peer's queue. Of those that wait for a silent peer, the
    /// one with the lowest `probe_rank` becomes the next probe.
    pub fn push(&mut self, peer: SocketAddr, request: T, probe_rank: u64) {
        let queue = self.queues.entry(peer).or_insert_with(|| Queue {
            waiting: VecDeque::new(),
            in_flight: 0,
            health: Health::Unknown,
            last_answer: 0,
            waits_for_socket: false,
        });
        queue.waiting.push_back(Waiting { request, probe_rank });
    }

    /// The requests that may start now that `peer`'s queue has changed, each with a number for
    /// [`end`](Self::end).
    pub fn start(&mut self, peer: SocketAddr) -> Vec<(u64, T)> {
        let mut started = Vec::new();
        while self.has_socket_for(Health::Answering)
            && let Some(peer) = self.answering_peers.pop_front()
        {
            self.resume(peer, &mut started);
        }
        while self.has_socket_for(Health::Unknown)
            && let Some(peer) = self.other_peers.pop_front()
        {
            self.resume(peer, &mut started);
        }
        self.start_for(peer, &mut started);
        started
    }

    /// Ends the request with this `number`. If it shows that the peer is silent, this returns the
    /// waiting requests but for the next probe. They fail without being sent.
    pub fn end(&mut self, peer: SocketAddr, number: u64, timed_out: bool) -> Vec<T> {
        let Some(queue) = self.queues.get_mut(&peer) else { return Vec::new() };
        queue.in_flight -= 1;
        self.in_flight -= 1;
        if !timed_out {
            queue.health = Health::Answering;
            queue.last_answer = self.started;
            return Vec::new();
        }
        if queue.last_answer >= number {
            // The peer has answered others since this request began, so it ignores only this one.
            return Vec::new();
        }
        queue.health = Health::Silent;
        let mut failed = std::mem::take(&mut queue.waiting);
        let next_probe = (0..failed.len()).min_by_key(|&index| failed[index].probe_rank);
        queue.waiting.extend(next_probe.and_then(|index| failed.remove(index)));
        failed.into_iter().map(|waiting| waiting.request).collect()
    }

    fn has_socket_for(&self, health: Health) -> bool {
        self.in_flight < if health == Health::Answering { self.sockets } else { self.sockets / 2 }
    }

    fn resume(&mut self, peer: SocketAddr, started: &mut Vec<(u64, T)>) {
        if let Some(queue) = self.queues.get_mut(&peer) {
            queue.waits_for_socket = false;
        }
        self.start_for(peer, started);
    }

    fn start_for(&mut self, peer: SocketAddr, started: &mut Vec<(u64, T)>) {
        let Some(health) = self.queues.get(&peer).map(|queue| queue.health) else { return };
        loop {
            let has_socket = self.has_socket_for(health);
            let is_busy = self.in_flight >= self.class.busy_total().min(self.sockets / 4);
            let limit = if is_busy || health == Health::Silent {
                MIN_PER_PEER
            } else {
                self.class.max_per_peer()
            };
            let Some(queue) = self.queues.get_mut(&peer) else { return };
            if queue.waiting.is_empty() {
                queue.waiting.shrink_to_fit();
                return;
            }
            if queue.in_flight >= limit {
                return;
            }
            if !has_socket {
                if !std::mem::replace(&mut queue.waits_for_socket, true) {
                    match health {
                        Health::Answering => self.answering_peers.push_back(peer),
                        Health::Unknown | Health::Silent => self.other_peers.push_back(peer),
                    }
                }
                return;
            }
            queue.in_flight += 1;
            self.in_flight += 1;
            self.started += 1;
            started
                .extend(queue.waiting.pop_front().map(|waiting| (self.started, waiting.request)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(number: u16) -> SocketAddr {
        SocketAddr::from(([192, 0, 2, 1], number))
    }

    /// Adds a request that is named after its rank, and returns those that start.
    fn send(queues: &mut PeerQueues<u64>, to: u16, rank: u64) -> Vec<(u64, u64)> {
        queues.push(peer(to), rank, rank);
        queues.start(peer(to))
    }

    #[test]
    fn many_silent_peers_leave_sockets_for_one_that_has_answered() {
        let mut queues = PeerQueues::new(RequestClass::Query, 40);
        let [(number, _)] = send(&mut queues, 0, 0)[..] else { panic!("it is not sent") };
        queues.end(peer(0), number, false);
        let started: usize = (1..=600).map(|silent| send(&mut queues, silent, 0).len()).sum();
        assert_eq!(started, 20);
        assert_eq!(send(&mut queues, 0, 0).len(), 1);
    }

    #[test]
    fn peers_that_wait_for_a_socket_take_turns() {
        let mut queues = PeerQueues::new(RequestClass::Query, 2);
        let mut running = send(&mut queues, 0, 0);
        for to in 1..10 {
            assert!(send(&mut queues, to, to.into()).is_empty());
        }
        for to in 0..10 {
            let [(number, request)] = running[..] else { panic!("{running:?} are running") };
            assert_eq!(request, to.into());
            queues.end(peer(to), number, true);
            running = queues.start(peer(to));
        }
    }

    #[test]
    fn a_silent_peer_is_probed_with_the_request_of_the_lowest_rank() {
        let mut queues = PeerQueues::new(RequestClass::Query, 4);
        let running: Vec<_> =
            [9, 9, 7, 3, 8].into_iter().flat_map(|rank| send(&mut queues, 0, rank)).collect();
        assert_eq!(running.len(), 2);
        assert_eq!(queues.end(peer(0), running[0].0, true), [7, 8]);
        assert!(matches!(queues.start(peer(0))[..], [(_, 3)]));
    }
}
