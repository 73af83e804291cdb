//! The numbers of an SOA record (RFC 1035 §3.3.13).

use crate::UnixTime;

/// A zone's serial and timers, in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Soa {
    /// The version of the zone.
    pub serial: u32,
    /// How often a secondary checks for a new version.
    pub refresh: u32,
    /// How soon it tries again after a failure.
    pub retry: u32,
    /// How long it serves the zone without a successful check.
    pub expire: u32,
    /// The TTL of negative answers (RFC 2308 §4).
    pub minimum: u32,
}

impl Soa {
    /// The five numbers end the record's data.
    pub(super) const LEN: usize = 20;

    /// Whether `serial` is later than `other` (RFC 1982).
    pub fn is_newer(serial: u32, other: u32) -> bool {
        serial.wrapping_sub(other).cast_signed() > 0
    }

    /// Whether `serial` is `other` or newer. Of two that are 2^31 apart, neither is.
    pub fn is_at_least(serial: u32, other: u32) -> bool {
        serial == other || Self::is_newer(serial, other)
    }

    /// The serial after this one, which is never zero (RFC 2136 §7.11).
    pub fn next_serial(serial: u32) -> u32 {
        serial.wrapping_add(1).max(1)
    }

    /// When the expire timer starts for a copy that a primary confirms `now`. If the primary's
    /// EXPIRE option is less than `expire`, the timer starts that much earlier (RFC 7314 §4).
    pub fn expire_timer_start(self, expire_option: Option<u32>, now: UnixTime) -> UnixTime {
        match expire_option.filter(|&left| left < self.expire) {
            // Without the extra second, two secondaries could keep each other alive by rounding.
            Some(left) => now.saturating_sub(u64::from(self.expire - left) + 1),
            None => now,
        }
    }

    /// Reads the numbers from valid SOA data.
    pub fn read(rdata: &[u8]) -> Self {
        let numbers = rdata.last_chunk::<{ Self::LEN }>().unwrap_or(&[0; Self::LEN]).as_chunks().0;
        let [serial, refresh, retry, expire, minimum] =
            std::array::from_fn(|index| u32::from_be_bytes(numbers[index]));
        Self { serial, refresh, retry, expire, minimum }
    }
}
