//! Response rate limiting, so that forged questions cannot aim the server at someone else.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::UnixTime;
use crate::query::network::NetworkHasher;

/// The number of counters. Networks that share a counter share its limit. They never evict each
/// other, so forging many sources does not wipe a victim's count.
const COUNTERS: usize = 1 << 16;

/// How many UDP responses one client network gets from one thread.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RateLimit {
    /// Zero for no limit.
    pub per_second: u32,
    /// Over the limit, one request in this many gets a truncated reply, so that a real client
    /// comes back with a cookie or over TCP. Zero for none.
    pub slip: u32,
    /// Networks without a limit, besides loopback.
    pub exempt: Vec<IpNet>,
}

impl Default for RateLimit {
    fn default() -> Self {
        Self { per_second: 1000, slip: 2, exempt: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Answer,
    Slip,
    Drop,
}

#[derive(Default)]
pub(super) struct RateLimiter {
    /// Empty until it is needed.
    counters: Vec<Counter>,
    hasher: NetworkHasher,
}

/// The requests of some networks within one second.
#[derive(Clone, Copy, Default)]
struct Counter {
    second: u32,
    count: u32,
}

impl RateLimiter {
    pub(super) fn count(&mut self, limit: &RateLimit, client: IpAddr, now: UnixTime) -> Verdict {
        if limit.per_second == 0 || client.is_loopback() {
            return Verdict::Answer;
        }
        self.counters.resize(COUNTERS, Counter::default());
        let counter = &mut self.counters[self.hasher.index(client, COUNTERS)];
        if counter.second != now as u32 {
            *counter = Counter { second: now as u32, count: 0 };
        }
        counter.count = counter.count.saturating_add(1);
        match counter.count.saturating_sub(limit.per_second) {
            0 => Verdict::Answer,
            _ if limit.exempt.iter().any(|network| network.contains(&client)) => Verdict::Answer,
            excess if excess.is_multiple_of(limit.slip) => Verdict::Slip,
            _ => Verdict::Drop,
        }
    }
}
