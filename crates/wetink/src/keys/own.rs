//! Keys that this server makes, stores and rolls.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use wetink_core::UnixTime;
use wetink_core::keys::{
    ChainOfTrust, Key, KeyState, KeyType, KskLocation, ManagedKey, ParentView, RolloverKind, Scope,
};
use wetink_core::sign::{Dnskey, SigningKey};

use super::bind::{self, KeyFiles};
use super::bundle_signing::BundleSigning;
use super::ksk_store::{FoundKeys, ksks_to_unshare};
use super::store::STATE;
use super::usage::{Usage, UsedKey};
use super::{Guard, KeyContext};
use crate::config::{KeyPolicy, KskStore, ZoneConfig};
use crate::storage::Stamp;

#[derive(Clone, Default)]
pub struct OwnKeys {
    pub state: KeyState,
    /// The keys in the zone's folder.
    pub keys: Vec<Arc<SigningKey>>,
    /// The stamp of the files when they were last read or written.
    pub stamp: Stamp,
    /// When steps were last looked for.
    pub last_commit: UnixTime,
    pub signing: BundleSigning,
    /// The private half of an offline KSK, if it is still on this server.
    pub offline_ksk_file: Option<PathBuf>,
    /// Why the files do not agree with the state, if a KSK may be in the wrong folder for that.
    pub file_error: Option<Box<str>>,
    /// Whether the stored state has an earlier bundle than `state`, since a write has failed.
    pub is_unsaved: bool,
}

/// A state that has not been stored yet, and the new keys that it names.
pub struct Draft {
    pub state: KeyState,
    pub new: Vec<KeyFiles>,
}

impl OwnKeys {
    /// The zone's keys, unless it has never had any.
    pub fn load(context: &KeyContext<'_>) -> Result<Option<Self>> {
        let store = context.store();
        let Some((state, keys)) = store.load(context.now.unix())? else { return Ok(None) };
        let has_only_zsks = keys.iter().all(|key| !key.dnskey().is_sep());
        ensure!(
            !context.policy().keeps_ksk_apart() || !has_only_zsks || store.has_state()?,
            "{} has ZSKs, but lacks the {STATE} that says which KSK signs them; restore it",
            store.folder.display()
        );
        let mut own = Self {
            stamp: store.stamp(&state),
            offline_ksk_file: store.find_offline_ksk(&state),
            state,
            keys,
            ..Self::default()
        };
        if let Err(error) = own.check_ksk_files(context, &own.state) {
            own.signing.note_failure(&error, context.now.unix());
        }
        Ok(Some(own))
    }

    /// Gives a zone its first keys.
    pub fn create(context: &KeyContext<'_>, mut first: Draft) -> Result<Self> {
        let own = Self::default().with_draft(context, &first)?;
        first.state.external.bundle = own.sign_first_bundle(context)?;
        context.store().create(&mut first.new, &first.state, context.now.unix())?;
        Self::load(context)?.context("there is no key to store")
    }

    /// Finishes whatever a crash or a disk error has cut short, and mends overlong waits.
    pub fn recover(&mut self, context: &KeyContext<'_>) -> Result<()> {
        if !self.state.served {
            context.store().sync_parents()?;
        }
        let mut state = self.state.clone();
        state.limit_waits(context.policy().margins, context.now.unix());
        self.set_state(context, state)?;
        self.update_key_files(context);
        Ok(())
    }

