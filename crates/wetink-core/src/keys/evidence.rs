//! The DS RRsets that caches may hold, as far as they have been seen, and the keys that they need.

use wetink_wire::Name;

use super::RemoteRrset;
use crate::sign::Dnskey;
use crate::{MAX_CACHE_TTL, UnixTime};

/// How many RRsets are remembered that the parent no longer has.
const MAX_EARLIER_SETS: usize = 16;
/// Where a DS record's data has the digest type, and the number of SHA-1 (RFC 4034 §5.1).
const DIGEST_TYPE_OFFSET: usize = 3;
const SHA1: u8 = 1;

/// What is known about the chain of trust from a zone's parent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DsEvidence {
    /// Each different RRset, oldest first.
    pub sets: Vec<SeenDs>,
    /// The keys that the zone was last served with. They are kept only while there is a DS.
    pub signers: Signers,
    /// Keys that the operator has allowed to go, whatever DS there is.
    pub released: Vec<Dnskey>,
}

/// One DS RRset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SeenDs {
    /// The data of each record. Empty if the parent was seen without a DS.
    pub records: Vec<Vec<u8>>,
    /// The largest TTL that it was seen with.
    pub ttl: u32,
    /// When it has left all caches, unless it is seen again.
    pub until: UnixTime,
    /// Whether the latest check that had any answer showed it.
    pub is_current: bool,
}

/// The published keys that sign a zone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Signers {
    /// The keys that sign the DNSKEY RRset.
    pub of_keys: Vec<Dnskey>,
    /// The keys that sign everything else.
    pub of_data: Vec<Dnskey>,
}

/// Which of the RRsets a question is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Those that the parent has, as far as is known.
    Current,
    /// Also those that only caches may still have.
    Cached,
}

/// Whether a DS RRset leads to one of the keys that sign the DNSKEY RRset (RFC 4035 §5.2).
pub fn validates(apex: Name<'_>, ds: &[Vec<u8>], key_signers: &[Dnskey]) -> bool {
    let is_sha1 = |record: &Vec<u8>| record.get(DIGEST_TYPE_OFFSET) == Some(&SHA1);
    // Validators ignore SHA-1 digests in an RRset that has better ones (RFC 4509 §3).
    let has_only_sha1 = ds.iter().all(is_sha1);
    let mut used = ds.iter().filter(|record| has_only_sha1 || !is_sha1(record));
    used.any(|record| {
        key_signers.iter().any(|key| !key.is_revoked() && key.matches_ds(apex, record))
    })
}

impl DsEvidence {
    /// Takes the answers of one check.
    pub fn record(&mut self, answers: &[RemoteRrset], now: UnixTime) {
        if answers.is_empty() {
            // Nothing vouches for the current sets any more, so they last only for their TTL.
            return self.sets.retain(|set| set.until > now || set.records.is_empty());
        }
        for set in self.sets.iter_mut().filter(|set| set.is_current) {
            if answers.iter().all(|answer| answer.records != set.records) {
                // The parent may have had it until a moment ago.
                set.is_current = false;
                set.until = now + u64::from(set.ttl) + 1;
            }
        }
        for answer in answers {
            self.record_answer(answer, now);
        }
        self.expire(now);
    }

    /// Forgets the earlier RRsets that have left all caches.
    pub fn expire(&mut self, now: UnixTime) {
        self.sets.retain(|set| set.is_current || (set.until > now && !set.records.is_empty()));
        let mut excess = self.sets.iter().filter(|set| !set.is_current).count();
        self.sets.retain(|set| {
            let is_dropped = !set.is_current && excess > MAX_EARLIER_SETS;
            excess -= usize::from(is_dropped);
            !is_dropped
        });
    }

    /// Forgets every RRset whose TTL has passed, for a zone that has no way to check its DS.
    pub fn expire_unchecked(&mut self, now: UnixTime) {
        self.sets.retain(|set| set.until > now && !set.records.is_empty());
    }

