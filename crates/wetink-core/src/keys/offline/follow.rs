//! Takes a zone through its imported bundles. The two rules in `steps` hold here too, for as long as
//! there is a choice: a bundle that would break one waits until the signatures in service run out.

use std::sync::Arc;

use wetink_wire::Name;

use super::{ds_validates, has_algorithm, has_key, is_usable};
use crate::UnixTime;
use crate::keys::{DsStage, Key, KeyState, KskLocation, ManagedKey, Retirement, ZskStatus};
use crate::sign::{Bundle, Dnskey};

/// Says whether the evidence about the DS allows that only these keys sign the DNSKEY RRset.
pub type DsAllows<'a> = &'a dyn Fn(&[Dnskey]) -> bool;

/// A bundle whose time has come, and that is not served yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeldBundle {
    /// When it was to be served.
    pub start: UnixTime,
    /// When the signatures in service stop outlasting their TTL, which ends the hold.
    pub until: UnixTime,
    /// Why it waits.
    pub reason: HoldReason,
}

/// Why a bundle would make the zone bogus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HoldReason {
    /// It lacks a KSK that a cached DS RRset needs.
    Ds,
    /// Cached data has no signature by any of its ZSKs.
    Data,
}

impl KeyState {
    /// Serves the latest imported bundle that is safe, and signs with its ZSKs once that is.
    /// [`end_waits`](Self::end_waits) comes first.
    pub fn advance_bundles(&mut self, apex: Name<'_>, ds_allows: DsAllows<'_>, now: UnixTime) {
        if !self.has_offline_ksk() {
            let Some(first) = self.bundle_for_handover(ds_allows, now) else { return };
            self.standby.clear();
            self.publish(&first, now);
        }
        loop {
            let before = self.clone();
            let Some(bundle) = self.choose_bundle(ds_allows, now) else { return };
            self.publish(&bundle, now);
            // The DS of a standby key is safe only beside those that it was asked for with.
            if self.standby.is_empty() {
                self.retire_ksks(apex, &bundle);
            }
            self.choose_data_signers(now);
            self.request_ds();
            self.finish_rollovers();
            self.external.bundle = Some(self.with_safe_cds(apex, bundle));
            if *self == before {
                return;
            }
        }
    }

    /// The bundle that is being held back, if one is.
    pub fn held_bundle(&self, ds_allows: DsAllows<'_>, now: UnixTime) -> Option<HeldBundle> {
        let in_service = self.external.bundle.as_ref().filter(|_| self.has_offline_ksk())?;
        let due = self.due_bundle(now).filter(|due| is_usable(due, now))?;
        let reason = self.reason_to_hold(due, ds_allows)?;
        let is_safe = |bundle: &&Arc<Bundle>| {
            bundle.start() <= now && self.reason_to_hold(bundle, ds_allows).is_none()
        };
        let safe = self.external.imported.iter().filter(is_safe).chain([in_service]);
        let until = safe.map(|bundle| bundle.usable_until()).max()?;
        Some(HeldBundle { start: due.start(), until, reason })
    }

    /// The KSKs that have lost their DS, and that only a new response can take out of the zone.
    pub fn leftover_ksks(&self) -> Vec<Key> {
        let Some(last) = self.external.imported.last().filter(|_| self.ds_is_settled()) else {
            return Vec::new();
        };
        self.keys_that(|key| key.retirement.is_some() && has_key(last.signers(), key.key))
    }

    /// When the choice of a bundle may next change by time alone.
    pub fn next_bundle_event(&self, now: UnixTime) -> Option<UnixTime> {
        let bundles = self.external.imported.iter().chain(&self.external.bundle);
        let times = bundles.flat_map(|bundle| {
            let validity = bundle.validity();
            [bundle.start(), validity.start, bundle.usable_until(), validity.end]
        });
        times.filter(|&time| time > now).min()
    }

