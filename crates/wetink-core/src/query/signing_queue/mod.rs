//! Who gets a fresh signature when there is not enough processor time for all.
//!
//! Anyone can make an online signer sign (RFC 4471 §6). So responses that lack a signature wait here
//! while the others are sent. There is no rate to configure: signing gets whatever processor time is
//! left. It goes first to the zones' own records, zone by zone, and then to what clients have chosen,
//! network by network.

mod lanes;

use std::net::IpAddr;
use std::time::Duration;

use lanes::{Entry, LANES, Lanes};

use crate::query::network::NetworkHasher;
use crate::sign::Batching;

/// Resolvers ask again after about 0.4 s, and an answer is of no use by then.
const MAX_WAIT: Duration = Duration::from_millis(300);
/// How often the queue looks for responses that have waited too long, and how many a turn sheds.
const SHEDDING_INTERVAL: Duration = Duration::from_millis(1);
const MAX_SHED_IN_TURN: usize = 64;
/// While both wait, the zones' own records get this many times the processor time of denials. If they
/// got all of it, asking for each name of one large zone would stop the denials of all zones.
const SHARE_OF_ZONES: i64 = 7;
/// How long the server counts as overloaded after it last shed a denial. Coarse denial stops the
/// shedding, so without this delay it would switch itself off at once.
const OVERLOAD_HOLD_TIME: Duration = Duration::from_secs(2);
/// Zones share so many pairs of lanes. The one pair after them is for coarse spans.
const ZONE_PAIRS: usize = LANES / 2 - 1;
const COARSE_PAIR: usize = ZONE_PAIRS;
/// The cost of the coarse spans that get priority in one second. A few dozen spans cover the names
/// below one parent, but a client can ask below ever new parents.
const COARSE_BUDGET: u32 = 1000;

/// What a response asks of the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    /// Whose turn it takes.
    pub claimant: Claimant,
    /// Whether a cookie or a connection has proved the client's address.
    pub verified: bool,
    /// About how many signatures of P-256 take as long as its own.
    pub cost: u32,
    /// Its memory, in octets.
    pub len: usize,
}

impl Demand {
    /// A response takes one place in the queue for each so many octets.
    pub(super) const LEN_OF_ONE_PLACE: usize = 4096;
}

/// For whom signatures are made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claimant {
    /// They are of a zone's own records, and will serve later questions too. The number tells the
    /// zone from others.
    Zone(u64),
    /// One of them is of a coarse span that this client has asked for. A cached span answers much of a
    /// flood, so these take a turn as one more zone. Beyond a budget they wait as the client's.
    CoarseSpans(IpAddr),
    /// One of them is for a name that this client has chosen.
    Client(IpAddr),
}

/// One thread's waiting responses, each in a `T`. Times count from any fixed moment.
pub struct SigningQueue<T> {
    zones: Lanes<T>,
    verified: Lanes<T>,
    unverified: Lanes<T>,
    hasher: NetworkHasher,
    /// The cost at which a turn is full.
    turn_cost: u32,
    /// The cost that has gone to zones while both waited, less [`SHARE_OF_ZONES`] times that which has
    /// gone to clients.
    zones_excess: i64,
    /// What is left of [`COARSE_BUDGET`], and when it is next renewed.
    coarse_budget: u32,
    coarse_renewal: Duration,
    next_shedding: Duration,
    overloaded_until: Duration,
}

/// The responses whose turn has come.
pub struct Turn<T> {
    /// These get their signatures, together.
    pub to_sign: Vec<T>,
    /// These have waited too long.
    pub to_shed: Vec<T>,
}

impl<T> Default for Turn<T> {
    fn default() -> Self {
        Self { to_sign: Vec::new(), to_shed: Vec::new() }
    }
}

impl<T> Turn<T> {
    /// Takes all of them out.
    pub fn drain(&mut self) -> impl Iterator<Item = T> {
        self.to_sign.drain(..).chain(self.to_shed.drain(..))
    }
}

impl<T> Default for SigningQueue<T> {
    fn default() -> Self {
        Self::with_turn_cost(Batching::get().size())
    }
}

impl<T> SigningQueue<T> {
    fn with_turn_cost(turn_cost: usize) -> Self {
        Self {
            zones: Lanes::default(),
            verified: Lanes::default(),
            unverified: Lanes::default(),
            hasher: NetworkHasher::default(),
            turn_cost: turn_cost as u32,
            zones_excess: 0,
            coarse_budget: 0,
            coarse_renewal: Duration::ZERO,
            next_shedding: Duration::ZERO,
            overloaded_until: Duration::ZERO,
        }
    }

