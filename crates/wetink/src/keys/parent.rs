//! Compares a zone's keys with the parent's DS, as resolvers see it.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use wetink_core::keys::{Cds, DsSet, Key};
use wetink_wire::{Name, Rtype, rdata};

use super::{KeyContext, Keyring};
use crate::config::ZoneConfig;

/// Where a DS record's data has the algorithm (RFC 4034 §5.1).
const DS_ALGORITHM_OFFSET: usize = 2;

/// How the parent's DS compares with the published keys.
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

impl Keyring {
    /// Compares what every resolver has with the published keys, and warns of any DS without one.
    pub fn compare_ds(&self, seen: &[DsSet], zone: &ZoneConfig) -> DsStatus {
        let apex = zone.apex();
        let published = self.key_set(&zone.policy.keys).published;
        let is_ours = |ds: &Vec<u8>| published.iter().any(|key| key.matches_ds(apex, ds));
        let text = |ds: &Vec<u8>| rdata::display(Rtype::DS, ds).to_string();
        let all = || seen.iter().flat_map(|set| &set.records);
        let bogus =
            seen.iter().find(|set| !set.records.is_empty() && !set.records.iter().any(is_ours));
        if let Some(DsSet { records, .. }) = bogus {
            let ds = records.iter().map(text).collect::<Vec<_>>().join("; ");
            tracing::error!(
                zone = %apex,
                "THE ZONE IS BOGUS: the parent's DS matches none of its keys ({ds}); give the \
                 parent what `wetink keys ds` prints"
            );
            DsStatus::Mismatch
        } else if let Some(stray) = all().find(|ds| !is_ours(ds)) {
            tracing::warn!(
                zone = %apex,
                "the parent has a DS that matches none of the zone's keys ({}); have it removed",
                text(stray)
            );
            DsStatus::Stray
        } else if all().next().is_some() {
            DsStatus::Matches
        } else {
            DsStatus::Absent
        }
    }

    /// Lets a rollover go on if every resolver shows the DS that it waits for. `complete` says
    /// whether all resolvers have answered.
    pub fn follow_parent(
        self: &mut Arc<Self>,
        seen: &[DsSet],
        complete: bool,
        context: &KeyContext<'_>,
    ) -> Result<()> {
        // A resolver that did not answer may still have the old DS.
        let ready = complete
            && self.awaits_parent()
            && seen.iter().all(|set| self.is_wanted_ds(set, context.zone.apex()));
        self.update_state(context, |state| {
            for set in seen {
                state.saw_ds_ttl(set.ttl);
            }
            if ready {
                // This fails only in another phase.
                let _ = state.parent_is_ready();
            }
        })?;
        Ok(())
    }

    /// Whether `set` is what the zone's CDS asks for.
    fn is_wanted_ds(&self, set: &DsSet, apex: Name<'_>) -> bool {
        let has_ds = |key: &Key| {
            self.dnskey(key)
                .is_some_and(|key| set.records.iter().any(|ds| key.matches_ds(apex, ds)))
        };
        match self.roles().cds {
            Cds::Keys(wanted) => {
                // An old DS may stay, unless its algorithm is about to go (RFC 6781 §4.1.4).
                let may_stay = |ds: &Vec<u8>| {
                    wanted.iter().any(|key| ds.get(DS_ALGORITHM_OFFSET) == Some(&key.algorithm))
                };
                wanted.iter().all(has_ds) && set.records.iter().all(may_stay)
            }
            // A resolver that has never shown a DS may have cached its absence from before the
            // parent had one. So going insecure goes on only after a DS was seen, and is gone.
            Cds::Delete => {
                set.records.is_empty() && matches!(self, Self::Own(own) if own.state.has_seen_ds())
            }
            Cds::Absent => false,
        }
    }
}