    /// The start of the next bundle that does more than renew the signatures.
    pub(in crate::keys) fn next_bundle_with_other_keys(&self, now: UnixTime) -> Option<UnixTime> {
        let in_service = self.external.bundle.as_ref().filter(|_| self.has_offline_ksk())?;
        let differs = |bundle: &&Arc<Bundle>| {
            bundle.dnskeys() != in_service.dnskeys() || bundle.signers() != in_service.signers()
        };
        let mut later = self.external.imported.iter().filter(|bundle| bundle.start() > now);
        later.find(differs).map(|bundle| bundle.start())
    }

    /// The bundle that the signer meant for this time.
    pub fn due_bundle(&self, now: UnixTime) -> Option<&Arc<Bundle>> {
        self.external.imported.iter().rfind(|bundle| bundle.start() <= now)
    }

    /// The imported bundle that is usable now and passes `test`, and the latest if several are.
    pub(super) fn latest_usable(
        &self,
        now: UnixTime,
        test: impl Fn(&Bundle) -> bool,
    ) -> Option<&Arc<Bundle>> {
        self.external.imported.iter().rfind(|bundle| is_usable(bundle, now) && test(bundle))
    }

    /// What to serve if no safe bundle is imported: the one in service while it is usable, and then
    /// the one that changes least. Once all have expired, the zone is bogus with any.
    pub(super) fn fallback_bundle(&self, now: UnixTime) -> Option<&Arc<Bundle>> {
        let in_service = self.external.bundle.as_ref();
        let imported = || self.external.imported.iter();
        let is_valid = |bundle: &&Arc<Bundle>| bundle.validity().contains(&now);
        self.usable_in_service(now)
            .or_else(|| imported().find(|bundle| is_usable(bundle, now)))
            .or_else(|| self.due_bundle(now).filter(is_valid))
            .or_else(|| in_service.into_iter().chain(imported()).find(is_valid))
            .or(in_service)
    }

    /// Its start does not count, since the clock may have been put back.
    fn usable_in_service(&self, now: UnixTime) -> Option<&Arc<Bundle>> {
        let is_usable =
            |bundle: &&Arc<Bundle>| (bundle.validity().start..bundle.usable_until()).contains(&now);
        self.external.bundle.as_ref().filter(is_usable)
    }

    fn choose_bundle(&self, ds_allows: DsAllows<'_>, now: UnixTime) -> Option<Arc<Bundle>> {
        if let Some(ahead) = self.usable_in_service(now).filter(|bundle| bundle.start() > now) {
            return Some(ahead.clone());
        }
        let safe =
            self.latest_usable(now, |bundle| self.reason_to_hold(bundle, ds_allows).is_none());
        safe.or_else(|| self.fallback_bundle(now)).cloned()
    }

    pub(super) fn reason_to_hold(
        &self,
        bundle: &Bundle,
        ds_allows: DsAllows<'_>,
    ) -> Option<HoldReason> {
        if self.drops_ksk_too_early(bundle) || !ds_allows(bundle.signers()) {
            Some(HoldReason::Ds)
        } else if !self.data_validates_with(bundle) {
            Some(HoldReason::Data)
        } else {
            None
        }
    }

    /// Whether the bundle lacks a KSK that may have a DS, whatever the evidence shows.
    fn drops_ksk_too_early(&self, bundle: &Bundle) -> bool {
        let is_dropped = |key: &Key| {
            let signs = self.managed(*key).is_some_and(|key| key.key_signature.is_served);
            signs && !has_key(bundle.signers(), *key)
        };
        let drops_requested = self.requested_ds.iter().any(is_dropped);
        let drops_former = self.former_ds().iter().any(is_dropped);
        // KSKs may be swapped in one step once the parent has the DS of both. That is known from the
        // evidence, or from the operator's confirmation.
        let is_swap = self.roles().key_signers.iter().all(is_dropped);
        let knows_new_ds = self.has_seen_ds || ds_validates(bundle, &self.requested_ds);
        if is_swap && knows_new_ds && self.ds_is_settled() {
            return false;
        }
        // Without DS checks, the bundle's start counts as the confirmation, unless a whole algorithm
        // goes (RFC 6781 §4.1.4).
        let is_confirmed = matches!(self.ds_stage(), Some(DsStage::Confirmed { .. }));
        let drops_algorithm =
            self.former_ds().iter().any(|key| !has_algorithm(bundle, key.algorithm));
        drops_requested || (drops_former && (is_confirmed || self.has_seen_ds || drops_algorithm))
    }

