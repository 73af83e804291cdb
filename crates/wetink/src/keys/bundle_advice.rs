//! What waits, and what the operator must do, in a zone whose KSK is kept from its other servers.

use std::sync::Arc;

use wetink_core::UnixTime;
use wetink_core::keys::KeyState;
use wetink_core::keys::offline::HoldReason;
use wetink_core::sign::{Bundle, Lifetimes};

use super::Keyring;
use super::advice::{KeySituation, WaitReason, Waiting};
use super::expiry::{REQUEST, store_for_location};
use super::ksk_machine::MAX_RENEWAL;
use crate::clock::{DAY, timestamp};
use crate::config::KskStore;

impl KeySituation<'_> {
    /// The bundle that the guard holds back.
    pub fn waiting_for_bundle(&self, now: UnixTime) -> Option<Waiting> {
        const NEEDS_KSK: &str = "a cached DS needs a KSK that it lacks";
        let (bundle, why, until) = match self.keys {
            Keyring::Own(own) => {
                let held = own.state.held_bundle(&self.guard.ds_allows(self.zone), now)?;
                let why = match held.reason {
                    HoldReason::Ds => NEEDS_KSK,
                    HoldReason::Data => "caches may hold data that none of its ZSKs has signed",
                };
                (format!("the bundle of {}", timestamp(held.start)), why, held.until)
            }
            Keyring::Followed(followed) => {
                let held = followed.bundle.as_ref().filter(|_| followed.keeps_previous_bundle)?;
                ("the folder's bundle".to_owned(), NEEDS_KSK, held.usable_until())
            }
        };
        let detail = format!(
            "{bundle} is held back, because {why}; at {} the signatures in service run out, and it \
             is served regardless",
            timestamp(until)
        );
        Some(Waiting { reason: WaitReason::Bundle, detail })
    }

    pub(super) fn waiting_for_ksk_signature(&self) -> Option<Waiting> {
        self.keys.own().filter(|own| own.signing.step_awaits_signature)?;
        let detail = "the next step is taken once the KSK has signed its key RRsets".to_owned();
        Some(Waiting { reason: WaitReason::KskSignature, detail })
    }

    pub(super) fn waiting_for_handover(&self) -> Option<Waiting> {
        let state = self.keys.state()?;
        let detail = if !state.standby.is_empty() {
            "the standby KSK takes over once all caches have its DS"
        } else if !state.has_offline_ksk() && !state.external.imported.is_empty() {
            "the offline KSK takes over once the ZSK signs all cached data, and no other rollover \
             is under way"
        } else {
            return None;
        };
        Some(Waiting { reason: WaitReason::Handover, detail: detail.to_owned() })
    }

    pub(super) fn task_for_bundles(&self, now: UnixTime) -> Option<String> {
        if self.keys.state().is_some_and(KeyState::awaits_emergency_response) {
            return Some(
                "the stolen ZSKs stay until a new response is imported; have the emergency's request \
                 signed, which `wetink keys request` prints again"
                    .to_owned(),
            );
        }
        self.keys.bundle_expiry()?.task(now)
    }

    pub(super) fn task_for_ksk_error(&self) -> Option<String> {
        Some(format!("see to this error: {}", self.keys.ksk_error()?))
    }

    pub(super) fn task_for_leftover_ksks(&self) -> Option<String> {
        let ksk = *self.keys.state()?.leftover_ksks().first()?;
        Some(format!("to end the rollover, have a new request signed without the KSK {}", ksk.tag))
    }

    /// A secondary may serve a bundle for the SOA's expire time after the next one has started.
    pub(super) fn task_for_short_validity(&self) -> Option<String> {
        let expire = u64::from(self.signed_transfers?.expire.min(Lifetimes::MAX_COVERED_EXPIRE));
        let imported = &self.keys.state()?.external.imported;
        let is_short = |pair: &[Arc<Bundle>]| pair[0].validity().end < pair[1].start() + expire;
        imported.windows(2).any(is_short).then(|| {
            format!(
                "a secondary that is cut off would serve expired signatures; lower the SOA's expire \
                 time, or have the next request signed with `--validity {}d`",
                (expire + u64::from(MAX_RENEWAL)).div_ceil(DAY.into())
            )
        })
    }

    /// What brings the KSKs to where the settings want them.
    pub(super) fn task_for_ksk_store(&self, now: UnixTime) -> Option<String> {
        let state = self.keys.state().filter(|state| !state.keys.is_empty())?;
        let policy = &self.zone.policy.keys;
        if policy.ksk_store == KskStore::Offline {
            let is_on_its_way = state.has_offline_ksk() || state.has_bundle_for_handover(now);
            return (!is_on_its_way).then(|| format!("the KSK is not offline yet; {REQUEST}"));
        }
        if state.rollovers().iter().any(|rollover| rollover.kind.involves_parent()) {
            return None;
        }
        let goal = state.goal();
        let store = |key| {
            state.external.ksk(key).map_or(KskStore::File, |ksk| store_for_location(&ksk.location))
        };
        let is_combined = goal.key_signers.iter().any(|key| goal.data_signers.contains(key));
        let task = if state.has_offline_ksk() {
            "the KSK is still offline; run `wetink keys rollover ksk`, or `wetink keys import` on its files"
        } else if goal.key_signers.iter().any(|&key| store(key) != policy.ksk_store) {
            "the KSK is not in the `ksk-store` that is set; run `wetink keys rollover ksk`"
        } else if is_combined && !policy.share_ksk {
            "followers need a combined key; run `wetink keys rollover algorithm` to split it"
        } else {
            return None;
        };
        Some(task.to_owned())
    }

    pub(super) fn task_for_offline_ksk_file(&self) -> Option<String> {
        let path = self.keys.own()?.offline_ksk_file.as_ref()?;
        Some(format!(
            "the offline KSK is still on this server; once it is safe elsewhere, delete {} and \
             its backups",
            path.display()
        ))
    }
}
