//! Bounds the octets that the streams of HTTPS and QUIC connections hold in memory.
//!
//! Each connection always has room for one message. Beyond that it borrows from a pool that all
//! share, so slow clients can take the pool but never stop another client.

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
pub struct Allowance {
    held: AtomicUsize,
    released: Notify,
}

/// Octets of an [`Allowance`], which go back when this is dropped.
pub struct Reservation {
    allowance: Arc<Allowance>,
    octets: usize,
}

impl Allowance {
    pub fn empty_reservation(self: &Arc<Self>) -> Reservation {
        Reservation { allowance: self.clone(), octets: 0 }
    }

    /// Waits until there is room for the longest message.
    pub async fn reserve_one_message(self: &Arc<Self>) -> Reservation {
        let mut reservation = self.empty_reservation();
        while !reservation.try_grow(ONE_MESSAGE) {
            self.released.notified().await;
        }
        // There may be room for the next one that waits, too.
        self.released.notify_one();
        reservation
    }
}

impl Reservation {
    /// Says whether there was room.
    pub fn try_grow(&mut self, octets: usize) -> bool {
        let pool_has_room = HELD_IN_ALL.load(Relaxed) + octets <= POOL;
        let limit = if pool_has_room { MAX_PER_CONNECTION } else { ONE_MESSAGE };
        let grow = |held: usize| Some(held + octets).filter(|&grown| grown <= limit);
        let has_room = self.allowance.held.fetch_update(Relaxed, Relaxed, grow).is_ok();
        if has_room {
            HELD_IN_ALL.fetch_add(octets, Relaxed);
            self.octets += octets;
        }
        has_room
    }

    pub fn shrink_to(&mut self, octets: usize) {
        let released = self.octets.saturating_sub(octets);
        self.octets -= released;
        HELD_IN_ALL.fetch_sub(released, Relaxed);
        self.allowance.held.fetch_sub(released, Relaxed);
        self.allowance.released.notify_one();
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// A message that counts against an [`Allowance`] for as long as it is in memory.
pub struct HeldMessage {
    octets: Vec<u8>,
    reservation: Reservation,
}

impl HeldMessage {
    pub fn new(mut octets: Vec<u8>, mut reservation: Reservation) -> Self {
        octets.shrink_to_fit();
        reservation.shrink_to(octets.len());
        Self { octets, reservation }
    }

    /// Says whether there was room.
    pub fn try_append(&mut self, more: &[u8]) -> bool {
        let has_room = self.reservation.try_grow(more.len());
        if has_room {
            self.octets.extend_from_slice(more);
        }
        has_room
    }
}

impl AsRef<[u8]> for HeldMessage {
    fn as_ref(&self) -> &[u8] {
        &self.octets
    }
}
