//! The steps of all rollovers (RFC 6781 §4.1). Each is taken as soon as every mixture of cached
//! DS RRset, DNSKEY RRset and data still validates afterwards. That holds while:
//!
//! 1. each cached DS RRset points to a key that signs every cached DNSKEY RRset;
//! 2. all cached data has a signature by a key in each cached DNSKEY RRset, for every algorithm in
//!    that RRset (RFC 4035 §2.2).

use super::{DsChange, DsStage, Key, KeyRoles, KeyState, ManagedKey, Retirement};
use crate::UnixTime;

/// What is known of the parent from outside the key state.
#[derive(Clone, Copy, Debug)]
pub struct ParentView<'a> {
    /// The keys that a cached DS RRset is known to depend on. They stay, whatever the goal.
    pub needed: &'a [Key],
    /// When the parent's DS was last looked at. A wait for the DS ends only with a look that comes
    /// after it. If there is no way to look, this is the present time.
    pub last_ds_check: UnixTime,
}

impl KeyState {
    /// Ends the waits that are over, and takes every step towards the goal that is safe now.
    /// With an offline KSK, [`advance_bundles`](Self::advance_bundles) takes the steps instead.
    pub fn advance(&mut self, parent: ParentView<'_>, now: UnixTime) {
        self.end_waits(parent.last_ds_check, now);
        if self.has_offline_ksk() {
            return;
        }
        loop {
            let before = self.clone();
            let goal = self.goal();
            self.keys = self.keys.iter().map(|key| self.with_additions(*key, &goal)).collect();
            self.request_ds();
            // One at a time, so that two keys never each leave because the other stays.
            for index in 0..self.keys.len() {
                self.keys[index] = self.with_removals(self.keys[index], &goal, parent.needed);
            }
            self.finish_rollovers();
            if *self == before {
                return;
            }
        }
    }

    /// The key, with those records of its goal that may be served now.
    fn with_additions(&self, mut managed: ManagedKey, goal: &KeyRoles) -> ManagedKey {
        let key = managed.key;
        let siblings = || self.of_algorithm(key.algorithm);
        let is_published = siblings().any(|other| other.dnskey.is_served);
        let is_arriving = !is_published && !self.algorithm_is_leaving(key);

        // A new algorithm signs before it is published, unless the zone is unsigned anyway.
        let signs_everywhere = siblings().any(|other| {
            goal.data_signers.contains(&other.key) && other.data_signature.is_in_all_caches()
        });
        let is_unsigned = self.keys.iter().all(|other| !other.dnskey.is_served);
        if is_published || (is_arriving && (signs_everywhere || is_unsigned)) {
            if goal.published.contains(&key) {
                managed.dnskey.set(true);
            }
            if goal.key_signers.contains(&key) {
                managed.key_signature.set(true);
            }
        }

        // A key normally signs once all caches have it (RFC 6781 §4.1.1.1). Beside a stolen key it
        // signs at once (§4.1.1.2), so that the two waits run together and the stolen key goes
        // sooner.
        let stolen_key_signs = siblings().any(|other| {
            other.retirement == Some(Retirement::Stolen) && other.data_signature.is_served
        });
        let may_sign =
            managed.dnskey.is_in_all_caches() || is_arriving || (is_published && stolen_key_signs);
        if may_sign && goal.data_signers.contains(&key) {
            managed.data_signature.set(true);
        }
        managed
    }

