//! A zone's keys, whether they are its own or those of a followed folder.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, KeyState, Rollover, Scope, Signers};
use wetink_core::sign::{Bundle, Dnskey, KeySet, SigningKey};

use super::bundle_signing::{MAX_RETRY_PAUSE, TokenResults, keys_in_cds};
use super::followed::FollowedKeys;
use super::ksk_store::{FirstKeys, ksks_to_share, ksks_to_unshare};
use super::own::OwnKeys;
use super::usage::{Usage, UsedKey};
use super::{Guard, KeyContext, generate, token};
use crate::config::{KeyPolicy, KskStore, ZoneConfig};

/// How long a start waits for the token, if the stored bundle has expired.
const TOKEN_TIMEOUT_AT_START: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Keyring {
    Own(Box<OwnKeys>),
    Followed(FollowedKeys),
}

impl From<OwnKeys> for Keyring {
    fn from(own: OwnKeys) -> Self {
        Self::Own(Box::new(own))
    }
}

impl Keyring {
    /// The zone's keys, unless it has none yet. `earlier` are those that it has been served with.
    /// Nothing is written.
    pub fn load(
        context: &KeyContext<'_>,
        guard: &Guard,
        earlier: Option<&Self>,
    ) -> Result<Option<Self>> {
        let Some(path) = context.zone.followed_folder() else {
            let own = OwnKeys::load(context)?.filter(|own| !own.state.awaits_first_bundle());
            return Ok(own.map(Self::from));
        };
        let earlier = earlier.and_then(Self::followed);
        Ok(Some(Self::Followed(FollowedKeys::load(context, path, guard, earlier)?)))
    }

    /// Loads the keys as a start or reload would, and fails if the guard is against serving them.
    pub fn load_guarded(
        context: &KeyContext<'_>,
        guard: &Guard,
        earlier: Option<&Self>,
    ) -> Result<Option<Self>> {
        let keyring = Self::load(context, guard, earlier)?;
        // At a start only the current DS counts: not serving would not help caches with an older one.
        let scope = if earlier.is_some() { Scope::Cached } else { Scope::Current };
        let remedy = match (&keyring, earlier) {
            (None, _) if context.policy().ksk_store == KskStore::Offline => {
                "its keys are gone, so restore them. To start anew with the same KSK, run `wetink \
                 keys request`"
            }
            (None, _) => {
                "its keys are gone, so restore or import them. To start anew, run `wetink keys \
                 generate` and have the parent change its DS"
            }
            (Some(_), None) => {
                "put that key back, or have the parent change its DS. To go on without it, run \
                 `wetink keys confirm --force`"
            }
            (Some(_), Some(_)) => {
                "keep that key, or have the parent change its DS. To go on without it, stop the \
                 server and run `wetink keys confirm --force`"
            }
        };
        let key_signers = keyring.as_ref().map(Self::key_signers).unwrap_or_default();
        guard.check(context.zone, &key_signers, scope, remedy)?;
        Ok(keyring)
    }

    /// Loads the keys for a server, and finishes any change that was cut short.
    pub fn open(
        context: &KeyContext<'_>,
        guard: &Guard,
        earlier: Option<&Self>,
    ) -> Result<Option<Self>> {
        let mut keyring = Self::load_guarded(context, guard, earlier)?;
        if let Some(Self::Own(own)) = &mut keyring {
            own.recover(context)?;
        }
        if let Some(keyring) = keyring.as_mut().filter(|_| earlier.is_none()) {
            keyring.replace_expired_bundle(context, guard);
        }
        Ok(keyring)
    }

    /// Keeps a server that has been down for long from starting with expired signatures. The first
    /// check of the keys does the same a moment later, and reports any failure.
    fn replace_expired_bundle(&mut self, context: &KeyContext<'_>, guard: &Guard) {
        let has_expired = |bundle: &Arc<Bundle>| !bundle.validity().contains(&context.now.unix());
        if self.state().is_some() && self.bundle().is_some_and(has_expired) {
            let _ = self.advance_with_token(context, guard, TOKEN_TIMEOUT_AT_START);
        }
    }

    /// Takes the steps that are due, and waits for the token if they need it.
    pub fn advance_with_token(
        &mut self,
        context: &KeyContext<'_>,
        guard: &Guard,
        timeout: Duration,
    ) -> Result<()> {
        let Self::Own(own) = self else { return Ok(()) };
        own.commit(context, guard, own.draft())?;
        if own.signing.needs_token(context.now.unix()) {
            let results = own.sign_with_token(context, timeout);
            own.signing.add_results(results, context.now.unix());
            own.commit(context, guard, own.draft())?;
        }
        Ok(())
    }

