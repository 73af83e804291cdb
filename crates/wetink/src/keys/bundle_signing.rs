//! Signs the key RRsets ahead of time, with KSKs that are in a token or in files of their own.
//!
//! A step that changes the key RRsets is taken only once they are signed. Files sign on the spot. A
//! token may hang, so what it is to sign is only noted here, and a job beside the zone's tasks has it
//! signed. The zone's next commit then finds the bundle, and takes the step.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, KeyState, KskLocation};
use wetink_core::sign::{Bundle, Dnskey, KeyRrset, UnsignedBundle};

use super::own::OwnKeys;
use super::{KeyContext, token};
use crate::config::KeyPolicy;

/// A bundle is renewed this many times as often as other signatures, so that most of its validity
/// is left when a token goes away.
const RENEWAL_FACTOR: u32 = 4;
/// The longest pause before work with a KSK that has failed is tried again, in seconds.
pub(super) const MAX_RETRY_PAUSE: u64 = 30;

/// The work on a zone's bundles that is under way. It is not stored.
#[derive(Clone, Default)]
pub struct BundleSigning {
    /// What the token is to sign: the next step's bundle, the renewal of the present one, or both.
    for_token: Vec<UnsignedBundle>,
    /// What it has signed since the last commit.
    signed: Vec<Arc<Bundle>>,
    /// Whether a step waits for its bundle.
    pub step_awaits_signature: bool,
    failure: Option<Box<Failure>>,
}

#[derive(Clone)]
struct Failure {
    error: String,
    /// How many attempts in a row have failed.
    count: u32,
    time: UnixTime,
}

/// The result for each bundle that a token was to sign.
pub struct TokenResults(Vec<Result<Bundle>>);

impl TokenResults {
    pub fn failed(error: anyhow::Error) -> Self {
        Self(vec![Err(error)])
    }
}

impl BundleSigning {
    pub fn error(&self) -> Option<&str> {
        self.failure.as_ref().map(|failure| &*failure.error)
    }

    /// Whether the token should be asked now.
    pub fn needs_token(&self, now: UnixTime) -> bool {
        !self.for_token.is_empty()
            && self.failure.as_ref().is_none_or(|failure| failure.retry(now) <= now)
    }

    /// Keeps what has been signed for the next commit.
    pub fn add_results(&mut self, results: TokenResults, now: UnixTime) {
        let mut first_error = None;
        for result in results.0 {
            match result {
                Ok(bundle) => self.signed.push(Arc::new(bundle)),
                Err(error) => _ = first_error.get_or_insert(error),
            }
        }
        match first_error {
            Some(error) => self.note_failure(&error, now),
            None => self.failure = None,
        }
    }

    pub(super) fn note_failure(&mut self, error: &anyhow::Error, now: UnixTime) {
        let count = self.failure.as_ref().map_or(0, |failure| failure.count).saturating_add(1);
        self.failure = Some(Box::new(Failure { error: format!("{error:#}"), count, time: now }));
    }
}

impl Failure {
    /// When to try again: after 1, 2, 4... seconds, or at once if the clock has been put back.
    fn retry(&self, now: UnixTime) -> UnixTime {
        let pause = 2u64.saturating_pow(self.count - 1).min(MAX_RETRY_PAUSE);
        if now < self.time { now } else { self.time + pause }
    }
}

impl OwnKeys {
    /// `stepped` with the bundle that it needs. If that cannot be had now, it is the present state,
    /// with its own bundle renewed if possible.
    pub(super) fn sign_or_postpone_step(
        &mut self,
        context: &KeyContext<'_>,
        stepped: KeyState,
    ) -> KeyState {
        let mut finder = BundleFinder { own: self, context, for_token: Vec::new(), error: None };
        let signed_step = finder.with_bundle(stepped.clone());
        let step_awaits_signature = signed_step.is_none() && stepped != self.state;
        let state = match signed_step {
            None if step_awaits_signature => finder.with_bundle(self.state.clone()),
            other => other,
        };
        let state = state.unwrap_or_else(|| self.state.clone());

        let BundleFinder { mut for_token, error, .. } = finder;
        for_token.dedup();
        match error.or_else(|| self.check_ksk_files(context, &state).err()) {
            Some(error) => self.signing.note_failure(&error, context.now.unix()),
            None if for_token.is_empty() => self.signing.failure = None,
            None => {}
        }
        self.signing.for_token = for_token;
        self.signing.signed.clear();
        self.signing.step_awaits_signature = step_awaits_signature;
        state
    }

