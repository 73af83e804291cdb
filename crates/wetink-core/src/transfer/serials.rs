//! Notices when one serial comes to stand for two versions of a zone.
//!
//! IXFR names a secondary's version by its serial alone (RFC 1995 §3). If an edit has kept the
//! serial, or the serial has been put back, the changes since that serial are therefore not known.

use crate::zone::Soa;

/// With more ranges than this, the oldest two become one, with the serials between them.
const MAX_SERVED_RANGES: usize = 16;
/// With more than this, the oldest is forgotten. The serial must go back often for that.
const MAX_REUSED_RANGES: usize = 64;

/// The serials from `first` to `last`, which may wrap around (RFC 1982).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SerialRange {
    /// The oldest.
    pub first: u32,
    /// The newest.
    pub last: u32,
}

impl SerialRange {
    fn only(serial: u32) -> Self {
        Self { first: serial, last: serial }
    }

    fn contains(self, serial: u32) -> bool {
        serial.wrapping_sub(self.first) <= self.last.wrapping_sub(self.first)
    }
}

/// The serials that a zone's secondaries may hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SerialLog {
    /// The range that ends with the latest serial.
    pub current: SerialRange,
    /// The ranges before that, since the serial last went back. Serials were skipped between them.
    pub earlier: Vec<SerialRange>,
    /// The serials that may stand for more than one version.
    pub reused: Vec<SerialRange>,
}

impl SerialLog {
    /// For a zone whose first version has this serial.
    pub fn new(serial: u32) -> Self {
        Self { current: SerialRange::only(serial), earlier: Vec::new(), reused: Vec::new() }
    }

    /// The serial of the latest version.
    pub fn latest(&self) -> u32 {
        self.current.last
    }

    /// Whether a secondary with this serial may have other records than we had with it.
    pub fn is_reused(&self, serial: u32) -> bool {
        self.reused.iter().any(|range| range.contains(serial))
    }

    /// Notes that any serial from the latest one up to `serial` may have been served.
    pub fn extend_to(&mut self, serial: u32) {
        if Soa::is_newer(serial, self.latest()) {
            self.current.last = serial;
        }
    }

    /// Notes the version that directly follows the latest one, and may have other records.
    pub fn add_version(&mut self, serial: u32) {
        if serial == self.latest() {
            return self.mark_latest_as_reused();
        }
        if serial == Soa::next_serial(self.latest()) {
            return self.extend_to(serial);
        }
        let has_gone_back = !Soa::is_newer(serial, self.latest());
        self.earlier.push(std::mem::replace(&mut self.current, SerialRange::only(serial)));
        if has_gone_back {
            self.reused.append(&mut self.earlier);
            self.limit_reused();
        } else if self.earlier.len() > MAX_SERVED_RANGES {
            let oldest = self.earlier.remove(0);
            self.earlier[0].first = oldest.first;
        }
    }

    /// Notes that the latest serial may have been served with other records.
    pub fn mark_latest_as_reused(&mut self) {
        let latest = self.latest();
        if self.is_reused(latest) {
            return;
        }
        // A serial that has been passed matters again only if the serial goes back, which marks
        // it anew.
        let served = || self.earlier.iter().chain([&self.current]);
        let is_passed = |old: &SerialRange| {
            served().any(|range| range.contains(old.first) && range.contains(old.last))
        };
        self.reused.retain(|old| !is_passed(old));
        self.reused.push(SerialRange::only(latest));
        self.limit_reused();
    }

    fn limit_reused(&mut self) {
        self.reused.drain(..self.reused.len().saturating_sub(MAX_REUSED_RANGES));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reused_after(versions: &[u32], candidates: &[u32]) -> Vec<u32> {
        let mut log = SerialLog::new(versions[0]);
        for &serial in &versions[1..] {
            log.add_version(serial);
        }
        candidates.iter().copied().filter(|&serial| log.is_reused(serial)).collect()
    }

    #[test]
    fn only_a_serial_that_has_had_two_versions_is_reused() {
        let all = [1, 2, 3, 4, 5, 6];
        assert_eq!(reused_after(&[1, 2, 4], &all), []);
        assert_eq!(reused_after(&[1, 2, 2, 3], &all), [2]);
        assert_eq!(reused_after(&[2, 3, 5, 3], &all), [2, 3, 5]);
        assert_eq!(reused_after(&[1, 1, 2, 3, 3, 1], &all), [1, 2, 3]);
    }

    #[test]
    fn correcting_a_mistyped_serial_spoils_only_those_that_were_served() {
        let versions = [2026010100, 2036010100, 2026010101, 2026010102];
        assert_eq!(reused_after(&versions, &versions), [2026010100, 2036010100]);
    }

    #[test]
    fn no_served_serial_is_forgotten_however_many_were_skipped() {
        let served: Vec<u32> = (1..100).map(|day| 100 * day).collect();
        assert_eq!(reused_after(&[&served[..], &[1]].concat(), &served), served);
    }

    #[test]
    fn a_range_may_wrap_around() {
        assert_eq!(reused_after(&[u32::MAX, 1, 2, 1], &[u32::MAX, 1, 2, 3]), [u32::MAX, 1, 2]);
    }
}
