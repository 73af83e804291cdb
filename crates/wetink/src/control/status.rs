//! The state of the server, for `wetink status` and the metrics. Its JSON is a public format.

use std::fmt;
use std::net::SocketAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::keys::Phase;
use wetink_core::lifecycle::{Activity, Secondary, State};

use super::computed_status::ComputedReport;
use crate::clock;
use crate::config::{Role, ZoneConfig, ZoneSource};
use crate::keys::name_servers::{NameServer, NameServerState};
use crate::keys::parent::DsStatus;
use crate::keys::report::{BundlesReport, KeyReport, KeysReport, RolloverReport, Waiting};
use crate::zones::Snapshot;

#[derive(Debug, Serialize, Deserialize)]
pub struct StatusReport {
    pub version: String,
    pub connections: usize,
    pub reload_failed: bool,
    pub zones: Vec<ZoneReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ZoneReport {
    pub name: String,
    pub state: ZoneState,
    /// What a secondary is doing with its primaries, unless it is idle.
    pub activity: Option<String>,
    pub source: String,
    /// The one that queries get.
    pub serial: Option<u32>,
    /// That of its file or primary, if it has a served serial.
    pub source_serial: Option<u32>,
    pub signed_transfers: Option<SignedTransfersState>,
    pub records: Option<u64>,
    /// Seconds since it was loaded, changed or confirmed by a primary.
    pub age: Option<u64>,
    pub expires: Option<Timestamp>,
    pub denial: Option<String>,
    pub keys: Vec<KeyReport>,
    pub bundles: Option<BundlesReport>,
    /// The phase of the first of the `rollovers`.
    pub rollover: Option<String>,
    pub rollovers: Vec<RolloverReport>,
    pub waiting: Vec<Waiting>,
    pub next_event: Option<KeyEvent>,
    /// What the operator must do.
    pub action: Option<String>,
    pub ds: DsStatus,
    /// Those that did not answer the last check of the DS.
    pub silent_resolvers: Vec<SocketAddr>,
    pub name_servers: Vec<NameServerReport>,
    pub secondaries: Vec<SecondaryReport>,
    #[serde(flatten)]
    pub computed: ComputedReport,
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SignedTransfersState {
    Ready,
    /// There are none until the first signing is done.
    Signing,
    /// They have the earlier keys until the zone has been signed with the present ones.
    Resigning,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SecondaryReport {
    pub address: SocketAddr,
    /// The last that it has shown.
    pub serial: Option<u32>,
    /// The seconds for which a serial has been served that it is not known to have.
    pub lag: u64,
    pub lacks_signatures: bool,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ZoneState {
    Serving,
    Catalog,
    Expired,
    #[serde(rename = "not loaded")]
    NotLoaded,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct KeyEvent {
    pub what: String,
    pub time: Timestamp,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NameServerReport {
    pub address: SocketAddr,
    pub state: DriftState,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DriftState {
    Unchecked,
    InStep,
    Differs,
    Silent,
}

impl ZoneReport {
    pub fn of(snapshot: &Snapshot, now: UnixTime) -> Self {
        let data = &snapshot.data;
        let config = &data.config;
        let state = match snapshot.state {
            State::Serving if config.is_catalog() => ZoneState::Catalog,
            State::Serving => ZoneState::Serving,
            State::Expired => ZoneState::Expired,
            State::Loading | State::AwaitingTransfer | State::Failed => ZoneState::NotLoaded,
        };
        let activity = match snapshot.activity {
            Activity::Idle => None,
            Activity::Refreshing => Some("refreshing"),
            Activity::Transferring => Some("transferring"),
        };
        let soa = data.zone().map(|zone| zone.soa());
        let can_expire = config.is_secondary() && !config.is_catalog();
        let expires =
            soa.filter(|_| can_expire).map(|soa| snapshot.refreshed + u64::from(soa.expire));
        let signed = data.signed.as_ref().filter(|_| state == ZoneState::Serving);
        let KeysReport { keys, bundles, rollover, rollovers, waiting, action, .. } =
            data.key_situation().map(|keys| keys.report(now)).unwrap_or_default();
        let ds = data.keys.as_ref().map(|keys| keys.compare_ds(config, &data.guard).status);
        Self {
            name: config.name.to_string(),
            state,
            activity: activity.map(str::to_owned),
            source: source(config),
            serial: data.served_zone().map(|zone| zone.soa().serial),
            source_serial: soa.filter(|_| data.served.is_some()).map(|soa| soa.serial),
            signed_transfers: SignedTransfersState::of(snapshot),
            records: data.zone().map(|zone| zone.statistics().records),
            age: soa.map(|_| now.saturating_sub(snapshot.refreshed)),
            expires: expires.map(clock::timestamp),
            denial: signed.map(|signed| signed.denial.to_string()),
            next_event: keys.iter().filter_map(KeyEvent::of).min_by_key(|event| event.time),
            keys,
            bundles,
            rollover,
            rollovers,
            waiting,
            action,
            ds: ds.unwrap_or_default(),
            silent_resolvers: data.guard.silent_resolvers(config),
            name_servers: data.name_servers.iter().map(NameServerReport::of).collect(),
            secondaries: snapshot
                .secondaries
                .iter()
                .map(|secondary| SecondaryReport::of(secondary, now))
                .collect(),
            computed: ComputedReport::of(snapshot, now),
            error: snapshot.problem(),
        }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.state, ZoneState::Serving | ZoneState::Catalog)
    }

    pub fn awaits_parent(&self) -> bool {
        self.rollovers.iter().any(|rollover| rollover.phase == Phase::Parent.name())
    }
}

impl ZoneState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Serving => "serving",
            Self::Catalog => "catalog",
            Self::Expired => "expired",
            Self::NotLoaded => "not loaded",
        }
    }
}

impl SignedTransfersState {
    fn of(snapshot: &Snapshot) -> Option<Self> {
        let data = &snapshot.data;
        if snapshot.state != State::Serving || !data.config.has_signed_transfers() {
            return None;
        }
        Some(match data.presigned() {
            Some(_) if data.is_presigned_with_present_keys() => Self::Ready,
            Some(_) => Self::Resigning,
            None => Self::Signing,
        })
    }

    fn description(self) -> &'static str {
        match self {
            Self::Ready => "transfers are ready",
            Self::Signing => "transfers begin once the zone has been signed",
            Self::Resigning => {
                "transfers have the earlier keys until the zone has been signed again"
            }
        }
    }
}

impl SecondaryReport {
    fn of(secondary: &Secondary, now: UnixTime) -> Self {
        // The time is in whole seconds, and one that is behind must not have a lag of zero.
        let lag = secondary.behind_since.map_or(0, |since| now.saturating_sub(since).max(1));
        let lacks_signatures = secondary.soa.is_some_and(|soa| soa.lacks_signatures);
        let mut detail = secondary.to_string();
        if lag > 0 && secondary.soa.is_some() {
            detail += &format!("; it has been behind for {lag} s");
        }
        if lacks_signatures {
            detail += "; IT ANSWERS WITHOUT SIGNATURES, and needs a rule with `signed = true`";
        }
        let serial = secondary.soa.map(|soa| soa.serial);
        Self { address: secondary.address, serial, lag, lacks_signatures, detail }
    }
}

impl NameServerReport {
    fn of(server: &NameServer) -> Self {
        let state = match server.state {
            NameServerState::Unchecked => DriftState::Unchecked,
            NameServerState::InStep => DriftState::InStep,
            NameServerState::Differs(_) => DriftState::Differs,
            NameServerState::Silent => DriftState::Silent,
        };
        Self { address: server.address, state, detail: server.state.to_string() }
    }
}

impl KeyEvent {
    fn of(key: &KeyReport) -> Option<Self> {
        let what = format!("{} {} {}", key.next_event.as_ref()?, key.role, key.tag);
        Some(Self { what, time: key.next_time? })
    }
}

fn source(config: &ZoneConfig) -> String {
    let primaries = || {
        let addresses = config.primaries().iter().map(|peer| peer.address.to_string());
        addresses.collect::<Vec<_>>().join(", ")
    };
    match (&config.role, &config.source) {
        (Role::Created, _) => "the API".to_owned(),
        (_, ZoneSource::File(file)) => format!("file {}", file.path.display()),
        (_, ZoneSource::CatalogOf(Some(zones))) => {
            format!("produced here, with {} zones", zones.len())
        }
        (_, ZoneSource::CatalogOf(None)) => "produced here".to_owned(),
        (Role::Member(membership), ZoneSource::Primaries(_)) => {
            format!("primaries {}, by the catalog {}", primaries(), membership.catalog)
        }
        (_, ZoneSource::Primaries(_)) => format!("primaries {}", primaries()),
    }
}

impl fmt::Display for StatusReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { version, connections, zones, .. } = self;
        let reload = if self.reload_failed { "; the latest reload FAILED" } else { "" };
        writeln!(f, "wetink {version}: {} zones, {connections} connections{reload}", zones.len())?;
        zones.iter().try_for_each(|zone| write!(f, "\n{zone}"))
    }
}

