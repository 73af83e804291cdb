//! When each name's signatures are replaced.

use crate::UnixTime;
use crate::nsec3::Hash;
use crate::sign::Lifetimes;

/// Each batch of renewals is one serial and one IXFR. A large zone has about this many names in a
/// batch, or twice as many after it has been signed all at once.
const NAMES_PER_BATCH: u64 = 500;
/// A small zone has no more than this many batches in the renewal time.
const BATCHES_OF_SMALL_ZONE: u64 = 16;

pub(super) struct Schedule {
    renewal: u64,
    names: u64,
}

impl Schedule {
    pub(super) fn new(lifetimes: &Lifetimes, names: usize) -> Self {
        Self { renewal: lifetimes.renewal.into(), names: names as u64 }
    }

    /// Names that were signed together are spread over the second half of the renewal time. A
    /// hash is as good as random for that.
    pub(super) fn renewal_time(&self, hash: Hash, signed_at: UnixTime) -> UnixTime {
        let [.., high, low] = hash.0;
        let fraction = u64::from(u16::from_be_bytes([high, low]));
        let early = self.renewal / 2 * fraction / u64::from(u16::MAX);
        signed_at + (self.renewal - early).max(1)
    }

    /// A batch takes all names that are due within this time.
    pub(super) fn batch_interval(&self) -> u64 {
        let batches = (self.names / NAMES_PER_BATCH).max(BATCHES_OF_SMALL_ZONE);
        (self.renewal / batches).max(1)
    }
}