    /// The RRsets in `scope`.
    pub fn sets(&self, scope: Scope) -> impl Iterator<Item = &SeenDs> {
        self.sets.iter().filter(move |set| set.is_current || scope == Scope::Cached)
    }

    /// Whether any cache may hold a DS.
    pub fn has_ds(&self) -> bool {
        self.sets.iter().any(|set| !set.records.is_empty())
    }

    /// The RRsets that validate the zone now, and would not if only the `staying` keys signed.
    pub fn broken_by<'a>(
        &'a self,
        apex: Name<'a>,
        staying: &'a [Dnskey],
        scope: Scope,
    ) -> impl Iterator<Item = &'a SeenDs> {
        self.sets(scope).filter(move |set| {
            !validates(apex, &set.records, staying) && self.guarded_by(apex, set).next().is_some()
        })
    }

    /// The keys that must go on signing beside the `staying` ones.
    pub fn needed(&self, apex: Name<'_>, staying: &[Dnskey], scope: Scope) -> Vec<Dnskey> {
        let mut needed = Vec::new();
        for key in self.broken_by(apex, staying, scope).flat_map(|set| self.guarded_by(apex, set)) {
            if !needed.contains(key) {
                needed.push(key.clone());
            }
        }
        needed
    }

    /// Whether the parent has a DS RRset that leaves the zone bogus now, and that `new` satisfies.
    pub fn is_repaired_by(&self, apex: Name<'_>, new: &[Dnskey]) -> bool {
        self.sets(Scope::Current).any(|set| {
            validates(apex, &set.records, new)
                && !validates(apex, &set.records, &self.signers.of_keys)
        })
    }

    /// Notes the keys that the zone is served with, of which the `staying` ones are to stay.
    pub fn set_signers(&mut self, signers: Signers, staying: &[Dnskey]) {
        // A release is for one removal, and does not outlast it or its cancellation.
        self.released.retain(|key| signers.of_keys.contains(key) && !staying.contains(key));
        self.signers = if self.has_ds() { signers } else { Signers::default() };
    }

    /// Moves all deadlines along with a clock that has jumped, since caches did not age by that.
    pub fn clock_jumped(&mut self, seconds: i64) {
        for set in &mut self.sets {
            set.until = set.until.saturating_add_signed(seconds);
        }
    }

    /// Shortens each deadline that is further off than its TTL can explain.
    pub fn limit_deadlines(&mut self, now: UnixTime) {
        for set in &mut self.sets {
            set.until = set.until.min(rounded_expiry(set.ttl, now));
        }
    }

    fn record_answer(&mut self, answer: &RemoteRrset, now: UnixTime) {
        let ttl = answer.ttl.min(MAX_CACHE_TTL);
        let Some(set) = self.sets.iter_mut().find(|set| set.records == answer.records) else {
            let records = answer.records.clone();
            let until = rounded_expiry(ttl, now);
            return self.sets.push(SeenDs { records, ttl, until, is_current: true });
        };
        set.is_current = true;
        set.ttl = set.ttl.max(ttl);
        if !set.records.is_empty() && set.until <= now + u64::from(set.ttl) {
            set.until = rounded_expiry(set.ttl, now);
        }
    }

    /// The keys in service that `set` leads to, and that the operator has not released.
    fn guarded_by<'a>(
        &'a self,
        apex: Name<'a>,
        set: &'a SeenDs,
    ) -> impl Iterator<Item = &'a Dnskey> {
        self.signers.of_keys.iter().filter(move |&key| {
            !self.released.contains(key) && validates(apex, &set.records, std::slice::from_ref(key))
        })
    }
}

/// A time somewhat after the TTL has passed. It spares most checks a write to the disk.
fn rounded_expiry(ttl: u32, now: UnixTime) -> UnixTime {
    now + u64::from(ttl) + u64::from(ttl / 4) + 1
}