impl fmt::Display for ZoneReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} {}", self.name, self.state.name())?;
        write_field(f, "serial", self.serial)?;
        let source_serial = self.source_serial.map(|serial| format!(", with the serial {serial}"));
        let source = format!("{}{}", self.source, source_serial.unwrap_or_default());
        write_field(f, "source", Some(source))?;
        write_field(f, "signed", self.signed_transfers.map(SignedTransfersState::description))?;
        write_field(f, "now", self.activity.as_ref())?;
        write_field(f, "expires", self.expires)?;
        write_field(f, "denial", self.denial.as_ref())?;
        for KeyReport { role, tag, algorithm, state, .. } in &self.keys {
            write_field(f, "key", Some(format_args!("{role} {tag} {algorithm} {state}")))?;
        }
        write_field(f, "bundles", self.bundles.as_ref())?;
        for rollover in &self.rollovers {
            write_field(f, "rollover", Some(rollover))?;
        }
        if let Some(KeyEvent { what, time }) = &self.next_event {
            write_field(f, "next", Some(format_args!("{what} at {time}")))?;
        }
        if self.ds != DsStatus::Unchecked {
            write_field(f, "DS", Some(self.ds.name()))?;
        }
        for address in &self.silent_resolvers {
            write_field(
                f,
                "resolver",
                Some(format_args!("{address} gives no answer about the DS")),
            )?;
        }
        for NameServerReport { address, detail, .. } in &self.name_servers {
            write_field(f, "server", Some(format_args!("{address} {detail}")))?;
        }
        for SecondaryReport { address, detail, .. } in &self.secondaries {
            write_field(f, "copy", Some(format_args!("{address} {detail}")))?;
        }
        for range in &self.computed.ranges {
            write_field(f, "range", Some(range))?;
        }
        for pool in &self.computed.pools {
            write_field(f, "pool", Some(&pool.name))?;
            pool.members.iter().try_for_each(|member| write_field(f, "  member", Some(member)))?;
        }
        for alias in &self.computed.aliases {
            write_field(f, "alias", Some(alias))?;
        }
        for problem in &self.computed.computed_problems {
            write_field(f, "warning", Some(problem))?;
        }
        for waiting in &self.waiting {
            write_field(f, "waiting", Some(&waiting.detail))?;
        }
        write_field(f, "to do", self.action.as_ref())?;
        let error = self.error.as_ref().map(|error| error.trim_start_matches("error: "));
        write_field(f, "error", error.map(|error| error.replace('\n', "\n           ")))
    }
}

fn write_field(
    f: &mut fmt::Formatter<'_>,
    title: &str,
    value: Option<impl fmt::Display>,
) -> fmt::Result {
    value.map_or(Ok(()), |value| writeln!(f, "  {title:8} {value}"))
}