    /// Gives `item` back if there is no room for it, and it is to be shed.
    pub fn push(&mut self, item: T, demand: Demand, now: Duration) -> Result<(), T> {
        let Demand { claimant, verified, cost, len } = demand;
        let claimant = match claimant {
            Claimant::CoarseSpans(client) if !self.spend_coarse_budget(cost, now) => {
                Claimant::Client(client)
            }
            _ => claimant,
        };
        let (queue, lane) = match claimant {
            Claimant::Zone(zone) => {
                (&mut self.zones, lane_in_pair(zone as usize % ZONE_PAIRS, verified))
            }
            Claimant::CoarseSpans(_) => (&mut self.zones, lane_in_pair(COARSE_PAIR, verified)),
            Claimant::Client(client) if verified => {
                (&mut self.verified, self.hasher.index(client, LANES))
            }
            Claimant::Client(client) => (&mut self.unverified, self.hasher.index(client, LANES)),
        };
        let places = len.div_ceil(Demand::LEN_OF_ONE_PLACE).max(1);
        if queue.has_room(lane, places) {
            queue.push(lane, Entry { item, arrival: now, cost, places });
            return Ok(());
        }
        if let Claimant::Client(_) | Claimant::CoarseSpans(_) = claimant {
            self.overloaded_until = now + OVERLOAD_HOLD_TIME;
        }
        Err(item)
    }

    /// Says whether any of it was left.
    fn spend_coarse_budget(&mut self, cost: u32, now: Duration) -> bool {
        if now >= self.coarse_renewal {
            self.coarse_budget = COARSE_BUDGET;
            self.coarse_renewal = now + Duration::from_secs(1);
        }
        let any_left = self.coarse_budget > 0;
        self.coarse_budget = self.coarse_budget.saturating_sub(cost);
        any_left
    }

    /// Whether a denial would be taken from `client`, if nothing proves its address.
    pub fn has_room_for_unverified(&self, client: IpAddr) -> bool {
        self.unverified.has_room(self.hasher.index(client, LANES), 1)
    }

    /// Fills the empty `turn` with as many as can be signed together. It never waits for more.
    pub fn take(&mut self, now: Duration, turn: &mut Turn<T>) {
        if now >= self.next_shedding {
            self.take_late(now, &mut turn.to_shed);
            if turn.to_shed.len() == MAX_SHED_IN_TURN {
                // More may be late, and must not be signed.
                return;
            }
            self.next_shedding = now + SHEDDING_INTERVAL;
        }
        let mut cost = 0;
        while cost < self.turn_cost
            && let Some(entry) = self.pop()
        {
            cost += entry.cost;
            turn.to_sign.push(entry.item);
        }
    }

    fn take_late(&mut self, now: Duration, late: &mut Vec<T>) {
        let oldest = now.saturating_sub(MAX_WAIT);
        self.verified.take_older(oldest, late, MAX_SHED_IN_TURN);
        self.unverified.take_older(oldest, late, MAX_SHED_IN_TURN);
        if !late.is_empty() {
            self.overloaded_until = now + OVERLOAD_HOLD_TIME;
        }
        self.zones.take_older(oldest, late, MAX_SHED_IN_TURN);
    }

    fn pop(&mut self) -> Option<Entry<T>> {
        let clients =
            if self.verified.is_empty() { &mut self.unverified } else { &mut self.verified };
        if self.zones.is_empty() || clients.is_empty() {
            self.zones_excess = 0;
            return self.zones.pop().or_else(|| clients.pop());
        }
        if self.zones_excess >= SHARE_OF_ZONES {
            clients
                .pop()
                .inspect(|entry| self.zones_excess -= SHARE_OF_ZONES * i64::from(entry.cost))
        } else {
            self.zones.pop().inspect(|entry| self.zones_excess += i64::from(entry.cost))
        }
    }

    /// Whether no response is waiting.
    pub fn is_empty(&self) -> bool {
        self.zones.is_empty() && self.verified.is_empty() && self.unverified.is_empty()
    }

    /// Until when the server counts as overloaded, because a denial has had to be shed.
    pub fn overloaded_until(&self) -> Duration {
        self.overloaded_until
    }
}

/// A zone has a pair of lanes. The second is for verified clients, so forged questions cannot fill it.
fn lane_in_pair(pair: usize, verified: bool) -> usize {
    2 * pair + usize::from(verified)
}

#[cfg(test)]
mod tests {
    use super::lanes::CAPACITY;
    use super::*;

    const START: Duration = Duration::ZERO;

    fn demand(claimant: Claimant) -> Demand {
        Demand { claimant, verified: false, cost: 1, len: 1000 }
    }

    /// The denials of two networks that do not share a lane.
    fn two_networks(queue: &SigningQueue<u8>) -> [Demand; 2] {
        let host = |network| IpAddr::from([10, 0, network, 1]);
        let lane = |client| queue.hasher.index(client, LANES);
        let other = (1..=255).map(host).find(|&other| lane(other) != lane(host(0))).unwrap();
        [host(0), other].map(Claimant::Client).map(demand)
    }

    /// Returns how many are taken.
    fn offer(queue: &mut SigningQueue<u8>, demand: Demand, mark: u8, count: usize) -> usize {
        (0..count).filter(|_| queue.push(mark, demand, START).is_ok()).count()
    }

