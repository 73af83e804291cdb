//! Checks the bundles of a signed key response against the zone, and takes them.

use std::sync::Arc;

use wetink_wire::Name;

use super::{ds_validates, has_algorithm, has_key, is_usable, lacks_zsk};
use crate::UnixTime;
use crate::keys::{
    DsEvidence, DsStage, Key, KeyState, KskLocation, ManagedKey, RolloverKind, Scope, TypeChange,
    ZskStatus, validates,
};
use crate::sign::{Bundle, Dnskey};

/// What a response is checked against, besides the key state.
pub struct ImportContext<'a> {
    /// The zone's name.
    pub apex: Name<'a>,
    /// The public half of each key that the server has the private half of.
    pub own_keys: &'a [Dnskey],
    /// Other providers' keys that the zone may publish.
    pub extra_dnskeys: &'a [Dnskey],
    /// What has been seen of the parent's DS.
    pub evidence: &'a DsEvidence,
    /// Whether any KSK is taken, whatever the DS.
    pub force: bool,
    /// The present time.
    pub now: UnixTime,
}

/// Why a response is refused, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The index of the bundle.
    pub bundle: usize,
    /// The key whose record is at fault, if it is not the bundle as a whole.
    pub key: Option<Dnskey>,
    /// The cause.
    pub error: ImportError,
}

/// Why a response does not fit the zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ImportError {
    /// Even the last bundle has expired, at this time.
    Expired(UnixTime),
    /// There are no valid signatures from the first time to the second.
    Gap(UnixTime, UnixTime),
    /// The server has no private half of the ZSK.
    ForeignZsk,
    /// There is no ZSK of the algorithm of the KSK.
    KskWithoutZsk,
    /// No KSK of the algorithm of the ZSK signs.
    ZskWithoutKsk,
    /// Another KSK has the same algorithm and tag.
    TagClash,
    /// Nothing links the KSK to the one that signs for the present time.
    UnrelatedKsk,
    /// The response starts before the stored bundles, which start at this time.
    Older(UnixTime),
    /// It ends with the old KSK, and without the one with this tag, whose DS has been asked for.
    UndoesRollover(u16),
    /// The bundle lacks the ZSK with this tag, which still signs when it starts.
    DropsZsk(u16),
    /// The key has been stolen, and the response does not get rid of it.
    Stolen,
    /// A parent that followed the CDS would make the zone bogus (RFC 7344 §4.1).
    CdsWithoutSigner,
    /// The DS that the parent has been seen with leads to no KSK that signs.
    DsMismatch,
    /// Nothing has been seen, and the key with this tag, which should have the DS, does not sign.
    DropsKsk(u16),
    /// A move between an online and an offline KSK would overlap with another change of the DS.
    DsChangeUnderWay,
    /// The KSK is still online, and the zone has other algorithms than the response.
    OtherAlgorithms,
}

