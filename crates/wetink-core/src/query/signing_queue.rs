//! Who gets a fresh signature when there is not enough processor time for all.
//!
//! Anyone can make an online signer sign (RFC 4471 §6). So such requests wait here while the others
//! are answered, and are then served in turn by client network. There is no rate to configure:
//! signing gets whatever processor time is left.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use crate::query::network::NetworkHasher;

/// A longer request is shed at once, which bounds the memory of those that wait. No real question is
/// as long, even with padding.
pub const MAX_QUEUED_LEN: usize = 1500;
/// The most requests that wait in each of the two queues. One network can fill half of one, a burst
/// that P-256 clears in 0.1 s.
const CAPACITY: usize = 8192;
/// Client networks are hashed to this many lanes, which take turns. Networks that share a lane
/// share its turn.
const LANES: usize = 1024;
/// Resolvers ask again after about 0.4 s, and an answer is of no use by then.
const MAX_WAIT: Duration = Duration::from_millis(300);
/// How long the server counts as overloaded after it last shed a request. Coarse denial stops the
/// shedding, so without this delay it would switch itself off at once.
const OVERLOAD_HOLD_TIME: Duration = Duration::from_secs(2);

/// One thread's waiting requests. Times count from any fixed moment. It keeps every `T` that it
/// has held for the next request, so it does not allocate once it is warm.
#[derive(Default)]
pub struct SigningQueue<T> {
    /// Clients whose address a cookie or a connection has proved.
    verified: Queue<T>,
    unverified: Queue<T>,
    hasher: NetworkHasher,
    overloaded_until: Duration,
}

/// A request whose turn has come.
pub enum Turn<'a, T> {
    /// It gets its signature.
    Sign(&'a mut T),
    /// It has waited too long.
    Shed(&'a mut T),
}

impl<T: Default> SigningQueue<T> {
    /// A buffer for a request to be written to, or none if it is to be shed.
    pub fn admit(&mut self, client: IpAddr, verified: bool, now: Duration) -> Option<&mut T> {
        let queue = if verified { &mut self.verified } else { &mut self.unverified };
        let entry = queue.push(self.hasher.index(client, LANES), now);
        if entry.is_none() {
            self.overloaded_until = now + OVERLOAD_HOLD_TIME;
        }
        entry
    }

    /// The next request to deal with.
    pub fn take(&mut self, now: Duration) -> Option<Turn<'_, T>> {
        let late =
            |queue: &Queue<T>| queue.next_arrival().is_some_and(|arrival| now > arrival + MAX_WAIT);
        // Shedding is cheap, so a request that will be shed need not wait behind the verified
        // clients.
        let verified_first = self.verified.len > 0 && !late(&self.unverified);
        let queue = if verified_first { &mut self.verified } else { &mut self.unverified };
        if late(queue) {
            self.overloaded_until = now + OVERLOAD_HOLD_TIME;
            return queue.pop().map(Turn::Shed);
        }
        queue.pop().map(Turn::Sign)
    }

    /// Whether no request is waiting.
    pub fn is_empty(&self) -> bool {
        self.verified.len + self.unverified.len == 0
    }

    /// Whether a request has had to be shed lately.
    pub fn is_overloaded(&self, now: Duration) -> bool {
        now < self.overloaded_until
    }
}

/// First come, first served within a lane, and the lanes in turn.
struct Queue<T> {
    entries: Vec<QueueEntry<T>>,
    free: Vec<usize>,
    lanes: Vec<Lane>,
    /// The lanes that are not empty.
    turns: VecDeque<usize>,
    len: usize,
}

#[derive(Default)]
struct QueueEntry<T> {
    request: T,
    arrival: Duration,
    /// The index of the entry behind this one in its lane.
    next: usize,
}

#[derive(Clone, Copy, Default)]
struct Lane {
    first: usize,
    last: usize,
    len: usize,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            free: Vec::new(),
            lanes: vec![Lane::default(); LANES],
            turns: VecDeque::new(),
            len: 0,
        }
    }
}

