//! Signatures that a question alone gave rise to: those of the spans around missing names.

use std::hash::{BuildHasher, RandomState};

use super::Freshness;
use crate::UnixTime;

/// The end of an NSEC holds its next name, which tells it from the others.
const HASHED_TAIL: usize = 96;

/// One thread's latest signatures. Each has one place, and takes it from whatever was there, so
/// the cache needs no bookkeeping, and no allocation once it is warm.
pub(crate) struct SpanCache {
    places: Vec<Place>,
    capacity: usize,
    hasher: RandomState,
}

#[derive(Default)]
struct Place {
    subject: Vec<u8>,
    rrsigs: Vec<u8>,
    freshness: Freshness,
}

impl SpanCache {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { places: Vec::new(), capacity, hasher: RandomState::new() }
    }

    /// The packed RRSIGs of `subject`, if they are here and still fresh.
    pub(crate) fn get(&self, subject: &[u8], (signer, now): (u64, UnixTime)) -> Option<&[u8]> {
        let place = self.places.get(self.index(subject))?;
        (place.freshness.holds(signer, now) && place.subject == subject).then_some(&place.rrsigs)
    }

    pub(crate) fn store(&mut self, subject: &[u8], rrsigs: &[u8], freshness: Freshness) {
        let index = self.index(subject);
        self.places.resize_with(self.capacity, Place::default);
        let place = &mut self.places[index];
        subject.clone_into(&mut place.subject);
        rrsigs.clone_into(&mut place.rrsigs);
        place.freshness = freshness;
    }

    fn index(&self, subject: &[u8]) -> usize {
        let tail = &subject[subject.len().saturating_sub(HASHED_TAIL)..];
        self.hasher.hash_one(tail) as usize % self.capacity
    }
}