    /// The key, without those records beyond its goal that no cache depends on.
    fn with_removals(
        &self,
        mut managed: ManagedKey,
        goal: &KeyRoles,
        needed: &[Key],
    ) -> ManagedKey {
        let key = managed.key;
        let siblings = || self.of_algorithm(key.algorithm);
        let others = || siblings().filter(|other| other.key != key);
        let has_ds = |key: Key| self.may_have_ds(key) || needed.contains(&key);

        if self.algorithm_is_leaving(key) && !siblings().any(|other| has_ds(other.key)) {
            managed.dnskey.set(false);
            managed.key_signature.set(false);
            // An algorithm signs until no cache has its keys, unless the zone is unsigned anyway.
            let is_unsigned = self.keys.iter().all(|other| !other.dnskey.is_served);
            if is_unsigned || siblings().all(|other| other.dnskey.is_in_no_cache()) {
                managed.data_signature.set(false);
            }
            return managed;
        }

        if !goal.key_signers.contains(&key) && !has_ds(key) {
            managed.key_signature.set(false);
        }
        let cached_key_signs =
            others().any(|other| other.dnskey.is_in_all_caches() && other.data_signature.is_served);
        if !goal.data_signers.contains(&key)
            && (cached_key_signs || managed.dnskey.is_in_no_cache())
        {
            managed.data_signature.set(false);
        }
        let signs = managed.key_signature.is_served || managed.data_signature.is_served;
        let other_key_signs_everywhere =
            others().any(|other| other.dnskey.is_served && other.data_signature.is_in_all_caches());
        let data_needs_it = !managed.data_signature.is_in_no_cache() && !other_key_signs_everywhere;
        if !goal.published.contains(&key) && !signs && !data_needs_it {
            managed.dnskey.set(false);
        }
        managed
    }

    /// Asks the parent for the DS records of the goal, once each would validate in every cache.
    pub(super) fn request_ds(&mut self) {
        let wanted = self.ds_goal();
        let is_ready = |key: &Key| {
            let siblings = || self.of_algorithm(key.algorithm);
            let signs_keys =
                siblings().any(|other| other.key == *key && other.key_signature.is_in_all_caches());
            // Caches may hold the unsigned data of a zone that had no DS of this algorithm.
            let data_is_signed = siblings().any(|other| {
                self.may_have_ds(other.key)
                    || (other.dnskey.is_served && other.data_signature.is_in_all_caches())
            });
            // The DS of a standby key stands beside one that validates.
            (signs_keys && data_is_signed) || self.standby.contains(key)
        };
        if self.ds_goal_is_requested() || !wanted.iter().all(is_ready) {
            return;
        }
        let is_reversal = if wanted.is_empty() {
            self.ds_change.is_some()
        } else {
            wanted.iter().all(|&key| self.may_have_ds(key))
        };
        let former = self.keys_that(|key| self.may_have_ds(key.key) && !wanted.contains(&key.key));
        self.ds_change = Some(DsChange { former, is_reversal, stage: DsStage::Requested });
        self.requested_ds = wanted;
    }

    /// Forgets the keys that are out of use for good.
    pub(super) fn finish_rollovers(&mut self) {
        // A KSK that a standby key has replaced keeps its DS while caches hold its DNSKEY RRset.
        self.keys.retain(|key| {
            key.retirement.is_none() || key.is_in_use() || self.requested_ds.contains(&key.key)
        });
        self.finish_type_change();
        let known = [self.all_keys(), self.standby.clone()].concat();
        self.external.ksks.retain(|ksk| known.contains(&Key::of(&ksk.dnskey)));
    }

    fn finish_type_change(&mut self) {
        // The keys of a removed type all stay to the end, so that a cancellation finds them.
        let goal = self.goal();
        let has_arrived = |key: &ManagedKey| {
            let signs_as_wanted =
                key.data_signature.is_served || !goal.data_signers.contains(&key.key);
            key.dnskey.is_served && signs_as_wanted
        };
        let Some(change) = &self.type_change else { return };
        let keys_are_done = self.keys.iter().all(|key| {
            if change.removed.contains(&key.key.key_type()) {
                return !key.is_in_use();
            }
            !change.added.contains(&key.key.key_type())
                || key.retirement.is_some()
                || has_arrived(key)
        });
        let ds_is_done =
            self.ds_goal_is_requested() && !self.awaits_parent() && self.former_ds().is_empty();
        if keys_are_done && ds_is_done {
            self.keys.retain(|key| !change.removed.contains(&key.key.key_type()));
            self.type_change = None;
            self.has_seen_ds &= !self.keys.is_empty();
        }
    }

    /// Whether the parent has been asked for this key's DS, and a cache may hold it.
    pub fn may_have_ds(&self, key: Key) -> bool {
        self.requested_ds.contains(&key) || self.former_ds().contains(&key)
    }
}
