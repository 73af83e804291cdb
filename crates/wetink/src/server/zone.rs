//! The one writer of a zone: it joins content and keys, and puts them in service.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Error, Result, ensure};
use wetink_core::catalog::{Content, SignedZone, ZoneSlot};
use wetink_core::denial::Denial;
use wetink_core::sign::{Algorithm, Signer};

use crate::advice;
use crate::config::{Config, ZoneConfig};
use crate::keys::{self, KeyStore};

#[derive(Default)]
pub struct ManagedZone {
    pub slot: Arc<ZoneSlot>,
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
    pub fn load(&self, config: &ZoneConfig, server: &Config) -> Result<(), Failure> {
        let (name, before) = (&config.name, self.slot.load());
        let before = if let Content::Ready(signed) = &**before { Some(signed) } else { None };
        let loaded = config.load().map_err(Failure::Content)?;
        loaded.warnings.iter().for_each(|warning| tracing::warn!(zone = %name, "\n{warning}\n"));
        let zone = loaded.zone;
        let denial = match config.denial_for(&zone) {
            Err(misfit) if before.is_some() => {
                tracing::warn!(zone = %name, "falling back to the absolute method: {misfit:#}");
                Denial::ABSOLUTE
            }
            denial => denial.map_err(Failure::Content)?,
        };
        let signer = signer(config, &server.state_dir, before.is_none()).map_err(Failure::Keys)?;
        if let Some(before) = before {
            zone.inherit_signatures(&before.zone);
        }
        let (serial, records) = (zone.soa().serial, zone.shape().records);
        let signed = SignedZone {
            zone: zone.into(),
            signer: signer.into(),
            denial,
            coarse_prefix: config.policy.coarse_prefix(),
        };
        if let Some(advice) = advice::oversized_denials(&signed, server.options.max_udp_size) {
            tracing::warn!("{advice}");
        }
        self.slot.publish(Content::Ready(signed));
        tracing::info!(zone = %name, serial, records, %denial, "loaded");
        Ok(())
    }
}

fn signer(config: &ZoneConfig, state_dir: &Path, first_load: bool) -> Result<Signer> {
    let apex = config.name.as_name();
    let store = KeyStore::new(state_dir, apex);
    let mut keys = store.load()?;
    if keys.is_empty() {
        let folder = store.folder.display();
        ensure!(first_load, "the keys of {apex} are gone from {folder}; restore them");
        ensure!(
            config.generates_keys(),
            "{apex} has no key in {folder}, and `generate-keys` is false"
        );
        store.create(Algorithm::default())?;
        keys = store.load()?;
        for key in &keys {
            tracing::info!(
                "made a key; give the parent zone this record: {}",
                keys::ds_record(apex, key.dnskey())
            );
        }
    }
    Ok(Signer::new(apex, keys::all_active(keys, config), config.policy.lifetimes))
}
