//! The present time, by both clocks.

use std::time::Duration;

use crate::UnixTime;

/// Timers run on the monotonic clock. The wall clock is for times that are stored or sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// The time since some fixed moment. It never jumps.
    pub monotonic: Duration,
    /// The time since 1970-01-01 00:00 UTC. It jumps when the clock is set.
    pub wall: Duration,
}

impl Now {
    /// The wall clock, in whole seconds.
    pub fn unix(self) -> UnixTime {
        self.wall.as_secs()
    }

    /// The monotonic time at which the wall clock will show `time`, or now if it already has.
    pub fn monotonic_at(self, time: UnixTime) -> Duration {
        self.monotonic.saturating_add(Duration::from_secs(time).saturating_sub(self.wall))
    }

    /// How far the wall clock is ahead of the monotonic one, in seconds.
    pub fn clock_offset(self) -> i64 {
        let millis = self.wall.as_millis() as i64 - self.monotonic.as_millis() as i64;
        millis / 1000
    }

    /// By how many seconds the wall clock has jumped since the [offset](Self::clock_offset) was
    /// `earlier`, unless that is little enough to be rounding.
    pub fn step_since(self, earlier: i64) -> Option<i64> {
        const MAX_ROUNDING: u64 = 2;
        let step = self.clock_offset() - earlier;
        (step.unsigned_abs() > MAX_ROUNDING).then_some(step)
    }
}

/// The pause before the next attempt: 1, 2, 4... seconds as failures add up, but at most `max`.
pub(super) fn backoff(failures: u32, max: Duration) -> Duration {
    let seconds = 2u64.saturating_pow(failures.saturating_sub(1));
    Duration::from_secs(seconds).min(max)
}
