//! Counts the memory of cached signatures for as long as they live, whichever zone versions share them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The memory of some cached signatures.
#[derive(Default)]
pub struct MemoryAccount(Arc<AtomicU64>);

/// Its octets count until it is dropped.
pub(super) struct Charge {
    account: Arc<AtomicU64>,
    octets: u64,
}

impl MemoryAccount {
    /// How many octets are charged now.
    pub fn octets(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(super) fn charge(&self, octets: u64) -> Charge {
        self.0.fetch_add(octets, Relaxed);
        Charge { account: self.0.clone(), octets }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.account.fetch_sub(self.octets, Relaxed);
    }
}
