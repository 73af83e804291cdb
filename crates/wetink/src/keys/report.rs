//! A zone's keys, described for an operator.

use std::fmt;

use jiff::Timestamp;
use serde::Serialize;
use wetink_core::UnixTime;
use wetink_core::keys::{Key, KeyRoles, Phase, Rollover};
use wetink_core::sign::Algorithm;
use wetink_wire::{Rtype, rdata};

use super::own::OwnKeys;
use super::{Keyring, ds_record};
use crate::clock;
use crate::config::{KeyPolicy, ZoneConfig};

#[derive(Default, Serialize)]
pub struct KeysReport {
    pub zone: String,
    pub keys: Vec<KeyReport>,
    pub rollover: Option<Phase>,
    /// What the operator must do.
    pub action: Option<String>,
}

#[derive(Debug, Serialize)]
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
        let (apex, policy, duties) = (zone.name.as_name(), &zone.policy.keys, self.roles());
        let describe = |key: &Key, among: &[Key], leaving: bool, next: Option<Event>| {
            let signs = duties.sign_keys.contains(key) || duties.sign_data.contains(key);
            let state = match (duties.published.contains(key), signs) {
                _ if leaving => "retiring",
                (true, true) => "active",
                (true, false) => "published",
                (false, true) => "pre-signing",
                (false, false) => "waiting",
            };
            let record =
                self.dnskey(key).map(|key| rdata::display(Rtype::DNSKEY, &key.rdata()).to_string());
            KeyReport {
                tag: key.tag,
                algorithm: Algorithm::from_number(key.algorithm)
                    .map_or(key.algorithm.to_string(), |a| a.to_string()),
                role: role(key, among).to_owned(),
                state: state.to_owned(),
                next_event: next.map(|(event, _)| event.to_lowercase()),
                next_time: next.and_then(|(_, time)| time).map(clock::timestamp),
                dnskey: format!("{apex} IN DNSKEY {}", record.unwrap_or_default()),
            }
        };
        let (keys, rollover) = match self {
            Self::Own(own) => {
                let (old, rollover) = (own.state.keys(), own.state.rollover());
                let new = rollover.map_or(old, |rollover| &rollover.to);
                let switched = rollover.is_some_and(|rollover| rollover.phase >= Phase::Parent);
                let each = |key: Key| {
                    let (stays, next) = (new.contains(&key), next_event(own, &key, policy));
                    describe(&key, if stays { new } else { old }, switched && !stays, next)
                };
                (
                    own.state.all_keys().into_iter().map(each).collect(),
                    rollover.map(|rollover| rollover.phase),
                )
            }
            Self::Followed(followed) => {
                let all: Vec<Key> = followed.schedule.iter().map(|&(key, ..)| key).collect();
                let keys = followed.schedule.iter().map(|(key, _, timing)| {
                    let next = timing.next_event(now).map(|(event, time)| (event, Some(time)));
                    describe(key, &all, timing.is_retired(now), next)
                });
                (keys.collect(), None)
            }
        };
        KeysReport { zone: apex.to_string(), keys, rollover, action: self.action(zone) }
    }

    /// What the operator must do next.
    pub fn action(&self, zone: &ZoneConfig) -> Option<String> {
        let (Self::Own(own), apex, policy) = (self, zone.name.as_name(), &zone.policy.keys) else {
            return None;
        };
        if self.awaits_parent() {
            let records: Vec<_> =
                self.keys_for_parent().into_iter().map(|key| ds_record(apex, key)).collect();
            let change = match &records[..] {
                [] => "remove the DS".to_owned(),
                records => format!("replace the DS by `{}`", records.join("` and `")),
            };
            let watched = if policy.resolvers.is_empty() {
                ""
            } else {
                ", or wait until the resolvers show it"
            };
            return Some(format!(
                "have the parent {change}; then run `wetink keys confirm`{watched}"
            ));
        }
        let (keys, set) = (own.state.keys(), &policy.algorithms);
        let agree = keys.iter().all(|key| set.contains(&key.algorithm))
            && set.iter().all(|&algorithm| keys.iter().any(|key| key.algorithm == algorithm));
        let why = if own.state.rollover().is_some() {
            return None;
        } else if keys.is_empty() {
            "the zone is unsigned; to sign it again,"
        } else if !set.is_empty() && !agree {
            "the keys are not of the `algorithm` that is set;"
        } else {
            return None;
        };
        Some(format!("{why} run `wetink keys rollover algorithm`"))
    }
}

fn role(key: &Key, among: &[Key]) -> &'static str {
    let duties = KeyRoles::of(among);
    match (duties.sign_keys.contains(key), duties.sign_data.contains(key)) {
        (true, true) => "CSK",
        (true, false) => "KSK",
        (false, _) => "ZSK",
    }
}

fn next_event(own: &OwnKeys, key: &Key, policy: &KeyPolicy) -> Option<Event> {
    let Some(Rollover { phase, until, to }) = own.state.rollover() else {
        return own.scheduled(key, policy).map(|(_, time)| ("roll over", Some(time)));
    };
    let event = match (own.state.keys().contains(key), to.contains(key), phase) {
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
