//! Why a change of a zone's keys waits, and what the operator must do.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::keys::{Key, Rollover, Scope, validates};
use wetink_core::lifecycle::Secondary;
use wetink_core::sign::Dnskey;

use super::name_servers::{NameServerState, NameServers};
use super::parent::DsStatus;
use super::signed_transfers::SignedTransfers;
use super::{Guard, Keyring, name_keys};
use crate::clock;
use crate::config::ZoneConfig;

/// A zone's keys, and all that is known about the world around them.
#[derive(Clone, Copy)]
pub struct KeySituation<'a> {
    pub zone: &'a ZoneConfig,
    pub keys: &'a Keyring,
    pub guard: &'a Guard,
    /// Only a running server knows these.
    pub name_servers: Option<&'a NameServers>,
    pub signed_transfers: Option<SignedTransfers<'a>>,
}

/// What holds a change up, other than the time that caches take.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waiting {
    pub reason: WaitReason,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WaitReason {
    /// The parent's DS needs a key that is to go.
    ParentDs,
    /// A DS that the parent has replaced needs it, and caches may still hold that.
    CachedDs,
    /// A resolver does not answer, so it cannot show that the parent has acted.
    Resolvers,
    NameServers,
    /// The signed transfers do not have the keys yet, or a secondary has not taken them.
    Secondaries,
    /// A bundle of an offline KSK would make the zone bogus, so an earlier one is served.
    Bundle,
    /// A KSK has yet to sign the key RRsets of the next step.
    KskSignature,
    /// A response has been imported, and the online KSK cannot hand over yet.
    Handover,
}

impl WaitReason {
    pub fn name(self) -> &'static str {
        match self {
            Self::ParentDs => "parent-ds",
            Self::CachedDs => "cached-ds",
            Self::Resolvers => "resolvers",
            Self::NameServers => "name-servers",
            Self::Secondaries => "secondaries",
            Self::Bundle => "bundle",
            Self::KskSignature => "ksk-signature",
            Self::Handover => "handover",
        }
    }
}

