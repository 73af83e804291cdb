//! The state of the server, for `wetink status` and the metrics.

use std::fmt;
use std::sync::atomic::Ordering;

use jiff::Timestamp;
use serde::Serialize;
use wetink_core::keys::Phase;
use wetink_core::zone_table::ZoneStatus;

use super::Shared;
use super::zone::ManagedZone;
use crate::clock;
use crate::config::{Role, ZoneConfig, ZoneSource};
use crate::keys::parent::DsStatus;
use crate::keys::report::{KeyReport, KeysReport};

#[derive(Debug, Serialize)]
pub struct Status {
    pub version: &'static str,
    pub connections: usize,
    pub reload_failed: bool,
    pub zones: Vec<ZoneReport>,
}

#[derive(Debug, Serialize)]
pub struct ZoneReport {
    pub name: String,
    pub state: &'static str,
    pub source: String,
    pub serial: Option<u32>,
    pub records: Option<u64>,
    /// Seconds since it was loaded, changed or confirmed by a primary.
    pub age: Option<u64>,
    pub expires: Option<Timestamp>,
    pub denial: Option<String>,
    pub keys: Vec<KeyReport>,
    pub rollover: Option<Phase>,
    pub next_event: Option<Event>,
    /// What the operator must do.
    pub action: Option<String>,
    pub ds: DsStatus,
    pub error: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Event {
    pub what: String,
    pub time: Timestamp,
}

impl Shared {
    /// This waits for each zone's writer.
    pub fn status(&self) -> Status {
        let mut zones: Vec<_> =
            self.zones.load_full().all().map(|zone| ZoneReport::of(zone)).collect();
        zones.sort_by(|a, b| a.name.cmp(&b.name));
        let (connections, reload_failed) =
            (self.connections.count(), self.reload_failed.load(Ordering::Relaxed));
        Status { version: env!("CARGO_PKG_VERSION"), connections, reload_failed, zones }
    }
}

impl ZoneReport {
    fn of(managed: &ManagedZone) -> Self {
        let (writer, now) = (managed.writer(), clock::now());
        let (config, zone) = (&writer.config, writer.zone.as_deref());
        let (state, denial) = match &**managed.slot.load() {
            ZoneStatus::Serving(signed) => ("serving", Some(signed.denial.to_string())),
            ZoneStatus::Catalog if zone.is_some() => ("catalog", None),
            ZoneStatus::Expired => ("expired", None),
            ZoneStatus::NotLoaded | ZoneStatus::Catalog => ("not loaded", None),
        };
        let KeysReport { keys, rollover, action, .. } =
            writer.keys.as_ref().map(|keys| keys.report(config, now)).unwrap_or_default();
        let events = keys.iter().filter_map(|key| {
            Some(Event {
                what: format!("{} {} {}", key.next_event.as_ref()?, key.role, key.tag),
                time: key.next_time?,
            })
        });
        let mortal = zone.filter(|_| config.is_secondary() && config.role != Role::Catalog);
        Self {
            name: config.name.to_string(),
            state,
            source: source(config),
            serial: zone.map(|zone| zone.soa().serial),
            records: zone.map(|zone| zone.statistics().records),
            age: zone.map(|_| now.saturating_sub(writer.head.refreshed)),
            expires: mortal
                .map(|zone| clock::timestamp(writer.head.refreshed + u64::from(zone.soa().expire))),
            denial,
            next_event: events.min_by_key(|event| event.time),
            keys,
            rollover,
            action,
            ds: writer.upkeep.ds,
            error: writer.fault.clone().or_else(|| writer.upkeep.fault.clone()),
        }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, "serving" | "catalog")
    }

    pub fn awaits_parent(&self) -> bool {
        self.rollover == Some(Phase::Parent)
    }
}

fn source(config: &ZoneConfig) -> String {
    let primaries: Vec<_> =
        config.primaries().iter().map(|peer| peer.address.to_string()).collect();
    match (&config.origin, &config.role) {
        (ZoneSource::File(file), _) => format!("file {}", file.path.display()),
        (_, Role::Member { catalog, .. }) => {
            format!("primaries {}, by the catalog {catalog}", primaries.join(", "))
        }
        _ => format!("primaries {}", primaries.join(", ")),
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reload = if self.reload_failed { "; the latest reload FAILED" } else { "" };
        writeln!(
            f,
            "wetink {}: {} zones, {} connections{reload}",
            self.version,
            self.zones.len(),
            self.connections
        )?;
        self.zones.iter().try_for_each(|zone| write!(f, "\n{zone}"))
    }
}

impl fmt::Display for ZoneReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys = self
            .keys
            .iter()
            .map(|key| Some(format!("{} {} {} {}", key.role, key.tag, key.algorithm, key.state)));
        let before = [
            ("serial", self.serial.map(|serial| serial.to_string())),
            ("source", Some(self.source.clone())),
            ("expires", self.expires.map(|time| time.to_string())),
            ("denial", self.denial.clone()),
        ];
        let after = [
            (
                "next",
                self.next_event.as_ref().map(|event| format!("{} at {}", event.what, event.time)),
            ),
            (
                "DS",
                (self.ds != DsStatus::Unchecked).then(|| format!("{:?}", self.ds).to_lowercase()),
            ),
            ("to do", self.action.clone()),
            (
                "error",
                self.error.as_ref().map(|error| {
                    error.trim_start_matches("error: ").replace('\n', "\n           ")
                }),
            ),
        ];
        writeln!(f, "{} {}", self.name, self.state)?;
        let mut lines = before.into_iter().chain(keys.map(|key| ("key", key))).chain(after);
        lines.try_for_each(|(title, value)| {
            value.map_or(Ok(()), |value| writeln!(f, "  {title:8} {value}"))
        })
    }
}
