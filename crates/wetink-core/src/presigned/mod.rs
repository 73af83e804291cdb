//! A zone with all of its signatures and a complete NSEC3 chain (RFC 5155 §7.1), for secondaries
//! that hold no keys. Queries are never answered from it.
//!
//! Each version is signed by one set of keys throughout, so every version validates. Versions share
//! what they have in common, and a change costs time in proportion to its size.

mod name;
mod records;
mod renewal;

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;
use std::sync::Arc;
use std::thread;

use imbl::OrdMap;
use wetink_wire::Name;

use crate::UnixTime;
use crate::nsec3::{self, Hash};
use crate::sign::{CLOCK_SLACK, Signer};
use crate::zone::{Node, NodeChange, Zone};
use name::{NameSigner, NameToSign, SignedName};
use renewal::Schedule;

/// With fewer names than this for each, further threads cost more than they save.
const MIN_NAMES_PER_THREAD: usize = 64;

/// Why a zone cannot be signed as a whole.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PresignError {
    /// See RFC 5155 §10.1.
    #[error("its name is too long to have NSEC3 hashes below it")]
    ApexTooLong,
    /// See RFC 5155 §7.1.
    #[error("two of its names have the same NSEC3 hash")]
    HashCollision,
    /// The operating system gives no random numbers, or the like.
    #[error("the library has failed to make a signature")]
    SigningFailed,
}

/// When signing happens, and on how many threads it may.
#[derive(Clone, Copy, Debug)]
pub struct SigningContext {
    /// The time of the new signatures.
    pub now: UnixTime,
    /// These inherit the priority of the calling thread.
    pub threads: usize,
}

/// One signed version of a zone. It is cheap to clone.
#[derive(Clone)]
pub struct PresignedZone {
    zone: Arc<Zone>,
    signer: Arc<Signer>,
    /// Every name that is not occluded, in the order of the chain. An unsigned zone has none.
    names: OrdMap<Hash, SignedName>,
    /// When the newest signature was made.
    last_signing: UnixTime,
    /// No name is due for renewal before this.
    next_renewal: UnixTime,
}

impl PresignedZone {
    /// Fails if no zone of this name can be signed as a whole.
    pub fn check_apex(apex: Name<'_>) -> Result<(), PresignError> {
        if apex.wire().len() > nsec3::MAX_APEX_LEN {
            return Err(PresignError::ApexTooLong);
        }
        Ok(())
    }

    /// Signs all of `zone`.
    pub fn sign(
        zone: Arc<Zone>,
        signer: Arc<Signer>,
        context: SigningContext,
    ) -> Result<Self, PresignError> {
        let mut presigned = Self {
            zone: zone.clone(),
            signer,
            names: OrdMap::new(),
            last_signing: 0,
            next_renewal: UnixTime::MAX,
        };
        if !presigned.signer.signs() {
            return Ok(presigned);
        }
        Self::check_apex(zone.apex())?;
        let nodes = zone.nodes().filter(|node| !node.is_occluded());
        let mut chain: Vec<(Hash, Node<'_>)> =
            nodes.map(|node| (Hash::of(zone.name_of(node).as_name()), node)).collect();
        chain.sort_unstable_by_key(|&(hash, _)| hash);
        if chain.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(PresignError::HashCollision);
        }
        let name_at = |index: usize| {
            let (hash, node) = chain[index];
            let (next, _) = chain[(index + 1) % chain.len()];
            NameToSign { hash, next, node, reusable: None }
        };
        presigned.sign_names(chain.len(), name_at, context)?;
        Ok(presigned)
    }

    /// The unsigned records.
    pub fn zone(&self) -> &Arc<Zone> {
        &self.zone
    }

    /// The keys that it publishes and is signed with.
    pub fn signer(&self) -> &Signer {
        &self.signer
    }

    /// The times at which no signature needs to be [renewed](Self::renewed). Before them, the
    /// clock has been put back so far that the newest may soon not be valid yet.
    pub fn fresh_period(&self) -> Range<UnixTime> {
        let tolerance = u64::from(self.signer.lifetimes().backdating / 2) + CLOCK_SLACK;
        self.last_signing.saturating_sub(tolerance)..self.next_renewal
    }

    /// Whether renewals have failed for so long that a signature may have expired.
    pub fn may_have_expired(&self, now: UnixTime) -> bool {
        let lifetimes = self.signer.lifetimes();
        let validity = lifetimes.validity_for_secondaries(0, self.zone.soa().expire);
        let grace = validity.saturating_sub(lifetimes.renewal.into());
        now > self.next_renewal.saturating_add(grace)
    }

    /// The version with the records of `zone`, and the same keys. Only what differs is signed.
    pub fn with_zone(
        &self,
        zone: Arc<Zone>,
        context: SigningContext,
    ) -> Result<Self, PresignError> {
        // Every NSEC3 has the negative TTL, and every signature must outlast the expire time.
        let affects_all = zone.negative_ttl() != self.zone.negative_ttl()
            || zone.soa().expire > self.zone.soa().expire;
        if affects_all || !self.signer.signs() {
            return Self::sign(zone, self.signer.clone(), context);
        }
        let mut next = Self { zone, ..self.clone() };
        let changed = next.update_chain(&self.zone)?;
        next.sign_hashes(&changed, Some(self), context)?;
        Ok(next)
    }

