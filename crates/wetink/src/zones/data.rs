//! All that a zone is served from. A job changes a copy, which then replaces the original.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Error, Result};
use wetink_core::catalog::Member;
use wetink_core::denial::Denial;
use wetink_core::keys::Ttls;
use wetink_core::lifecycle::{Secondary, SigningStatus};
use wetink_core::presigned::PresignedZone;
use wetink_core::sign::Signer;
use wetink_core::zone::{Diff, Zone};
use wetink_core::zone_table::SignedZone;
use wetink_wire::ZoneName;

use super::Environment;
use super::computed::{ComputedState, Inputs, Observations, with_computed};
use super::content::{Content, FileState};
use super::served::{ServedVersion, Source};
use crate::config::ZoneConfig;
use crate::keys::name_servers::NameServers;
use crate::keys::report::KeySituation;
use crate::keys::signed_transfers::SignedTransfers;
use crate::keys::{Guard, Keyring};
use crate::storage::journal::JournalKind;
use crate::storage::serials::SerialsFile;
use crate::storage::{Stamp, served_serial};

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
    /// What checks and resolvers had found when the last task began.
    pub observations: Observations,
    /// Only a zone in service that has a range, a pool or an ALIAS has this.
    pub computed: Option<Arc<ComputedState>>,
    /// The content joined with the keys, if there are both.
    pub signed: Option<SignedZone>,
    /// Only a zone that has or has had signed transfers has this. `signed` is made from it.
    pub served: Option<Arc<ServedVersion>>,
    /// With signed transfers: what was known of the secondaries when the last task began.
    pub secondaries: Box<[Secondary]>,
    /// Whether the keys have changed since `signed` was made.
    pub signer_is_stale: bool,
    /// Whether the zone does not fit its method of denial, and so uses the absolute one.
    pub uses_fallback: bool,
    pub guard: Guard,
    /// Why the guard's evidence is in memory alone.
    pub evidence_error: Option<Arc<str>>,
    /// The days until the end of the last bundle, as they were last logged.
    pub logged_days_left: Option<u64>,
    /// Whether it has been logged that a bundle is being held back.
    pub logged_held_bundle: bool,
    pub name_servers: NameServers,
    /// The [clock offset](wetink_core::lifecycle::Now::clock_offset) that the keys' deadlines
    /// were last adjusted to.
    pub clock_offset: i64,
    /// Only a zone that allows transfers, and has no served serial, has this. Its latest serial may
    /// lag behind the zone's.
    pub serials: Option<Arc<SerialsFile>>,
    /// Only a catalog has these.
    pub members: Option<Arc<Members>>,
}

