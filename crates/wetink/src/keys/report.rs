//! A zone's keys, described for an operator. The JSON is a public format.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::keys::{
    Change, Key, KeyRoles, ManagedKey, Retirement, Rollover, ScheduledChange, Ttls,
};
use wetink_core::sign::{Algorithm, Dnskey};
use wetink_wire::{Rtype, rdata};

pub use super::advice::{KeySituation, Waiting};
use super::expiry::REQUEST;
use super::followed::FollowedKeys;
use super::own::OwnKeys;
use super::usage::{Usage, UsedKey};
use super::{Keyring, emergency};
use crate::clock;
use crate::config::{KSK_STORES, KskStore, ZoneConfig};

#[derive(Default, Serialize, Deserialize)]
pub struct KeysReport {
    pub zone: String,
    pub keys: Vec<KeyReport>,
    /// The phase of the first of the `rollovers`.
    pub rollover: Option<String>,
    pub rollovers: Vec<RolloverReport>,
    pub waiting: Vec<Waiting>,
    /// What the operator must do.
    pub action: Option<String>,
    /// The times and the steps of an emergency rollover.
    pub emergency: Vec<String>,
    /// Only a zone whose key RRsets are signed ahead of time has this.
    pub bundles: Option<BundlesReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BundlesReport {
    /// Where the KSK is that signs them.
    pub ksk_store: String,
    /// When the last one expires.
    pub expires: Timestamp,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct KeyReport {
    pub tag: u16,
    pub algorithm: String,
    pub role: String,
    pub state: String,
    pub next_event: Option<String>,
    pub next_time: Option<Timestamp>,
    pub dnskey: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RolloverReport {
    pub kind: String,
    pub phase: String,
    pub cancelled: bool,
    pub emergency: bool,
}

/// What happens to a key next, and when if that is known.
type Event = (&'static str, Option<UnixTime>);

impl KeySituation<'_> {
    pub fn report(&self, now: UnixTime) -> KeysReport {
        let rollovers: Vec<RolloverReport> =
            self.keys.rollovers().into_iter().map(RolloverReport::of).collect();
        let mut report = KeysReport {
            zone: self.zone.name.to_string(),
            rollover: rollovers.first().map(|first| first.phase.clone()),
            rollovers,
            waiting: self.waiting(now),
            action: self.action(now),
            bundles: self.keys.bundle_expiry().map(|expiry| BundlesReport {
                ksk_store: expiry.store_name().to_owned(),
                expires: clock::timestamp(expiry.time),
            }),
            ..KeysReport::default()
        };
        match self.keys {
            Keyring::Own(own) => {
                let forecast = self.forecast(own, now);
                report.keys = self.report_own(own, &forecast);
                report.emergency = emergency::steps(self, own, &forecast, now);
            }
            Keyring::Followed(followed) => report.keys = self.report_followed(followed, now),
        }
        report
    }

    fn forecast(&self, own: &OwnKeys, now: UnixTime) -> Vec<ScheduledChange> {
        let policy = &self.zone.policy.keys;
        let needed = own.chain_of_trust(self.zone, self.guard).old_keys_the_ds_needs(&own.state);
        // A stopped server's state may not have the TTL of the settings yet.
        let mut state = own.state.clone();
        state
            .will_serve(Ttls { data: state.data_ttl.ttl, keys: self.keys.dnskey_ttl(policy) }, now);
        state.forecast(self.zone.apex(), &needed, policy.margins, now)
    }

    fn report_own(&self, own: &OwnKeys, forecast: &[ScheduledChange]) -> Vec<KeyReport> {
        let state = &own.state;
        let goal = state.goal();
        let all = KeyRoles::of(&state.all_keys());
        let report = |(managed, used): (&ManagedKey, UsedKey<'_>)| {
            let key = managed.key;
            let role = match state.has_offline_ksk() {
                true if key.sep => "KSK",
                true => "ZSK",
                false => role(key, if goal.published.contains(&key) { &goal } else { &all }),
            };
            let next = self.next_event(own, managed, forecast);
            let is_stolen = managed.retirement == Some(Retirement::Stolen);
            let name = if is_stolen { "stolen" } else { state_of(used, state.is_retiring(key)) };
            self.report_key(used.dnskey, role, name, next)
        };
        let standby = own.dnskeys(&state.standby);
        let standby = standby.iter().map(|ksk| self.report_key(ksk, "KSK", "standby", None));
        state.keys.iter().zip(own.used_keys()).map(report).chain(standby).collect()
    }

    fn report_followed(&self, followed: &FollowedKeys, now: UnixTime) -> Vec<KeyReport> {
        let folder = &followed.folder;
        let in_folder =
            |used: &UsedKey<'_>| folder.keys.iter().find(|key| key.dnskey == *used.dnskey);
        let is_listed = |used: &UsedKey<'_>| {
            let is_to_come = in_folder(used).is_some_and(|key| key.is_to_come(now));
            used.usage != Usage::default() || is_to_come
        };
        let listed: Vec<UsedKey<'_>> = followed.used_keys().filter(is_listed).collect();
        let all = KeyRoles::of(&listed.iter().map(|used| Key::of(used.dnskey)).collect::<Vec<_>>());
        let report = |used: &UsedKey<'_>| {
            let key = in_folder(used);
            let next = key.and_then(|key| folder.next_event(key, now));
            let is_retiring = key.is_none_or(|key| folder.is_retiring(key, now));
            let role = match used.usage {
                Usage { signs_keys: true, signs_data: true, .. } => "CSK",
                _ => role(Key::of(used.dnskey), &all),
            };
            let next = next.map(|(event, time)| (event, Some(time)));
            self.report_key(used.dnskey, role, state_of(*used, is_retiring), next)
        };
        listed.iter().map(report).collect()
    }

    fn report_key(
        &self,
        dnskey: &Dnskey,
        role: &str,
        state: &str,
        next: Option<Event>,
    ) -> KeyReport {
        let algorithm = Algorithm::from_number(dnskey.algorithm);
        let rdata = dnskey.rdata();
        KeyReport {
            tag: dnskey.tag(),
            algorithm: algorithm.map_or(dnskey.algorithm.to_string(), |known| known.to_string()),
            role: role.to_owned(),
            state: state.to_owned(),
            next_event: next.map(|(event, _)| event.to_lowercase()),
            next_time: next.and_then(|(_, time)| time).map(clock::timestamp),
            dnskey: format!(
                "{} IN DNSKEY {}",
                self.zone.name,
                rdata::display(Rtype::DNSKEY, &rdata)
            ),
        }
    }

    fn next_event(
        &self,
        own: &OwnKeys,
        managed: &ManagedKey,
        forecast: &[ScheduledChange],
    ) -> Option<Event> {
        let state = &own.state;
        let key = managed.key;
        if let Some(step) = forecast.iter().find(|step| step.key == key) {
            let event = match step.change {
                Change::Publish => "publish",
                Change::AskParent => "ask the parent",
                Change::Activate => "activate",
                Change::Unpublish => "unpublish",
                // A combined key that is being split stays as the KSK.
                Change::Retire
                    if key.sep && state.ds_goal().contains(&key) && !state.has_offline_ksk() =>
                {
                    "stop signing the data"
                }
                Change::Retire => "retire",
                Change::Archive => "archive",
            };
            return Some((event, Some(step.time).filter(|_| !state.has_wait_to_begin())));
        }
        if state.awaits_parent() && state.may_have_ds(key) {
            return Some(("the parent's DS changes", None));
        }
        let scheduled = own.scheduled(managed, &self.zone.policy.keys);
        scheduled.filter(|_| !state.is_retiring(key)).map(|(_, time)| ("roll over", Some(time)))
    }
}

fn role(key: Key, roles: &KeyRoles) -> &'static str {
    match (roles.key_signers.contains(&key), roles.data_signers.contains(&key)) {
        (true, true) => "CSK",
        (true, false) => "KSK",
        (false, _) => "ZSK",
    }
}

