//! All that must be remembered about a zone's own keys.

use super::{Cds, ExternalState, Key, KeyRoles, KeyType, RolloverKind, TtlTracker, roles};
use crate::UnixTime;

/// A zone's keys, their goal, and what caches may hold of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyState {
    /// The keys that come, stay or go. There are none if the zone is unsigned.
    pub keys: Vec<ManagedKey>,
    /// A change of algorithms or of layout that is under way.
    pub type_change: Option<TypeChange>,
    /// The keys that the parent was last asked to have a DS for.
    pub requested_ds: Vec<Key>,
    /// Present until no cache has a DS RRset from before that request.
    pub ds_change: Option<DsChange>,
    /// The latest stolen KSKs. A DS for one of them is a danger even after the key has gone.
    pub stolen: Vec<Key>,
    /// Whether any cache may hold something signed by these keys.
    pub served: bool,
    /// The largest TTL of the zone's data.
    pub data_ttl: TtlTracker,
    /// The TTL of the DNSKEY RRset.
    pub key_ttl: TtlTracker,
    /// The largest TTL that the parent's DS, or its absence, has been seen with.
    pub ds_ttl: u32,
    /// Whether the parent has been seen with a DS since the zone was last unsigned.
    pub has_seen_ds: bool,
    /// KSKs that get their DS before they are published. They take over from KSKs with which they
    /// cannot sign one DNSKEY RRset, since one side is offline (RFC 7583 §3.3.2).
    pub standby: Vec<Key>,
    /// What more there is to know if a KSK is not stored with the other keys.
    pub external: ExternalState,
}

/// A key, and the three kinds of record that it has in the zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ManagedKey {
    /// Its name.
    pub key: Key,
    /// When its lifetime began.
    pub since: UnixTime,
    /// Why it is on its way out, if another key of its type takes its place.
    pub retirement: Option<Retirement>,
    /// Its place in the DNSKEY RRset.
    pub dnskey: RecordState,
    /// Its signature of that RRset.
    pub key_signature: RecordState,
    /// Its signatures of everything else.
    pub data_signature: RecordState,
}

/// Why a key makes way for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retirement {
    /// An ordinary rollover replaces it.
    Replaced,
    /// It came with a rollover that has been cancelled.
    Cancelled,
    /// An emergency rollover replaces it.
    Stolen,
}

/// Whether a record is served, and whether all caches agree with that yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecordState {
    /// Whether it is in the zone's answers.
    pub is_served: bool,
    /// Present while a cache may hold an answer from before the last change.
    pub wait: Option<Wait>,
}

/// A wait for caches to expire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// The change has not yet been seen in service.
    NotBegun,
    /// It ends at this time.
    Until(UnixTime),
}

/// Adds and removes whole types of key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TypeChange {
    /// What it was started as: [`RolloverKind::Algorithm`] or [`RolloverKind::Insecure`].
    pub kind: RolloverKind,
    /// The types that come.
    pub added: Vec<KeyType>,
    /// The types that go.
    pub removed: Vec<KeyType>,
    /// Whether it has been cancelled, which has swapped the two lists.
    pub is_cancelled: bool,
}

/// A request to the parent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DsChange {
    /// The keys of earlier requests, for which the parent or a cache may still have a DS.
    pub former: Vec<Key>,
    /// Whether it asks for a DS RRset that the parent has had before. A resolver that shows that
    /// RRset may then have it from its cache, while the parent has another.
    pub is_reversal: bool,
    /// How far it has come.
    pub stage: DsStage,
}

/// How far a request to the parent has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DsStage {
    /// The parent has yet to act.
    Requested,
    /// The parent has acted.
    Confirmed {
        /// The wait for the earlier DS RRsets to leave the caches.
        wait: Wait,
        /// Whether this wait only lets the resolvers catch up with the parent, and another follows.
        needs_second_wait: bool,
    },
}

impl RecordState {
    /// A record that has been served, or left out, for longer than any cache remembers.
    pub fn settled(is_served: bool) -> Self {
        Self { is_served, wait: None }
    }

    /// Whether every cached answer that could have the record does have it.
    pub(super) fn is_in_all_caches(self) -> bool {
        self == Self::settled(true)
    }

    /// Whether no cached answer has the record.
    pub(super) fn is_in_no_cache(self) -> bool {
        self == Self::settled(false)
    }

    pub(super) fn set(&mut self, is_served: bool) {
        if self.is_served != is_served {
            *self = Self { is_served, wait: Some(Wait::NotBegun) };
        }
    }
}

impl ManagedKey {
    /// A key that no cache has heard of.
    pub(super) fn unused(key: Key, now: UnixTime) -> Self {
        Self::settled(key, &KeyRoles::default(), now)
    }

    /// A key that has had its part in `roles` for longer than any cache remembers.
    pub fn settled(key: Key, roles: &KeyRoles, since: UnixTime) -> Self {
        Self {
            key,
            since,
            retirement: None,
            dnskey: RecordState::settled(roles.published.contains(&key)),
            key_signature: RecordState::settled(roles.key_signers.contains(&key)),
            data_signature: RecordState::settled(roles.data_signers.contains(&key)),
        }
    }

    pub(super) fn records(&self) -> [RecordState; 3] {
        [self.dnskey, self.key_signature, self.data_signature]
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.records().iter().any(|record| record.is_served)
    }
}

impl KeyState {
    /// The state of a zone that starts out with `keys`.
    pub fn new(keys: &[Key], now: UnixTime) -> Self {
        let mut state = Self::default();
        state.replace(keys, now);
        state
    }

    /// The names of all keys.
    pub fn all_keys(&self) -> Vec<Key> {
        self.keys_that(|_| true)
    }

