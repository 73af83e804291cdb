//! How long caches can hold what has been served.

use crate::{MAX_CACHE_TTL, UnixTime};

/// A TTL, and how long caches may still hold answers from when it was larger.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TtlTracker {
    /// The present TTL.
    pub ttl: u32,
    /// When the last answer with a longer TTL expires.
    pub longer_until: Option<UnixTime>,
}

impl TtlTracker {
    pub(super) fn set(&mut self, ttl: u32, now: UnixTime) {
        let ttl = ttl.min(MAX_CACHE_TTL);
        if ttl < self.ttl {
            self.longer_until = Some(self.cache_expiry(now));
        }
        self.ttl = ttl;
    }

    /// When everything served up to `now` has left all caches.
    pub(super) fn cache_expiry(&self, now: UnixTime) -> UnixTime {
        (now + u64::from(self.ttl)).max(self.longer_until.unwrap_or(0))
    }

    /// Brings stored values within [`MAX_CACHE_TTL`].
    pub(super) fn limit(&mut self, now: UnixTime) {
        self.ttl = self.ttl.min(MAX_CACHE_TTL);
        self.longer_until = self.longer_until.min(Some(now + u64::from(MAX_CACHE_TTL)));
    }
}
