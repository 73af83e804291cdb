//! Version 1 of `state.toml`. These types are the stored format, and must not change.

use serde::{Deserialize, Serialize};
use wetink_core::keys;

pub const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct StateFile {
    version: u32,
    state: State,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct State {
    keys: Vec<Key>,
    rollover: Option<Rollover>,
    served: bool,
    data_ttl: Ttl,
    key_ttl: Ttl,
    ds_ttl: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Key {
    algorithm: u8,
    tag: u16,
    entry_point: bool,
    since: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Rollover {
    phase: Phase,
    until: Option<u64>,
    to: Vec<Key>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Phase {
    PreSign,
    Publish,
    Parent,
    Drain,
    Withdraw,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct Ttl {
    ttl: u32,
    longer_until: Option<u64>,
}

impl From<&keys::KeyState> for StateFile {
    fn from(state: &keys::KeyState) -> Self {
        let key = |key: &keys::Key| Key {
            algorithm: key.algorithm,
            tag: key.tag,
            entry_point: key.sep,
            since: key.since,
        };
        let ttl = |tracker: keys::TtlTracker| Ttl {
            ttl: tracker.ttl,
            longer_until: tracker.longer_until,
        };
        let rollover = |rollover: &keys::Rollover| Rollover {
            phase: match rollover.phase {
                keys::Phase::PreSign => Phase::PreSign,
                keys::Phase::Publish => Phase::Publish,
                keys::Phase::Parent => Phase::Parent,
                keys::Phase::Drain => Phase::Drain,
                keys::Phase::Withdraw => Phase::Withdraw,
            },
            until: rollover.until,
            to: rollover.to.iter().map(key).collect(),
        };
        let state = State {
            keys: state.keys.iter().map(key).collect(),
            rollover: state.rollover.as_ref().map(rollover),
            served: state.served,
            data_ttl: ttl(state.data_ttl),
            key_ttl: ttl(state.key_ttl),
            ds_ttl: state.ds_ttl,
        };
        Self { version: VERSION, state }
    }
}

impl From<StateFile> for keys::KeyState {
    fn from(StateFile { state, .. }: StateFile) -> Self {
        let key = |key: &Key| keys::Key {
            algorithm: key.algorithm,
            tag: key.tag,
            sep: key.entry_point,
            since: key.since,
        };
        let tracker = |ttl: Ttl| keys::TtlTracker { ttl: ttl.ttl, longer_until: ttl.longer_until };
        let rollover = |rollover: Rollover| keys::Rollover {
            phase: match rollover.phase {
                Phase::PreSign => keys::Phase::PreSign,
                Phase::Publish => keys::Phase::Publish,
                Phase::Parent => keys::Phase::Parent,
                Phase::Drain => keys::Phase::Drain,
                Phase::Withdraw => keys::Phase::Withdraw,
            },
            until: rollover.until,
            to: rollover.to.iter().map(key).collect(),
        };
        Self {
            keys: state.keys.iter().map(key).collect(),
            rollover: state.rollover.map(rollover),
            served: state.served,
            data_ttl: tracker(state.data_ttl),
            key_ttl: tracker(state.key_ttl),
            ds_ttl: state.ds_ttl,
        }
    }
}
