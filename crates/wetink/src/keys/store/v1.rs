//! Version 1 of `state.toml`, which is only read. It has one rollover, from one list of keys to
//! another, and names its phase. These types are the stored format, and must not change.

use serde::Deserialize;
use wetink_core::keys::{
    self, DsChange, DsStage, KeyRoles, KeyState, KeyType, ManagedKey, Retirement, RolloverKind,
    TtlTracker, TypeChange, Wait,
};

pub const VERSION: u32 = 1;

#[derive(Deserialize)]
pub struct StateFile {
    state: State,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct State {
    keys: Vec<Key>,
    rollover: Option<Rollover>,
    served: bool,
    data_ttl: Ttl,
    key_ttl: Ttl,
    ds_ttl: u32,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Key {
    algorithm: u8,
    tag: u16,
    entry_point: bool,
    since: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Rollover {
    phase: Phase,
    until: Option<u64>,
    to: Vec<Key>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Phase {
    PreSign,
    Publish,
    Parent,
    Drain,
    Withdraw,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Ttl {
    ttl: u32,
    longer_until: Option<u64>,
}

impl From<StateFile> for KeyState {
    fn from(StateFile { state: stored }: StateFile) -> Self {
        let tracker = |ttl: Ttl| TtlTracker { ttl: ttl.ttl, longer_until: ttl.longer_until };
        let before = roles_of(&stored.keys);
        let settled = |key: &Key| ManagedKey::settled(key.name(), &before, key.since);
        let mut state = Self {
            keys: stored.keys.iter().map(settled).collect(),
            requested_ds: before.key_signers.clone(),
            served: stored.served,
            data_ttl: tracker(stored.data_ttl),
            key_ttl: tracker(stored.key_ttl),
            ds_ttl: stored.ds_ttl,
            has_seen_ds: stored.ds_ttl > 0,
            ..Self::default()
        };
        if let Some(rollover) = stored.rollover {
            let new = rollover.to.iter().filter(|key| !before.published.contains(&key.name()));
            state.keys.extend(new.map(settled));
            rollover.apply(&mut state, &before);
        }
        state
    }
}

impl Key {
    fn name(&self) -> keys::Key {
        keys::Key { algorithm: self.algorithm, tag: self.tag, sep: self.entry_point }
    }
}

impl Rollover {
    /// Takes a `state` that has the roles from `before` the rollover to where the rollover stands.
    fn apply(&self, state: &mut KeyState, before: &KeyRoles) {
        let after = roles_of(&self.to);
        for key in &mut state.keys {
            self.apply_to_key(key, before, &after);
        }
        let added = types_only_in(&after, before);
        let removed = types_only_in(before, &after);
        if !added.is_empty() || !removed.is_empty() {
            let kind =
                if self.to.is_empty() { RolloverKind::Insecure } else { RolloverKind::Algorithm };
            state.type_change = Some(TypeChange { kind, added, removed, is_cancelled: false });
        }
        if self.phase < Phase::Parent {
            return;
        }
        let former = only_in(&before.key_signers, &after.key_signers);
        let ds_changes =
            !former.is_empty() || !only_in(&after.key_signers, &before.key_signers).is_empty();
        let stage = match self.phase {
            Phase::Parent => Some(DsStage::Requested),
            Phase::Drain if ds_changes => Some(DsStage::Confirmed {
                wait: Wait::with_end(self.until),
                needs_second_wait: false,
            }),
            _ => None,
        };
        state.ds_change = stage.map(|stage| DsChange { former, is_reversal: false, stage });
        state.requested_ds = after.key_signers;
    }

    fn apply_to_key(&self, managed: &mut ManagedKey, before: &KeyRoles, after: &KeyRoles) {
        let key = managed.key;
        let phase = self.phase;
        let wait = Some(Wait::with_end(self.until));
        let has_successor = after.published.iter().any(|new| new.key_type() == key.key_type());
        if !after.published.contains(&key) && has_successor {
            managed.retirement = Some(Retirement::Replaced);
        }

        for (record, is_wanted) in [
            (&mut managed.dnskey, after.published.contains(&key)),
            (&mut managed.key_signature, after.key_signers.contains(&key)),
        ] {
            let changes_in = if is_wanted { Phase::Publish } else { Phase::Withdraw };
            if record.is_served != is_wanted && phase >= changes_in {
                record.is_served = is_wanted;
                record.wait = wait.filter(|_| phase == changes_in);
            }
        }

        let is_wanted = after.data_signers.contains(&key);
        let has_algorithm =
            |roles: &KeyRoles| roles.published.iter().any(|other| other.algorithm == key.algorithm);
        let record = &mut managed.data_signature;
        if record.is_served == is_wanted || !has_algorithm(after) {
            // An algorithm that leaves signs until the rollover is over.
        } else if !has_algorithm(before) {
            // A new algorithm signs from the first phase on.
            let first = if before.published.is_empty() { Phase::Publish } else { Phase::PreSign };
            record.is_served = true;
            record.wait = wait.filter(|_| phase == first);
        } else if phase >= Phase::Parent {
            record.is_served = is_wanted;
            record.wait = wait.filter(|_| phase <= Phase::Drain);
        }
    }
}

fn roles_of(keys: &[Key]) -> KeyRoles {
    KeyRoles::of(&keys.iter().map(Key::name).collect::<Vec<_>>())
}

fn only_in<T: Copy + PartialEq>(these: &[T], others: &[T]) -> Vec<T> {
    these.iter().copied().filter(|item| !others.contains(item)).collect()
}

fn types_only_in(these: &KeyRoles, others: &KeyRoles) -> Vec<KeyType> {
    let types = |roles: &KeyRoles| -> Vec<KeyType> {
        roles.published.iter().map(|key| key.key_type()).collect()
    };
    only_in(&types(these), &types(others))
}