    /// The version with the keys of `signer`, and with new signatures for the names that are due.
    pub fn renewed(
        &self,
        signer: Arc<Signer>,
        context: SigningContext,
    ) -> Result<Self, PresignError> {
        let clock_went_back = context.now < self.fresh_period().start;
        if clock_went_back || !signer.signs_data_like(&self.signer) || !signer.signs() {
            return Self::sign(self.zone.clone(), signer, context);
        }
        let mut next = Self { signer, next_renewal: UnixTime::MAX, ..self.clone() };
        let schedule = self.schedule();
        let apex = Hash::of(self.zone.apex());
        let keys_changed = !next.signer.is_same_as(&self.signer);
        let is_renewal_due = context.now >= self.next_renewal;
        let mut due = Vec::new();
        for (&hash, name) in &self.names {
            let renewal = schedule.renewal_time(hash, name.signed_at());
            let is_due = is_renewal_due && renewal < context.now + schedule.batch_interval();
            if is_due || (hash == apex && keys_changed) {
                due.push(hash);
            } else {
                next.next_renewal = next.next_renewal.min(renewal);
            }
        }
        next.sign_hashes(&due, None, context)?;
        Ok(next)
    }

    /// Adds and removes the names that have come and gone since `older`. Returns those that must
    /// be signed: each new or changed one, and each whose successor in the chain has changed.
    fn update_chain(&mut self, older: &Zone) -> Result<Vec<Hash>, PresignError> {
        let mut to_sign = BTreeSet::new();
        let mut added_or_removed = Vec::new();
        for NodeChange { old, new } in self.zone.changes_since(older) {
            let old = old.filter(|node| !node.is_occluded());
            let new = new.filter(|node| !node.is_occluded());
            let Some(node) = new.or(old) else { continue };
            let owner = self.zone.name_of(node);
            let hash = Hash::of(owner.as_name());
            if new.is_none() {
                self.names.remove(&hash);
                added_or_removed.push(hash);
                continue;
            }
            to_sign.insert(hash);
            if old.is_none() {
                if self.names.insert(hash, SignedName::placeholder(owner.as_name())).is_some() {
                    return Err(PresignError::HashCollision);
                }
                added_or_removed.push(hash);
            }
        }
        to_sign.extend(added_or_removed.into_iter().map(|hash| self.hash_before(hash)));
        Ok(to_sign.into_iter().collect())
    }

    /// Signs names of the chain. An RRset that `older` has too keeps its signatures.
    fn sign_hashes(
        &mut self,
        hashes: &[Hash],
        older: Option<&Self>,
        context: SigningContext,
    ) -> Result<(), PresignError> {
        let before = self.clone();
        let name_at = |index: usize| {
            let hash = hashes[index];
            let (_, node) = before.name(hash).expect("every name of the chain is in the zone");
            let reusable = older.and_then(|older| older.name(hash));
            NameToSign { hash, next: before.hash_after(hash), node, reusable }
        };
        self.sign_names(hashes.len(), name_at, context)
    }

    /// Signs `count` names, and puts them into the chain. The threads take equal shares.
    fn sign_names<'z>(
        &mut self,
        count: usize,
        name_at: impl Fn(usize) -> NameToSign<'z> + Sync,
        context: SigningContext,
    ) -> Result<(), PresignError> {
        let threads = (count / MIN_NAMES_PER_THREAD).min(context.threads).max(1);
        let sign_share = |share: usize| -> Result<Vec<(Hash, SignedName)>, PresignError> {
            let mut signer = NameSigner::new(&self.zone, &self.signer, context.now);
            let names = (count * share / threads..count * (share + 1) / threads).map(&name_at);
            names.map(|name| Ok((name.hash, signer.sign(&name)?))).collect()
        };
        let shares = in_parallel(threads, sign_share);

        let schedule = self.schedule();
        for share in shares {
            for (hash, name) in share? {
                let renewal = schedule.renewal_time(hash, name.signed_at());
                self.next_renewal = self.next_renewal.min(renewal);
                self.names.insert(hash, name);
            }
        }
        self.last_signing = self.last_signing.max(context.now);
        Ok(())
    }

    fn schedule(&self) -> Schedule {
        Schedule::new(self.signer.lifetimes(), self.names.len())
    }

    fn name(&self, hash: Hash) -> Option<(&SignedName, Node<'_>)> {
        let name = self.names.get(&hash)?;
        Some((name, self.zone.node(name.owner())?))
    }

    /// The chain is a ring (RFC 5155 §3.1.7).
    fn hash_after(&self, hash: Hash) -> Hash {
        let after = self.names.range((Excluded(hash), Unbounded)).next().map(|(&after, _)| after);
        after.or(self.names.get_min().map(|&(first, _)| first)).unwrap_or(hash)
    }

    fn hash_before(&self, hash: Hash) -> Hash {
        let before = self.names.range(..hash).next_back().map(|(&before, _)| before);
        before.or(self.names.get_max().map(|&(last, _)| last)).unwrap_or(hash)
    }
}

/// Runs `work` for each of `0..threads` on a thread of its own. The calling thread takes the
/// first, and any for which the system has no thread.
fn in_parallel<T: Send>(threads: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let work = &work;
    thread::scope(|scope| {
        let spawn = |index| thread::Builder::new().spawn_scoped(scope, move || work(index));
        let others: Vec<_> = (1..threads).map(spawn).collect();
        let mut results = vec![work(0)];
        for (index, other) in (1..).zip(others) {
            results.push(match other {
                Ok(thread) => {
                    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                }
                Err(_) => work(index),
            });
        }
        results
    })
}