impl KeyState {
    /// Takes `bundles`, which are verified and in order, in the place of all stored ones from their
    /// start on. [`advance_bundles`](Self::advance_bundles) comes next. A refusal changes nothing.
    pub fn import(
        &mut self,
        bundles: &[Arc<Bundle>],
        context: &ImportContext<'_>,
    ) -> Result<(), Refusal> {
        let now = context.now;
        let refusal = |bundle, error| Refusal { bundle, key: None, error };
        let Some(first) = bundles.iter().position(|bundle| bundle.validity().end > now) else {
            let end = bundles.last().map_or(now, |last| last.validity().end);
            return Err(refusal(bundles.len().saturating_sub(1), ImportError::Expired(end)));
        };
        let mut imported: Vec<Arc<Bundle>> = Vec::new();
        if bundles[first].start() > now {
            let is_kept = |stored: &&Arc<Bundle>| {
                stored.start() < bundles[first].start() && stored.validity().end > now
            };
            imported.extend(self.external.imported.iter().filter(is_kept).cloned());
        }
        for (index, bundle) in bundles.iter().enumerate().skip(first) {
            self.check_keys(bundle, context).map_err(|(key, error)| Refusal {
                bundle: index,
                key: key.cloned(),
                error,
            })?;
            self.check_sequence(imported.last().map(Arc::as_ref), bundle, now)
                .map_err(|error| refusal(index, error))?;
            imported.push(bundle.clone());
        }

        let mut next = self.clone();
        next.external.imported = imported.into();
        if let Some(zsk) = next.stolen_zsk_among(&next.own_zsks(&bundles[bundles.len() - 1])) {
            let last = bundles.len() - 1;
            let key = bundles[last].dnskeys().iter().find(|key| Key::of(key) == zsk).cloned();
            return Err(Refusal { bundle: last, key, error: ImportError::Stolen });
        }
        let due = bundles.iter().rposition(|bundle| bundle.start() <= now).unwrap_or(first);
        next.check_transition(&bundles[due], context).map_err(|error| {
            let is_about_ksk = matches!(error, ImportError::DsMismatch);
            let key = bundles[due].signers().first().filter(|_| is_about_ksk).cloned();
            Refusal { bundle: due, key, error }
        })?;
        if !context.force {
            self.check_is_current(bundles, now)?;
            self.check_ksks_are_related(bundles, first, due, context)?;
        }
        next.forget_old_zsks();
        *self = next;
        Ok(())
    }

    /// Checks that the response is not one that a later one has outdated. Stored bundles that all
    /// lie ahead come from a wrong clock, and do not count.
    fn check_is_current(&self, bundles: &[Arc<Bundle>], now: UnixTime) -> Result<(), Refusal> {
        let last = bundles.len() - 1;
        if let Some(stored) = self.external.imported.first()
            && bundles[0].start() < stored.start()
            && stored.start() <= now
            && !bundles.contains(stored)
        {
            return Err(Refusal {
                bundle: 0,
                key: None,
                error: ImportError::Older(stored.start()),
            });
        }
        let signs_at_end = |key: &Key| has_key(bundles[last].signers(), *key);
        if let Some(requested) = self.requested_ds.first()
            && self.has_offline_ksk()
            && !self.requested_ds.iter().any(signs_at_end)
            && self.former_ds().iter().any(signs_at_end)
        {
            let error = ImportError::UndoesRollover(requested.tag);
            return Err(Refusal { bundle: last, key: None, error });
        }
        Ok(())
    }

    /// Only the `due` bundle is compared with the DS, and anyone can sign a request. So from there
    /// on, and back to the `first`, each bundle needs a signer that its neighbour publishes, unless
    /// that signer is trusted anyway.
    fn check_ksks_are_related(
        &self,
        bundles: &[Arc<Bundle>],
        first: usize,
        due: usize,
        context: &ImportContext<'_>,
    ) -> Result<(), Refusal> {
        let has_ds = |signers: &[Dnskey]| {
            let mut seen = context.evidence.sets(Scope::Current);
            seen.any(|ds| validates(context.apex, &ds.records, signers))
        };
        let published = self.external.bundle.as_ref().map_or(&[][..], |bundle| bundle.dnskeys());
        let later = (due + 1..bundles.len()).map(|index| (index, index - 1));
        let earlier = (first..due).rev().map(|index| (index, index + 1));
        for (index, neighbour) in later.chain(earlier) {
            let signers = bundles[index].signers();
            let trusted = [bundles[neighbour].dnskeys(), published, context.own_keys];
            let is_trusted = |signer| trusted.iter().any(|keys| keys.contains(signer));
            if !signers.iter().any(is_trusted) && !has_ds(signers) {
                let key = signers.first().cloned();
                return Err(Refusal { bundle: index, key, error: ImportError::UnrelatedKsk });
            }
        }
        Ok(())
    }

