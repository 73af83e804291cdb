//! A zone as it would be served, for commands that must change nothing.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use wetink_core::sign::Signer;
use wetink_core::zone_table::SignedZone;

use crate::config::{ZoneConfig, ZoneSource};
use crate::{clock, keys};

/// The zone, and the warnings about its file.
pub fn load(config: &ZoneConfig, state_dir: &Path) -> Result<(SignedZone, Vec<String>)> {
    let (name, ZoneSource::File(file)) = (&config.name, &config.origin) else {
        bail!(
            "{} is a secondary zone; `wetink dump` prints a file to use with --zone",
            config.name
        );
    };
    let loaded =
        file.load(name.as_name()).with_context(|| format!("cannot load the zone {name}"))?;
    let denial = config.denial_for(&loaded.zone)?;
    let signer = Signer::new(
        config.name.as_name(),
        keys::preview(config, state_dir, clock::now())?,
        config.policy.lifetimes,
    );
    Ok((
        SignedZone {
            zone: Arc::new(loaded.zone),
            signer: Arc::new(signer),
            denial,
            coarse_prefix: None,
        },
        loaded.warnings,
    ))
}