    /// Whether there is something for [`sign_with_token`](Self::sign_with_token) to do now.
    pub fn needs_token(&self, now: UnixTime) -> bool {
        self.own().is_some_and(|own| own.signing.needs_token(now))
    }

    /// This may take minutes. The next [`advance`](Self::advance) uses the results.
    pub fn sign_with_token(&self, context: &KeyContext<'_>) -> Option<TokenResults> {
        Some(self.own()?.sign_with_token(context, token::BACKGROUND_TIMEOUT))
    }

    pub fn take_token_results(&mut self, results: TokenResults, now: UnixTime) {
        if let Self::Own(own) = self {
            own.signing.add_results(results, now);
        }
    }

    pub fn ksk_error(&self) -> Option<&str> {
        self.own()?.ksk_error()
    }

    /// Why the key RRsets cannot be signed, or have no valid signature left.
    pub fn bundle_error(&self, now: UnixTime) -> Option<String> {
        let expired = self.bundle_expiry().and_then(|expiry| expiry.error(now));
        let failed = self.ksk_error().map(str::to_owned);
        expired.into_iter().chain(failed).reduce(|first, second| format!("{first}; {second}"))
    }

    /// The keys as a start would serve them, for a command that stores nothing.
    pub fn with_due_bundle(mut self, context: &KeyContext<'_>, guard: &Guard) -> Self {
        if let Self::Own(own) = &mut self
            && own.state.has_offline_ksk()
        {
            own.advance_bundles(context, guard);
        }
        self
    }

    /// Makes and stores the first keys of a zone that has none.
    pub fn generate(context: &KeyContext<'_>) -> Result<Self> {
        context.check_may_generate()?;
        let apex = context.zone.apex();
        let files = generate::first_keys(apex, context.policy())?;
        let first = OwnKeys::draft_first(context, files, FirstKeys::Generated)?;
        let keys = Self::from(OwnKeys::create(context, first)?);
        for key in keys.keys_for_parent() {
            tracing::info!("made a key; give the parent zone this record: {}", key.ds_record(apex));
        }
        Ok(keys)
    }

    /// The zone's keys or else, held in memory alone, ones like its first start would make.
    pub fn load_or_temporary(context: &KeyContext<'_>) -> Result<Self> {
        let guard = Guard::read(context);
        match Self::load(context, &guard, None)? {
            Some(keyring) => Ok(keyring.with_due_bundle(context, &guard)),
            None => Self::temporary(context),
        }
    }

    /// Keys like those that [`generate`](Self::generate) would make, held in memory alone.
    pub fn temporary(context: &KeyContext<'_>) -> Result<Self> {
        let apex = context.zone.apex();
        let files = generate::keys(apex, &context.policy().wanted(), |_| 0, |_| Ok(false))?;
        let keys: Vec<_> =
            files.iter().map(|files| files.signing_key(apex)).collect::<Result<_>>()?;
        let names: Vec<Key> = keys.iter().map(|key| Key::of(key.dnskey())).collect();
        let state = KeyState::new(&names, context.now.unix());
        Ok(Self::from(OwnKeys { state, keys, ..OwnKeys::default() }))
    }

    /// Whether the files are sure to be as they were when they were last read or written.
    pub fn is_current(&self, context: &KeyContext<'_>) -> bool {
        match (self, context.zone.followed_folder()) {
            // A reload is how an operator has a token that has failed tried again at once.
            (Self::Own(own), None) if own.ksk_error().is_some() && !own.is_unsaved => false,
            (Self::Own(own), None) => context.store().stamp(&own.state).matches(own.stamp),
            (Self::Followed(followed), Some(path)) => followed.folder.is_current(context, path),
            _ => false,
        }
    }

    /// The state of the zone's own keys, if that is what they are.
    pub fn state(&self) -> Option<&KeyState> {
        self.own().map(|own| &own.state)
    }

    /// That state, or the copy of it in a followed folder.
    pub(super) fn state_of_owner(&self) -> Option<&KeyState> {
        match self {
            Self::Own(own) => Some(&own.state),
            Self::Followed(followed) => followed.folder.owner(),
        }
    }

