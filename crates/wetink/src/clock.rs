//! The system's clocks.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use wetink_core::UnixTime;
use wetink_core::lifecycle::Now;

/// In seconds.
pub const DAY: u32 = 86_400;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Where work on zones gets the time from, so that a simulation can supply its own.
pub trait Clock: Send + Sync {
    fn now(&self) -> Now;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Now {
        Now { monotonic: START.elapsed(), wall: wall() }
    }
}

/// The wall clock, in whole seconds.
pub fn unix_time() -> UnixTime {
    wall().as_secs()
}

pub fn timestamp(time: UnixTime) -> jiff::Timestamp {
    let seconds = i64::try_from(time).unwrap_or(i64::MAX);
    jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX)
}

/// The wall clock, as the time since 1970.
pub fn wall() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
