//! Notices when one serial comes to stand for two versions of a zone.
//!
//! IXFR names a secondary's version by its serial alone (RFC 1995 §3). If an edit has kept the
//! serial, or the serial has been put back, the changes since that serial are therefore not known.

use crate::zone::Soa;

/// Each range takes a mistake of the operator's, so a zone seldom has more than one.
const MAX_REUSED_RANGES: usize = 16;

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
    /// Those served since the serial last went back.
    pub served: SerialRange,
    /// Those that may stand for more than one version.
    pub reused: Vec<SerialRange>,
}

impl SerialLog {
    /// For a zone whose first version has this serial.
    pub fn new(serial: u32) -> Self {
        Self { served: SerialRange::only(serial), reused: Vec::new() }
    }

    /// Whether a secondary with this serial may have other records than we had with it.
    pub fn is_reused(&self, serial: u32) -> bool {
        self.reused.iter().any(|range| range.contains(serial))
    }

    /// Notes that the zone has got as far as `serial`, each version with a serial of its own.
    pub fn advance_to(&mut self, serial: u32) {
        if Soa::is_newer(serial, self.served.last) {
            self.served.last = serial;
        }
    }

    /// Notes a version whose records differ from those of the latest one.
    pub fn add_version(&mut self, serial: u32) {
        if Soa::is_newer(serial, self.served.last) {
            self.served.last = serial;
        } else if serial == self.served.last {
            self.distrust_latest();
        } else {
            let earlier = std::mem::replace(&mut self.served, SerialRange::only(serial));
            self.add_reused(earlier);
        }
    }

    /// Notes that the latest serial may have been served with other records.
    pub fn distrust_latest(&mut self) {
        if !self.is_reused(self.served.last) {
            self.add_reused(SerialRange::only(self.served.last));
        }
    }

    fn add_reused(&mut self, range: SerialRange) {
        // A range that has been passed matters again only if the serial goes back, and then
        // `served` covers it.
        let served = self.served;
        self.reused.retain(|old| {
            !(served.contains(old.first) && served.contains(old.last) && old.last != served.last)
        });
        if self.reused.len() >= MAX_REUSED_RANGES {
            self.reused.remove(0);
        }
        self.reused.push(range);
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
        assert_eq!(reused_after(&[2, 3, 5, 3], &all), [2, 3, 4, 5]);
        assert_eq!(reused_after(&[1, 1, 2, 3, 3, 1], &all), [1, 2, 3]);
    }

    #[test]
    fn starting_again_from_a_low_serial_spoils_only_the_high_ones() {
        let versions = [2026010100, 2026010105, 1, 2, 2, 3];
        assert_eq!(reused_after(&versions, &[1, 2, 3, 2026010103]), [2, 2026010103]);
    }

    #[test]
    fn a_range_may_wrap_around() {
        assert_eq!(reused_after(&[u32::MAX, 1, 0], &[u32::MAX, 0, 1, 2]), [u32::MAX, 0, 1]);
    }
}
