//! A zone's keys, described for an operator.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::keys::{Key, KeyRoles, Phase, Rollover};
use wetink_core::sign::Algorithm;
use wetink_wire::{Rtype, rdata};

use super::followed::{FollowedKeys, ScheduledKey};
use super::own::OwnKeys;
use super::{Keyring, ds_record};
use crate::clock;
use crate::config::{KeyPolicy, ZoneConfig};

#[derive(Default, Serialize, Deserialize)]
pub struct KeysReport {
    pub zone: String,
    pub keys: Vec<KeyReport>,
    /// The name of its phase.
    pub rollover: Option<String>,
    /// What the operator must do.
    pub action: Option<String>,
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

/// What happens to a key next, and when if that is known.
type Event = (&'static str, Option<UnixTime>);

impl Keyring {
    pub fn report(&self, zone: &ZoneConfig, now: UnixTime) -> KeysReport {
        let keys = match self {
            Self::Own(own) => self.report_own(own, zone),
            Self::Followed(followed) => self.report_followed(followed, zone, now),
        };
        KeysReport {
            zone: zone.name.to_string(),
            keys,
            rollover: self.phase().map(|phase| phase.name().to_owned()),
            action: self.action(zone),
        }
    }

    fn report_own(&self, own: &OwnKeys, zone: &ZoneConfig) -> Vec<KeyReport> {
        let old = &own.state.keys;
        let new = own.state.rollover.as_ref().map_or(old, |rollover| &rollover.to);
        let new_keys_sign = own.phase() >= Some(Phase::Parent);
        let report = |key: &Key| {
            let stays = new.contains(key);
            let role = role(key, if stays { new } else { old });
            let next = next_event(own, key, &zone.policy.keys);
            self.report_key(zone, key, role, new_keys_sign && !stays, next)
        };
        own.state.all_keys().iter().map(report).collect()
    }

    fn report_followed(
        &self,
        followed: &FollowedKeys,
        zone: &ZoneConfig,
        now: UnixTime,
    ) -> Vec<KeyReport> {
        let all: Vec<Key> = followed.schedule.iter().map(|scheduled| scheduled.key).collect();
        let report = |ScheduledKey { key, timing, .. }: &ScheduledKey| {
            let next = timing.next_event(now).map(|(event, time)| (event, Some(time)));
            self.report_key(zone, key, role(key, &all), timing.is_retired(now), next)
        };
        followed.schedule.iter().map(report).collect()
    }

    fn report_key(
        &self,
        zone: &ZoneConfig,
        key: &Key,
        role: &str,
        is_retiring: bool,
        next: Option<Event>,
    ) -> KeyReport {
        let roles = self.roles();
        let signs = roles.key_signers.contains(key) || roles.data_signers.contains(key);
        let state = match (roles.published.contains(key), signs) {
            _ if is_retiring => "retiring",
            (true, true) => "active",
            (true, false) => "published",
            (false, true) => "pre-signing",
            (false, false) => "waiting",
        };
        let rdata =
            self.dnskey(key).map(|key| rdata::display(Rtype::DNSKEY, &key.rdata()).to_string());
        let algorithm = Algorithm::from_number(key.algorithm);
        KeyReport {
            tag: key.tag,
            algorithm: algorithm.map_or(key.algorithm.to_string(), |known| known.to_string()),
            role: role.to_owned(),
            state: state.to_owned(),
            next_event: next.map(|(event, _)| event.to_lowercase()),
            next_time: next.and_then(|(_, time)| time).map(clock::timestamp),
            dnskey: format!("{} IN DNSKEY {}", zone.name, rdata.unwrap_or_default()),
        }
    }

    /// What the operator must do next.
    pub fn action(&self, zone: &ZoneConfig) -> Option<String> {
        let Self::Own(own) = self else { return None };
        if own.state.rollover.is_some() {
            return self.awaits_parent().then(|| self.ask_the_parent(zone));
        }
        let keys = &own.state.keys;
        let wanted = &zone.policy.keys.algorithms;
        let agree = keys.iter().all(|key| wanted.contains(&key.algorithm))
            && wanted.iter().all(|&algorithm| keys.iter().any(|key| key.algorithm == algorithm));
        let why = if keys.is_empty() {
            "the zone is unsigned; to sign it again,"
        } else if !wanted.is_empty() && !agree {
            "the keys are not of the `algorithm` that is set;"
        } else {
            return None;
        };
        Some(format!("{why} run `wetink keys rollover algorithm`"))
    }

    fn ask_the_parent(&self, zone: &ZoneConfig) -> String {
        let records: Vec<_> =
            self.keys_for_parent().into_iter().map(|key| ds_record(zone.apex(), key)).collect();
        let change = match &records[..] {
            [] => "remove the DS".to_owned(),
            records => format!("replace the DS by `{}`", records.join("` and `")),
        };
        let alternative = if zone.policy.keys.resolvers.is_empty() {
            ""
        } else {
            ", or wait until the resolvers show it"
        };
        format!("have the parent {change}; then run `wetink keys confirm`{alternative}")
    }
}

fn role(key: &Key, among: &[Key]) -> &'static str {
    let roles = KeyRoles::of(among);
    match (roles.key_signers.contains(key), roles.data_signers.contains(key)) {
        (true, true) => "CSK",
        (true, false) => "KSK",
        (false, _) => "ZSK",
    }
}

fn next_event(own: &OwnKeys, key: &Key, policy: &KeyPolicy) -> Option<Event> {
    let Some(Rollover { phase, until, to }) = &own.state.rollover else {
        return own.scheduled(key, policy).map(|(_, time)| ("roll over", Some(time)));
    };
    let event = match (own.state.keys.contains(key), to.contains(key), phase) {
        (_, _, Phase::Parent) if key.sep => "the parent's DS changes",
        (false, true, Phase::PreSign) => "publish",
        (false, true, Phase::Publish) if key.sep => "ask the parent",
        (false, true, Phase::Publish) => "activate",
        (true, false, Phase::Publish) => "retire",
        (true, false, Phase::Drain) => "unpublish",
        (true, false, Phase::Withdraw) => "archive",
        _ => return None,
    };
    Some((event, *until))
}

impl fmt::Display for KeysReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n  Tag    Role  Algorithm        State        Next", self.zone)?;
        for KeyReport { tag, role, algorithm, state, next_event, next_time, .. } in &self.keys {
            let when = next_time.map_or(String::new(), |time| format!(" at {time}"));
            let next = next_event.as_deref().unwrap_or("nothing");
            writeln!(f, "  {tag:<5}  {role:4}  {algorithm:15}  {state:11}  {next}{when}")?;
        }
        writeln!(f, "  To do: {}", self.action.as_deref().unwrap_or("nothing"))
    }
}