    /// The key RRsets in service, if they have been signed ahead of time.
    pub fn bundle(&self) -> Option<&Arc<Bundle>> {
        match self {
            Self::Own(own) => own.state.external.bundle.as_ref(),
            Self::Followed(followed) => followed.bundle.as_ref(),
        }
    }

    /// The TTL that the DNSKEY RRset is served with.
    pub fn dnskey_ttl(&self, policy: &KeyPolicy) -> u32 {
        self.bundle().map_or(policy.dnskey_ttl, |bundle| bundle.ttl())
    }

    /// Changes and stores that state, in a way that leaves the keys' roles as they are.
    pub fn update_state(
        self: &mut Arc<Self>,
        context: &KeyContext<'_>,
        update: impl FnOnce(&mut KeyState),
    ) -> Result<()> {
        let Some(mut state) = self.state().cloned() else { return Ok(()) };
        update(&mut state);
        if self.state() != Some(&state)
            && let Self::Own(own) = Arc::make_mut(self)
        {
            own.set_state(context, state)?;
        }
        Ok(())
    }

    /// Does what has come due. The keys may have changed even if this fails.
    pub fn advance(&mut self, context: &KeyContext<'_>, guard: &Guard) -> Result<()> {
        let own = match self {
            Self::Own(own) => own,
            Self::Followed(followed) => {
                let path = context.zone.followed_folder().context("no folder of keys is set")?;
                return followed.advance(context, path, guard);
            }
        };
        own.commit(context, guard, own.draft())?;
        if !ksks_to_share(&own.state, context.policy()).is_empty() {
            own.commit(context, guard, own.draft_sharing(context)?)?;
        }
        match own.next_scheduled(context.policy()) {
            Some((kind, time)) if time <= context.now.unix() => {
                own.commit(context, guard, own.draft_rollover(context, kind, &[])?)
            }
            _ => Ok(()),
        }
    }

    /// When [`advance`](Self::advance) next has something to do, apart from a wait for the DS.
    pub fn next_event(&self, context: &KeyContext<'_>) -> Option<UnixTime> {
        let now = context.now.unix();
        let policy = context.policy();
        let own = match self {
            Self::Own(own) => own,
            Self::Followed(followed) => return followed.next_event(now),
        };
        let last_commit = own.last_commit.min(now);
        let settings_have_changed = own.has_abandoned_request(policy)
            || !ksks_to_share(&own.state, policy).is_empty()
            || !ksks_to_unshare(&own.state, policy).is_empty();
        // A step that was waiting for a token is not stored, so keys that were just read may have one.
        let is_unchecked = last_commit == 0 && !own.state.external.ksks.is_empty();
        let events = [
            own.state.record_deadline(),
            own.next_scheduled(policy).map(|(_, time)| time),
            own.state.next_bundle_event(last_commit),
            own.next_signing(context),
            // Nothing tells of an operator who has mended or deleted a KSK's file.
            (own.file_error.is_some() || own.offline_ksk_file.is_some())
                .then_some(last_commit + MAX_RETRY_PAUSE),
            self.bundle_expiry().and_then(|expiry| expiry.next_event(last_commit)),
            Some(now).filter(|_| {
                is_unchecked || (settings_have_changed && !own.signing.step_awaits_signature)
            }),
        ];
        events.into_iter().flatten().min()
    }

    /// The rollovers of the zone's own keys that are under way.
    pub fn rollovers(&self) -> Vec<Rollover> {
        self.state().map(KeyState::rollovers).unwrap_or_default()
    }

    /// Whether an online KSK signs, although the settings call for an offline one.
    pub fn is_going_offline(&self, zone: &ZoneConfig) -> bool {
        zone.policy.keys.ksk_store == KskStore::Offline
            && self.state().is_some_and(|state| !state.has_offline_ksk())
    }

    pub fn awaits_parent(&self) -> bool {
        self.state().is_some_and(KeyState::awaits_parent)
    }

