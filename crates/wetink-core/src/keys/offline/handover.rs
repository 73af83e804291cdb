//! Moves a zone from an online KSK to an offline one, and back.
//!
//! If it is the same key, the parent is not involved. Otherwise no machine has both keys, so they
//! cannot sign one DNSKEY RRset. The new one is then a standby key: the parent adds its DS first, and
//! the keys are swapped once every cached DS RRset has both (RFC 7583 §3.3.2).

use std::sync::Arc;

use super::{DsAllows, ds_validates, has_key};
use crate::UnixTime;
use crate::keys::{Key, KeyState, ManagedKey, Retirement, RolloverError, RolloverKind};
use crate::sign::{Bundle, Dnskey};

impl KeyState {
    /// Starts the way back from the offline KSKs to these, which this server can sign with.
    pub fn start_handover(&mut self, online_ksks: &[Key]) -> Result<(), RolloverError> {
        self.check_may_leave_bundles()?;
        self.standby = online_ksks.to_vec();
        Ok(())
    }

    /// Fails if a rollover is under way that the way back to an online KSK must wait for.
    pub fn check_may_leave_bundles(&self) -> Result<(), RolloverError> {
        self.check_may_start(RolloverKind::Ksk)?;
        if self.bundles_change_ksks() {
            return Err(RolloverError::BundlesChangeKsks);
        }
        if !self.has_lasting_zsks() {
            return Err(RolloverError::Busy(RolloverKind::Zsk));
        }
        Ok(())
    }

    /// Whether a bundle that is yet to be served has other KSKs than the present one.
    pub(super) fn bundles_change_ksks(&self) -> bool {
        let Some(in_service) = &self.external.bundle else { return false };
        let imported = &self.external.imported;
        let position =
            imported.iter().position(|bundle| bundle.rrsets()[0] == in_service.rrsets()[0]);
        let signers = self.roles().key_signers;
        imported[position.unwrap_or(0)..].iter().any(|bundle| {
            bundle.signers().len() != signers.len()
                || !signers.iter().all(|&key| has_key(bundle.signers(), key))
        })
    }

    /// Swaps the offline KSKs for the `standby` keys, if that is safe now. An ordinary
    /// [`advance`](Self::advance) takes it from there.
    pub fn finish_handover(&mut self, standby: &[Dnskey], ds_allows: DsAllows<'_>, now: UnixTime) {
        let is_due = self.has_offline_ksk() && !self.standby.is_empty() && self.ds_is_settled();
        let has_standby =
            |key: &ManagedKey| self.standby.iter().any(|ksk| ksk.algorithm == key.key.algorithm);
        if !is_due
            || !self.keys.iter().all(has_standby)
            || !self.has_lasting_zsks()
            || !ds_allows(standby)
        {
            return;
        }
        for ksk in self.keys.iter_mut().filter(|key| key.key.sep) {
            ksk.retirement = Some(Retirement::Replaced);
            ksk.dnskey.set(false);
            ksk.key_signature.set(false);
        }
        for key in std::mem::take(&mut self.standby) {
            let mut ksk = ManagedKey::unused(key, now);
            ksk.dnskey.set(true);
            ksk.key_signature.set(true);
            self.keys.push(ksk);
        }
        self.external.forget_offline_ksk();
    }

    /// Whether the keys are ready to stop following bundles: each algorithm needs a ZSK that stays,
    /// since an online KSK would otherwise take over the signing of the data.
    fn has_lasting_zsks(&self) -> bool {
        let stays = |key: &ManagedKey| !key.key.sep && key.retirement.is_none();
        self.keys.iter().all(|key| self.of_algorithm(key.key.algorithm).any(stays))
    }

    /// Gives up a move in either direction that has not taken place yet.
    pub fn cancel_standby(&mut self) {
        self.standby.clear();
        if !self.has_offline_ksk() {
            self.external.forget_offline_ksk();
        }
    }

    /// Whether an imported bundle has the zone's ZSKs, so that the offline KSK can take over with it.
    pub fn has_bundle_for_handover(&self, now: UnixTime) -> bool {
        let zsks = self.keys_that(|key| !key.key.sep && key.retirement.is_none());
        let has_zsks = |bundle: &Bundle| zsks.iter().all(|&zsk| has_key(bundle.dnskeys(), zsk));
        self.latest_usable(now, has_zsks).is_some()
    }

    /// The bundle with which an offline KSK can take over now.
    pub(super) fn bundle_for_handover(
        &self,
        ds_allows: DsAllows<'_>,
        now: UnixTime,
    ) -> Option<Arc<Bundle>> {
        let ksk_signs_data =
            self.keys.iter().any(|key| key.key.sep && key.data_signature.is_served);
        let is_rolling =
            self.type_change.is_some() || self.retired(RolloverKind::Ksk).next().is_some();
        if ksk_signs_data || is_rolling || !self.ds_is_settled() {
            return None;
        }
        let is_safe = |bundle: &Bundle| {
            ds_validates(bundle, &self.requested_ds)
                && self.reason_to_hold(bundle, ds_allows).is_none()
        };
        self.latest_usable(now, is_safe).cloned()
    }

    pub(super) fn ds_is_settled(&self) -> bool {
        self.ds_change.is_none() && self.ds_goal_is_requested()
    }
}
