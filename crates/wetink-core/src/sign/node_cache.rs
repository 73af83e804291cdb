//! The signatures that belong to one name of a zone.
//!
//! A name has one slot for each of its RRsets and a few for its proofs. So the zone bounds the
//! memory, and no question, however random, can push a signature out.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use wetink_wire::Rtype;

use super::Freshness;
use super::memory_account::{Charge, MemoryAccount};
use crate::UnixTime;

/// What a cached signature covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slot {
    /// An RRset of the zone. Its signature is dropped when the RRset changes.
    Stored(Rtype),
    /// An RRset that the signer adds to the apex.
    Added(Rtype),
    /// The proof of which types the name has.
    Types,
    /// The proof that the name has no wildcard below it.
    NoWildcard,
    /// What is synthesized for the target of this name's CNAME, if that has no node: its proof, its
    /// record in a range or, with compact denial, an RRset from a wildcard.
    CnameTarget(Rtype),
    /// At the apex: the first link of the conventional chain through the underscore region.
    ChainStart,
}

/// The signatures in one slot. It is made empty, when a response first needs them. So all responses
/// that wait for them share it, and none has to keep the zone.
pub(crate) struct CacheEntry {
    slot: Slot,
    signer_id: u64,
    /// The RRset that is signed. It is empty only for a [`Slot::Stored`], since what the other slots
    /// cover can change while the node stays as it is.
    cache_key: Box<[u8]>,
    rrsigs: OnceLock<(Box<[u8]>, Freshness)>,
    charge: OnceLock<Charge>,
}

impl CacheEntry {
    /// About what an entry takes besides its key and its RRSIGs, with the allocator's share.
    const OVERHEAD: usize = 264;

    /// Has its memory counted in `account` from now on, with RRSIGs of `rrsigs_len` octets.
    pub(crate) fn charge(&self, account: &MemoryAccount, rrsigs_len: usize) {
        let octets = Self::OVERHEAD + self.cache_key.len() + rrsigs_len;
        self.charge.get_or_init(|| account.charge(octets as u64));
    }

    /// Whether its signatures can be sent, once they have been made.
    fn is_current(&self, signer_id: u64, now: UnixTime) -> bool {
        self.signer_id == signer_id && (self.rrsigs.get().is_none() || self.get(now).is_some())
    }

    /// The packed RRSIGs, if they have been made and are still fresh.
    pub(crate) fn get(&self, now: UnixTime) -> Option<&[u8]> {
        let (rrsigs, freshness) = self.rrsigs.get()?;
        freshness.is_fresh(self.signer_id, now).then_some(rrsigs)
    }

    /// If another thread has been quicker, its signatures stay.
    pub(crate) fn fill(&self, rrsigs: &[u8], freshness: Freshness) {
        self.rrsigs.get_or_init(|| (rrsigs.into(), freshness));
    }

    fn is_for(&self, slot: Slot, cache_key: &[u8], signer_id: u64) -> bool {
        // The test for emptiness comes first because `memcmp` is slow on an empty slice, which
        // points to no memory.
        (self.slot, self.signer_id) == (slot, signer_id)
            && (self.cache_key.is_empty() || *self.cache_key == *cache_key)
    }
}

/// The cached signatures of one node. Readers take no lock and touch no shared counter.
#[derive(Default)]
pub(crate) struct NodeCache(ArcSwapOption<Vec<Arc<CacheEntry>>>);

impl NodeCache {
    /// Gives `send` the packed RRSIGs in `slot`, if they are for `cache_key` and still fresh.
    pub(crate) fn read(
        &self,
        slot: Slot,
        cache_key: &[u8],
        signer_id: u64,
        now: UnixTime,
        send: impl FnOnce(&[u8]),
    ) -> bool {
        let all = self.0.load();
        let entry = entries(&all).find(|entry| entry.is_for(slot, cache_key, signer_id));
        entry.and_then(|entry| entry.get(now)).map(send).is_some()
    }

    /// The entry that the signatures of `cache_key` are to go into. It takes the place of any other
    /// in `slot`.
    pub(crate) fn reserve(
        &self,
        slot: Slot,
        cache_key: &[u8],
        signer_id: u64,
        now: UnixTime,
    ) -> Arc<CacheEntry> {
        let is_usable = |entry: &&Arc<CacheEntry>| {
            entry.is_for(slot, cache_key, signer_id) && entry.is_current(signer_id, now)
        };
        if let Some(entry) = entries(&self.0.load()).find(is_usable) {
            return entry.clone();
        }
        let cache_key = cache_key.into();
        let new = Arc::new(CacheEntry {
            slot,
            signer_id,
            cache_key,
            rrsigs: OnceLock::new(),
            charge: OnceLock::new(),
        });
        self.0.rcu(|all| {
            let others = entries(all).filter(|entry| entry.slot != slot);
            let mut all: Vec<Arc<CacheEntry>> = others.chain([&new]).cloned().collect();
            all.shrink_to_fit();
            Some(Arc::new(all))
        });
        new
    }

    /// Frees the signatures that are by other keys, or due for renewal.
    pub(crate) fn remove_outdated(&self, signer_id: u64, now: UnixTime) {
        let is_current = |entry: &Arc<CacheEntry>| entry.is_current(signer_id, now);
        if !entries(&self.0.load()).all(is_current) {
            self.0.rcu(|all| filtered(all, is_current));
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.load().is_none()
    }

    /// Copies the signatures of `older`, except those of the zone's RRsets that are not
    /// `unchanged`.
    pub(crate) fn inherit(&self, older: &Self, unchanged: impl Fn(Rtype) -> bool) {
        let keep = |entry: &Arc<CacheEntry>| match entry.slot {
            Slot::Stored(rtype) => unchanged(rtype),
            _ => true,
        };
        if let Some(kept) = filtered(&older.0.load(), keep) {
            self.0.store(Some(kept));
        }
    }
}

type Entries = Option<Arc<Vec<Arc<CacheEntry>>>>;

fn entries(all: &Entries) -> impl Iterator<Item = &Arc<CacheEntry>> {
    all.iter().flat_map(|all| all.iter())
}

/// If all are kept the list is shared, so that a reload does not scatter new ones over the heap.
fn filtered(all: &Entries, keep: impl Fn(&Arc<CacheEntry>) -> bool) -> Entries {
    if entries(all).all(&keep) {
        return all.clone();
    }
    let kept: Vec<Arc<CacheEntry>> = entries(all).filter(|entry| keep(entry)).cloned().collect();
    (!kept.is_empty()).then(|| Arc::new(kept))
}
