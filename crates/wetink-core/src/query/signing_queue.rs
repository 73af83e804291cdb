//! Who gets a fresh signature when there is not enough processor time for all.
//!
//! Anyone can make an online signer sign (RFC 4471 §6). So such requests wait here while the others
//! are answered, and are then served in turn by client network. There is no rate to configure: the
//! budget is whatever time is left.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use crate::query::network::NetworkHasher;

/// Of each class of client. One network can fill half, a burst that P-256 clears in 0.1 s.
const CAPACITY: usize = 8192;
/// Networks that share a lane share its turn.
const LANES: usize = 1024;
/// Resolvers ask again after about 0.4 s, and an answer is of no use by then.
const MAX_WAIT: Duration = Duration::from_millis(300);
/// How long an overload lasts after its last sign. Coarse denial removes the signs.
const OVERLOAD_LINGERS: Duration = Duration::from_secs(2);

/// One thread's waiting requests. Times count from any fixed moment. It keeps every `T` that it
/// has held for the next request, so it does not allocate once it is warm.
#[derive(Default)]
pub struct SigningQueue<T> {
    /// Clients whose address a cookie or a connection has proved.
    verified: Queue<T>,
    others: Queue<T>,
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
    /// A place for a request to be written to, or none if it is to be shed.
    pub fn admit(&mut self, client: IpAddr, verified: bool, now: Duration) -> Option<&mut T> {
        let queue = if verified { &mut self.verified } else { &mut self.others };
        let place = queue.push(self.hasher.index(client, LANES), now);
        if place.is_none() {
            self.overloaded_until = now + OVERLOAD_LINGERS;
        }
        place
    }

    /// The next request to deal with.
    pub fn take(&mut self, now: Duration) -> Option<Turn<'_, T>> {
        let late =
            |queue: &Queue<T>| queue.next_arrival().is_some_and(|arrival| now > arrival + MAX_WAIT);
        // Shedding is cheap, so those who will get nothing need not wait for the first class.
        let first_class = self.verified.len > 0 && !late(&self.others);
        let queue = if first_class { &mut self.verified } else { &mut self.others };
        if late(queue) {
            self.overloaded_until = now + OVERLOAD_LINGERS;
            return queue.pop().map(Turn::Shed);
        }
        queue.pop().map(Turn::Sign)
    }

    /// Whether no request is waiting.
    pub fn is_empty(&self) -> bool {
        self.verified.len + self.others.len == 0
    }

    /// Whether a request has had to be shed lately.
    pub fn is_overloaded(&self, now: Duration) -> bool {
        now < self.overloaded_until
    }
}

/// First come, first served within a lane, and the lanes in turn.
struct Queue<T> {
    places: Vec<Place<T>>,
    free: Vec<usize>,
    lanes: Vec<Lane>,
    /// The lanes that are not empty.
    turns: VecDeque<usize>,
    len: usize,
}

#[derive(Default)]
struct Place<T> {
    request: T,
    arrival: Duration,
    /// The place behind this one in its lane.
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
        let (places, free, turns) = Default::default();
        Self { places, free, lanes: vec![Lane::default(); LANES], turns, len: 0 }
    }
}

impl<T: Default> Queue<T> {
    fn push(&mut self, index: usize, arrival: Duration) -> Option<&mut T> {
        let lane = &mut self.lanes[index];
        // A lane may be only as long as the room that is left, so a quiet one always finds some.
        if lane.len >= CAPACITY - self.len {
            return None;
        }
        let place = self.free.pop().unwrap_or_else(|| {
            self.places.push(Place::default());
            self.places.len() - 1
        });
        if lane.len == 0 {
            lane.first = place;
            self.turns.push_back(index);
        } else {
            self.places[lane.last].next = place;
        }
        (lane.last, lane.len, self.len) = (place, lane.len + 1, self.len + 1);
        self.places[place].arrival = arrival;
        Some(&mut self.places[place].request)
    }

    fn next_arrival(&self) -> Option<Duration> {
        Some(self.places[self.lanes[*self.turns.front()?].first].arrival)
    }

    fn pop(&mut self) -> Option<&mut T> {
        let index = self.turns.pop_front()?;
        let lane = &mut self.lanes[index];
        let place = lane.first;
        (lane.first, lane.len, self.len) = (self.places[place].next, lane.len - 1, self.len - 1);
        if lane.len > 0 {
            self.turns.push_back(index);
        }
        self.free.push(place);
        Some(&mut self.places[place].request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Duration = Duration::ZERO;

    /// Hosts of two networks that do not share a lane.
    fn two_networks(budget: &SigningQueue<u8>) -> [IpAddr; 2] {
        let host = |network| IpAddr::from([10, 0, network, 1]);
        let lane = |client| budget.hasher.index(client, LANES);
        [host(0), (1..=255).map(host).find(|&other| lane(other) != lane(host(0))).unwrap()]
    }

    fn offer(
        budget: &mut SigningQueue<u8>,
        client: IpAddr,
        verified: bool,
        mark: u8,
        count: usize,
    ) -> usize {
        (0..count)
            .filter(|_| budget.admit(client, verified, START).map(|place| *place = mark).is_some())
            .count()
    }

    fn signed(budget: &mut SigningQueue<u8>, count: usize) -> Vec<u8> {
        let next = |_| match budget.take(START) {
            Some(Turn::Sign(mark)) => *mark,
            _ => panic!("nothing to sign"),
        };
        (0..count).map(next).collect()
    }

    #[test]
    fn a_flooding_network_gets_every_other_turn_and_leaves_room() {
        let mut budget = SigningQueue::default();
        let [noisy, quiet] = two_networks(&budget);
        assert_eq!(offer(&mut budget, noisy, false, 0, 100_000), CAPACITY / 2);
        assert_eq!(offer(&mut budget, quiet, false, 1, 3), 3);
        assert_eq!(signed(&mut budget, 8), [0, 1, 0, 1, 0, 1, 0, 0]);
        assert!(budget.is_overloaded(START) && !budget.is_overloaded(OVERLOAD_LINGERS));
    }

    #[test]
    fn verified_clients_go_first_even_from_the_flooding_address() {
        let mut budget = SigningQueue::default();
        let [noisy, _] = two_networks(&budget);
        offer(&mut budget, noisy, false, 0, 100_000);
        assert_eq!(offer(&mut budget, noisy, true, 1, 2), 2);
        assert_eq!(signed(&mut budget, 3), [1, 1, 0]);
    }

    #[test]
    fn nothing_is_shed_or_allocated_while_the_signer_keeps_up() {
        let mut budget = SigningQueue::default();
        let [client, _] = two_networks(&budget);
        for round in 0..100 {
            assert_eq!(offer(&mut budget, client, false, round, 1000), 1000);
            assert_eq!(signed(&mut budget, 1000), [round; 1000]);
        }
        assert!(budget.is_empty() && !budget.is_overloaded(START));
        assert_eq!(budget.others.places.len(), 1000);
    }

    #[test]
    fn a_request_that_has_waited_too_long_is_shed() {
        let mut budget = SigningQueue::default();
        let [client, _] = two_networks(&budget);
        offer(&mut budget, client, false, 0, 1);
        let later = 2 * MAX_WAIT;
        *budget.admit(client, true, later).unwrap() = 1;
        assert!(matches!(budget.take(later), Some(Turn::Shed(0))));
        assert!(matches!(budget.take(later), Some(Turn::Sign(1))));
    }
}