    /// The keys whose private halves are stored together, in the folder that followers copy.
    pub fn keys_in_folder(&self) -> Vec<Key> {
        let mut keys = [self.all_keys(), self.standby.clone()].concat();
        keys.retain(|&key| self.external.ksk(key).is_none());
        let planned = self.external.zsks.iter().map(|zsk| zsk.key);
        let not_in_use: Vec<Key> = planned.filter(|key| !keys.contains(key)).collect();
        [keys, not_in_use].concat()
    }

    /// What each key is to do now.
    pub fn roles(&self) -> KeyRoles {
        let asks_parent = self.ds_change.is_some() && self.ds_goal_is_requested();
        let cds = if !asks_parent || !self.involves_parent() {
            Cds::Absent
        } else if self.requested_ds.is_empty() {
            Cds::Delete
        } else {
            Cds::Keys(self.requested_ds.clone())
        };
        KeyRoles {
            published: self.keys_that(|key| key.dnskey.is_served),
            key_signers: self.keys_that(|key| key.key_signature.is_served),
            data_signers: self.keys_that(|key| key.data_signature.is_served),
            cds,
        }
    }

    /// The roles that the keys are moving towards. An algorithm that is leaving has them too, since
    /// it needs working keys for as long as the parent takes.
    pub fn goal(&self) -> KeyRoles {
        let has_role =
            |key: &ManagedKey| !self.type_is_removed(key.key) || self.algorithm_is_leaving(key.key);
        KeyRoles::of(&self.keys_that(|key| key.retirement.is_none() && has_role(key)))
    }

    /// The keys that the parent's DS is to point to in the end.
    pub fn ds_goal(&self) -> Vec<Key> {
        let mut keys = self.goal().key_signers;
        // Among bundles, the ZSKs of an algorithm can come before its KSKs, and stay after them.
        let is_lone_zsk = |key: Key| !key.sep && self.has_offline_ksk();
        keys.retain(|&key| !self.algorithm_is_leaving(key) && !is_lone_zsk(key));
        keys.extend(&self.standby);
        keys
    }

    /// Whether the zone keeps this key once all rollovers are over.
    pub fn stays_after_rollovers(&self, key: &ManagedKey) -> bool {
        key.retirement.is_none() && !self.type_is_removed(key.key)
    }

    /// Whether the key's whole algorithm is leaving the zone.
    pub fn algorithm_is_leaving(&self, key: Key) -> bool {
        !self.of_algorithm(key.algorithm).any(|other| self.stays_after_rollovers(other))
    }

    /// Whether the key is a ZSK, rather than a KSK or a combined key.
    pub fn is_zsk(&self, key: Key) -> bool {
        let has_ksk = self.of_algorithm(key.algorithm).any(|other| other.key.sep);
        !key.sep && (has_ksk || self.has_offline_ksk())
    }

    /// Whether an offline KSK signs, so that the imported bundles decide what is published.
    pub fn has_offline_ksk(&self) -> bool {
        self.keys.iter().any(|key| key.key_signature.is_served && self.external.is_offline(key.key))
    }

    /// Whether the zone has ZSKs, but cannot be served until a first response is imported.
    pub fn awaits_first_bundle(&self) -> bool {
        !self.served && self.keys.is_empty() && !self.external.zsks.is_empty()
    }

    /// Whether a rollover can go no further until the parent has changed its DS.
    pub fn awaits_parent(&self) -> bool {
        self.ds_stage() == Some(DsStage::Requested) && self.ds_goal_is_requested()
    }

    /// How far the latest request to the parent has come, unless it is over.
    pub fn ds_stage(&self) -> Option<DsStage> {
        self.ds_change.as_ref().map(|change| change.stage)
    }

    /// The keys that the parent is no longer asked for, but that may still have a DS.
    pub fn former_ds(&self) -> &[Key] {
        self.ds_change.as_ref().map_or(&[], |change| &change.former)
    }

    /// Whether the parent has been asked for the [goal](Self::ds_goal).
    pub(super) fn ds_goal_is_requested(&self) -> bool {
        roles::same_keys(&self.requested_ds, &self.ds_goal())
    }

    /// Whether any rollover but that of a ZSK is under way.
    pub(super) fn involves_parent(&self) -> bool {
        self.type_change.is_some()
            || self.retired(RolloverKind::Ksk).next().is_some()
            || !self.standby.is_empty()
    }

    /// The keys that a rollover of the ZSKs, or of the KSKs, takes out of the zone.
    pub(super) fn retired(&self, kind: RolloverKind) -> impl Iterator<Item = &ManagedKey> {
        let is_retired =
            move |key: &&ManagedKey| key.retirement.is_some() && self.kind_for(key.key) == kind;
        self.keys.iter().filter(is_retired)
    }

    /// The kind of rollover that replaces this key by one of its own type.
    pub fn kind_for(&self, key: Key) -> RolloverKind {
        if self.is_zsk(key) { RolloverKind::Zsk } else { RolloverKind::Ksk }
    }

    pub(super) fn type_is_removed(&self, key: Key) -> bool {
        self.type_change.as_ref().is_some_and(|change| change.removed.contains(&key.key_type()))
    }

    pub(super) fn of_algorithm(&self, algorithm: u8) -> impl Iterator<Item = &ManagedKey> {
        self.keys.iter().filter(move |key| key.key.algorithm == algorithm)
    }

    pub(super) fn managed(&self, key: Key) -> Option<&ManagedKey> {
        self.keys.iter().find(|managed| managed.key == key)
    }

    pub(super) fn keys_that(&self, test: impl Fn(&ManagedKey) -> bool) -> Vec<Key> {
        self.keys.iter().filter(|key| test(key)).map(|key| key.key).collect()
    }
}
