//! What the evidence about the parent's DS means for a zone's own keys.

use wetink_wire::Name;

use super::{Confirmation, DsEvidence, Key, KeyState, RemoteRrset, Scope, validates};
use crate::sign::Dnskey;

/// Joins the keys that a [`KeyState`] names with the DS RRsets that have been seen.
pub struct ChainOfTrust<'a> {
    /// The zone's name.
    pub apex: Name<'a>,
    /// The public half of each key in the state.
    pub dnskeys: Vec<&'a Dnskey>,
    /// What has been seen.
    pub evidence: &'a DsEvidence,
}

/// The result of one look at the parent's DS.
pub struct DsCheck {
    /// What each source that has answered shows.
    pub answers: Vec<RemoteRrset>,
    /// Whether every source has answered. One that has not may still have an earlier DS.
    pub is_complete: bool,
}

impl ChainOfTrust<'_> {
    /// The keys that are on their way out, and that a cached DS RRset depends on.
    pub fn needed(&self, state: &KeyState) -> Vec<Key> {
        self.needed_beside(&state.ds_goal(), Scope::Cached)
    }

    /// The keys that the parent depends on although it has been asked not to. While there are any,
    /// it is a mistake to say that the parent has acted.
    pub fn old_keys_the_ds_needs(&self, state: &KeyState) -> Vec<Key> {
        let wanted = if state.standby.is_empty() { &state.requested_ds } else { &state.standby };
        self.needed_beside(wanted, Scope::Current)
    }

    /// Lets a rollover go on if every source shows the DS that it waits for, and has it wait again
    /// if one shows that the parent depends on an old key. The evidence must include the `check`.
    pub fn apply_check(&self, state: &mut KeyState, check: &DsCheck) {
        for answer in &check.answers {
            state.saw_ds_ttl(answer.ttl);
            state.has_seen_ds |= !answer.records.is_empty();
        }
        let is_wanted = |answer: &RemoteRrset| self.is_wanted(state, &answer.records);
        let is_to_go = |key: &Key| state.former_ds().contains(key) || !state.standby.is_empty();
        if self.old_keys_the_ds_needs(state).iter().any(is_to_go) {
            state.withdraw_confirmation();
        } else if check.is_complete && check.answers.iter().all(is_wanted) {
            // This fails only if the parent has not been asked for anything.
            let _ = state.confirm_ds(Confirmation::Seen);
        }
    }

    /// Whether `ds` is what the parent has been asked for.
    fn is_wanted(&self, state: &KeyState, ds: &[Vec<u8>]) -> bool {
        if state.requested_ds.is_empty() {
            // A resolver that has never shown a DS may have cached its absence from before the
            // parent had one. A reversal waits twice, which allows for that.
            let is_reversal = state.ds_change.as_ref().is_some_and(|change| change.is_reversal);
            return ds.is_empty() && (state.has_seen_ds || is_reversal);
        }
        let has_ds = |key: &Key| validates(self.apex, ds, &self.dnskeys_of(&[*key]));
        // An old DS must go only if its algorithm is about to (RFC 6781 §4.1.4).
        let mut leaving =
            state.all_keys().into_iter().filter(|&key| state.algorithm_is_leaving(key));
        // So must that of a key which has gone already, as after a swap with a standby key.
        let mut gone = state.former_ds().iter().filter(|&&key| state.managed(key).is_none());
        state.requested_ds.iter().all(has_ds)
            && !leaving.any(|key| has_ds(&key))
            && !gone.any(|key| ds.iter().any(|record| key.is_named_in_ds(record)))
    }

    fn needed_beside(&self, staying: &[Key], scope: Scope) -> Vec<Key> {
        let needed = self.evidence.needed(self.apex, &self.dnskeys_of(staying), scope);
        needed.iter().map(Key::of).collect()
    }

    fn dnskeys_of(&self, keys: &[Key]) -> Vec<Dnskey> {
        let named = self.dnskeys.iter().filter(|dnskey| keys.contains(&Key::of(dnskey)));
        named.map(|&dnskey| dnskey.clone()).collect()
    }
}
