//! What the manager publishes for other threads. Reading it never waits for a zone's work.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use arc_swap::{ArcSwap, Guard};
use wetink_core::UnixTime;
use wetink_core::lifecycle::{Activity, Errors, Secondary, State};
use wetink_core::query::Service;
use wetink_wire::ZoneName;

use super::Environment;
use super::computed::Observations;
use super::data::ZoneData;

/// One zone at one moment.
pub struct Snapshot {
    pub data: Arc<ZoneData>,
    pub state: State,
    pub activity: Activity,
    pub errors: Errors,
    /// When it was last loaded, changed or confirmed by a primary.
    pub refreshed: UnixTime,
    pub secondaries: Box<[Secondary]>,
    /// These may be newer than those that `data` was computed from.
    pub observations: Observations,
}

pub(super) type SnapshotSlot = Arc<ArcSwap<Snapshot>>;

pub struct Published {
    service: Arc<ArcSwap<Service>>,
    snapshots: ArcSwap<HashMap<ZoneName, SnapshotSlot>>,
    is_configured: AtomicBool,
}

impl Published {
    pub fn new(env: &Environment) -> Self {
        Self {
            service: env.service.clone(),
            snapshots: ArcSwap::default(),
            is_configured: false.into(),
        }
    }

    /// What queries are answered from.
    pub fn service(&self) -> Guard<Arc<Service>> {
        self.service.load()
    }

    pub fn snapshot(&self, zone: &ZoneName) -> Result<Arc<Snapshot>> {
        let snapshot = self.snapshots.load().get(zone).map(|slot| slot.load_full());
        snapshot.with_context(|| unknown_zone(zone))
    }

    /// The snapshots of all zones, in no order.
    pub fn snapshots(&self) -> Vec<Arc<Snapshot>> {
        self.snapshots.load_full().values().map(|slot| slot.load_full()).collect()
    }

    /// Whether the manager has taken the first settings.
    pub fn is_configured(&self) -> bool {
        self.is_configured.load(Ordering::Acquire)
    }

    /// Whether questions are answered for any zone.
    pub fn serves_any_zone(&self) -> bool {
        self.snapshots.load().values().any(|slot| {
            let snapshot = slot.load();
            snapshot.state == State::Serving && !snapshot.data.config.is_catalog()
        })
    }

    pub fn has_only_catalogs(&self) -> bool {
        self.snapshots.load().values().all(|slot| slot.load().data.config.is_catalog())
    }

    pub(super) fn replace(&self, service: Service, snapshots: HashMap<ZoneName, SnapshotSlot>) {
        self.snapshots.store(Arc::new(snapshots));
        self.service.store(Arc::new(service));
        self.is_configured.store(true, Ordering::Release);
    }
}

pub(super) fn unknown_zone(zone: &ZoneName) -> String {
    format!("the server has no zone {zone}; if it is new in the settings, run `wetink reload`")
}

impl Snapshot {
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.data, &other.data)
            && self.state == other.state
            && self.activity == other.activity
            && self.errors == other.errors
            && self.refreshed == other.refreshed
            && self.secondaries == other.secondaries
            && self.observations.is_same_as(&other.observations)
    }

    /// The zone's errors or, if it is out of service without one, the reason for that.
    pub fn problem(&self) -> Option<String> {
        let reason = match (self.state, self.activity) {
            (State::Loading, _) => Some("the zone is still loading"),
            (State::Expired, _) => {
                Some("the zone has expired, because no primary has confirmed it")
            }
            (State::AwaitingTransfer, Activity::Transferring) => {
                Some("its first transfer is under way")
            }
            (State::AwaitingTransfer, _) => Some("it has not been transferred yet"),
            (State::Failed, _) if self.data.config.is_produced_catalog() => {
                Some("it waits for the first transfer of a catalog whose members it is to list")
            }
            (State::Serving | State::Failed, _) => None,
        };
        let errors: Vec<_> = self.errors.iter().collect();
        if errors.is_empty() { reason.map(str::to_owned) } else { Some(errors.join("\n")) }
    }
}