impl KeySituation<'_> {
    pub fn waiting(&self, now: UnixTime) -> Vec<Waiting> {
        let reasons = [
            self.waiting_for_ds(),
            self.waiting_for_resolvers(),
            self.waiting_for_name_servers(),
            self.waiting_for_secondaries(),
            self.waiting_for_bundle(now),
            self.waiting_for_ksk_signature(),
            self.waiting_for_handover(),
        ];
        reasons.into_iter().flatten().collect()
    }

    /// What the guard holds back.
    pub fn waiting_for_ds(&self) -> Option<Waiting> {
        let held = self.held_keys(Scope::Current);
        if !held.is_empty() {
            let detail = format!(
                "{} cannot be removed, because the parent's DS depends on it",
                name_keys(&held)
            );
            return Some(Waiting { reason: WaitReason::ParentDs, detail });
        }
        let held = self.held_keys(Scope::Cached);
        let staying = self.keys.staying_signers();
        let sets = self.guard.evidence().broken_by(self.zone.apex(), &staying, Scope::Cached);
        let until = sets.map(|set| set.until).max().filter(|_| !held.is_empty())?;
        let detail = format!(
            "{} cannot be removed before {}, when the parent's earlier DS has left the caches",
            name_keys(&held),
            clock::timestamp(until)
        );
        Some(Waiting { reason: WaitReason::CachedDs, detail })
    }

    /// Whether the parent's DS matches no key, so that the zone is bogus.
    pub fn has_ds_mismatch(&self) -> bool {
        self.keys.compare_ds(self.zone, self.guard).status == DsStatus::Mismatch
    }

    /// What the operator must do next.
    pub fn action(&self, now: UnixTime) -> Option<String> {
        let ds = self.keys.compare_ds(self.zone, self.guard).status;
        let tasks = [
            self.task_at_parent(ds),
            self.task_after_cancellation(),
            self.task_for_stolen_ds(),
            self.task_for_resolvers(),
            self.task_for_name_servers(),
            self.task_for_secondaries(),
            self.task_for_own_keys(),
            self.task_for_bundles(now),
            self.task_for_ksk_error(),
            self.task_for_leftover_ksks(),
            self.task_for_short_validity(),
            self.task_for_ksk_store(now),
            self.task_for_offline_ksk_file(),
        ];
        let tasks: Vec<String> = tasks.into_iter().flatten().collect();
        if tasks.is_empty() { None } else { Some(tasks.join("; also, ")) }
    }

    /// The change of the DS that makes it point to `keys`.
    pub(super) fn ds_change(&self, keys: &[Dnskey]) -> String {
        let records: Vec<_> = keys.iter().map(|key| key.ds_record(self.zone.apex())).collect();
        let list = records.join("` and `");
        let has_no_ds = self.keys.compare_ds(self.zone, self.guard).status == DsStatus::Absent;
        if records.is_empty() {
            "have the parent remove the DS".to_owned()
        } else if has_no_ds {
            format!("have the parent add the DS `{list}`")
        } else if let Some(own) = self.keys.own().filter(|own| !own.state.standby.is_empty()) {
            let standby = own.dnskeys(&own.state.standby);
            let records: Vec<_> =
                standby.iter().map(|key| key.ds_record(self.zone.apex())).collect();
            format!("have the parent keep the present DS, and add `{}`", records.join("` and `"))
        } else if self.zone.policy.keys.extra_dnskeys.is_empty() {
            format!("have the parent replace the DS by `{list}`")
        } else {
            format!(
                "have the parent keep the other providers' DS, and replace this signer's by `{list}`"
            )
        }
    }

    /// How a rollover goes on once the parent has acted.
    pub(super) fn after_ds_change(&self) -> &'static str {
        if !self.zone.policy.keys.resolvers.is_empty() {
            "then run `wetink keys confirm`, or wait until the resolvers show it"
        } else {
            "then run `wetink keys confirm`"
        }
    }

    /// The keys that would go now but for the DS RRsets in `scope`.
    fn held_keys(&self, scope: Scope) -> Vec<Dnskey> {
        let mut needed = self.guard.needed(self.zone, &self.keys.staying_signers(), scope);
        needed.retain(|key| self.keys.key_signers().contains(key));
        if let Some(state) = self.keys.state().filter(|state| !state.awaits_parent()) {
            // The rollover itself still keeps these.
            needed.retain(|key| !state.may_have_ds(Key::of(key)));
        }
        needed
    }

    fn waiting_for_resolvers(&self) -> Option<Waiting> {
        let silent = self.guard.silent_resolvers(self.zone);
        if silent.is_empty() || !self.keys.awaits_parent() {
            return None;
        }
        let detail = format!(
            "the rollover cannot go on by itself while {} gives no answer about the DS",
            list_of(&silent)
        );
        Some(Waiting { reason: WaitReason::Resolvers, detail })
    }

    fn task_for_resolvers(&self) -> Option<String> {
        let silent = self.guard.silent_resolvers(self.zone);
        let is_blind =
            !silent.is_empty() && self.guard.evidence().sets(Scope::Current).next().is_none();
        is_blind.then(|| {
            format!(
                "see why {} gives no answer about the DS; until then, nothing checks that the \
                 parent has the DS that `wetink keys ds` prints",
                list_of(&silent)
            )
        })
    }

    fn task_after_cancellation(&self) -> Option<String> {
        let state = self.keys.state().filter(|state| state.ds_change.is_some())?;
        let is_taken_back =
            |rollover: &Rollover| rollover.is_cancelled && rollover.kind.involves_parent();
        let task =
            "take back any order for the cancelled change that the registrar may still carry out";
        state.rollovers().iter().any(is_taken_back).then(|| task.to_owned())
    }

    fn waiting_for_name_servers(&self) -> Option<Waiting> {
        if !self.rollover_has_wait_to_begin() {
            return None;
        }
        let servers: Vec<String> = match self.name_servers {
            Some(servers) => servers.awaited(self.keys).map(ToString::to_string).collect(),
            None if self.zone.policy.keys.name_servers.is_empty() => Vec::new(),
            None => vec!["`wetink status` shows which have not".to_owned()],
        };
        if servers.is_empty() {
            return None;
        }
        let detail = format!(
            "the wait for the caches begins once all `name-servers` have these keys; {}",
            servers.join("; ")
        );
        Some(Waiting { reason: WaitReason::NameServers, detail })
    }

    fn waiting_for_secondaries(&self) -> Option<Waiting> {
        if !self.rollover_has_wait_to_begin() || !self.zone.has_signed_transfers() {
            return None;
        }
        let cause = match self.signed_transfers {
            Some(transfers @ SignedTransfers { phase_serial: Some(serial), .. }) => {
                let awaited = transfers.awaited(self.zone, self.keys);
                if awaited.is_empty() {
                    return None;
                }
                let describe = |secondary: &Secondary| format!("{} {secondary}", secondary.address);
                let states: Vec<String> = awaited.iter().map(describe).collect();
                format!("they are in the serial {serial}; {}", states.join("; "))
            }
            Some(_) => "the zone is being signed with them".to_owned(),
            None => "`wetink status` shows which have not".to_owned(),
        };
        let detail =
            format!("the wait for the caches begins once all secondaries have these keys; {cause}");
        Some(Waiting { reason: WaitReason::Secondaries, detail })
    }

    fn rollover_has_wait_to_begin(&self) -> bool {
        self.keys
            .state()
            .is_some_and(|state| state.has_wait_to_begin() && !state.rollovers().is_empty())
    }

    /// One that is merely behind may be in the middle of its transfer.
    fn task_for_secondaries(&self) -> Option<String> {
        self.waiting_for_secondaries()?;
        let awaited = self.signed_transfers?.awaited(self.zone, self.keys);
        let silent = awaited.iter().filter(|secondary| secondary.failure.is_some());
        let addresses: Vec<SocketAddr> = silent.map(|secondary| secondary.address).collect();
        if addresses.is_empty() {
            return None;
        }
        Some(format!(
            "see that {} answers for the zone, or take what is out of service off `notify` and \
             `name-servers`; an address that only takes NOTIFY needs `check-serial = false`",
            list_of(&addresses)
        ))
    }

    fn task_at_parent(&self, ds: DsStatus) -> Option<String> {
        let wanted = self.keys.keys_for_parent();
        if wanted.is_empty() && self.keys.state().is_none() && !self.keys.asks_to_delete_ds() {
            let is_unsigned = self.keys.key_signers().is_empty() && ds != DsStatus::Mismatch;
            return (!is_unsigned).then(|| "give the followed folder a key that signs".to_owned());
        }
        let change = self.ds_change(&wanted);
        let is_rolling =
            self.keys.rollovers().iter().any(|rollover| rollover.kind.involves_parent());
        if ds == DsStatus::Mismatch {
            let remedy = if self.keys.state().is_some_and(|state| state.has_offline_ksk()) {
                format!("import a response from the KSK that the DS points to, or {change}")
            } else if self.keys.state().is_some() {
                format!(
                    "run `wetink keys import` on the key that the DS points to, which may be in `archive`, or {change}"
                )
            } else {
                format!(
                    "see that the followed folder is up to date and has the key that the DS points to; only if it is, {change}"
                )
            };
            Some(format!("the zone is bogus, because no DS matches a key; {remedy}"))
        } else if self.keys.awaits_parent() {
            Some(format!("{change}; {}", self.after_ds_change()))
        } else if !self.held_keys(Scope::Current).is_empty() {
            Some(format!(
                "{change}; if what is seen of it is wrong, run `wetink keys confirm --force`"
            ))
        } else if ds == DsStatus::Absent && !wanted.is_empty() && !is_rolling {
            Some("the parent has no DS, so nobody validates the zone; give it what `wetink keys ds` prints".to_owned())
        } else {
            None
        }
    }

    fn task_for_stolen_ds(&self) -> Option<String> {
        let state = self.keys.state().filter(|state| !state.awaits_parent())?;
        // A DS may go only if another leads to a key that stays.
        let staying = self.keys.staying_signers();
        let sets = || {
            let current = self.guard.evidence().sets(Scope::Current).map(|set| &set.records);
            current.filter(|set| validates(self.zone.apex(), set, &staying))
        };
        let has_ds = |key: &&Key| {
            !state.ds_goal().contains(key) && sets().flatten().any(|ds| key.is_named_in_ds(ds))
        };
        let key = state.stolen.iter().find(has_ds)?;
        Some(format!("have the parent remove the DS of the stolen key {}", key.tag))
    }

    fn task_for_name_servers(&self) -> Option<String> {
        self.waiting_for_name_servers()?;
        let awaited = self.name_servers?.awaited(self.keys);
        let behind = awaited.filter(|server| server.state != NameServerState::Unchecked);
        let addresses: Vec<SocketAddr> = behind.map(|server| server.address).collect();
        if addresses.is_empty() {
            return None;
        }
        Some(format!(
            "see that the keys reach {}, or take what is out of service off `name-servers`",
            list_of(&addresses)
        ))
    }

    fn task_for_own_keys(&self) -> Option<String> {
        let state = self.keys.state()?;
        let is_rolling = state.rollovers().iter().any(|rollover| rollover.kind.involves_parent());
        if is_rolling || state.has_offline_ksk() {
            return None;
        }
        if self.keys.key_signers().iter().any(Dnskey::is_revoked) {
            return Some(
                "a key is revoked, so no DS can point to it; run `wetink keys rollover ksk`"
                    .to_owned(),
            );
        }
        let keys = state.all_keys();
        let wanted = &self.zone.policy.keys.algorithms;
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
}

fn list_of(addresses: &[SocketAddr]) -> String {
    addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" and ")
}
