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
    answer: &RemoteRrset,
) -> Option<SecondarySoa> {
    let serial = Soa::read(answer.records.first()?).serial;
    let signed = data.signed.as_ref()?;
    let ours = signed.zone.soa().serial;
    // A secondary cannot have even our present serial from us before we have sent it.
    let is_foreign = Soa::is_newer(serial, ours) || (serial == ours && !histories.has_sent(ours));
    let is_other_provider =
        data.keys.as_ref().is_some_and(|keys| keys.is_other_provider(&data.config, answer));
    let origin = if is_other_provider {
        SerialOrigin::OtherProvider
    } else if is_foreign && data.config.has_signed_transfers() {
        SerialOrigin::Foreign
    } else {
        SerialOrigin::ThisServer
    };
    let lacks_signatures = signed.signer.signs() && answer.signers.is_empty();
    Some(SecondarySoa { serial, origin, lacks_signatures })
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