    /// Whether all cached data has a signature by a key of the bundle, for each of its algorithms.
    fn data_validates_with(&self, bundle: &Bundle) -> bool {
        let is_unsigned = self.keys.iter().all(|key| !key.dnskey.is_served);
        let validates = |algorithm: u8| {
            let is_in_bundle = |key: &ManagedKey| has_key(bundle.dnskeys(), key.key);
            let one_signs_everywhere = self
                .of_algorithm(algorithm)
                .any(|key| is_in_bundle(key) && key.data_signature.is_in_all_caches());
            let published = || self.of_algorithm(algorithm).filter(|key| key.dnskey.is_served);
            let may_leave = |key: &ManagedKey| {
                key.data_signature.is_in_no_cache()
                    || (!key.data_signature.is_served && one_signs_everywhere)
            };
            match published().next() {
                Some(_) => published().all(|key| is_in_bundle(key) || may_leave(key)),
                None => one_signs_everywhere,
            }
        };
        is_unsigned || bundle.signers().iter().all(|ksk| validates(ksk.algorithm))
    }

    /// Notes that the bundle's DNSKEY RRset is served.
    fn publish(&mut self, bundle: &Arc<Bundle>, now: UnixTime) {
        for ksk in bundle.signers() {
            self.external.set_location(ksk, Some(KskLocation::Offline));
            self.manage(Key::of(ksk), now);
        }
        for zsk in self.own_zsks(bundle) {
            self.manage(zsk, now);
        }
        for key in &mut self.keys {
            key.dnskey.set(has_key(bundle.dnskeys(), key.key));
            key.key_signature.set(has_key(bundle.signers(), key.key));
        }
        self.external.bundle = Some(bundle.clone());
    }

    /// Adds a key to the state, unless that has it.
    fn manage(&mut self, key: Key, now: UnixTime) {
        if self.managed(key).is_some() {
            return;
        }
        let mut managed = ManagedKey::unused(key, now);
        if let Some(zsk) = self.external.zsks.iter_mut().find(|zsk| zsk.key == key) {
            match zsk.status {
                ZskStatus::Stolen => managed.retirement = Some(Retirement::Stolen),
                _ => zsk.status = ZskStatus::Used,
            }
        }
        self.keys.push(managed);
    }

    /// The bundle's ZSKs, other than those of other providers, in the order of their use.
    pub(super) fn own_zsks(&self, bundle: &Bundle) -> Vec<Key> {
        let names: Vec<Key> = bundle.dnskeys().iter().map(Key::of).collect();
        self.external.zsks.iter().map(|zsk| zsk.key).filter(|key| names.contains(key)).collect()
    }

    /// Decides which KSKs the parent's DS is to point to: those in the CDS, or else the same as
    /// before, since a CDS may go before the old KSK does, or else all that sign. A KSK that the
    /// last bundle drops is chosen only if there is no other.
    fn retire_ksks(&mut self, apex: Name<'_>, bundle: &Bundle) {
        let names = |dnskeys: &[Dnskey]| -> Vec<Key> { dnskeys.iter().map(Key::of).collect() };
        let signers = names(bundle.signers());
        let mut not_retired = self.keys_that(|key| key.retirement.is_none());
        not_retired.retain(|key| signers.contains(key));
        let choices = [names(&bundle.signers_in_cds(apex)), not_retired, signers];
        let signers_at_end = self.external.imported.last().map_or(&[][..], |last| last.signers());
        let lasting_choices = choices.clone().map(|mut keys| {
            keys.retain(|&key| has_key(signers_at_end, key));
            keys
        });
        let mut by_preference = lasting_choices.into_iter().chain(choices);
        let staying = by_preference.find(|keys| !keys.is_empty()).unwrap_or_default();
        for ksk in self.keys.iter_mut().filter(|key| key.key.sep) {
            ksk.retirement =
                if staying.contains(&ksk.key) { None } else { Some(Retirement::Replaced) };
        }
    }