impl<T: Default> Queue<T> {
    fn push(&mut self, index: usize, arrival: Duration) -> Option<&mut T> {
        let lane = &mut self.lanes[index];
        // A lane may be only as long as the room that is left, so a quiet network always finds
        // some.
        if lane.len >= CAPACITY - self.len {
            return None;
        }
        let entry = self.free.pop().unwrap_or_else(|| {
            self.entries.push(QueueEntry::default());
            self.entries.len() - 1
        });
        if lane.len == 0 {
            lane.first = entry;
            self.turns.push_back(index);
        } else {
            self.entries[lane.last].next = entry;
        }
        lane.last = entry;
        lane.len += 1;
        self.len += 1;
        self.entries[entry].arrival = arrival;
        Some(&mut self.entries[entry].request)
    }

    fn next_arrival(&self) -> Option<Duration> {
        let lane = &self.lanes[*self.turns.front()?];
        Some(self.entries[lane.first].arrival)
    }

    fn pop(&mut self) -> Option<&mut T> {
        let index = self.turns.pop_front()?;
        let lane = &mut self.lanes[index];
        let entry = lane.first;
        lane.first = self.entries[entry].next;
        lane.len -= 1;
        self.len -= 1;
        if lane.len > 0 {
            self.turns.push_back(index);
        }
        self.free.push(entry);
        Some(&mut self.entries[entry].request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Duration = Duration::ZERO;

    /// Hosts of two networks that do not share a lane.
    fn two_networks(queue: &SigningQueue<u8>) -> [IpAddr; 2] {
        let host = |network| IpAddr::from([10, 0, network, 1]);
        let lane = |client| queue.hasher.index(client, LANES);
        [host(0), (1..=255).map(host).find(|&other| lane(other) != lane(host(0))).unwrap()]
    }

    fn offer(
        queue: &mut SigningQueue<u8>,
        client: IpAddr,
        verified: bool,
        mark: u8,
        count: usize,
    ) -> usize {
        let mut admitted = 0;
        for _ in 0..count {
            if let Some(request) = queue.admit(client, verified, START) {
                *request = mark;
                admitted += 1;
            }
        }
        admitted
    }

    fn signed(queue: &mut SigningQueue<u8>, count: usize) -> Vec<u8> {
        let next = |_| match queue.take(START) {
            Some(Turn::Sign(mark)) => *mark,
            _ => panic!("nothing to sign"),
        };
        (0..count).map(next).collect()
    }

    #[test]
    fn a_flooding_network_gets_every_other_turn_and_leaves_room() {
        let mut queue = SigningQueue::default();
        let [noisy, quiet] = two_networks(&queue);
        assert_eq!(offer(&mut queue, noisy, false, 0, 100_000), CAPACITY / 2);
        assert_eq!(offer(&mut queue, quiet, false, 1, 3), 3);
        assert_eq!(signed(&mut queue, 8), [0, 1, 0, 1, 0, 1, 0, 0]);
        assert!(queue.is_overloaded(START) && !queue.is_overloaded(OVERLOAD_HOLD_TIME));
    }

    #[test]
    fn verified_clients_go_first_even_from_the_flooding_address() {
        let mut queue = SigningQueue::default();
        let [noisy, _] = two_networks(&queue);
        offer(&mut queue, noisy, false, 0, 100_000);
        assert_eq!(offer(&mut queue, noisy, true, 1, 2), 2);
        assert_eq!(signed(&mut queue, 3), [1, 1, 0]);
    }

    #[test]
    fn nothing_is_shed_or_allocated_while_the_signer_keeps_up() {
        let mut queue = SigningQueue::default();
        let [client, _] = two_networks(&queue);
        for round in 0..100 {
            assert_eq!(offer(&mut queue, client, false, round, 1000), 1000);
            assert_eq!(signed(&mut queue, 1000), [round; 1000]);
        }
        assert!(queue.is_empty() && !queue.is_overloaded(START));
        assert_eq!(queue.unverified.entries.len(), 1000);
    }

    #[test]
    fn a_request_that_has_waited_too_long_is_shed() {
        let mut queue = SigningQueue::default();
        let [client, _] = two_networks(&queue);
        offer(&mut queue, client, false, 0, 1);
        let later = 2 * MAX_WAIT;
        *queue.admit(client, true, later).unwrap() = 1;
        assert!(matches!(queue.take(later), Some(Turn::Shed(0))));
        assert!(matches!(queue.take(later), Some(Turn::Sign(1))));
    }
}
