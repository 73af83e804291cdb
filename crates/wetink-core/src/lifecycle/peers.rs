//! Limits the requests to other servers, for each peer on its own.
//!
//! A peer that stops answering fills only its own queue. It is then remembered as silent: it gets
//! a few requests at a time as probes, and when a probe times out, all that wait fail with it.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

/// Requests of each class that any peer may have under way, whatever the other peers do.
const GUARANTEED_IN_FLIGHT: usize = 2;

/// Each class has a queue and limits of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RequestClass {
    /// A routine SOA query, a DS query or a NOTIFY.
    Query,
    /// An SOA query that a NOTIFY has prompted. It does not wait behind routine ones.
    QueryAfterNotify,
    /// AXFR or IXFR.
    Transfer,
}

impl RequestClass {
    /// How many may be under way to one peer that answers.
    fn max_per_peer(self) -> usize {
        match self {
            Self::Query => 32,
            Self::QueryAfterNotify => 16,
            Self::Transfer => 8,
        }
    }

    /// From this many under way in all, peers get only their guaranteed share.
    fn max_in_all(self) -> usize {
        match self {
            Self::Query => 128,
            Self::QueryAfterNotify => 64,
            Self::Transfer => 32,
        }
    }
}

/// The requests that wait for each peer. Their number is bounded by the zones, each of which has
/// few requests open at a time.
pub struct PeerQueues<T> {
    queues: BTreeMap<(SocketAddr, RequestClass), Queue<T>>,
    /// By class.
    in_flight: [usize; 3],
    /// Counts the requests that have been started, which puts starts and answers in order.
    started: u64,
}

struct Queue<T> {
    waiting: VecDeque<T>,
    in_flight: usize,
    is_silent: bool,
    /// What [`PeerQueues::started`] was at the peer's last answer.
    last_answer: u64,
}

impl<T> Default for PeerQueues<T> {
    fn default() -> Self {
        Self { queues: BTreeMap::new(), in_flight: [0; 3], started: 0 }
    }
}

impl<T> PeerQueues<T> {
    /// Adds a request to the end of the peer's queue.
    pub fn push(&mut self, peer: SocketAddr, class: RequestClass, request: T) {
        let queue = self.queues.entry((peer, class)).or_insert_with(|| Queue {
            waiting: VecDeque::new(),
            in_flight: 0,
            is_silent: false,
            last_answer: 0,
        });
        queue.waiting.push_back(request);
    }

    /// The peer's next request, if it may start now, with a number for [`end`](Self::end).
    pub fn start_next(&mut self, peer: SocketAddr, class: RequestClass) -> Option<(u64, T)> {
        let queue = self.queues.get_mut(&(peer, class))?;
        let in_all = &mut self.in_flight[class as usize];
        let within_limits = queue.in_flight < class.max_per_peer() && *in_all < class.max_in_all();
        if queue.in_flight >= GUARANTEED_IN_FLIGHT && (queue.is_silent || !within_limits) {
            return None;
        }
        let request = queue.waiting.pop_front()?;
        queue.in_flight += 1;
        *in_all += 1;
        self.started += 1;
        Some((self.started, request))
    }

    /// Ends the request with this `number`. Others may start afterwards. If it shows that the peer
    /// is silent, this returns the waiting requests, which fail without being sent.
    pub fn end(
        &mut self,
        peer: SocketAddr,
        class: RequestClass,
        number: u64,
        timed_out: bool,
    ) -> Vec<T> {
        let mut failed = Vec::new();
        let Some(queue) = self.queues.get_mut(&(peer, class)) else { return failed };
        queue.in_flight -= 1;
        self.in_flight[class as usize] -= 1;
        if !timed_out {
            queue.is_silent = false;
            queue.last_answer = self.started;
        } else if queue.last_answer < number {
            // A peer that has answered other requests meanwhile ignores only this zone.
            failed = std::mem::take(&mut queue.waiting).into();
            queue.is_silent = true;
        }
        if queue.in_flight == 0 && queue.waiting.is_empty() && !queue.is_silent {
            self.queues.remove(&(peer, class));
        }
        failed
    }
}
