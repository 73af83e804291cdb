//! Whether the secondaries that take a zone signed have its present keys.

use wetink_core::lifecycle::{Secondary, SerialOrigin};
use wetink_core::zone::Soa;

use super::Keyring;
use crate::config::ZoneConfig;

#[derive(Clone, Copy)]
pub struct SignedTransfers<'a> {
    /// The first serial that has the present keys and TTLs throughout, once there is one.
    pub phase_serial: Option<u32>,
    /// The expire time of the zone's SOA.
    pub expire: u32,
    pub secondaries: &'a [Secondary],
}

impl SignedTransfers<'_> {
    pub fn have_reached_secondaries(&self, zone: &ZoneConfig, keys: &Keyring) -> bool {
        self.phase_serial.is_some() && self.awaited(zone, keys).is_empty()
    }

    /// The secondaries that keep a wait from beginning.
    pub fn awaited(&self, zone: &ZoneConfig, keys: &Keyring) -> Vec<Secondary> {
        // A silent server gives caches nothing, so an emergency does not wait for it.
        let skips_silent = keys.state().is_some_and(|state| state.is_in_emergency());
        self.listed(zone)
            .filter(|secondary| !(skips_silent && secondary.failure.is_some()))
            .filter(|secondary| !self.has_phase(secondary) && !is_judged_by_keys(zone, secondary))
            .collect()
    }

    /// Whether no secondary serves a longer TTL than this server does.
    pub fn have_ttls(&self, zone: &ZoneConfig) -> bool {
        self.listed(zone).all(|secondary| self.has_phase(&secondary))
    }

    fn listed(&self, zone: &ZoneConfig) -> impl Iterator<Item = Secondary> {
        zone.secondaries().into_iter().map(|address| {
            let known = self.secondaries.iter().find(|secondary| secondary.address == address);
            known.cloned().unwrap_or(Secondary::unchecked(address))
        })
    }

    fn has_phase(&self, secondary: &Secondary) -> bool {
        let Some((soa, phase_serial)) = secondary.soa.zip(self.phase_serial) else { return false };
        match soa.origin {
            SerialOrigin::ThisServer => Soa::is_at_least(soa.serial, phase_serial),
            SerialOrigin::Foreign => false,
            SerialOrigin::Independent => true,
        }
    }
}

/// One of the `name-servers` may be a signer with serials of its own, so it is enough that its keys
/// are compared with ours. Each signed version has one set of keys throughout.
fn is_judged_by_keys(zone: &ZoneConfig, secondary: &Secondary) -> bool {
    let is_foreign = secondary.soa.is_some_and(|soa| soa.origin == SerialOrigin::Foreign);
    zone.policy.keys.name_servers.contains(&secondary.address)
        && (is_foreign || zone.notify_target(secondary.address).is_none())
}