    fn check_keys<'b>(
        &self,
        bundle: &'b Bundle,
        context: &ImportContext<'_>,
    ) -> Result<(), (Option<&'b Dnskey>, ImportError)> {
        let own_zsks = self.own_zsks(bundle);
        for key in bundle.dnskeys().iter().filter(|key| !context.extra_dnskeys.contains(key)) {
            let id = Key::of(key);
            let is_requested = own_zsks.contains(&id) && context.own_keys.contains(key);
            let is_signer = bundle.signers().contains(key);
            let known_ksks = self.external.ksks.iter().map(|ksk| &ksk.dnskey);
            let mut others = bundle.dnskeys().iter().chain(known_ksks).chain(context.own_keys);
            let error = if !key.is_sep() && !is_requested {
                ImportError::ForeignZsk
            } else if !key.is_sep() && !has_algorithm(bundle, key.algorithm) {
                ImportError::ZskWithoutKsk
            } else if is_signer && own_zsks.iter().all(|zsk| zsk.algorithm != key.algorithm) {
                ImportError::KskWithoutZsk
            } else if is_signer && self.stolen.contains(&id) && !context.force {
                ImportError::Stolen
            } else if key.is_sep() && others.any(|other| other != key && Key::of(other) == id) {
                ImportError::TagClash
            } else {
                continue;
            };
            return Err((Some(key), error));
        }
        if bundle.signers().is_empty() {
            return Err((None, ImportError::KskWithoutZsk));
        }
        if !bundle.cds_validates(context.apex) {
            return Err((None, ImportError::CdsWithoutSigner));
        }
        Ok(())
    }

    /// Checks that `bundle` can follow the `previous` one or, without one, can be served now.
    fn check_sequence(
        &self,
        previous: Option<&Bundle>,
        bundle: &Bundle,
        now: UnixTime,
    ) -> Result<(), ImportError> {
        let needed_from = bundle.start().max(now);
        let validity = bundle.validity();
        let covered_until = previous.map_or(now, |previous| previous.validity().end);
        if validity.end <= needed_from {
            return Err(ImportError::Expired(validity.end));
        }
        let ready = bundle.start().max(validity.start);
        if ready > now && ready >= covered_until {
            return Err(ImportError::Gap(covered_until, ready));
        }
        let Some(previous) = previous else { return Ok(()) };
        let before = self.own_zsks(previous);
        let has_successor = |zsk: &&Key| {
            let stays =
                |other: &Key| other.algorithm == zsk.algorithm && has_key(bundle.dnskeys(), *other);
            !has_algorithm(bundle, zsk.algorithm) || before.iter().any(stays)
        };
        match before.iter().find(|zsk| !has_successor(zsk)) {
            Some(zsk) => Err(ImportError::DropsZsk(zsk.tag)),
            None => Ok(()),
        }
    }

    /// Checks that the zone can go from its present keys to the imported bundles, of which `due` is
    /// the one for the present time.
    fn check_transition(
        &mut self,
        due: &Bundle,
        context: &ImportContext<'_>,
    ) -> Result<(), ImportError> {
        let now = context.now;
        let signers: Vec<Key> = due.signers().iter().map(Key::of).collect();
        let seen: Vec<_> = context.evidence.sets(Scope::Current).collect();
        let is_bogus = seen.iter().any(|ds| {
            !ds.records.is_empty() && !validates(context.apex, &ds.records, due.signers())
        });
        if is_bogus && !context.force {
            return Err(ImportError::DsMismatch);
        }
        if !self.served && (self.keys.is_empty() || self.has_offline_ksk()) {
            self.reset_unserved_zone(context);
            return Ok(());
        }

        // If the response is late, an earlier bundle that still has the ZSK is served first.
        for zsk in self.keys.iter().filter(|key| !key.key.sep && key.data_signature.is_served) {
            let mut usable = self.external.imported.iter().filter(|bundle| is_usable(bundle, now));
            if lacks_zsk(due, zsk.key) && usable.all(|bundle| lacks_zsk(bundle, zsk.key)) {
                return Err(ImportError::DropsZsk(zsk.key.tag));
            }
        }

        if !self.has_offline_ksk() {
            return self.begin_handover(due);
        }
        if !self.standby.is_empty() && self.bundles_change_ksks() {
            return Err(ImportError::DsChangeUnderWay);
        }
        let is_confirmed = matches!(self.ds_stage(), Some(DsStage::Confirmed { .. }));
        let mut with_ds =
            if is_confirmed { self.requested_ds.clone() } else { self.former_ds().to_vec() };
        if with_ds.is_empty() {
            with_ds.clone_from(&self.requested_ds);
        }
        with_ds.retain(|key| !self.standby.contains(key));
        let shows_ds = seen.iter().any(|ds| !ds.records.is_empty());
        if context.force {
            // The operator vouches for the DS, so no other KSK is waited for.
            self.requested_ds.retain(|key| signers.contains(key));
            self.ds_change = None;
        } else if let Some(dropped) = with_ds.first()
            && !shows_ds
            && !with_ds.iter().any(|key| signers.contains(key))
        {
            return Err(ImportError::DropsKsk(dropped.tag));
        }
        Ok(())
    }

    /// Makes the KSKs of `due` standby keys, unless the parent's DS leads to them already.
    fn begin_handover(&mut self, due: &Bundle) -> Result<(), ImportError> {
        let only_adds_zsks = |change: &TypeChange| {
            let has_ksk =
                |algorithm| self.requested_ds.iter().any(|key| key.algorithm == algorithm);
            change.removed.is_empty()
                && change.added.iter().all(|new| !new.sep && has_ksk(new.algorithm))
        };
        let is_rolling = self.retired(RolloverKind::Ksk).next().is_some()
            || !self.type_change.as_ref().is_none_or(only_adds_zsks)
            || (self.standby.is_empty() && !self.ds_is_settled());
        if is_rolling {
            return Err(ImportError::DsChangeUnderWay);
        }
        let is_in_zone = |ksk: &Dnskey| self.of_algorithm(ksk.algorithm).next().is_some();
        let is_in_bundle = |key: &ManagedKey| has_algorithm(due, key.key.algorithm);
        let has_same_algorithms =
            due.signers().iter().all(is_in_zone) && self.keys.iter().all(is_in_bundle);
        if !self.keys.is_empty() && !has_same_algorithms {
            return Err(ImportError::OtherAlgorithms);
        }
        self.standby.clear();
        if ds_validates(due, &self.ds_goal()) {
            return Ok(());
        }
        for ksk in due.signers() {
            if self.managed(Key::of(ksk)).is_none() {
                self.standby.push(Key::of(ksk));
                self.external.set_location(ksk, Some(KskLocation::Offline));
            }
        }
        Ok(())
    }

    /// No cache has anything of a zone that has never been served, so there is nothing to wait for.
    fn reset_unserved_zone(&mut self, context: &ImportContext<'_>) {
        self.keys.clear();
        self.requested_ds.clear();
        self.ds_change = None;
        self.external.bundle = None;
        self.advance_bundles(context.apex, &|_| true, context.now);
        for key in &mut self.keys {
            for record in [&mut key.dnskey, &mut key.key_signature, &mut key.data_signature] {
                record.wait = None;
            }
        }
        self.requested_ds = self.ds_goal();
    }

    /// Drops the ZSKs that neither a bundle nor a later request can need.
    fn forget_old_zsks(&mut self) {
        let mut needed = self.all_keys();
        for bundle in self.external.imported.iter() {
            let zsks = self.own_zsks(bundle);
            if self.stolen_zsk_among(&zsks).is_some() {
                let end = Some(bundle.validity().end);
                self.external.stolen_until = self.external.stolen_until.max(end);
            }
            needed.extend(zsks);
        }
        self.external
            .zsks
            .retain(|zsk| zsk.status == ZskStatus::Unused || needed.contains(&zsk.key));
    }
}