/// A version that is ready to be served.
#[derive(Default)]
struct Prepared {
    /// None if the zone lacks records or keys.
    signed: Option<SignedZone>,
    served: Option<Arc<ServedVersion>>,
    computed: Option<Arc<ComputedState>>,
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
            observations: Observations::default(),
            computed: None,
            signed: None,
            served: None,
            secondaries: Box::default(),
            signer_is_stale: false,
            uses_fallback: false,
            guard: Guard::default(),
            evidence_error: None,
            logged_days_left: None,
            logged_held_bundle: false,
            name_servers: NameServers::default(),
            clock_offset,
            serials: None,
            members: None,
        }
    }

    pub fn zone(&self) -> Option<&Arc<Zone>> {
        self.content.as_ref().map(|content| &content.zone)
    }

    /// The records with the serial that queries and transfers show.
    pub fn served_zone(&self) -> Option<&Arc<Zone>> {
        self.signed.as_ref().map(|signed| &signed.written).or(self.zone())
    }

    pub fn presigned(&self) -> Option<&Arc<PresignedZone>> {
        self.signed.as_ref()?.presigned.as_ref()
    }

    pub fn has_same_signer_as(&self, other: &Self) -> bool {
        match (&self.signed, &other.signed) {
            (Some(ours), Some(theirs)) => ours.signer.is_same_as(&theirs.signer),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        }
    }

    /// Whether signed transfers wait for the first result of a check or a resolver.
    pub fn holds_back_transfers(&self) -> bool {
        self.config.has_signed_transfers()
            && self.signed.as_ref().is_some_and(|signed| signed.awaits_first_results)
    }

    /// Whether signed transfers have the keys that queries are answered with.
    pub fn is_presigned_with_present_keys(&self) -> bool {
        let both = self.presigned().zip(self.signed.as_ref());
        both.is_some_and(|(presigned, signed)| presigned.signer().is_same_as(&signed.signer))
    }

    /// What the zone's timers need to know, if it has a served serial.
    pub fn signing_status(&self) -> Option<SigningStatus> {
        let served = self.served.as_ref().filter(|_| self.signed.is_some())?;
        let has_signed_transfers = self.config.has_signed_transfers();
        let fresh_period = match self.presigned() {
            Some(presigned) if self.is_presigned_with_present_keys() => presigned.fresh_period(),
            _ => 0..0,
        };
        Some(SigningStatus {
            served_serial: served.serial(),
            awaits_first_signing: has_signed_transfers && served.presigned.is_none(),
            awaits_lower_ttl: self.awaits_lower_ttl(),
            fresh_period: has_signed_transfers.then_some(fresh_period),
        })
    }

    /// Only a zone that has keys has this.
    pub fn key_situation(&self) -> Option<KeySituation<'_>> {
        Some(KeySituation {
            zone: &self.config,
            keys: self.keys.as_ref()?,
            guard: &self.guard,
            name_servers: Some(&self.name_servers),
            signed_transfers: self.signed_transfers(),
        })
    }

    /// With signed transfers: the SOA's expire time.
    pub fn expire_at_secondaries(&self) -> Option<u32> {
        Some(self.zone().filter(|_| self.config.has_signed_transfers())?.soa().expire)
    }

    pub fn signed_transfers(&self) -> Option<SignedTransfers<'_>> {
        let served = self.served.as_ref().filter(|_| self.config.has_signed_transfers())?;
        Some(SignedTransfers {
            phase_serial: self.is_presigned_with_present_keys().then_some(served.phase_serial),
            expire: self.zone()?.soa().expire,
            secondaries: &self.secondaries,
        })
    }

    /// Whether the waits of rollovers still allow for a longer TTL than is served here.
    fn awaits_lower_ttl(&self) -> bool {
        let Some(keys) = self.keys.as_deref() else { return false };
        keys.state().zip(self.zone()).is_some_and(|(state, zone)| {
            let ttls = ttls_of(&self.config, zone, keys);
            ttls.data < state.data_ttl.ttl || ttls.keys < state.key_ttl.ttl
        })
    }

    /// Lets lowered TTLs shorten the waits of rollovers, once all secondaries have them.
    pub fn count_lower_ttls(&mut self, env: &Environment) -> Result<()> {
        let have_arrived = self.awaits_lower_ttl()
            && self.signed_transfers().is_some_and(|transfers| transfers.have_ttls(&self.config));
        if !have_arrived {
            return Ok(());
        }
        let (Some(keys), Some(signed)) = (&mut self.keys, &self.signed) else { return Ok(()) };
        let context = env.keys(&self.config);
        let ttls = ttls_of(&self.config, &signed.zone, keys);
        keys.update_state(&context, |state| state.will_serve(ttls, context.now.unix()))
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
    /// last, so nothing is stored that is not then served. `computed` is what
    /// [`compute`](Self::compute) gives for it.
    pub fn commit(
        &mut self,
        env: &Environment,
        content: Content,
        computed: Option<ComputedState>,
        store: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let prepared = self.prepare(env, &content, computed)?;
        store()?;
        self.content = Some(content);
        self.set_signed(env, prepared);
        Ok(())
    }

    /// Joins the present version with the keys anew, after those have changed.
    pub fn sign_again(&mut self, env: &Environment) -> Result<()> {
        let prepared = match self.content.clone() {
            Some(content) => {
                self.prepare(env, &content, self.compute(env, &self.config, &content))?
            }
            None => Prepared::default(),
        };
        self.set_signed(env, prepared);
        Ok(())
    }

    /// Takes a version that differs from the present one only in its serial and its signatures.
    pub fn set_served(&mut self, served: ServedVersion) {
        if let Some(signed) = &mut self.signed {
            let earlier = signed.zone.clone();
            show_version(signed, Some(&served), self.computed.as_deref(), Some(&earlier));
        }
        self.served = Some(Arc::new(served));
    }

    /// What the zone would compute now with these settings and records. Nothing is written.
    pub fn compute(
        &self,
        env: &Environment,
        config: &ZoneConfig,
        content: &Content,
    ) -> Option<ComputedState> {
        let inputs = Inputs {
            config,
            content,
            observations: &self.observations,
            earlier: self.computed.as_deref(),
        };
        ComputedState::new(env, &inputs, &**env.service.load())
    }

    /// Brings the pools and aliases up to date, and says whether anything is served differently.
    /// Queries get the change even if nothing can be stored, so that a full disk stops no failover.
    pub fn recompute(&mut self, env: &Environment) -> bool {
        let Some((content, mut signed)) = self.content.clone().zip(self.signed.clone()) else {
            return false;
        };
        let Some(computed) = self.compute(env, &self.config, &content).map(Arc::new) else {
            return false;
        };
        let mut has_changed =
            self.computed.as_ref().is_none_or(|earlier| earlier.records != computed.records)
                || signed.awaits_first_results != computed.awaits_first_results;
        let mut serial_error = None;
        if let Some(served) = &self.served {
            match served.updated_for(env, self.source(&content, Some(&computed))) {
                Ok(Some(updated)) if !Arc::ptr_eq(&updated, served) => {
                    self.served = Some(updated);
                    has_changed = true;
                }
                Ok(_) => {}
                Err(error) => serial_error = Some(error),
            }
        }
        if has_changed {
            let earlier = signed.zone.clone();
            show_version(&mut signed, self.served.as_deref(), Some(&computed), Some(&earlier));
            self.signed = Some(signed);
        }
        self.set_computed(env, Some(computed), serial_error);
        has_changed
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

    /// Prepares to serve `content`, and stores what a restart must know if it is served.
    fn prepare(
        &mut self,
        env: &Environment,
        content: &Content,
        computed: Option<ComputedState>,
    ) -> Result<Prepared> {
        let zone = &content.zone;
        self.follow_clock(env)?;
        let Some(keys) = &mut self.keys else { return Ok(Prepared::default()) };
        let config = &self.config;
        let context = env.keys(config);
        let mut ttls = ttls_of(config, zone, keys);
        keys.update_state(&context, |state| {
            // A secondary serves the longer TTLs until it has transferred this version.
            if config.has_signed_transfers() && !config.secondaries().is_empty() {
                ttls.data = ttls.data.max(state.data_ttl.ttl);
                ttls.keys = ttls.keys.max(state.key_ttl.ttl);
            }
            state.will_serve(ttls, context.now.unix());
        })?;
        let mut signed = signed_zone(config, zone.clone(), keys);
        let computed = computed.map(Arc::new);
        let source = self.source(content, computed.as_ref());
        let served = match &self.served {
            Some(served) => served.updated_for(env, source)?,
            None => {
                let in_service = self.signed.as_ref().map(|signed| signed.zone.soa().serial);
                ServedVersion::first(env, source, in_service)?.map(Arc::new)
            }
        };
        let earlier = self.signed.as_ref().map(|earlier| &*earlier.zone);
        show_version(&mut signed, served.as_deref(), computed.as_deref(), earlier);

        let resolved = config.denial_for(&signed.zone);
        let uses_fallback = resolved.is_err();
        signed.denial = match resolved {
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
        Ok(Prepared { signed: Some(signed), served, computed, uses_fallback })
    }

    fn source(&self, content: &Content, computed: Option<&Arc<ComputedState>>) -> Source {
        Source {
            zone: content.zone.clone(),
            config: self.config.clone(),
            computed: computed.cloned(),
        }
    }

    /// Takes what is now served, logs what is new about it, and stores its aliases' addresses.
    fn set_computed(
        &mut self,
        env: &Environment,
        computed: Option<Arc<ComputedState>>,
        serial_error: Option<Error>,
    ) {
        let earlier = std::mem::replace(&mut self.computed, computed);
        match (&mut self.computed, earlier) {
            (Some(computed), earlier) => {
                let computed = Arc::make_mut(computed);
                let stored = computed.stored.store_addresses(env, &self.config, &computed.targets);
                computed.stored.write_error =
                    serial_error.or(stored.err()).map(|error| format!("{error:#}"));
                computed.log_new_problems(&self.config.name, earlier.as_deref());
            }
            // Addresses that stay behind are used only if the same alias comes back.
            (None, Some(earlier)) => {
                _ = earlier.stored.clone().store_addresses(env, &self.config, &BTreeMap::new())
            }
            (None, None) => {}
        }
    }

    fn set_signed(&mut self, env: &Environment, prepared: Prepared) {
        let Prepared { signed, served, computed, uses_fallback } = prepared;
        if signed.is_some() {
            self.set_computed(env, computed, None);
        }
        if signed.is_some() && self.served.is_some() && served.is_none() {
            served_serial::remove(&env.state_dir, self.config.apex());
        }
        self.served = served;
        if self.uses_fallback && !uses_fallback {
            env.state_dir.clear_fallback_mark(self.config.apex());
        }
        self.uses_fallback = uses_fallback;
        self.signed = signed;
        self.signer_is_stale = false;
    }
}

/// Has queries and transfers show the served serial, if there is one, and the computed records.
/// `earlier` is what queries have seen so far.
fn show_version(
    signed: &mut SignedZone,
    served: Option<&ServedVersion>,
    computed: Option<&ComputedState>,
    earlier: Option<&Zone>,
) {
    if let Some(served) = served {
        served.apply_to(signed);
    }
    signed.zone = with_computed(&signed.written, computed, earlier);
    signed.awaits_first_results = computed.is_some_and(|computed| computed.awaits_first_results);
}

fn ttls_of(config: &ZoneConfig, zone: &Zone, keys: &Keyring) -> Ttls {
    Ttls { data: config.max_ttl(zone), keys: keys.dnskey_ttl(&config.policy.keys) }
}

/// It has the method of denial that every zone fits.
pub fn signed_zone(config: &ZoneConfig, zone: Arc<Zone>, keys: &Keyring) -> SignedZone {
    let policy = &config.policy;
    let signer = Signer::new(config.apex(), keys.key_set(&policy.keys), policy.lifetimes);
    SignedZone::new(zone, signer, Denial::ABSOLUTE, policy.coarse_prefix())
}

/// Refuses a zone file that does not fit its method of denial, unless it has been served so
/// before. A zone that is already in service is not checked, and falls back instead.
pub fn check_denial_at_start(
    env: &Environment,
    config: &ZoneConfig,
    file: &Arc<Zone>,
    with_updates: &Arc<Zone>,
) -> Result<()> {
    let fits = |zone: &Arc<Zone>| {
        let content = Content { zone: zone.clone(), file: None };
        let inputs = Inputs {
            config,
            content: &content,
            observations: &Observations::default(),
            earlier: None,
        };
        config.denial_for(&ComputedState::with_ranges_and_pools(env, &inputs)).map(drop)
    };
    if fits(with_updates).is_ok() || env.state_dir.has_fallback_mark(config.apex()) {
        return Ok(());
    }
    // If only the updates do not fit, they were acknowledged, and so must be served.
    fits(file)
}