    /// Has one ZSK of each algorithm take over the signing, by the rules of `steps`.
    fn choose_data_signers(&mut self, now: UnixTime) {
        let is_published = |algorithm| self.of_algorithm(algorithm).any(|key| key.dnskey.is_served);
        // The ZSKs of a new algorithm sign before their bundle is served (RFC 6781 §4.1.4).
        let mut candidates = self.due_bundle(now).map(|due| self.own_zsks(due)).unwrap_or_default();
        candidates.retain(|zsk| !is_published(zsk.algorithm));
        candidates.extend(self.keys_that(|key| !key.key.sep && key.dnskey.is_served));
        let chosen = self.longest_lasting(&candidates);
        for &zsk in &chosen {
            self.manage(zsk, now);
        }
        // One at a time, so that two keys never each stop because the other signs.
        for index in 0..self.keys.len() {
            let zsk = self.keys[index];
            if !zsk.key.sep {
                self.keys[index] = self.with_data_signature(zsk, chosen.contains(&zsk.key));
            }
        }
    }

    /// For each algorithm, the one of `zsks` that the imported bundles keep longest.
    fn longest_lasting(&self, zsks: &[Key]) -> Vec<Key> {
        let rank = |zsk: &Key| {
            let last_bundle =
                self.external.imported.iter().rposition(|bundle| has_key(bundle.dnskeys(), *zsk));
            (last_bundle, self.external.zsks.iter().position(|planned| planned.key == *zsk))
        };
        let is_best = |zsk: &&Key| {
            let rivals = zsks.iter().filter(|other| other.algorithm == zsk.algorithm);
            rivals.max_by_key(|other| rank(other)) == Some(zsk)
        };
        zsks.iter().filter(is_best).copied().collect()
    }

    fn with_data_signature(&self, mut zsk: ManagedKey, is_chosen: bool) -> ManagedKey {
        let key = zsk.key;
        let other_signers = || {
            self.of_algorithm(key.algorithm).filter(move |other| {
                other.key != key && other.dnskey.is_served && other.data_signature.is_served
            })
        };
        let is_stolen = |zsk: &ManagedKey| zsk.retirement == Some(Retirement::Stolen);
        if !is_stolen(&zsk) {
            zsk.retirement = if is_chosen { None } else { Some(Retirement::Replaced) };
        }
        if is_chosen {
            let must_sign_now = other_signers().next().is_none()
                || (!is_stolen(&zsk) && other_signers().any(is_stolen));
            if zsk.dnskey.is_in_all_caches() || must_sign_now {
                zsk.data_signature.set(true);
            }
        } else if zsk.dnskey.is_in_no_cache()
            || other_signers().any(|other| other.dnskey.is_in_all_caches())
        {
            zsk.data_signature.set(false);
        }
        zsk
    }

    /// A parent may act on a CDS at once, so it is left out until its keys validate in all caches.
    pub(super) fn with_safe_cds(&self, apex: Name<'_>, bundle: Arc<Bundle>) -> Arc<Bundle> {
        let is_requested = |key: &Dnskey| self.requested_ds.contains(&Key::of(key));
        // The signer knows nothing of a standby key, and its CDS would have that one's DS removed.
        let is_safe =
            bundle.signers_in_cds(apex).iter().all(is_requested) && self.standby.is_empty();
        if is_safe || !bundle.has_cds() { bundle } else { Arc::new(bundle.without_cds()) }
    }
}
