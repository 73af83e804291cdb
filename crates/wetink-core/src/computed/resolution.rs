//! What the resolvers have said about one target of aliases, and when to ask them again.

use std::time::Duration;

use super::address::{AddressSet, Addresses, Family};

/// In seconds. A TTL of 0 would otherwise mean asking without a pause.
const MIN_REFRESH: u32 = 1;
const MAX_REFRESH: u32 = 3600;
const MAX_RETRY_PAUSE: u32 = 30;
/// TTLs are whole seconds, and an answer takes time to arrive.
const EXPIRY_TOLERANCE: Duration = Duration::from_millis(1500);

/// The last good addresses of a target.
#[derive(Clone, Debug, Default)]
pub struct Resolution {
    addresses: Addresses,
    /// For each family, when the resolver's copy of those addresses expires.
    expiries: [Duration; 2],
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

    /// A resolver counts the TTL of its copy down. That is no change at the target, and must not
    /// cost a new signature and a new serial each time.
    fn take(&mut self, family: Family, set: AddressSet, now: Duration) {
        let expiry = now + Duration::from_secs(set.ttl.into());
        let known_expiry = &mut self.expiries[family as usize];
        let known = &mut self.addresses[family as usize];
        if let Some(known) = known.as_ref().filter(|known| known.addresses == set.addresses)
            && set.ttl <= known.ttl
        {
            if expiry.abs_diff(*known_expiry) <= EXPIRY_TOLERANCE {
                return;
            }
            // Another client, or a prefetch, has had the resolver fetch a new copy shortly before.
            if set.ttl >= known.ttl - known.ttl / 10 {
                *known_expiry = expiry;
                return;
            }
        }
        *known = Some(set);
        *known_expiry = expiry;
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
        assert_eq!(answer(resolution, 596, 1, 60), (60, 656));
        assert_eq!(answer(resolution, 656, 2, 59), (59, 715));
        assert_eq!(answer(resolution, 715, 2, 7200), (7200, 1315));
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
