//! The wall clock.

use std::sync::LazyLock;
use std::time::{Instant, SystemTime};

use wetink_core::UnixTime;

pub fn now() -> UnixTime {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// The wall clock less the monotonic clock, in seconds. It changes only when the former jumps.
pub fn offset() -> i64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    now().cast_signed() - START.elapsed().as_secs().cast_signed()
}

pub fn timestamp(time: UnixTime) -> jiff::Timestamp {
    let seconds = i64::try_from(time).unwrap_or(i64::MAX);
    jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX)
}

/// A number that is good enough to spread timers with.
pub fn noise() -> u8 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.subsec_micros() as u8)
}
