//! What the resolvers have said about one target of aliases, and when to ask them again.

use std::time::Duration;

use super::address::{AddressSet, Addresses, Family};

/// In seconds. A TTL of 0 would otherwise mean asking without a pause.
const MIN_REFRESH: u32 = 1;
const MAX_REFRESH: u32 = 3600;
const MAX_RETRY_PAUSE: u32 = 30;
const COPIES_TO_LOWER_TTL: u32 = 3;
/// TTLs are whole seconds, and an answer takes time to arrive.
const EXPIRY_TOLERANCE: Duration = Duration::from_millis(1500);

/// The last good addresses of a target.
#[derive(Clone, Debug, Default)]
pub struct Resolution {
    addresses: Addresses,
    /// One for each family.
    ttls: [TtlHistory; 2],
    /// How many rounds of questions in a row have had a failure.
    failures: u32,
}

impl Resolution {
    /// A family stays as it is when resolving it fails.
    pub fn addresses(&self) -> &Addresses {
        &self.addresses
    }

    /// Takes what a round of questions has brought for each family: the addresses and for how long
    /// the answer holds, or nothing after a failure. Returns the monotonic time of the next round.
    pub fn record(&mut self, answers: [Option<(AddressSet, u32)>; 2], now: Duration) -> Duration {
        let has_failure = answers.iter().any(Option::is_none);
        self.failures = if has_failure { self.failures.saturating_add(1) } else { 0 };
        let mut pause = match self.failures {
            0 => MAX_REFRESH,
            failures => 2u32.saturating_pow(failures - 1).min(MAX_RETRY_PAUSE),
        };
        for (family, answer) in Family::ALL.into_iter().zip(answers) {
            let Some((set, lifetime)) = answer else { continue };
            pause = pause.min(lifetime);
            self.take(family, set, now);
        }
        now + Duration::from_secs(pause.max(MIN_REFRESH).into())
    }

    fn take(&mut self, family: Family, mut set: AddressSet, now: Duration) {
        let history = &mut self.ttls[family as usize];
        let known = &mut self.addresses[family as usize];
        match known
            .as_ref()
            .filter(|known| known.addresses == set.addresses && set.ttl <= known.ttl)
        {
            Some(known) => set.ttl = history.ttl_after(set.ttl, known.ttl, now),
            None => *history = TtlHistory::new(set.ttl, now),
        }
        *known = Some(set);
    }
}

/// A resolver answers with what is left of the TTL of its copy. A lower one is therefore seldom a
/// change at the target, and must not cost a new signature and a new serial each time.
#[derive(Clone, Copy, Debug, Default)]
struct TtlHistory {
    /// When the resolver's latest copy expires.
    expiry: Duration,
    /// The TTL that this copy came with.
    latest: u32,
    /// How many copies in a row have come with about that TTL.
    repeats: u32,
}

impl TtlHistory {
    fn new(ttl: u32, now: Duration) -> Self {
        Self { expiry: now + Duration::from_secs(ttl.into()), latest: ttl, repeats: 1 }
    }

    /// The TTL to serve in the place of `served`, after an answer whose `ttl` is not above that.
    fn ttl_after(&mut self, ttl: u32, served: u32, now: Duration) -> u32 {
        let is_about = |a: u32, b: u32| a.abs_diff(b) <= a.max(b) / 10;
        let new = Self::new(ttl, now);
        let is_same_copy =
            ttl < self.latest && new.expiry.abs_diff(self.expiry) <= EXPIRY_TOLERANCE;
        if is_same_copy {
            return served;
        }
        let repeats = if is_about(ttl, self.latest) { self.repeats.saturating_add(1) } else { 1 };
        *self = Self { repeats, ..new };
        if repeats >= COPIES_TO_LOWER_TTL && !is_about(ttl, served) { ttl } else { served }
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use super::*;

    /// Gives the A question an answer at `second`. Returns the TTL to serve, and the next round.
    fn answer(resolution: &mut Resolution, second: u64, host: u8, ttl: u32) -> (u32, u64) {
        let set = AddressSet::new([IpAddr::from([192, 0, 2, host])], ttl);
        let answers = [Some((set, ttl)), Some((AddressSet::default(), 600))];
        let next = resolution.record(answers, Duration::from_secs(second));
        (resolution.addresses()[0].as_ref().unwrap().ttl, next.as_secs())
    }

    #[test]
    fn a_ttl_that_only_counts_down_is_no_change() {
        let resolution = &mut Resolution::default();
        assert_eq!(answer(resolution, 0, 1, 300), (300, 300));
        assert_eq!(answer(resolution, 300, 1, 0), (300, 301));
        assert_eq!(answer(resolution, 301, 1, 295), (300, 596));
        assert_eq!(answer(resolution, 596, 1, 100), (300, 696));
        assert_eq!(answer(resolution, 696, 1, 200), (300, 896));
    }

    #[test]
    fn a_ttl_falls_once_it_has_come_three_times_or_with_new_addresses_and_rises_at_once() {
        let resolution = &mut Resolution::default();
        answer(resolution, 0, 1, 300);
        assert_eq!(
            [300, 360, 420].map(|second| answer(resolution, second, 1, 60).0),
            [300, 300, 60]
        );
        assert_eq!(answer(resolution, 480, 2, 20), (20, 500));
        assert_eq!(answer(resolution, 500, 2, 7200), (7200, 1100));
    }

    #[test]
    fn a_failure_keeps_the_addresses_and_is_retried_less_and_less_often() {
        let mut resolution = Resolution::default();
        answer(&mut resolution, 0, 1, 300);
        let before = resolution.addresses().clone();
        let pauses = [(); 7].map(|()| resolution.record([None, None], Duration::ZERO).as_secs());
        assert_eq!(pauses, [1, 2, 4, 8, 16, 30, 30]);
        assert_eq!(*resolution.addresses(), before);
    }
}
