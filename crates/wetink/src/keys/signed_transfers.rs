//! Whether the secondaries that take a zone signed have its present keys.

use wetink_core::lifecycle::{Secondary, SerialOrigin};
use wetink_core::zone::Soa;

use super::Keyring;
use crate::config::ZoneConfig;

#[derive(Clone, Copy)]
pub struct SignedTransfers<'a> {
    /// The first serial that is signed with the present keys throughout, once there is one.
    pub phase_serial: Option<u32>,
    /// The SOA of the zone's file or primary.
    pub soa: Soa,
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
        let state_of = |address| {
            let known = self.secondaries.iter().find(|secondary| secondary.address == address);
            known.copied().unwrap_or(Secondary::unchecked(address))
        };
        let mut awaited: Vec<Secondary> = zone.secondaries().into_iter().map(state_of).collect();
        awaited.retain(|secondary| !(skips_silent && secondary.is_silent));
        awaited.retain(|secondary| !self.has_phase(zone, secondary));
        awaited
    }

    fn has_phase(&self, zone: &ZoneConfig, secondary: &Secondary) -> bool {
        let Some((soa, phase_serial)) = secondary.soa.zip(self.phase_serial) else { return false };
        let is_recent = !Soa::is_newer(phase_serial, soa.serial);
        // One of the `name-servers` may be a signer with serials of its own. Its keys are compared
        // with ours anyway.
        let keys_are_compared = zone.policy.keys.name_servers.contains(&secondary.address);
        let has_own_copy =
            soa.serial == self.soa.serial && zone.notify_target(secondary.address).is_none();
        match soa.origin {
            SerialOrigin::ThisServer => is_recent || has_own_copy,
            SerialOrigin::Foreign => is_recent && keys_are_compared,
            SerialOrigin::OtherProvider => true,
        }
    }
}
