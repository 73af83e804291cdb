//! Version 2 of `state.toml`. These types are the stored format, and must not change.

use serde::{Deserialize, Serialize};
use wetink_core::keys::{self, DsStage, RolloverKind, Wait};

pub const VERSION: u32 = 2;

#[derive(Serialize, Deserialize)]
pub struct StateFile {
    version: u32,
    pub(super) state: State,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(super) struct State {
    served: bool,
    ds_ttl: u32,
    has_seen_ds: bool,
    keys: Vec<ManagedKey>,
    type_change: Option<TypeChange>,
    ds: Vec<Key>,
    ds_change: Option<DsChange>,
    stolen: Vec<Key>,
    /// These tables come last, so that a file that is cut off lacks them.
    data_ttl: Ttl,
    key_ttl: Ttl,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct ManagedKey {
    algorithm: u8,
    tag: u16,
    entry_point: bool,
    since: u64,
    retirement: Option<Retirement>,
    dnskey: Record,
    key_signature: Record,
    data_signature: Record,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Retirement {
    Replaced,
    Cancelled,
    Stolen,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Record {
    served: bool,
    settled: bool,
    until: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(super) struct Key {
    algorithm: u8,
    tag: u16,
    entry_point: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct KeyType {
    algorithm: u8,
    entry_point: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct TypeChange {
    insecure: bool,
    cancelled: bool,
    added: Vec<KeyType>,
    removed: Vec<KeyType>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct DsChange {
    reversal: bool,
    confirmed: bool,
    repeats: bool,
    until: Option<u64>,
    former: Vec<Key>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Ttl {
    longer_until: Option<u64>,
    ttl: u32,
}

impl From<&keys::KeyState> for StateFile {
    fn from(state: &keys::KeyState) -> Self {
        let state = State {
            served: state.served,
            ds_ttl: state.ds_ttl,
            has_seen_ds: state.has_seen_ds,
            keys: convert(state.keys.clone()),
            type_change: state.type_change.clone().map(Into::into),
            ds: convert(state.requested_ds.clone()),
            ds_change: state.ds_change.clone().map(Into::into),
            stolen: convert(state.stolen.clone()),
            data_ttl: state.data_ttl.into(),
            key_ttl: state.key_ttl.into(),
        };
        Self { version: VERSION, state }
    }
}

impl From<StateFile> for keys::KeyState {
    fn from(file: StateFile) -> Self {
        file.state.into()
    }
}

impl From<State> for keys::KeyState {
    fn from(state: State) -> Self {
        Self {
            keys: convert(state.keys),
            type_change: state.type_change.map(Into::into),
            requested_ds: convert(state.ds),
            ds_change: state.ds_change.map(Into::into),
            stolen: convert(state.stolen),
            served: state.served,
            data_ttl: state.data_ttl.into(),
            key_ttl: state.key_ttl.into(),
            ds_ttl: state.ds_ttl,
            has_seen_ds: state.has_seen_ds,
            ..Self::default()
        }
    }
}

pub(super) fn convert<T: Into<U>, U>(list: Vec<T>) -> Vec<U> {
    list.into_iter().map(Into::into).collect()
}

impl From<keys::ManagedKey> for ManagedKey {
    fn from(managed: keys::ManagedKey) -> Self {
        Self {
            algorithm: managed.key.algorithm,
            tag: managed.key.tag,
            entry_point: managed.key.sep,
            since: managed.since,
            retirement: managed.retirement.map(|why| match why {
                keys::Retirement::Replaced => Retirement::Replaced,
                keys::Retirement::Cancelled => Retirement::Cancelled,
                keys::Retirement::Stolen => Retirement::Stolen,
            }),
            dnskey: managed.dnskey.into(),
            key_signature: managed.key_signature.into(),
            data_signature: managed.data_signature.into(),
        }
    }
}

impl From<ManagedKey> for keys::ManagedKey {
    fn from(stored: ManagedKey) -> Self {
        Self {
            key: keys::Key {
                algorithm: stored.algorithm,
                tag: stored.tag,
                sep: stored.entry_point,
            },
            since: stored.since,
            retirement: stored.retirement.map(|why| match why {
                Retirement::Replaced => keys::Retirement::Replaced,
                Retirement::Cancelled => keys::Retirement::Cancelled,
                Retirement::Stolen => keys::Retirement::Stolen,
            }),
            dnskey: stored.dnskey.into(),
            key_signature: stored.key_signature.into(),
            data_signature: stored.data_signature.into(),
        }
    }
}

impl From<keys::RecordState> for Record {
    fn from(keys::RecordState { is_served, wait }: keys::RecordState) -> Self {
        Self { served: is_served, settled: wait.is_none(), until: wait.and_then(Wait::end) }
    }
}

impl From<Record> for keys::RecordState {
    fn from(Record { served, settled, until }: Record) -> Self {
        Self { is_served: served, wait: (!settled).then(|| Wait::with_end(until)) }
    }
}

impl From<keys::Key> for Key {
    fn from(keys::Key { algorithm, tag, sep }: keys::Key) -> Self {
        Self { algorithm, tag, entry_point: sep }
    }
}

impl From<Key> for keys::Key {
    fn from(Key { algorithm, tag, entry_point }: Key) -> Self {
        Self { algorithm, tag, sep: entry_point }
    }
}

impl From<keys::KeyType> for KeyType {
    fn from(keys::KeyType { algorithm, sep }: keys::KeyType) -> Self {
        Self { algorithm, entry_point: sep }
    }
}

impl From<KeyType> for keys::KeyType {
    fn from(KeyType { algorithm, entry_point }: KeyType) -> Self {
        Self { algorithm, sep: entry_point }
    }
}

impl From<keys::TypeChange> for TypeChange {
    fn from(change: keys::TypeChange) -> Self {
        Self {
            insecure: change.kind == RolloverKind::Insecure,
            cancelled: change.is_cancelled,
            added: convert(change.added),
            removed: convert(change.removed),
        }
    }
}

impl From<TypeChange> for keys::TypeChange {
    fn from(stored: TypeChange) -> Self {
        Self {
            kind: if stored.insecure { RolloverKind::Insecure } else { RolloverKind::Algorithm },
            added: convert(stored.added),
            removed: convert(stored.removed),
            is_cancelled: stored.cancelled,
        }
    }
}

impl From<keys::DsChange> for DsChange {
    fn from(change: keys::DsChange) -> Self {
        let (confirmed, repeats, until) = match change.stage {
            DsStage::Requested => (false, false, None),
            DsStage::Confirmed { wait, needs_second_wait } => (true, needs_second_wait, wait.end()),
        };
        let former = convert(change.former);
        Self { reversal: change.is_reversal, confirmed, repeats, until, former }
    }
}

impl From<DsChange> for keys::DsChange {
    fn from(stored: DsChange) -> Self {
        let stage = if stored.confirmed {
            DsStage::Confirmed {
                wait: Wait::with_end(stored.until),
                needs_second_wait: stored.repeats,
            }
        } else {
            DsStage::Requested
        };
        Self { former: convert(stored.former), is_reversal: stored.reversal, stage }
    }
}

impl From<keys::TtlTracker> for Ttl {
    fn from(keys::TtlTracker { ttl, longer_until }: keys::TtlTracker) -> Self {
        Self { longer_until, ttl }
    }
}

impl From<Ttl> for keys::TtlTracker {
    fn from(Ttl { longer_until, ttl }: Ttl) -> Self {
        Self { ttl, longer_until }
    }
}
