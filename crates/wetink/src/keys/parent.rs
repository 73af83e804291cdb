//! Compares a zone's keys with the parent's DS.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use wetink_core::keys::{DsCheck, Scope, validates};
use wetink_core::sign::Dnskey;
use wetink_wire::{Rtype, rdata};

use super::{Guard, KeyContext, Keyring};
use crate::config::ZoneConfig;

/// How the parent's DS compares with the zone's keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DsStatus {
    #[default]
    Unchecked,
    Absent,
    Matches,
    /// Some DS matches no key.
    Stray,
    /// No DS matches a key, so the zone is bogus.
    Mismatch,
}

/// A [`DsStatus`], and the records that are the reason for it.
pub struct DsFinding {
    pub status: DsStatus,
    /// The data of each, as text.
    pub records: String,
}

impl Keyring {
    /// Compares each DS RRset that the latest check has shown with the keys.
    pub fn compare_ds(&self, zone: &ZoneConfig, guard: &Guard) -> DsFinding {
        let apex = zone.apex();
        let sets = || guard.evidence().sets(Scope::Current).map(|set| &set.records);
        let finding = |status, records: &[Vec<u8>]| {
            let text = |ds: &Vec<u8>| rdata::display(Rtype::DS, ds).to_string();
            DsFinding { status, records: records.iter().map(text).collect::<Vec<_>>().join("; ") }
        };
        if sets().next().is_none() {
            return finding(DsStatus::Unchecked, &[]);
        }
        let key_set = self.key_set(&zone.policy.keys);
        // While the zone moves here, the DS may rightly be for the other provider's key alone.
        let mut trusted: Vec<Dnskey> = self.key_signers();
        trusted.extend(
            zone.policy
                .keys
                .extra_dnskeys
                .iter()
                .filter(|key| key_set.published.contains(key))
                .cloned(),
        );
        if let Some(set) = sets().find(|set| !set.is_empty() && !validates(apex, set, &trusted)) {
            return finding(DsStatus::Mismatch, set);
        }
        // A standby key has its DS before it is published.
        let known = [key_set.published, self.keys_for_parent()].concat();
        let is_stray = |ds: &&Vec<u8>| !known.iter().any(|key| key.matches_ds(apex, ds));
        match sets().flatten().find(is_stray) {
            Some(stray) => finding(DsStatus::Stray, std::slice::from_ref(stray)),
            None if sets().all(Vec::is_empty) => finding(DsStatus::Absent, &[]),
            None => finding(DsStatus::Matches, &[]),
        }
    }

    /// Has a rollover of the zone's own keys go by what a check of the DS has shown.
    pub fn follow_parent(
        self: &mut Arc<Self>,
        context: &KeyContext<'_>,
        guard: &Guard,
        check: &DsCheck,
    ) -> Result<()> {
        let Self::Own(own) = &**self else { return Ok(()) };
        let mut state = own.state.clone();
        own.chain_of_trust(context.zone, guard).apply_check(&mut state, check);
        self.update_state(context, |stored| *stored = state)
    }
}

impl DsStatus {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unchecked => "unchecked",
            Self::Absent => "absent",
            Self::Matches => "matches",
            Self::Stray => "stray",
            Self::Mismatch => "mismatch",
        }
    }
}

impl DsFinding {
    /// What is wrong, if anything is.
    pub fn problem(&self) -> Option<String> {
        let records = &self.records;
        match self.status {
            DsStatus::Mismatch => Some(format!(
                "THE ZONE IS BOGUS: the parent's DS matches none of its keys ({records}); give the \
                 parent what `wetink keys ds` prints"
            )),
            DsStatus::Stray => Some(format!(
                "the parent has a DS that matches none of the zone's keys ({records}); have it \
                 removed, unless it is for a spare key that is safe"
            )),
            DsStatus::Unchecked | DsStatus::Absent | DsStatus::Matches => None,
        }
    }
}