    /// Whether both have the same keys in the same roles, and are in the same phases.
    pub fn signs_like(&self, other: &Self) -> bool {
        let roles = |keys: &'_ Self| -> Vec<(Dnskey, Usage)> {
            keys.used_keys().map(|key| (key.dnskey.clone(), key.usage)).collect()
        };
        roles(self) == roles(other)
            && self.asks_to_delete_ds() == other.asks_to_delete_ds()
            && self.rollovers() == other.rollovers()
            && self.bundle() == other.bundle()
    }

    /// What to publish and sign with.
    pub fn key_set(&self, policy: &KeyPolicy) -> KeySet {
        let published = self.dnskeys_that(|usage| usage.published);
        if published.is_empty() {
            return KeySet::default();
        }
        let signers = |test: fn(Usage) -> bool| -> Vec<Arc<SigningKey>> {
            let keys = self.used_keys().filter(|key| test(key.usage));
            keys.filter_map(|key| key.signing_key.cloned()).collect()
        };
        let data_signers = signers(|usage| usage.signs_data);
        if let Some(bundle) = self.bundle() {
            let published = bundle.dnskeys().to_vec();
            return KeySet {
                published,
                data_signers,
                bundle: Some(bundle.clone()),
                ..KeySet::default()
            };
        }
        let mut key_signers = signers(|usage| usage.signs_keys);
        if key_signers.iter().all(|key| key.dnskey().is_revoked()) {
            // An earlier release could import a revoked KSK, which must not be the only signer.
            key_signers
                .extend(data_signers.iter().filter(|key| !key.dnskey().is_revoked()).cloned());
        }
        KeySet {
            published: [&published[..], &policy.extra_dnskeys].concat(),
            key_signers,
            data_signers,
            wanted_ds: self.wanted_ds(policy),
            ttl: policy.dnskey_ttl,
            bundle: None,
        }
    }

    /// The keys that the parent's DS should point to now.
    pub fn keys_for_parent(&self) -> Vec<Dnskey> {
        let mut keys = self.dnskeys_that(|usage| usage.in_ds);
        keys.retain(|key| !key.is_revoked() && !self.asks_to_delete_ds());
        keys
    }

    /// Tells the guard that the zone is served with these keys.
    pub fn report_signers_to(&self, guard: &mut Guard) {
        let mut of_data = self.dnskeys_that(|usage| usage.signs_data && usage.published);
        if let Some(held) = self.followed().map(|keys| &keys.held).filter(|held| !held.is_empty()) {
            // Otherwise each ZSK that the folder brings meanwhile would be held as well.
            of_data.retain(|dnskey| held.iter().any(|held| held.dnskey == *dnskey));
        }
        let signers = Signers { of_keys: self.key_signers(), of_data };
        let is_unsigned = self.followed().is_some() && signers.of_keys.is_empty();
        guard.set_signers(signers, &self.staying_signers(), is_unsigned);
    }

    /// The keys that sign the DNSKEY RRset.
    pub(super) fn key_signers(&self) -> Vec<Dnskey> {
        self.dnskeys_that(|usage| usage.signs_keys)
    }

    /// The keys that are meant to sign the DNSKEY RRset once all changes are over.
    pub fn staying_signers(&self) -> Vec<Dnskey> {
        match self {
            Self::Own(own) => own.dnskeys(&own.state.ds_goal()),
            Self::Followed(followed) => followed.staying_signers(),
        }
    }

    pub(super) fn dnskeys_that(&self, test: impl Fn(Usage) -> bool) -> Vec<Dnskey> {
        self.used_keys().filter(|key| test(key.usage)).map(|key| key.dnskey.clone()).collect()
    }

    pub fn used_keys(&self) -> Box<dyn Iterator<Item = UsedKey<'_>> + '_> {
        match self {
            Self::Own(own) => Box::new(own.used_keys()),
            Self::Followed(followed) => Box::new(followed.used_keys()),
        }
    }

    pub(super) fn own(&self) -> Option<&OwnKeys> {
        match self {
            Self::Own(own) => Some(own),
            Self::Followed(_) => None,
        }
    }

    fn followed(&self) -> Option<&FollowedKeys> {
        match self {
            Self::Followed(followed) => Some(followed),
            Self::Own(_) => None,
        }
    }

    pub(super) fn asks_to_delete_ds(&self) -> bool {
        if let Some(bundle) = self.bundle() {
            return bundle.asks_to_delete_ds();
        }
        match self {
            Self::Own(own) => own.state.roles().cds == Cds::Delete,
            Self::Followed(followed) => followed.folder.goes_insecure(),
        }
    }

    /// The keys in CDS and CDNSKEY, if there are such records.
    fn wanted_ds(&self, policy: &KeyPolicy) -> Option<Vec<Dnskey>> {
        if self.asks_to_delete_ds() {
            return Some(Vec::new());
        }
        keys_in_cds(policy, self.keys_for_parent(), self.used_keys().any(|key| key.usage.in_cds))
    }
}