    fn take(queue: &mut SigningQueue<u8>, now: Duration) -> Turn<u8> {
        let mut turn = Turn::default();
        queue.take(now, &mut turn);
        turn
    }

    fn signed(queue: &mut SigningQueue<u8>, turns: usize) -> Vec<u8> {
        (0..turns).flat_map(|_| take(queue, START).to_sign).collect()
    }

    #[test]
    fn a_flooding_network_gets_every_other_turn_and_leaves_room() {
        let mut queue = SigningQueue::with_turn_cost(1);
        let [noisy, quiet] = two_networks(&queue);
        assert_eq!(offer(&mut queue, noisy, 0, 100_000), CAPACITY / 2);
        assert!(!queue.has_room_for_unverified([10, 0, 0, 2].into()));
        assert_eq!(offer(&mut queue, quiet, 1, 3), 3);
        assert_eq!(signed(&mut queue, 8), [0, 1, 0, 1, 0, 1, 0, 0]);
        assert_eq!(queue.overloaded_until(), OVERLOAD_HOLD_TIME);
    }

    #[test]
    fn verified_clients_go_first_even_from_the_flooding_address() {
        let mut queue = SigningQueue::with_turn_cost(1);
        let [noisy, _] = two_networks(&queue);
        offer(&mut queue, noisy, 0, 100_000);
        assert_eq!(offer(&mut queue, Demand { verified: true, ..noisy }, 1, 2), 2);
        assert_eq!(signed(&mut queue, 3), [1, 1, 0]);
    }

    #[test]
    fn real_data_goes_ahead_of_denials_but_leaves_them_a_share() {
        let mut queue = SigningQueue::with_turn_cost(1);
        let [client, _] = two_networks(&queue);
        offer(&mut queue, Demand { verified: true, ..client }, 0, 100);
        offer(&mut queue, demand(Claimant::Zone(2)), 1, 100_000);
        assert_eq!(signed(&mut queue, 16), [[1, 1, 1, 1, 1, 1, 1, 0]; 2].concat());
        // Coarse denial would not help with these.
        assert_eq!(queue.overloaded_until(), START);
    }

    #[test]
    fn zones_get_the_same_time_whatever_their_algorithm() {
        let mut queue = SigningQueue::with_turn_cost(1);
        offer(&mut queue, Demand { cost: 5, ..demand(Claimant::Zone(2)) }, 5, 100_000);
        offer(&mut queue, demand(Claimant::Zone(4)), 1, 100);
        assert_eq!(signed(&mut queue, 12), [[5, 1, 1, 1, 1, 1]; 2].concat());
    }

    #[test]
    fn a_turn_takes_what_is_there_up_to_a_batch() {
        let mut queue = SigningQueue::with_turn_cost(8);
        let [client, _] = two_networks(&queue);
        offer(&mut queue, client, 1, 11);
        assert_eq!([(); 3].map(|()| signed(&mut queue, 1).len()), [8, 3, 0]);
        // A slow signature gains nothing from company, and would keep the worker from its sockets.
        offer(&mut queue, Demand { cost: 27, ..client }, 1, 11);
        assert_eq!(signed(&mut queue, 1).len(), 1);
    }

    #[test]
    fn large_responses_take_more_places() {
        let mut queue = SigningQueue::with_turn_cost(1);
        let large = Demand { len: 16 * Demand::LEN_OF_ONE_PLACE, ..demand(Claimant::Zone(2)) };
        assert_eq!(offer(&mut queue, large, 0, 100_000), CAPACITY / 2 / 16);
    }

    #[test]
    fn nothing_is_shed_while_the_signer_keeps_up() {
        let mut queue = SigningQueue::with_turn_cost(1);
        let [client, _] = two_networks(&queue);
        for round in 0..100 {
            assert_eq!(offer(&mut queue, client, round, 1000), 1000);
            assert_eq!(signed(&mut queue, 1000), [round; 1000]);
        }
        assert!(queue.is_empty() && queue.overloaded_until() == START);
    }

    #[test]
    fn what_has_waited_too_long_is_shed_from_every_lane_and_never_signed() {
        let mut queue = SigningQueue::with_turn_cost(8);
        let [one, other] = two_networks(&queue);
        for demand in [one, other, Demand { verified: true, ..one }, demand(Claimant::Zone(2))] {
            offer(&mut queue, demand, 0, 50);
        }
        let later = 2 * MAX_WAIT;
        queue.push(1, one, later).unwrap();
        let turns: Vec<_> = (0..4).map(|_| take(&mut queue, later)).collect();
        assert_eq!(turns.iter().flat_map(|turn| &turn.to_shed).count(), 200);
        assert_eq!(turns.into_iter().flat_map(|turn| turn.to_sign).collect::<Vec<_>>(), [1]);
        assert!(queue.is_empty());
    }
}
