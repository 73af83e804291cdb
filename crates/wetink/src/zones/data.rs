//! All that a zone is served from. A job changes a copy, which then replaces the original.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Result;
use wetink_core::catalog::Member;
use wetink_core::denial::Denial;
use wetink_core::keys::Ttls;
use wetink_core::sign::Signer;
use wetink_core::zone::{Diff, Zone};
use wetink_core::zone_table::SignedZone;
use wetink_wire::ZoneName;

use super::Environment;
use super::content::{Content, FileState};
use crate::config::ZoneConfig;
use crate::keys::name_servers::NameServers;
use crate::keys::report::KeySituation;
use crate::keys::{Guard, Keyring};
use crate::storage::Stamp;
use crate::storage::journal::JournalKind;
use crate::storage::serials::SerialsFile;

pub type Members = BTreeMap<ZoneName, Member>;

/// It is cheap to clone.
#[derive(Clone)]
pub struct ZoneData {
    /// The settings in effect, which a failed reload does not replace.
    pub config: Arc<ZoneConfig>,
    /// Whether any load has succeeded.
    pub is_loaded: bool,
    pub content: Option<Content>,
    pub keys: Option<Arc<Keyring>>,
    /// Whether the zone is known to have had keys, so that a new one would make it bogus.
    pub had_keys: bool,
    /// The content joined with the keys, if there are both.
    pub signed: Option<SignedZone>,
    /// Whether the keys have changed since `signed` was made.
    pub signer_is_stale: bool,
    /// Whether the zone does not fit its method of denial, and so uses the absolute one.
    pub uses_fallback: bool,
    pub guard: Guard,
    /// Why the guard's evidence is in memory alone.
    pub evidence_error: Option<Arc<str>>,
    pub name_servers: NameServers,
    /// The [clock offset](wetink_core::lifecycle::Now::clock_offset) that the keys' deadlines
    /// were last adjusted to.
    pub clock_offset: i64,
    /// Only a zone that allows transfers has this. Its latest serial may lag behind the zone's.
    pub serials: Option<Arc<SerialsFile>>,
    /// Only a catalog has these.
    pub members: Option<Arc<Members>>,
}

/// A version that is ready to be served.
#[derive(Default)]
struct Prepared {
    /// None if the zone lacks records or keys.
    signed: Option<SignedZone>,
    uses_fallback: bool,
}

impl ZoneData {
    pub fn new(config: Arc<ZoneConfig>, clock_offset: i64) -> Self {
        Self {
            config,
            is_loaded: false,
            content: None,
            keys: None,
            had_keys: false,
            signed: None,
            signer_is_stale: false,
            uses_fallback: false,
            guard: Guard::default(),
            evidence_error: None,
            name_servers: NameServers::default(),
            clock_offset,
            serials: None,
            members: None,
        }
    }

    pub fn zone(&self) -> Option<&Arc<Zone>> {
        self.content.as_ref().map(|content| &content.zone)
    }