    /// The keys of the state, and then its standby keys.
    pub fn used_keys(&self) -> impl Iterator<Item = UsedKey<'_>> {
        let keys = self.state.keys.iter().map(|managed| &managed.key).chain(&self.state.standby);
        keys.filter_map(|&key| {
            let usage = Usage::in_state(&self.state, key);
            Some(UsedKey { dnskey: self.dnskey(key)?, signing_key: self.signing_key(key), usage })
        })
    }

    pub fn dnskeys(&self, keys: &[Key]) -> Vec<Dnskey> {
        keys.iter().filter_map(|&key| self.dnskey(key).cloned()).collect()
    }

    /// The public half of every key, wherever that is stored.
    pub(super) fn all_dnskeys(&self) -> impl Iterator<Item = &Dnskey> {
        let external = self.state.external.ksks.iter().map(|ksk| &ksk.dnskey);
        external.chain(self.keys.iter().map(|key| key.dnskey()))
    }

    pub fn chain_of_trust<'a>(
        &'a self,
        zone: &'a ZoneConfig,
        guard: &'a Guard,
    ) -> ChainOfTrust<'a> {
        let dnskeys = self.all_dnskeys().collect();
        ChainOfTrust { apex: zone.apex(), dnskeys, evidence: guard.evidence() }
    }

    pub fn draft(&self) -> Draft {
        Draft { state: self.state.clone(), new: Vec::new() }
    }

    /// Takes every step that is safe from `draft` on, and stores the result. Once a zone has keys,
    /// every change of their roles is made here, so that none gets past the guard.
    pub fn commit(&mut self, context: &KeyContext<'_>, guard: &Guard, draft: Draft) -> Result<()> {
        let now = context.now.unix();
        let is_command = draft.state != self.state;
        let mut next = self.with_draft(context, &draft)?;
        next.last_commit = now;
        next.advance_bundles(context, guard);
        let stepped = next.after_steps(context, guard)?;
        let state = next.sign_or_postpone_step(context, stepped);

        next.state = self.state.clone();
        if !draft.new.is_empty() {
            // Without a state file, a crash would leave the new keys looking as if they were in use.
            context.store().save(&self.state)?;
        }
        for mut files in draft.new {
            context.store().add(&mut files, &state, now)?;
        }
        if let Err(error) = next.set_state(context, state.clone()) {
            if !is_command {
                self.signing = next.signing;
                self.take_bundle_unsaved(context, state);
            }
            return Err(error);
        }
        if next.file_error.is_some() {
            next.update_key_files(context);
        } else if next.offline_ksk_file.is_some() {
            next.offline_ksk_file = context.store().find_offline_ksk(&next.state);
        }
        *self = next;
        Ok(())
    }

    /// Keeps the signatures in service from expiring while `next` cannot be stored. That loses
    /// nothing in a crash: an offline KSK's bundles are stored already, and another KSK only renews
    /// the present one.
    fn take_bundle_unsaved(&mut self, context: &KeyContext<'_>, next: KeyState) {
        let without_bundle = |state: &KeyState| {
            let mut state = state.clone();
            state.external.bundle = None;
            state
        };
        let is_offline = self.state.has_offline_ksk() && next.has_offline_ksk();
        let state = if is_offline || without_bundle(&next) == without_bundle(&self.state) {
            next
        } else {
            self.sign_or_postpone_step(context, self.state.clone())
        };
        self.is_unsaved |= state != self.state;
        self.state = state;
    }

    /// Why a KSK cannot sign, or is not where it belongs.
    pub fn ksk_error(&self) -> Option<&str> {
        self.signing.error().or(self.file_error.as_deref())
    }

    /// Ends the waits that are over, and goes on through the bundles of an offline KSK. Nothing is
    /// stored.
    pub fn advance_bundles(&mut self, context: &KeyContext<'_>, guard: &Guard) {
        let now = context.now.unix();
        self.state.end_waits(guard.last_check_time(context), now);
        if self.has_abandoned_request(context.policy()) {
            self.state.cancel_standby();
        }
        self.state.advance_bundles(context.zone.apex(), &guard.ds_allows(context.zone), now);
    }

    /// Whether the settings no longer call for the offline KSK that a request was made for.
    pub(super) fn has_abandoned_request(&self, policy: &KeyPolicy) -> bool {
        policy.ksk_store != KskStore::Offline
            && !self.state.external.zsks.is_empty()
            && !self.state.has_offline_ksk()
    }

    /// The state after every step that is safe with KSKs which this server can sign with.
    fn after_steps(&self, context: &KeyContext<'_>, guard: &Guard) -> Result<KeyState> {
        let now = context.now.unix();
        let chain = self.chain_of_trust(context.zone, guard);
        let mut state = self.state.clone();
        state.finish_handover(&self.dnskeys(&state.standby), &guard.ds_allows(context.zone), now);
        if state.has_offline_ksk() {
            return Ok(state);
        }
        let needed = chain.needed(&state);
        state.advance(
            ParentView { needed: &needed, last_ds_check: guard.last_check_time(context) },
            now,
        );
        let key_signers = self.dnskeys(&state.roles().key_signers);
        let remedy = "have the parent change its DS first, or add --force";
        guard.check(context.zone, &key_signers, Scope::Cached, remedy)?;
        for ksk in self.dnskeys(&ksks_to_unshare(&state, context.policy())) {
            state.external.set_location(&ksk, Some(KskLocation::File));
        }
        Ok(state)
    }

    /// The same keys with the draft's state, and with its new keys in memory.
    fn with_draft(&self, context: &KeyContext<'_>, draft: &Draft) -> Result<Self> {
        let mut next = Self { state: draft.state.clone(), ..self.clone() };
        let unshared = ksks_to_unshare(&draft.state, context.policy());
        for files in &draft.new {
            let key = files.signing_key(context.zone.apex())?;
            // Such a key must not pass through the zone's folder, even if its first step waits.
            if unshared.contains(&Key::of(key.dnskey())) {
                next.state.external.set_location(key.dnskey(), Some(KskLocation::File));
            }
            next.keys.push(key);
        }
        Ok(next)
    }

    /// Replaces the state, on disk before in memory. Other than through [`commit`](Self::commit),
    /// it is only for changes that leave the roles as they are.
    pub fn set_state(&mut self, context: &KeyContext<'_>, state: KeyState) -> Result<()> {
        if state == self.state && !self.is_unsaved {
            return Ok(());
        }
        context.store().save(&state)?;
        let named = state.keys_in_folder();
        let files_change = std::mem::take(&mut self.is_unsaved)
            || state.roles() != self.state.roles()
            || named != self.state.keys_in_folder()
            || state.external.ksks != self.state.external.ksks;
        self.state = state;
        if files_change {
            self.keys.retain(|key| named.contains(&Key::of(key.dnskey())));
            self.update_key_files(context);
        } else {
            self.stamp = context.store().stamp(&self.state);
        }
        Ok(())
    }

    /// The zone signs correctly without this, so a failure stops nothing.
    fn update_key_files(&mut self, context: &KeyContext<'_>) {
        let store = context.store();
        self.file_error = None;
        if let Err(error) = store.update_key_files(&self.state, context.now.unix()) {
            let error = format!("the key files are out of step with their state: {error:#}");
            if self.state.external.ksks.is_empty() {
                tracing::warn!(zone = %store.apex, "{error}");
            } else {
                self.file_error = Some(error.into());
            }
        }
        self.stamp = store.stamp(&self.state);
        self.offline_ksk_file = store.find_offline_ksk(&self.state);
    }

    /// The kind of rollover that is meant if the operator names none.
    pub fn default_kind(&self) -> RolloverKind {
        if self.replaced_by(RolloverKind::Zsk).is_empty() && !self.state.has_offline_ksk() {
            RolloverKind::Ksk
        } else {
            RolloverKind::Zsk
        }
    }

    /// Makes new keys and starts the rollover to them, or resumes one that was cancelled. `wanted`
    /// are the types that the settings call for.
    pub fn draft_rollover(
        &self,
        context: &KeyContext<'_>,
        kind: RolloverKind,
        wanted: &[KeyType],
    ) -> Result<Draft> {
        let mut resumed = self.draft();
        if resumed.state.resume(kind) {
            let kept =
                resumed.state.keys.iter().filter(|key| resumed.state.stays_after_rollovers(key));
            let kept = types_of(&kept.map(|key| key.key).collect::<Vec<_>>());
            let is_same = kept.len() == wanted.len() && wanted.iter().all(|one| kept.contains(one));
            if kind != RolloverKind::Algorithm || is_same {
                return Ok(resumed);
            }
        }
        self.state.check_may_start(kind)?;
        let present = types_of(&self.state.all_keys());
        let missing_from = |list: &[KeyType], types: &[KeyType]| -> Vec<KeyType> {
            types.iter().copied().filter(|key_type| !list.contains(key_type)).collect()
        };
        let (new_types, removed) = match kind {
            RolloverKind::Zsk if self.default_kind() != kind => {
                bail!("the zone has no separate zone-signing key; roll `ksk`")
            }
            RolloverKind::Ksk if context.policy().ksk_store == KskStore::Pkcs11 => {
                // A key in a token cannot sign the data, so a combined key is split on the way.
                let mut types = types_of(&self.replaced_by(kind));
                types.extend(missing_from(&present, &self.split_types()));
                (types, Vec::new())
            }
            RolloverKind::Zsk | RolloverKind::Ksk => {
                (types_of(&self.replaced_by(kind)), Vec::new())
            }
            RolloverKind::Algorithm => {
                (missing_from(&present, wanted), missing_from(wanted, &present))
            }
            RolloverKind::Insecure => (Vec::new(), present),
        };
        let (mut draft, keys) = self.draft_new_keys(context, &new_types)?;
        draft.state.start(&keys, removed, context.now.unix())?;
        Ok(draft)
    }

    /// A KSK and a ZSK for each algorithm that the zone has.
    pub(super) fn split_types(&self) -> Vec<KeyType> {
        let keys = self.state.goal().published;
        let split = keys.into_iter().flat_map(|key| [true, false].map(|sep| Key { sep, ..key }));
        types_of(&split.collect::<Vec<_>>())
    }

    /// Makes successors for all ZSKs or all KSKs. A combined key counts as either.
    pub fn draft_emergency(&self, context: &KeyContext<'_>, kind: RolloverKind) -> Result<Draft> {
        ensure!(
            matches!(kind, RolloverKind::Zsk | RolloverKind::Ksk),
            "--emergency replaces a stolen `zsk` or `ksk`; change the algorithm afterwards"
        );
        ensure!(!self.state.keys.is_empty(), "the zone is unsigned, so no key of it is in use");
        let keys = self.state.all_keys();
        let has_zsk = |algorithm: u8| {
            keys.iter().any(|&key| key.algorithm == algorithm && self.state.is_zsk(key))
        };
        let data_signers = self.state.roles().data_signers;
        let is_stolen = |key: &Key| {
            let serves_as_zsk = !has_zsk(key.algorithm) || data_signers.contains(key);
            self.state.kind_for(*key) == kind || (kind == RolloverKind::Zsk && serves_as_zsk)
        };
        let stolen: Vec<Key> = keys.iter().copied().filter(is_stolen).collect();
        let (mut draft, keys) = self.draft_keys(context, &types_of(&stolen), FoundKeys::Ignored)?;
        draft.state.start_emergency(&keys, context.now.unix());
        Ok(draft)
    }

    pub fn draft_cancellation(
        &self,
        context: &KeyContext<'_>,
        kind: Option<RolloverKind>,
    ) -> Result<Draft> {
        let now = context.now.unix();
        let mut draft = self.draft();
        draft.state.cancel(kind)?;
        // The schedule would start the same rollover again at once, unless the key that comes back
        // gets a new lifetime.
        for (key, before) in draft.state.keys.iter_mut().zip(&self.state.keys) {
            let comes_back = before.retirement.is_some() && key.retirement.is_none();
            if comes_back
                && self.end_of_life(before, context.policy()).is_some_and(|end| end <= now)
            {
                key.since = now;
            }
        }
        Ok(draft)
    }

    /// Takes keys that were made elsewhere. A zone that has been served rolls over to them, from
    /// its keys of the same type or, if they bring a new algorithm, from all. With `replace`, it
    /// drops all of its keys at once instead.
    pub fn draft_import(
        &self,
        context: &KeyContext<'_>,
        guard: &Guard,
        new: Vec<KeyFiles>,
        replace: bool,
    ) -> Result<Draft> {
        let now = context.now.unix();
        let apex = context.zone.apex();
        let dnskeys = bind::dnskeys(&new, apex)?;
        dnskeys.iter().try_for_each(|dnskey| self.refuse_same_tag(dnskey))?;
        let imported: Vec<Key> = dnskeys.iter().map(Key::of).collect();
        let present = self.state.all_keys();
        let mut state = self.state.clone();
        if replace || !state.served {
            let kept = if replace { Vec::new() } else { present };
            state.replace(&[kept, imported].concat(), now);
            return Ok(Draft { state, new });
        }

        let brings_algorithm =
            imported.iter().any(|new| present.iter().all(|old| old.algorithm != new.algorithm));
        let mut removed = if brings_algorithm { types_of(&present) } else { Vec::new() };
        removed.retain(|&old| imported.iter().all(|new| new.key_type() != old));
        let started = state.start(&imported, removed, now);
        let would_wait = brings_algorithm || started.is_err();
        if would_wait && guard.evidence().is_repaired_by(apex, &dnskeys) {
            // The zone is bogus until these keys sign, so no wait can do it any good.
            state.replace(&imported, now);
        } else {
            started?;
        }
        Ok(Draft { state, new })
    }

    pub fn refuse_stolen(&self, context: &KeyContext<'_>, keys: &[KeyFiles]) -> Result<()> {
        for files in keys {
            ensure!(
                !self.state.stolen.contains(&Key::of(&files.dnskey(context.zone.apex())?)),
                "{} has the tag of a key that an emergency rollover replaced as stolen; if it is \
                 another key, add --force",
                files.stem.display()
            );
        }
        Ok(())
    }

    /// The rollover that the schedule calls for next, and when.
    pub fn next_scheduled(&self, policy: &KeyPolicy) -> Option<(RolloverKind, UnixTime)> {
        let scheduled = self.state.keys.iter().filter_map(|key| self.scheduled(key, policy));
        scheduled.min_by_key(|&(_, time)| time)
    }

    /// The rollover that ends this key's lifetime, and when, unless it must wait for another.
    pub fn scheduled(
        &self,
        key: &ManagedKey,
        policy: &KeyPolicy,
    ) -> Option<(RolloverKind, UnixTime)> {
        // A ZSK that a request does not name would make its response useless.
        if self.state.has_offline_ksk() || !self.state.external.zsks.is_empty() {
            return None;
        }
        let end = self.end_of_life(key, policy)?;
        let kind = self.state.kind_for(key.key);
        self.state.check_may_start(kind).ok()?;
        if self.replaced_by(kind).contains(&key.key) { Some((kind, end)) } else { None }
    }

    fn end_of_life(&self, key: &ManagedKey, policy: &KeyPolicy) -> Option<UnixTime> {
        let is_zsk = self.state.is_zsk(key.key);
        let lifetime = if is_zsk { policy.zsk_lifetime } else { policy.ksk_lifetime };
        Some(key.since + u64::from(lifetime?))
    }

    /// The keys that an ordinary rollover of the ZSKs, or of the KSKs, would replace.
    fn replaced_by(&self, kind: RolloverKind) -> Vec<Key> {
        let mut keys = self.state.goal().published;
        keys.retain(|&key| self.state.kind_for(key) == kind);
        keys
    }

    fn dnskey(&self, wanted: Key) -> Option<&Dnskey> {
        match self.state.external.ksk(wanted) {
            Some(ksk) => Some(&ksk.dnskey),
            None => self.signing_key(wanted).map(|key| key.dnskey()),
        }
    }

    pub(super) fn signing_key(&self, wanted: Key) -> Option<&Arc<SigningKey>> {
        self.keys
            .iter()
            .find(|key| key.tag() == wanted.tag && key.dnskey().algorithm == wanted.algorithm)
    }

    /// The algorithm and the tag name a key's files.
    pub(super) fn refuse_same_tag(&self, dnskey: &Dnskey) -> Result<()> {
        let tag = dnskey.tag();
        match self.all_dnskeys().find(|key| key.algorithm == dnskey.algorithm && key.tag() == tag) {
            Some(key) if key == dnskey => {
                bail!(
                    "the zone already has a key with the tag {tag}, and it is this one; import only the others"
                )
            }
            Some(_) => bail!(
                "the zone already has a key with the tag {tag}, and this one's tag clashes with \
                 it; make another key"
            ),
            None => Ok(()),
        }
    }
}

pub(super) fn types_of(keys: &[Key]) -> Vec<KeyType> {
    let mut types: Vec<KeyType> = keys.iter().map(|key| key.key_type()).collect();
    types.sort_unstable();
    types.dedup();
    types
}
