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
    /// An RRset of the zone, which lives and dies with the cell.
    Stored(Rtype),
    /// An RRset that the signer adds to the apex.
    Added(Rtype),
    /// The proof of which types the name has.
    Types,
    /// The proof that the name has no wildcard below it.
    NoWildcard,
    /// What is made up for the missing name that this one is an alias for: its proof or, with
    /// compact denial, an RRset from a wildcard.
    Target(Rtype),
    /// At the apex: the first link of the conventional chain through the underscore region.
    ChainStart,
}

#[derive(Clone)]
struct Cached {
    slot: Slot,
    /// What was signed, and then its RRSIGs. Only a [`Slot::Stored`] does without the former, since
    /// the others can change while the name stays as it is.
    octets: Arc<[u8]>,
    subject_len: usize,
    freshness: Freshness,
}

/// Readers take no lock and touch no shared counter.
#[derive(Default)]
pub(crate) struct NodeCache(ArcSwapOption<Vec<Cached>>);

impl NodeCache {
    /// Gives `send` the packed RRSIGs in `slot`, if they are for `subject` and still fresh.
    pub(crate) fn read(
        &self,
        slot: Slot,
        subject: &[u8],
        (signer, now): (u64, UnixTime),
        send: impl FnOnce(&[u8]),
    ) -> bool {
        let all = self.0.load();
        let cached = all.iter().flat_map(|all| all.iter()).find(|cached| cached.slot == slot);
        let fresh = cached.filter(|cached| cached.freshness.holds(signer, now));
        let parts = fresh.map(|cached| cached.octets.split_at(cached.subject_len));
        // `memcmp` is slow on an empty vector, which points to no memory.
        let usable = parts.filter(|&(signed, _)| signed.is_empty() || signed == subject);
        usable.map(|(_, rrsigs)| send(rrsigs)).is_some()
    }

    pub(crate) fn store(&self, slot: Slot, subject: &[u8], rrsigs: &[u8], freshness: Freshness) {
        let octets = [subject, rrsigs].concat().into();
        let new = Cached { slot, octets, subject_len: subject.len(), freshness };
        self.0.rcu(|all| {
            let others = all.iter().flat_map(|all| all.iter()).filter(|cached| cached.slot != slot);
            let mut all: Vec<Cached> = others.chain([&new]).cloned().collect();
            all.shrink_to_fit();
            Some(Arc::new(all))
        });
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.load().is_none()
    }

    /// Takes what `older` holds, but for the zone's RRsets that are not `unchanged`.
    pub(crate) fn inherit(&self, older: &Self, unchanged: impl Fn(Rtype) -> bool) {
        let keep =
            |cached: &&Cached| !matches!(cached.slot, Slot::Stored(rtype) if !unchanged(rtype));
        let kept = older.0.load().as_ref().map(|all| all.iter().filter(keep).cloned().collect());
        if let Some(kept) = kept {
            self.0.store(Some(Arc::new(kept)));
        }
    }
}
