//! Reads a zone's content and keys, at the start and for each reload.

use std::sync::Arc;

use anyhow::{Error, Result, bail};
use wetink_core::zone_table::{SignedZone, ZoneStatus};

use super::zone::{ManagedZone, Writer};
use crate::config::{Role, ZoneConfig};
use crate::diagnostic::describe;
use crate::keys::{Keyring, Listings};
use crate::{advice, clock, content};

pub enum Failure {
    ZoneStatus(Error),
    Keys(Error),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let (Failure::ZoneStatus(error) | Failure::Keys(error)) = failure;
        error
    }
}

impl ManagedZone {
    /// Loads the zone under new settings. After a failure, its old content and keys stay.
    pub fn load(
        &self,
        config: &Arc<ZoneConfig>,
        max_udp_size: u16,
        listings: &Listings,
    ) -> Result<(), Failure> {
        let mut writer = self.writer();
        // Taking a right away must not depend on a zone file being sound.
        self.slot.set_acl(config.acl.clone());
        Arc::make_mut(&mut writer.config).acl = config.acl.clone();

        let result = writer.load(config, listings);
        writer.fault = match &result {
            Err(Failure::ZoneStatus(error) | Failure::Keys(error)) => Some(describe(error)),
            Ok(()) => None,
        };
        if let (Ok(()), ZoneStatus::Serving(signed)) = (&result, &**self.slot.load()) {
            writer.announce(signed, max_udp_size);
        }
        if writer.follower.is_some() {
            self.refresh.notify_one();
        }
        match result {
            // What a catalog lists must not be able to stop the server.
            Err(Failure::Keys(error)) if config.role != Role::Listed => {
                Err(Failure::ZoneStatus(error))
            }
            result => result,
        }
    }
}

impl Writer {
    fn load(&mut self, config: &Arc<ZoneConfig>, listings: &Listings) -> Result<(), Failure> {
        // Loading the content may store a merge with the journal, so a reload checks the keys
        // first. A first start does not, or it would make keys for a broken zone.
        let reopened = self.keys.is_some().then(|| self.open_keys(config, listings));
        let reopened = reopened.transpose().map_err(Failure::Keys)?;

        let stays_a_copy = config.is_secondary() && self.config.is_secondary();
        let content = match &self.zone {
            Some(zone) if stays_a_copy => Some((zone.clone(), self.head.clone())),
            _ => content::load(config, &self.site.journal).map_err(Failure::ZoneStatus)?,
        };
        if let Some((zone, _)) = &content
            && self.zone.is_none()
            && !config.is_secondary()
        {
            config.denial_for(zone).map_err(Failure::ZoneStatus)?;
        }
        match reopened.map_or_else(|| self.open_keys(config, listings), Ok) {
            Ok(keys) => self.keys = keys,
            // Its keys may be on their way, and the keeper goes on looking.
            Err(_) if matches!(config.role, Role::Member { .. }) => {}
            Err(error) => return Err(Failure::Keys(error)),
        }

        self.config = config.clone();
        let Some((zone, head)) = content else {
            self.clear();
            return Ok(());
        };
        self.expired = config.is_secondary() && self.has_expired(&zone, &head);
        self.commit(zone, head, None, |_, _| Ok(())).map_err(Failure::Keys)
    }

    /// The zone's keys, which are made if it may have new ones. A catalog has none.
    pub fn open_keys(&self, config: &ZoneConfig, listings: &Listings) -> Result<Option<Keyring>> {
        let (state_dir, now) = (&self.site.state_dir, clock::now());
        if config.role == Role::Catalog {
            return Ok(None);
        }
        match Keyring::load(config, state_dir, listings, now)? {
            None if self.keys.is_none() => Keyring::generate(config, state_dir, now).map(Some),
            // A new key would make the zone bogus.
            None => bail!(
                "the keys of {} are not in {}; restore or import them",
                config.name,
                state_dir.display()
            ),
            Some(keys) => {
                keys.recover(now);
                Ok(Some(keys))
            }
        }
    }

    fn announce(&self, signed: &SignedZone, max_udp_size: u16) {
        let (name, SignedZone { zone, denial, .. }) = (&self.config.name, signed);
        let (serial, records) = (zone.soa().serial, zone.statistics().records);
        tracing::info!(zone = %name, serial, records, %denial, "loaded");
        let oversized = advice::oversized_denials(signed, max_udp_size);
        let action = self.keys.as_ref().and_then(|keys| keys.action(&self.config));
        for advice in oversized.into_iter().chain(action) {
            tracing::warn!(zone = %name, "{advice}");
        }
    }
}
