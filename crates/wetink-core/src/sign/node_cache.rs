//! The signatures that belong to one name of a zone.
//!
//! A name has one slot for each of its RRsets and a few for its proofs. So the zone bounds the
//! memory, and no question, however random, can push a signature out.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use wetink_wire::Rtype;

use super::Freshness;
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

#[derive(Clone)]
struct CachedSignatures {
    slot: Slot,
    /// The cache key, which is the RRset that was signed, and then its RRSIGs. The key is empty
    /// only for a [`Slot::Stored`], since what the other slots cover can change while the node
    /// stays as it is.
    octets: Arc<[u8]>,
    key_len: usize,
    freshness: Freshness,
}

/// The cached signatures of one node. Readers take no lock and touch no shared counter.
#[derive(Default)]
pub(crate) struct NodeCache(ArcSwapOption<Vec<CachedSignatures>>);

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
        let cached = all.iter().flat_map(|all| all.iter()).find(|cached| cached.slot == slot);
        let Some(cached) = cached else { return false };
        if !cached.freshness.is_fresh(signer_id, now) {
            return false;
        }
        let (stored_key, rrsigs) = cached.octets.split_at(cached.key_len);
        // The test for emptiness comes first because `memcmp` is slow on an empty vector, which
        // points to no memory.
        if !stored_key.is_empty() && stored_key != cache_key {
            return false;
        }
        send(rrsigs);
        true
    }

    pub(crate) fn store(&self, slot: Slot, cache_key: &[u8], rrsigs: &[u8], freshness: Freshness) {
        let octets = [cache_key, rrsigs].concat().into();
        let new = CachedSignatures { slot, octets, key_len: cache_key.len(), freshness };
        self.0.rcu(|all| {
            let others = all.iter().flat_map(|all| all.iter()).filter(|cached| cached.slot != slot);
            let mut all: Vec<CachedSignatures> = others.chain([&new]).cloned().collect();
            all.shrink_to_fit();
            Some(Arc::new(all))
        });
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.load().is_none()
    }

    /// Copies the signatures of `older`, except those of the zone's RRsets that are not
    /// `unchanged`.
    pub(crate) fn inherit(&self, older: &Self, unchanged: impl Fn(Rtype) -> bool) {
        let keep = |cached: &&CachedSignatures| match cached.slot {
            Slot::Stored(rtype) => unchanged(rtype),
            _ => true,
        };
        let kept = older.0.load().as_ref().map(|all| all.iter().filter(keep).cloned().collect());
        if let Some(kept) = kept {
            self.0.store(Some(Arc::new(kept)));
        }
    }
}
