//! Makes the catalog that lists the server's zones (RFC 9432).

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use wetink_core::catalog;
use wetink_core::denial::Denial;
use wetink_core::sign::{KeySet, Signer};
use wetink_core::zone::Soa;
use wetink_core::zone_table::SignedZone;
use wetink_wire::ZoneName;

use crate::storage::served_serial;
use crate::zones::Environment;
use crate::zones::content::Content;
use crate::zones::data::ZoneData;

/// Gives `data` a new version, which lists `zones`.
pub fn produce(data: &mut ZoneData, env: &Environment, zones: &BTreeSet<ZoneName>) -> Result<()> {
    let config = &data.config;
    let serial = next_serial(data, env);
    let zone = catalog::produce(config.apex(), serial, zones.iter().map(ZoneName::as_name))?;
    // A full disk must not keep a deletion from reaching the secondaries.
    if let Err(error) = served_serial::write(&env.state_dir, config.apex(), serial) {
        tracing::warn!(zone = %config.name, "cannot store the catalog's serial: {error:#}");
    }
    let zone = Arc::new(zone);
    let no_keys = Signer::new(config.apex(), KeySet::default(), config.policy.lifetimes);
    let served = SignedZone::new(zone.clone(), no_keys, Denial::ABSOLUTE, None);
    data.signed = Some(SignedZone { is_catalog: true, ..served });
    data.content = Some(Content { zone, file: None });
    Ok(())
}

/// The serial is at least the time, so that it goes on rising if the stored one is lost.
fn next_serial(data: &ZoneData, env: &Environment) -> u32 {
    let read_stored = || {
        served_serial::read(&env.state_dir, data.config.apex()).unwrap_or_else(|error| {
            tracing::warn!(zone = %data.config.name, "{error:#}; the time is taken for the serial");
            None
        })
    };
    let time = env.now().unix() as u32;
    match data.zone().map(|zone| zone.soa().serial).or_else(read_stored) {
        Some(previous) if !Soa::is_newer(time, previous) => Soa::next_serial(previous),
        _ => time,
    }
}