    /// Fails if a KSK that is kept in files of its own cannot be read. Nothing else would show that
    /// before the next renewal.
    pub(super) fn check_ksk_files(&self, context: &KeyContext<'_>, state: &KeyState) -> Result<()> {
        for ksk in state.external.ksks.iter().filter(|ksk| ksk.location == KskLocation::File) {
            let key = Key::of(&ksk.dnskey);
            if self.signing_key(key).is_none() {
                context.store().read_ksk(&key)?.signing_key_as(ksk.dnskey.clone())?;
            }
        }
        Ok(())
    }

    /// The bundle of a zone's first keys, if they need one. This waits for the token.
    pub(super) fn sign_first_bundle(
        &self,
        context: &KeyContext<'_>,
    ) -> Result<Option<Arc<Bundle>>> {
        let sign =
            |unsigned| self.sign(context, &self.state, &unsigned, token::TIMEOUT).map(Arc::new);
        self.unsigned_bundle(context, &self.state).map(sign).transpose()
    }

    /// Has the token sign what the last commit has noted for it.
    pub fn sign_with_token(&self, context: &KeyContext<'_>, timeout: Duration) -> TokenResults {
        let sign = |unsigned| self.sign(context, &self.state, unsigned, timeout);
        TokenResults(self.signing.for_token.iter().map(sign).collect())
    }

    /// When a commit next has something to sign. The token's result prompts one by itself.
    pub(super) fn next_signing(&self, context: &KeyContext<'_>) -> Option<UnixTime> {
        let now = context.now.unix();
        let retry = self.signing.failure.as_ref().map(|failure| failure.retry(now));
        if !self.signing.for_token.is_empty() {
            return retry.filter(|&retry| retry > self.last_commit);
        }
        if retry.is_some() {
            return retry;
        }
        let unsigned = self.unsigned_bundle(context, &self.state)?;
        match &self.state.external.bundle {
            Some(bundle) if unsigned.is_signed_as(bundle) => Some(renewal_time(context, bundle)),
            _ => Some(now),
        }
    }

    /// What a state's key RRsets are, if they are signed ahead of time by this server.
    fn unsigned_bundle(
        &self,
        context: &KeyContext<'_>,
        state: &KeyState,
    ) -> Option<UnsignedBundle> {
        if state.external.ksks.is_empty() || state.has_offline_ksk() {
            return None;
        }
        let roles = state.roles();
        if roles.key_signers.iter().all(|&key| state.external.ksk(key).is_none()) {
            return None;
        }
        let policy = context.policy();
        let published = [self.dnskeys(&roles.published), policy.extra_dnskeys.clone()].concat();
        let wanted_ds = match roles.cds {
            Cds::Delete => Some(Vec::new()),
            cds => keys_in_cds(policy, self.dnskeys(&state.requested_ds), cds != Cds::Absent),
        };
        let rrsets =
            KeyRrset::all(context.zone.apex(), &published, wanted_ds.as_deref(), policy.dnskey_ttl);
        Some(UnsignedBundle { rrsets, signers: self.dnskeys(&roles.key_signers) })
    }