fn state_of(key: UsedKey<'_>, is_retiring: bool) -> &'static str {
    match (key.usage.published, key.usage.signs()) {
        _ if key.dnskey.is_revoked() => "revoked",
        _ if is_retiring => "retiring",
        (true, true) => "active",
        (true, false) => "published",
        (false, true) => "pre-signing",
        (false, false) => "waiting",
    }
}

impl BundlesReport {
    pub fn is_offline(&self) -> bool {
        KSK_STORES.parse(&self.ksk_store) == Ok(KskStore::Offline)
    }
}

impl KeysReport {
    /// The report of a zone that has no keys in service, since its KSK is offline.
    pub fn awaiting_response(zone: &ZoneConfig) -> Self {
        let action = Some(REQUEST.to_owned());
        Self { zone: zone.name.to_string(), action, ..Self::default() }
    }
}

impl RolloverReport {
    fn of(rollover: Rollover) -> Self {
        Self {
            kind: rollover.kind.name().to_owned(),
            phase: rollover.phase.name().to_owned(),
            cancelled: rollover.is_cancelled,
            emergency: rollover.is_emergency,
        }
    }
}

impl fmt::Display for RolloverReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cancelled = if self.cancelled { ", cancelled" } else { "" };
        let emergency = if self.emergency { ", emergency" } else { "" };
        write!(f, "{}{cancelled}{emergency}, in the phase {}", self.kind, self.phase)
    }
}

impl fmt::Display for BundlesReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { ksk_store, expires } = self;
        let left = expires.as_second() - clock::unix_time().cast_signed();
        write!(f, "signed by the {ksk_store} KSK until {expires}, ")?;
        match left {
            ..=0 => f.write_str("which has passed"),
            1..=172_800 => write!(f, "for {} more hours", (left - 1) / 3600),
            _ => write!(f, "for {} more days", (left - 1) / i64::from(clock::DAY)),
        }
    }
}

impl fmt::Display for KeysReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n  Tag    Role  Algorithm        State        Next", self.zone)?;
        for KeyReport { tag, role, algorithm, state, next_event, next_time, .. } in &self.keys {
            let when = next_time.map_or(String::new(), |time| format!(" at {time}"));
            let next = next_event.as_deref().unwrap_or("nothing");
            writeln!(f, "  {tag:<5}  {role:4}  {algorithm:15}  {state:11}  {next}{when}")?;
        }
        if self.keys.is_empty() && self.action.as_deref() == Some(REQUEST) {
            writeln!(f, "  (none is in service before the first response)")?;
        } else if self.keys.is_empty() {
            writeln!(f, "  (none: the zone is unsigned)")?;
        }
        if let Some(bundles) = &self.bundles {
            writeln!(f, "  Bundles: {bundles}")?;
        }
        for rollover in &self.rollovers {
            writeln!(f, "  Rollover: {rollover}")?;
        }
        for waiting in &self.waiting {
            writeln!(f, "  Waiting: {}", waiting.detail)?;
        }
        let otherwise = if self.emergency.is_empty() { "nothing" } else { "the steps below" };
        writeln!(f, "  To do: {}", self.action.as_deref().unwrap_or(otherwise))?;
        if !self.emergency.is_empty() {
            writeln!(f, "  Emergency; the times hold if all the zone's servers run and keep up:")?;
        }
        self.emergency.iter().try_for_each(|step| writeln!(f, "  - {step}"))
    }
}
