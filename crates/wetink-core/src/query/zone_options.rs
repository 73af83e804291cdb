//! The EDNS options that describe the zone which answers: EXPIRE (RFC 7314) and ZONEVERSION
//! (RFC 9660).

use wetink_wire::message::{Edns, OptionCode};

use crate::UnixTime;
use crate::zone::Zone;
use crate::zone_table::ZoneSlot;

/// The one type of version that is defined (RFC 9660 §4).
const SOA_SERIAL: u8 = 0;

/// A request may have ZONEVERSION only once, and only without data (RFC 9660 §3.2.1).
pub(super) fn are_malformed(edns: Edns<'_>) -> bool {
    let mut versions = edns.options().filter(|&(code, _)| code == OptionCode::ZONEVERSION);
    versions.next().is_some_and(|(_, data)| !data.is_empty()) || versions.next().is_some()
}

pub(super) fn write_expire(slot: &ZoneSlot, zone: &Zone, now: UnixTime, options: &mut Vec<u8>) {
    let age = slot.refreshed().map_or(0, |refreshed| now.saturating_sub(refreshed));
    let left = zone.soa().expire.saturating_sub(age.try_into().unwrap_or(u32::MAX));
    OptionCode::EXPIRE.write(&[&left.to_be_bytes()], options);
}

pub(super) fn write_zone_version(zone: &Zone, options: &mut Vec<u8>) {
    let labels = zone.apex().labels().count() as u8;
    let serial = zone.soa().serial.to_be_bytes();
    OptionCode::ZONEVERSION.write(&[&[labels, SOA_SERIAL], &serial], options);
}
