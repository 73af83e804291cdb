//! Makes the ZSKs of a key signing request, and writes it.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::keys::offline::{PlanError, PlanSettings};
use wetink_core::keys::{KeyType, RolloverKind, Ttls};
use wetink_core::sign::{Dnskey, KeyRrset};

use crate::keys::bind::KeyFiles;
use crate::keys::ksr::{self, Kind, TimeFormat};
use crate::keys::own::{Draft, OwnKeys, types_of};
use crate::keys::{KeyContext, store};

/// What a key signing request is to cover.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RequestPeriod {
    pub start: UnixTime,
    pub end: UnixTime,
    /// The zone's largest TTL.
    pub data_ttl: u32,
}

/// The zone's largest TTL, if it has been served.
pub fn served_data_ttl(context: &KeyContext<'_>) -> Result<Option<u32>> {
    let state = store::read_state(context.state_dir.fs(), &context.store().folder)?;
    Ok(state.filter(|state| state.served).map(|state| state.data_ttl.ttl))
}

/// The text of a request, once the command that makes its ZSKs has been carried out.
pub fn request_text(context: &KeyContext<'_>, period: RequestPeriod) -> Result<String> {
    let own = OwnKeys::load(context)?.ok_or_else(|| context.no_keys())?;
    let apex = context.zone.apex();
    let policy = context.policy();
    // Other providers need only their ZSKs published (RFC 8901 §2.1.2), and a signer refuses KSKs.
    let extra: Vec<Dnskey> =
        policy.extra_dnskeys.iter().filter(|key| !key.is_sep()).cloned().collect();
    let mut bundles = Vec::new();
    for requested in own.state.plan_request(&own.plan_settings(context, period))? {
        let zsks = [own.dnskeys(&requested.zsks), extra.clone()].concat();
        bundles.push((requested.start, KeyRrset::all(apex, &zsks, None, policy.dnskey_ttl)));
    }
    let bundles = bundles.iter().map(|(start, rrsets)| (*start, &rrsets[..]));
    ksr::write(Kind::Request, TimeFormat::Unix, apex, bundles, context.now.unix())
}

impl OwnKeys {
    /// Makes the ZSKs that a request needs, beyond those of earlier ones.
    pub(in crate::keys) fn draft_request(
        &self,
        context: &KeyContext<'_>,
        period: RequestPeriod,
    ) -> Result<Draft> {
        self.check_is_offline(context)?;
        let mut draft = self.draft();
        let present = types_of(&self.state.goal().published);
        let has_combined_key =
            self.split_types().iter().any(|one| !one.sep && !present.contains(one));
        if has_combined_key && !self.state.has_offline_ksk() {
            // An offline KSK cannot sign the data, so a ZSK takes that over first.
            let mut wanted = self.split_types();
            wanted.retain(|one| !one.sep || present.contains(one));
            draft = self.draft_rollover(context, RolloverKind::Algorithm, &wanted)?;
        }
        draft.state.add_planned_zsks(&[]);
        let settings = self.plan_settings(context, period);
        loop {
            let (algorithm, count) = match draft.state.plan_request(&settings) {
                Ok(_) => return Ok(draft),
                Err(PlanError::NeedsZsks { algorithm, count }) => (algorithm, count),
                Err(error) => return Err(error.into()),
            };
            let types = vec![KeyType { algorithm, sep: false }; count];
            let (made, zsks) = self.draft_new_keys(context, &types)?;
            // One may have the tag of a key of this draft, which is not stored yet.
            let is_new = |files: &KeyFiles| draft.new.iter().all(|other| other.stem != files.stem);
            if made.new.iter().all(is_new) {
                draft.state.add_planned_zsks(&zsks);
                draft.new.extend(made.new);
            }
        }
    }

    fn plan_settings(&self, context: &KeyContext<'_>, period: RequestPeriod) -> PlanSettings {
        let policy = context.policy();
        // An online KSK hands over with the algorithms that it has.
        let uses_settings = self.state.keys.is_empty()
            || (self.state.has_offline_ksk() && !policy.algorithms.is_empty());
        let types =
            if uses_settings { policy.wanted() } else { types_of(&self.state.goal().key_signers) };
        let mut algorithms: Vec<u8> = types.iter().map(|key_type| key_type.algorithm).collect();
        algorithms.dedup();
        PlanSettings {
            period: period.start..period.end,
            algorithms,
            zsk_lifetime: policy.zsk_lifetime,
            ttls: Ttls { data: period.data_ttl, keys: policy.dnskey_ttl },
            margins: policy.margins,
        }
    }
}
