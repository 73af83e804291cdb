//! The one writer of a zone: it joins content and keys, and puts them in service.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Error, Result};
use wetink_core::catalog::{Content, SignedZone, ZoneSlot};
use wetink_core::denial::Denial;
use wetink_core::rollover::Ttls;
use wetink_core::sign::Signer;
use wetink_core::zone::Zone;

use super::keeper::Upkeep;
use crate::config::{Config, ZoneConfig};
use crate::keys::{Keyring, Listings};
use crate::{advice, clock};

pub struct ManagedZone {
    pub slot: Arc<ZoneSlot>,
    writer: Mutex<Writer>,
}

/// Queries never look at this, so they never wait for it.
pub struct Writer {
    slot: Arc<ZoneSlot>,
    pub config: Arc<ZoneConfig>,
    pub state_dir: PathBuf,
    pub keys: Option<Keyring>,
    pub upkeep: Upkeep,
    pub zone: Option<Arc<Zone>>,
    fell_back: bool,
}

pub enum Failure {
    Content(Error),
    Keys(Error),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let (Failure::Content(error) | Failure::Keys(error)) = failure;
        error
    }
}

impl ManagedZone {
    pub fn new(config: &ZoneConfig, server: &Config) -> Self {
        let slot = Arc::<ZoneSlot>::default();
        let writer = Writer {
            slot: slot.clone(),
            config: Arc::new(config.clone()),
            state_dir: server.state_dir.clone(),
            keys: None,
            upkeep: Upkeep::default(),
            zone: None,
            fell_back: false,
        };
        Self { slot, writer: Mutex::new(writer) }
    }

    pub fn writer(&self) -> MutexGuard<'_, Writer> {
        self.writer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The writer, unless it is busy.
    pub fn idle_writer(&self) -> Option<MutexGuard<'_, Writer>> {
        self.writer.try_lock().ok()
    }
}

impl Writer {
    /// Reads the zone's content and keys under new settings. After a failure, nothing has changed.
    pub fn load(
        &mut self,
        config: &ZoneConfig,
        server: &Config,
        listings: &Listings,
    ) -> Result<(), Failure> {
        let name = &config.name;
        let loaded = config.load().map_err(Failure::Content)?;
        loaded.warnings.iter().for_each(|warning| tracing::warn!(zone = %name, "\n{warning}\n"));
        match &self.zone {
            Some(older) => loaded.zone.inherit_signatures(older),
            None => _ = config.denial_for(&loaded.zone).map_err(Failure::Content)?,
        }
        self.keys = Some(self.open_keys(config, listings).map_err(Failure::Keys)?);
        self.config = Arc::new(config.clone());
        let signed = self.publish(loaded.zone.into()).map_err(Failure::Keys)?;

        let (serial, records, denial) =
            (signed.zone.soa().serial, signed.zone.shape().records, signed.denial);
        tracing::info!(zone = %name, serial, records, %denial, "loaded");
        let action = self.keys.as_ref().and_then(|keys| keys.action(config));
        for advice in advice::oversized_denials(&signed, server.options.max_udp_size)
            .into_iter()
            .chain(action)
        {
            tracing::warn!(zone = %name, "{advice}");
        }
        Ok(())
    }

    /// Puts a version of the zone in service with the keys as they are now.
    pub fn publish(&mut self, zone: Arc<Zone>) -> Result<SignedZone> {
        let (denial, policy) = (self.denial_for(&zone), &self.config.policy);
        let keys = self.keys.as_mut().context("the zone has no keys")?;
        let (ttls, now) =
            (Ttls { data: zone.shape().max_ttl, keys: policy.keys.dnskey_ttl }, clock::now());
        keys.note(now, |state| state.will_serve(ttls, now))?;
        let signer =
            Arc::new(Signer::new(zone.apex(), keys.key_set(&policy.keys), policy.lifetimes));
        let signed = SignedZone {
            zone: zone.clone(),
            signer,
            denial,
            coarse_prefix: policy.coarse_prefix(),
        };
        self.slot.publish(Content::Ready(signed.clone()));
        self.zone = Some(zone);
        self.upkeep.duties_in_service = true;
        Ok(signed)
    }

    fn open_keys(&self, config: &ZoneConfig, listings: &Listings) -> Result<Keyring> {
        let now = clock::now();
        match Keyring::load(config, &self.state_dir, listings, now)? {
            Some(keys) => {
                keys.recover(now);
                Ok(keys)
            }
            None if self.keys.is_none() => Keyring::generate(config, &self.state_dir, now),
            // A new key would make the zone bogus.
            None => anyhow::bail!(
                "the keys of {} are not in {}; restore or import them",
                config.name,
                self.state_dir.display()
            ),
        }
    }

    /// A zone that is in service stays so, whatever its names have become.
    fn denial_for(&mut self, zone: &Zone) -> Denial {
        let denial = self.config.denial_for(zone);
        if let (Err(misfit), false) =
            (&denial, std::mem::replace(&mut self.fell_back, denial.is_err()))
        {
            tracing::warn!(zone = %zone.apex(), "falling back to the absolute method: {misfit:#}");
        }
        denial.unwrap_or(Denial::ABSOLUTE)
    }
}
