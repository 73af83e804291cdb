//! The wall clock.

use std::time::SystemTime;

use wetink_core::UnixTime;

pub fn now() -> UnixTime {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

pub fn timestamp(time: UnixTime) -> jiff::Timestamp {
    let seconds = i64::try_from(time).unwrap_or(i64::MAX);
    jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX)
}
