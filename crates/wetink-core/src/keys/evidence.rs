//! The DS RRsets that caches may hold, as far as they have been seen, and the keys that they need.

use wetink_wire::Name;

use super::RemoteRrset;
use crate::sign::Dnskey;
use crate::{MAX_CACHE_TTL, UnixTime};

/// How many RRsets are remembered that the parent no longer has.
const MAX_EARLIER_SETS: usize = 16;
/// Where a DS record's data has the digest type, and the numbers of three (RFC 4034 §5.1).
const DIGEST_TYPE_OFFSET: usize = 3;
const SHA1: u8 = 1;
const SHA256: u8 = 2;
const SHA384: u8 = 4;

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
    let digest_type = |record: &Vec<u8>| record.get(DIGEST_TYPE_OFFSET).copied();
    // Validators ignore SHA-1 beside SHA-256 (RFC 4509 §3), and treat SHA-384 in the same way.
    let has_sha2 = ds.iter().any(|record| matches!(digest_type(record), Some(SHA256 | SHA384)));
    let mut used = ds.iter().filter(|record| !has_sha2 || digest_type(record) != Some(SHA1));
    used.any(|record| {
        key_signers.iter().any(|key| !key.is_revoked() && key.matches_ds(apex, record))
    })
}

impl DsEvidence {
    /// Takes the answers of one check.
    pub fn record(&mut self, answers: &[RemoteRrset], now: UnixTime) {
        if answers.is_empty() {
            return;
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

    /// Forgets the RRsets that no check has shown within their TTL. With `staying` keys, those that
    /// hold another key back are kept, so that an outage of the resolvers does not end that.
    pub fn lapse(&mut self, apex: Name<'_>, staying: Option<&[Dnskey]>, now: UnixTime) {
        let is_kept = |set: &SeenDs| {
            let holds_a_key = |staying| self.needed_by(apex, set, staying).next().is_some();
            set.until > now
                || (set.is_current && (set.records.is_empty() || staying.is_some_and(holds_a_key)))
        };
        self.sets = self.sets.iter().filter(|set| is_kept(set)).cloned().collect();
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
    pub fn expire_without_source(&mut self, now: UnixTime) {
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
        self.sets(scope).filter(move |set| self.needed_by(apex, set, staying).next().is_some())
    }

    /// The keys that must go on signing beside the `staying` ones.
    pub fn needed(&self, apex: Name<'_>, staying: &[Dnskey], scope: Scope) -> Vec<Dnskey> {
        let mut needed = Vec::new();
        for key in self.sets(scope).flat_map(|set| self.needed_by(apex, set, staying)) {
            if !needed.contains(key) {
                needed.push(key.clone());
            }
        }
        needed
    }

    /// Whether no cache would be the worse if only the `staying` keys signed the DNSKEY RRset.
    pub fn allows(&self, apex: Name<'_>, staying: &[Dnskey]) -> bool {
        self.needed(apex, staying, Scope::Cached).is_empty() || self.is_repaired_by(apex, staying)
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
        // A `--force` is forgotten once its key has gone, or is to stay again.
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
            set.until = set.until.min(expiry_with_slack(set.ttl, now));
        }
    }

    fn record_answer(&mut self, answer: &RemoteRrset, now: UnixTime) {
        let ttl = answer.ttl.min(MAX_CACHE_TTL);
        let Some(set) = self.sets.iter_mut().find(|set| set.records == answer.records) else {
            let records = answer.records.clone();
            let until = expiry_with_slack(ttl, now);
            return self.sets.push(SeenDs { records, ttl, until, is_current: true });
        };
        set.is_current = true;
        set.ttl = set.ttl.max(ttl);
        if !set.records.is_empty() && set.until <= now + u64::from(set.ttl) {
            set.until = expiry_with_slack(set.ttl, now);
        }
    }

    /// The keys in service that `set` leads to, unless it also leads to a `staying` key of the same
    /// algorithm. A validator may insist on each algorithm in the RRset (RFC 4035 §2.2).
    fn needed_by<'a>(
        &'a self,
        apex: Name<'a>,
        set: &'a SeenDs,
        staying: &'a [Dnskey],
    ) -> impl Iterator<Item = &'a Dnskey> {
        let has_ds = move |key: &Dnskey| validates(apex, &set.records, std::slice::from_ref(key));
        self.signers.of_keys.iter().filter(move |&key| {
            let has_successor =
                staying.iter().any(|new| new.algorithm == key.algorithm && has_ds(new));
            has_ds(key) && !has_successor && !self.released.contains(key)
        })
    }
}

/// A time somewhat after the TTL has passed. It spares most checks a write to the disk.
fn expiry_with_slack(ttl: u32, now: UnixTime) -> UnixTime {
    now + u64::from(ttl) + u64::from(ttl / 4) + 1
}
