//! Caches the signatures that depend on the question: those of the spans around missing names.

use std::hash::{BuildHasher, RandomState};

use super::Freshness;
use crate::UnixTime;

/// How many octets at the end of a cache key are hashed. The end of an NSEC holds its next name,
/// which tells it from the others.
const HASHED_TAIL: usize = 96;

/// One thread's latest signatures. The cache is direct-mapped: each key has one bucket, and
/// replaces whatever was there. So it needs no bookkeeping, and no allocation once it is warm.
pub(crate) struct SpanCache {
    buckets: Vec<Bucket>,
    capacity: usize,
    hasher: RandomState,
}

#[derive(Default)]
struct Bucket {
    cache_key: Vec<u8>,
    rrsigs: Vec<u8>,
    freshness: Freshness,
}

impl SpanCache {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { buckets: Vec::new(), capacity, hasher: RandomState::new() }
    }

    /// The packed RRSIGs of `cache_key`, if they are here and still fresh.
    pub(crate) fn get(&self, cache_key: &[u8], signer_id: u64, now: UnixTime) -> Option<&[u8]> {
        let bucket = self.buckets.get(self.index(cache_key))?;
        let is_hit = bucket.freshness.is_fresh(signer_id, now) && bucket.cache_key == cache_key;
        if is_hit { Some(&bucket.rrsigs) } else { None }
    }

    pub(crate) fn store(&mut self, cache_key: &[u8], rrsigs: &[u8], freshness: Freshness) {
        let index = self.index(cache_key);
        self.buckets.resize_with(self.capacity, Bucket::default);
        let bucket = &mut self.buckets[index];
        cache_key.clone_into(&mut bucket.cache_key);
        rrsigs.clone_into(&mut bucket.rrsigs);
        bucket.freshness = freshness;
    }

    fn index(&self, cache_key: &[u8]) -> usize {
        let tail = &cache_key[cache_key.len().saturating_sub(HASHED_TAIL)..];
        self.hasher.hash_one(tail) as usize % self.capacity
    }
}
