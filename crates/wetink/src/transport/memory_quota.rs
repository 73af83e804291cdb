//! Bounds the octets that the streams of HTTPS and QUIC connections hold in memory.
//!
//! Each connection always has room for the longest message. Beyond that it borrows from a pool that
//! all share, so slow clients can take the pool but never stop another client.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::Notify;
use wetink_wire::message::MAX_LEN;

/// The longest message, with its length in front.
pub const ONE_MESSAGE: usize = MAX_LEN + 2;
const MAX_PER_CONNECTION: usize = 2 << 20;
const POOL: usize = 32 << 20;

/// What all connections hold.
static HELD_IN_ALL: AtomicUsize = AtomicUsize::new(0);

/// The room for one connection's requests, or for its responses.
#[derive(Default)]
pub struct MemoryQuota {
    held: AtomicUsize,
    released: Notify,
}

impl MemoryQuota {
    /// How many more octets fit.
    pub fn room(&self) -> usize {
        let limit = if HELD_IN_ALL.load(Relaxed) < POOL { MAX_PER_CONNECTION } else { ONE_MESSAGE };
        limit.saturating_sub(self.held.load(Relaxed))
    }

    /// A connection without room holds something, so its own release ends this wait.
    pub async fn wait_for_room(&self) {
        while self.room() == 0 {
            self.released.notified().await;
        }
        // There may be room for the next one that waits, too.
        self.released.notify_one();
    }

    /// Counts `octets`, whether or not they fit.
    pub fn hold(self: &Arc<Self>, mut octets: Vec<u8>) -> HeldMessage {
        octets.shrink_to_fit();
        self.count(octets.len());
        HeldMessage { octets, quota: self.clone() }
    }

    fn count(&self, octets: usize) {
        self.held.fetch_add(octets, Relaxed);
        HELD_IN_ALL.fetch_add(octets, Relaxed);
    }
}

/// A message that counts against a [`MemoryQuota`] for as long as it is in memory.
pub struct HeldMessage {
    octets: Vec<u8>,
    quota: Arc<MemoryQuota>,
}

impl HeldMessage {
    /// Puts `part` at `offset`. Says whether there was room.
    pub fn try_write(&mut self, offset: usize, part: &[u8]) -> bool {
        let end = offset + part.len();
        let growth = end.saturating_sub(self.octets.len());
        if growth > self.quota.room() {
            return false;
        }
        self.quota.count(growth);
        self.octets.resize(self.octets.len() + growth, 0);
        self.octets[offset..end].copy_from_slice(part);
        true
    }
}

impl AsRef<[u8]> for HeldMessage {
    fn as_ref(&self) -> &[u8] {
        &self.octets
    }
}

impl Drop for HeldMessage {
    fn drop(&mut self) {
        HELD_IN_ALL.fetch_sub(self.octets.len(), Relaxed);
        self.quota.held.fetch_sub(self.octets.len(), Relaxed);
        self.quota.released.notify_one();
    }
}
