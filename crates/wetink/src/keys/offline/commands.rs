//! What the ordinary key commands mean for a zone whose KSK is offline.

use anyhow::{Result, bail, ensure};
use wetink_core::keys::{Key, KskLocation, RolloverKind};

use super::NEW_REQUEST;
use crate::config::KskStore;
use crate::keys::KeyContext;
use crate::keys::bind::{self, KeyFiles};
use crate::keys::own::{Draft, OwnKeys, types_of};

impl OwnKeys {
    /// `rollover ksk` brings the KSK back online. All other rollovers come through the bundles.
    pub(in crate::keys) fn draft_offline_rollover(
        &self,
        context: &KeyContext<'_>,
        kind: RolloverKind,
    ) -> Result<Draft> {
        let advice = match kind {
            RolloverKind::Ksk if context.policy().ksk_store != KskStore::Offline => {
                self.state.check_may_leave_bundles()?;
                let mut types = self.split_types();
                types.retain(|key_type| key_type.sep);
                let (mut draft, ksks) = self.draft_new_keys(context, &types)?;
                draft.state.start_handover(&ksks)?;
                return Ok(draft);
            }
            RolloverKind::Ksk => {
                "make a successor on its machine with `wetink keys generate --successor`, and have \
                 a new request signed there. To bring the KSK online, change `ksk-store` and reload \
                 first"
            }
            RolloverKind::Zsk => {
                "the ZSKs roll as `wetink keys request` plans by `zsk-lifetime`; for a stolen one, \
                 add --emergency"
            }
            RolloverKind::Algorithm => {
                "`wetink keys request` has ZSKs for each `algorithm` that is set"
            }
            RolloverKind::Insecure => {
                "have the parent remove the DS. To stop signing too, bring the KSK online first"
            }
        };
        bail!("the KSK of {} is offline, so {advice}", context.zone.name)
    }

    pub(in crate::keys) fn draft_offline_emergency(&self, kind: RolloverKind) -> Result<Draft> {
        ensure!(
            kind == RolloverKind::Zsk,
            "the KSK is offline, so only the ZSKs can be stolen here; to replace the KSK, make a \
             successor on a clean machine, and have the parent change its DS"
        );
        let mut draft = self.draft();
        draft.state.cancel_standby();
        draft.state.start_offline_emergency();
        Ok(draft)
    }

    pub(in crate::keys) fn draft_offline_cancellation(
        &self,
        kind: Option<RolloverKind>,
    ) -> Result<Draft> {
        ensure!(
            !self.state.standby.is_empty() && kind.is_none_or(|kind| kind == RolloverKind::Ksk),
            "the KSK is offline, so rollovers follow its bundles; to change them, {NEW_REQUEST}"
        );
        let mut draft = self.draft();
        draft.state.cancel_standby();
        Ok(draft)
    }

    /// Brings the offline KSKs themselves back online, or starts the way to other KSKs.
    pub(in crate::keys) fn draft_offline_import(
        &self,
        context: &KeyContext<'_>,
        new: Vec<KeyFiles>,
    ) -> Result<Draft> {
        ensure!(
            context.policy().ksk_store != KskStore::Offline,
            "the KSK of {} is offline; to bring it online, change `ksk-store` and reload first",
            context.zone.name
        );
        self.state.check_may_leave_bundles()?;
        let dnskeys = bind::dnskeys(&new, context.zone.apex())?;
        let ksks: Vec<Key> = dnskeys.iter().map(Key::of).collect();
        let mut types = self.split_types();
        types.retain(|key_type| key_type.sep);
        ensure!(
            types_of(&ksks) == types,
            "import one KSK for each of the zone's algorithms, and no ZSK"
        );

        let mut state = self.state.clone();
        let offline = self.dnskeys(&self.state.all_keys());
        if offline.iter().filter(|key| key.is_sep()).all(|ksk| dnskeys.contains(ksk)) {
            state.external.forget_offline_ksk();
        } else {
            dnskeys.iter().try_for_each(|dnskey| self.refuse_same_tag(dnskey))?;
            state.start_handover(&ksks)?;
        }
        let location = Some(KskLocation::File).filter(|_| context.policy().keeps_ksk_apart());
        for dnskey in &dnskeys {
            state.external.set_location(dnskey, location.clone());
        }
        Ok(Draft { state, new })
    }
}
