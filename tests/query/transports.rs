//! UDP and TCP, IPv4 and IPv6.

use std::net::SocketAddr;

use crate::support::{RecordType::*, *};

const ZONE: (&str, &str) = ("example.test", "www A 192.0.2.1");

#[test]
fn udp_and_tcp_answer_on_ipv4_and_ipv6() {
    let server = Server::start(&Folder::with_zones("", &[ZONE]), "-c wetink.toml --listen [::1]:0");
    let log = server.log();
    let addresses: Vec<SocketAddr> = log
        .lines()
        .filter_map(|line| line.split_once("listening on ")?.1.split(' ').next()?.parse().ok())
        .collect();
    assert_eq!(addresses.iter().map(SocketAddr::is_ipv6).collect::<Vec<_>>(), [true, false]);
    for client in addresses.into_iter().map(Client) {
        for send in [Client::udp, Client::tcp] {
            let found = send(client, &query("www.example.test.", A));
            assert!(found.authoritative);
            assert_eq!(texts(&found.answers, A), ["192.0.2.1"]);
            assert_signed(client, "example.test.", &found.answers);

            let missing = send(client, &query("nope.example.test.", A));
            assert_eq!(missing.response_code, ResponseCode::NXDomain);
            assert_signed(client, "example.test.", &missing.authorities);
        }
    }
}

#[test]
fn an_answer_too_large_for_udp_is_truncated_and_whole_over_tcp() {
    let records: String = (0..20).map(|n| format!("big TXT {n:0>200}\n")).collect();
    let server = Server::with_zones(&[("example.test", &records)]);
    let mut query = query("big.example.test.", TXT);
    query.edns.as_mut().unwrap().set_max_payload(8192);
    assert!(server.client().udp(&query).truncation);
    let whole = server.client().tcp(&query);
    assert!(!whole.truncation);
    assert_eq!(texts(&whole.answers, TXT).len(), 20);
}

#[test]
fn a_query_that_is_cut_short_gets_formerr_and_service_goes_on() {
    let server = Server::with_zones(&[ZONE]);
    let whole = query("www.example.test.", A).to_vec().unwrap();
    for send in [Client::udp_raw, Client::tcp_raw] {
        let reply = send(server.client(), &whole[..20]).unwrap();
        assert_eq!(reply[..2], whole[..2]);
        assert_eq!(reply[3] & 0x0f, ResponseCode::FormErr.low());
    }
    assert_eq!(server.client().lookup("www.example.test.", A), ["192.0.2.1"]);
}

#[test]
#[ignore = "needs dig"]
fn dig_shows_a_signed_nxdomain_and_no_dnssec_records_unless_it_asks() {
    let server = Server::with_zones(&[ZONE]);
    for transport in ["+notcp", "+tcp"] {
        let signed = dig(server.address, &format!("{transport} +dnssec NoPe.example.test"));
        assert_contains(&signed, &["status: NXDOMAIN", "qr aa", ";NoPe.", "udp: 1232", "NSEC 13"]);
        let plain = dig(server.address, &format!("{transport} nope.example.test"));
        assert_contains(&plain, &["status: NXDOMAIN", "AUTHORITY: 1,", "SOA"]);
    }
}

/// With DF set, a hop with a small MTU would drop the first large response.
#[test]
#[ignore = "needs strace"]
fn udp_sockets_omit_path_mtu_discovery() {
    let folder = Folder::with_zones("", &[ZONE]);
    let command = format!(
        "-f -e trace=setsockopt {WETINK} serve -c wetink.toml --workers 1 \
         --listen 127.0.0.1:0 --listen [::1]:0 --user no-such-user"
    );
    let trace = folder.run("strace", &command).stderr;
    assert_contains(&trace, &["IP_MTU_DISCOVER, [5]", "IPV6_MTU_DISCOVER, [5]"]);
}