    fn sign(
        &self,
        context: &KeyContext<'_>,
        state: &KeyState,
        unsigned: &UnsignedBundle,
        timeout: Duration,
    ) -> Result<Bundle> {
        let apex = context.zone.apex();
        let now = context.now.unix();
        unsigned.sign(apex, now, validity(context, now), |dnskey, message| {
            let key = Key::of(dnskey);
            let signing_key =
                match (state.external.ksk(key).map(|ksk| &ksk.location), self.signing_key(key)) {
                    (Some(KskLocation::Token { label }), _) => {
                        return context.token(timeout)?.sign(label, dnskey, message);
                    }
                    (_, Some(in_memory)) => in_memory.clone(),
                    (_, None) => context.store().read_ksk(&key)?.signing_key_as(dnskey.clone())?,
                };
            signing_key.signature_of(message).context("the library has failed to make a signature")
        })
    }
}

/// One commit's search for bundles.
struct BundleFinder<'a> {
    own: &'a OwnKeys,
    context: &'a KeyContext<'a>,
    for_token: Vec<UnsignedBundle>,
    error: Option<anyhow::Error>,
}

impl BundleFinder<'_> {
    /// The state with the bundle that it needs, unless there is none for its key RRsets yet.
    fn with_bundle(&mut self, mut state: KeyState) -> Option<KeyState> {
        if state.has_offline_ksk() {
            return Some(state);
        }
        state.external.bundle = match self.own.unsigned_bundle(self.context, &state) {
            Some(unsigned) => Some(self.bundle(&state, unsigned)?),
            None => None,
        };
        Some(state)
    }

    fn bundle(&mut self, state: &KeyState, unsigned: UnsignedBundle) -> Option<Arc<Bundle>> {
        let fits = |bundle: &&Arc<Bundle>| unsigned.is_signed_as(bundle);
        if let Some(fresh) = self.own.signing.signed.iter().find(fits) {
            return Some(fresh.clone());
        }
        let stored = state.external.bundle.as_ref().filter(fits).cloned();
        let now = self.context.now.unix();
        if stored.as_ref().is_some_and(|stored| now < renewal_time(self.context, stored)) {
            return stored;
        }
        let is_in_token = |dnskey: &Dnskey| {
            let ksk = state.external.ksk(Key::of(dnskey));
            ksk.is_some_and(|ksk| matches!(ksk.location, KskLocation::Token { .. }))
        };
        if unsigned.signers.iter().any(is_in_token) {
            self.for_token.push(unsigned);
            return stored;
        }
        match self.own.sign(self.context, state, &unsigned, Duration::ZERO) {
            Ok(bundle) => Some(Arc::new(bundle)),
            Err(error) => {
                self.error.get_or_insert(error);
                stored
            }
        }
    }
}

/// The keys in CDS and CDNSKEY, if there are such records, in a zone that does not go insecure.
/// `is_asked` says whether a rollover asks the parent for the keys in `for_parent`.
pub(super) fn keys_in_cds(
    policy: &KeyPolicy,
    mut for_parent: Vec<Dnskey>,
    is_asked: bool,
) -> Option<Vec<Dnskey>> {
    for_parent.retain(|key| !key.is_revoked());
    if !(is_asked || policy.always_cds) || for_parent.is_empty() {
        return None;
    }
    // Without the other providers' KSKs, the parent would drop their DS (RFC 8901 §8).
    let is_ksk = |key: &&Dnskey| key.is_sep() && !key.is_revoked();
    for_parent.extend(policy.extra_dnskeys.iter().filter(is_ksk).cloned());
    Some(for_parent)
}

fn validity(context: &KeyContext<'_>, start: UnixTime) -> Range<UnixTime> {
    let policy = &context.zone.policy;
    policy.lifetimes.bundle_validity(policy.keys.dnskey_ttl, context.soa_expire, start)
}

/// That is at once if the settings call for longer signatures, or if the clock has been put back.
fn renewal_time(context: &KeyContext<'_>, bundle: &Bundle) -> UnixTime {
    let now = context.now.unix();
    if now < bundle.start() || bundle.validity().end < validity(context, bundle.start()).end {
        return now;
    }
    bundle.start() + u64::from(context.zone.policy.lifetimes.renewal / RENEWAL_FACTOR).max(1)
}
