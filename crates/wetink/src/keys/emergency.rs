//! What an emergency rollover will do and when, and what the operator must do beside it.

use wetink_core::UnixTime;
use wetink_core::keys::{Change, Key, Retirement, ScheduledChange};

use super::advice::KeySituation;
use super::own::OwnKeys;
use crate::clock;

/// One line for each time and step, in order. Without a stolen key in use, there is none.
pub fn steps(
    situation: &KeySituation<'_>,
    own: &OwnKeys,
    forecast: &[ScheduledChange],
    now: UnixTime,
) -> Vec<String> {
    let state = &own.state;
    let policy = &situation.zone.policy;
    let mut stolen = state.keys.clone();
    stolen.retain(|key| key.retirement == Some(Retirement::Stolen));
    if stolen.is_empty() {
        return Vec::new();
    }
    let replay = |expiry: UnixTime, remedy: &str| {
        format!(
            "Until {}: the thief can replay the signed DNSKEY RRset that has the stolen key. To end that \
             sooner, {remedy}.",
            clock::timestamp(expiry)
        )
    };
    let offline_replay =
        state.external.stolen_until.filter(|_| state.has_offline_ksk()).map(|expiry| {
            replay(expiry, "roll the KSK on its machine, and have the parent replace the DS")
        });
    if state.awaits_emergency_response() {
        let now = "Now: make sure that the thief cannot get the new keys too. Have the request \
                   signed, and run `wetink keys import-response`.";
        return [now.to_owned()].into_iter().chain(offline_replay).collect();
    }
    let is_stolen = |key: Key| stolen.iter().any(|stolen| stolen.key == key);
    let ksk_is_stolen = stolen.iter().any(|key| !state.is_zsk(key.key));

    let mut steps = vec![
        "Now: make sure that the thief cannot get the new keys too, and copy them to the zone's \
         other servers."
            .to_owned(),
    ];
    for &ScheduledChange { time, key, change } in forecast.iter().filter(|step| is_stolen(step.key))
    {
        let what = match change {
            Change::Retire if state.roles().data_signers.contains(&key) => "stops signing the data",
            Change::Unpublish | Change::Archive => "leaves the zone",
            _ => continue,
        };
        steps.push(format!("At {}: the stolen key {} {what}.", clock::timestamp(time), key.tag));
    }

    if !ksk_is_stolen {
        let removal =
            forecast.iter().filter(|step| is_stolen(step.key)).map(|step| step.time).max();
        let expiry = removal.unwrap_or(now) + dnskey_signature_validity(situation);
        let remedy = "or if the KSK may be stolen too, run `wetink keys rollover ksk --emergency`";
        steps.push(offline_replay.unwrap_or_else(|| replay(expiry, remedy)));
        return steps;
    }

    let is_request = |step: &&ScheduledChange| step.change == Change::AskParent;
    let when = match forecast.iter().find(is_request) {
        Some(step) => Some(format!(
            "At {}, but not before `wetink keys ds` prints it",
            clock::timestamp(step.time)
        )),
        None if state.awaits_parent() => Some("Now".to_owned()),
        None => None,
    };
    if let Some(when) = when {
        let change = situation.ds_change(&own.dnskeys(&state.ds_goal()));
        steps.push(format!("{when}: {change}; {}.", situation.after_ds_change()));
        let margins = policy.keys.margins;
        steps.push(format!(
            "{} seconds after that: the old DS has left the caches, and the stolen key leaves the \
             zone. Until then the thief can forge answers.",
            u64::from(state.assumed_ds_ttl(margins)) + u64::from(margins.propagation)
        ));
    }
    steps
}

fn dnskey_signature_validity(situation: &KeySituation<'_>) -> u64 {
    let policy = &situation.zone.policy;
    if !situation.zone.has_signed_transfers() {
        return policy.lifetimes.validity.into();
    }
    // Only a running server knows the SOA.
    let expire = situation.signed_transfers.map_or(u32::MAX, |transfers| transfers.expire);
    policy.lifetimes.validity_for_secondaries(policy.keys.dnskey_ttl, expire)
}
