//! What a secondary's answers and transfers show about it.

use std::net::{IpAddr, SocketAddr};

use wetink_core::keys::RemoteRrset;
use wetink_core::lifecycle::{SecondarySoa, SerialOrigin};
use wetink_core::transfer::Histories;
use wetink_core::zone::{Soa, Zone};
use wetink_wire::{Name, Rtype};

use super::data::ZoneData;

const DNS_PORT: u16 = 53;

/// Reads the answer to a question for the SOA, unless it has none.
pub fn read_soa(
    data: &ZoneData,
    histories: &Histories,
    server: SocketAddr,
    answer: &RemoteRrset,
) -> Option<SecondarySoa> {
    let serial = Soa::read(answer.records.first()?).serial;
    let signed = data.signed.as_ref()?;
    let ours = signed.zone.soa().serial;
    // Even our present serial is from elsewhere, if we have not sent it yet.
    let is_foreign = Soa::is_newer(serial, ours) || (serial == ours && !histories.has_sent(ours));
    let origin = if signs_for_itself(data, histories, server, serial, answer) {
        SerialOrigin::Independent
    } else if is_foreign && data.config.has_signed_transfers() {
        SerialOrigin::Foreign
    } else {
        SerialOrigin::ThisServer
    };
    let lacks_signatures = signed.signer.signs() && answer.signers.is_empty();
    Some(SecondarySoa { serial, origin, lacks_signatures })
}

/// Whether `server` has its signatures from no transfer of ours, and is not meant to.
fn signs_for_itself(
    data: &ZoneData,
    histories: &Histories,
    server: SocketAddr,
    serial: u32,
    answer: &RemoteRrset,
) -> bool {
    let config = &data.config;
    let has_other_keys =
        data.keys.as_ref().is_some_and(|keys| keys.is_other_provider(config, answer));
    if !config.has_signed_transfers() {
        return has_other_keys;
    }
    if config.notify_target(server).is_some() {
        // Otherwise it still holds the copy from an earlier signer, whose keys we publish.
        return has_other_keys && histories.has_sent_unsigned_to(server.ip());
    }
    // A server that follows our keys may load the same file as we do.
    let shows_source_serial = data.zone().is_some_and(|zone| zone.soa().serial == serial);
    has_other_keys || (shows_source_serial && !answer.signers.is_empty())
}

/// Where to ask `client` for its SOA, if it is one of the zone's name servers that is not asked
/// already.
pub fn unlisted_name_server(data: &ZoneData, client: IpAddr) -> Option<SocketAddr> {
    let has_ip = |address: &SocketAddr| address.ip() == client;
    if data.config.policy.notify.iter().any(|target| has_ip(&target.peer.address)) {
        return None;
    }
    let in_settings = data.config.policy.keys.name_servers.iter().copied().find(has_ip);
    let is_in_zone = || data.zone().is_some_and(|zone| has_name_server_at(zone, client));
    in_settings.or_else(|| is_in_zone().then_some(SocketAddr::new(client, DNS_PORT)))
}

/// Only the addresses of name servers within the zone are known.
fn has_name_server_at(zone: &Zone, address: IpAddr) -> bool {
    let (rtype, octets) = match address {
        IpAddr::V4(address) => (Rtype::A, address.octets().to_vec()),
        IpAddr::V6(address) => (Rtype::AAAA, address.octets().to_vec()),
    };
    let records = |name: Name<'_>, rtype: Rtype| {
        let rrset = zone.node(name).and_then(|node| node.rrset(rtype));
        rrset.into_iter().flat_map(|rrset| rrset.records())
    };
    let mut hosts =
        records(zone.apex(), Rtype::NS).filter_map(|rdata| Name::split_from(rdata).ok());
    hosts.any(|(host, _)| records(host, rtype).any(|rdata| rdata == octets))
}
