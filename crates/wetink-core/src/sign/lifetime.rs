//! How long signatures are valid, and when they are replaced.

use std::ops::Range;

use crate::{MAX_CACHE_TTL, UnixTime};

const HOUR: u32 = 3600;
const DAY: u32 = 24 * HOUR;
const COARSE_VALIDITY: u32 = 600;
/// This is well inside what serial arithmetic can compare (RFC 4034 §3.1.5).
const MAX_VALIDITY: u64 = 1 << 30;
/// Threads read the clock at different moments. Any larger step back is a jump.
pub(crate) const CLOCK_SLACK: u64 = 2;

/// A zone's signature timing, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lifetimes {
    /// How long a signature of zone data is valid.
    pub validity: u32,
    /// The age at which such a signature is replaced, at the latest.
    pub renewal: u32,
    /// How long a signature of a denial is valid. A replay of it can hide a name added since.
    pub denial_validity: u32,
    /// How long before it is made a signature becomes valid, for resolvers with slow clocks.
    pub backdating: u32,
}

impl Default for Lifetimes {
    fn default() -> Self {
        Self { validity: 14 * DAY, renewal: 7 * DAY, denial_validity: 2 * DAY, backdating: HOUR }
    }
}

/// What a signature vouches for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SignatureKind {
    Data,
    Denial,
    /// A denial of many names at once.
    Coarse,
}

/// The times of one signature.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ValidityWindow {
    pub(super) inception: u32,
    pub(super) expiration: u32,
    made_at: UnixTime,
    renewal: u64,
}

impl Lifetimes {
    /// The most of an SOA's expire time that a signature is lengthened by. Whoever has one can
    /// replay it for as long as it is valid.
    pub const MAX_COVERED_EXPIRE: u32 = 180 * DAY;

    /// How long a signature is valid that goes to secondaries. One of them may get it just before
    /// its renewal, and then serve it for the SOA's `expire` time (RFC 6781 §4.4.1).
    pub fn validity_for_secondaries(&self, ttl: u32, expire: u32) -> u64 {
        self.window_for_secondaries(ttl, expire, 0).expiration.into()
    }

    /// The times of the signatures of a bundle that starts at `start`. With an `expire` time, it
    /// goes to secondaries.
    pub fn bundle_validity(
        &self,
        ttl: u32,
        expire: Option<u32>,
        start: UnixTime,
    ) -> Range<UnixTime> {
        let length = self.validity_for_secondaries(ttl, expire.unwrap_or(0));
        start.saturating_sub(self.backdating.into())..start + length
    }

    pub(crate) fn window_for_secondaries(
        &self,
        ttl: u32,
        expire: u32,
        now: UnixTime,
    ) -> ValidityWindow {
        let time_in_service = self.renewal.saturating_add(expire.min(Self::MAX_COVERED_EXPIRE));
        Self { renewal: time_in_service, ..*self }.window(SignatureKind::Data, ttl, now)
    }

    /// The times of a signature made `now` that resolvers may cache for `ttl`. Its validity grows
    /// if necessary, so that one sent just before its renewal still outlasts that TTL, or
    /// [`MAX_CACHE_TTL`] if that is less.
    pub(crate) fn window(&self, kind: SignatureKind, ttl: u32, now: UnixTime) -> ValidityWindow {
        let (validity, renewal) = match kind {
            SignatureKind::Data => (self.validity, self.renewal),
            SignatureKind::Denial => {
                (self.denial_validity, self.renewal.min(self.denial_validity / 4))
            }
            SignatureKind::Coarse => {
                (self.denial_validity.min(COARSE_VALIDITY), self.renewal.min(COARSE_VALIDITY / 4))
            }
        };
        let ttl = u64::from(ttl.min(MAX_CACHE_TTL));
        let renewal = u64::from(renewal);
        let validity = u64::from(validity).max(renewal + ttl + ttl / 4).min(MAX_VALIDITY);
        ValidityWindow {
            inception: (now as u32).wrapping_sub(self.backdating),
            expiration: (now + validity) as u32,
            made_at: now,
            renewal: renewal.min(validity),
        }
    }
}

/// When a cached signature may be sent.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Freshness {
    signer_id: u64,
    from: UnixTime,
    until: UnixTime,
}

impl Freshness {
    /// Spreads renewals over the last quarter of their period, so that they never all come at once.
    /// The jitter comes from the end of `rrsigs`, since a signature is as good as random.
    pub(crate) fn new(signer_id: u64, window: ValidityWindow, rrsigs: &[u8]) -> Self {
        let jitter = u64::from(rrsigs.iter().rev().nth(1).copied().unwrap_or(0));
        let until = window.made_at + window.renewal - window.renewal * jitter / 1024;
        Self { signer_id, from: window.made_at.saturating_sub(CLOCK_SLACK), until }
    }

    pub(crate) fn is_fresh(&self, signer_id: u64, now: UnixTime) -> bool {
        self.signer_id == signer_id && (self.from..self.until).contains(&now)
    }
}