    /// Only a zone that has keys has this.
    pub fn key_situation(&self) -> Option<KeySituation<'_>> {
        Some(KeySituation {
            zone: &self.config,
            keys: self.keys.as_ref()?,
            guard: &self.guard,
            name_servers: Some(&self.name_servers),
        })
    }

    /// Only a primary zone that is loaded has this.
    pub fn file_state(&self) -> Option<&FileState> {
        self.content.as_ref()?.file.as_ref()
    }

    pub fn file_state_mut(&mut self) -> Option<&mut FileState> {
        self.content.as_mut()?.file.as_mut()
    }

    /// Whether it is a primary zone with a journal of updates.
    pub fn has_stored_updates(&self) -> bool {
        self.file_state().is_some_and(|file| file.has_journal)
    }

    /// Whether a secondary with the first serial of `diff` may lack the version that it changes.
    pub fn starts_at_reused_serial(&self, diff: &Diff) -> bool {
        let Some((from, _)) = diff.serials() else { return false };
        self.serials.as_ref().is_some_and(|file| file.log.is_reused(from))
    }

    /// Stamps the journal of updates, after this server has used it.
    pub fn restamp_journal(&mut self, env: &Environment) {
        let uses_journal = self.has_stored_updates() || !self.config.acl.update.is_empty();
        let stamp = uses_journal.then(|| self.journal_stamp(env));
        if let Some(file) = self.file_state_mut() {
            file.journal_stamp = stamp;
        }
    }

    /// Whether another program has made, changed or deleted the journal of updates.
    pub fn journal_was_touched(&self, env: &Environment) -> bool {
        let earlier = self.file_state().and_then(|file| file.journal_stamp);
        earlier.is_some_and(|earlier| !self.journal_stamp(env).matches(earlier))
    }

    fn journal_stamp(&self, env: &Environment) -> Stamp {
        env.state_dir.journal(JournalKind::Updates, self.config.apex()).stamp()
    }

    /// Makes `content` the zone's version, once all that can fail has succeeded. `store` comes
    /// last, so nothing is stored that is not then served.
    pub fn commit(
        &mut self,
        env: &Environment,
        content: Content,
        store: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let prepared = self.prepare(env, &content.zone)?;
        store()?;
        self.content = Some(content);
        self.set_signed(env, prepared);
        Ok(())
    }

    /// Joins the present version with the keys anew, after those have changed.
    pub fn sign_again(&mut self, env: &Environment) -> Result<()> {
        let prepared = match self.zone().cloned() {
            Some(zone) => self.prepare(env, &zone)?,
            None => Prepared::default(),
        };
        self.set_signed(env, prepared);
        Ok(())
    }

    /// Moves the keys' deadlines along with any jump of the clock, since caches did not age by it.
    pub fn follow_clock(&mut self, env: &Environment) -> Result<()> {
        let context = env.keys(&self.config);
        let Some(step) = context.now.step_since(self.clock_offset) else { return Ok(()) };
        if let Some(keys) = &mut self.keys {
            keys.update_state(&context, |state| {
                state.clock_jumped(step);
                // If the clock was wrong when the server started, the stored deadline was right all along.
                state.limit_waits(self.config.policy.keys.margins, context.now.unix());
            })?;
        }
        self.guard.clock_jumped(step, context.now.unix());
        self.clock_offset = context.now.clock_offset();
        Ok(())
    }

    /// Prepares to serve `zone`, and stores what a restart must know if it is served.
    fn prepare(&mut self, env: &Environment, zone: &Arc<Zone>) -> Result<Prepared> {
        self.follow_clock(env)?;
        let Some(keys) = &mut self.keys else { return Ok(Prepared::default()) };
        let config = &self.config;
        let policy = &config.policy;
        let context = env.keys(config);
        let ttls = Ttls { data: zone.statistics().max_ttl, keys: policy.keys.dnskey_ttl };
        keys.update_state(&context, |state| state.will_serve(ttls, context.now.unix()))?;
        let resolved = config.denial_for(zone);
        let uses_fallback = resolved.is_err();
        let denial = match resolved {
            Ok(denial) => denial,
            Err(_) if self.uses_fallback => Denial::ABSOLUTE,
            Err(mismatch) => {
                if !config.is_secondary() {
                    env.state_dir.set_fallback_mark(config.apex())?;
                }
                tracing::warn!(zone = %config.name, "falling back to the absolute method: {mismatch:#}");
                Denial::ABSOLUTE
            }
        };
        Ok(Prepared {
            signed: Some(signed_zone(config, zone.clone(), keys, denial)),
            uses_fallback,
        })
    }

    fn set_signed(&mut self, env: &Environment, prepared: Prepared) {
        let Prepared { signed, uses_fallback } = prepared;
        if self.uses_fallback && !uses_fallback {
            env.state_dir.clear_fallback_mark(self.config.apex());
        }
        self.uses_fallback = uses_fallback;
        self.signed = signed;
        self.signer_is_stale = false;
    }
}

pub fn signed_zone(
    config: &ZoneConfig,
    zone: Arc<Zone>,
    keys: &Keyring,
    denial: Denial,
) -> SignedZone {
    let policy = &config.policy;
    let signer = Signer::new(config.apex(), keys.key_set(&policy.keys), policy.lifetimes);
    SignedZone { zone, signer: Arc::new(signer), denial, coarse_prefix: policy.coarse_prefix() }
}

/// Refuses a zone file that does not fit its method of denial, unless it has been served so
/// before. A zone that is already in service is not checked, and falls back instead.
pub fn check_denial_at_start(
    env: &Environment,
    config: &ZoneConfig,
    file: &Zone,
    with_updates: &Zone,
) -> Result<()> {
    let fits = |zone| config.denial_for(zone).map(drop);
    if fits(with_updates).is_ok() || env.state_dir.has_fallback_mark(config.apex()) {
        return Ok(());
    }
    // If only the updates do not fit, they were acknowledged, and so must be served.
    fits(file)
}
