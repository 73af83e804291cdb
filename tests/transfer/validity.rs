//! An update is held to the rules of a zone file, so that what it leaves can be dumped and sent.

use ResponseCode::{NXRRSet, NoError, Refused, YXRRSet};
use hickory_proto::op::{Message, OpCode};

use crate::support::updates::{
    CONFIG, ZONE, change, dump, open_server, serial, served, update, zone_folder,
};
use crate::support::{RecordType, ResponseCode, Server, assert_contains, query};

const OWN_SERVER: &str = "@ NS ns\nns A 192.0.2.53";
const DS: &str = "# 30390d020000000000000000000000000000000000000000000000000000000000000000";

/// A TXT record of `strings` strings of 255 times `octet`.
fn large_txt(owner: &str, octet: u8, strings: usize) -> String {
    let string = format!("ff{}", format!("{octet:02x}").repeat(255));
    format!("{owner} 60 IN TXT # {}", string.repeat(strings))
}

#[test]
fn the_zones_own_name_servers_keep_an_address() {
    let server = open_server(&format!("{OWN_SERVER}\nalias CNAME ns"));
    for changes in [
        &["ns 0 ANY A"][..],
        &["ns 0 ANY ANY"],
        &["ns 0 ANY A", "ns 60 IN CNAME alias"],
        &["@ 60 IN NS missing"],
        &["@ 60 IN NS alias"],
    ] {
        assert_eq!(update(&server, &[], changes), Refused, "{changes:?}");
    }
    assert_eq!(serial(&server), 1);
    server.wait_for_log(&["the name server ns.example.test. has no address"]);

    change(&server, &["ns 0 ANY A", "ns 60 IN A 192.0.2.54"]);
    change(&server, &["@ 60 IN NS new", "new 60 IN A 192.0.2.55"]);
    change(&server, &["@ 0 NONE NS ns", "ns 0 ANY ANY"]);
}

#[test]
fn an_obsolete_type_is_refused() {
    let server = open_server("");
    assert_eq!(update(&server, &[], &["old 60 IN TYPE3 host"]), Refused);
    assert_eq!(update(&server, &[], &["old 60 IN TYPE4 host"]), Refused);
}

#[test]
fn an_rrset_must_fit_in_a_signed_answer() {
    let server = open_server("");
    assert_eq!(update(&server, &[], &[&large_txt("one", b'a', 255)]), Refused);
    change(&server, &[&large_txt("many", b'a', 120)]);
    change(&server, &[&large_txt("many", b'b', 120)]);
    assert_eq!(update(&server, &[], &[&large_txt("many", b'c', 120)]), Refused);
    let answer = server.client().tcp(&query("many.example.test.", RecordType::TXT));
    assert_eq!(answer.answers.len(), 3, "two records and their signature");
}

#[test]
fn a_ds_goes_with_its_delegation() {
    let server = open_server("");
    let has_ds = |name: &str| dump(&server.folder).lines().any(|line| is_ds_of(line, name));
    for (name, removal) in [("one", "one 0 ANY NS"), ("two", "two 0 NONE NS ns.invalid.")] {
        change(
            &server,
            &[&format!("{name} 60 IN DS {DS}"), &format!("{name} 60 IN NS ns.invalid.")],
        );
        assert!(has_ds(name));
        change(&server, &[removal]);
        assert!(!has_ds(name), "{removal}");
    }
    change(&server, &[&format!("three 60 IN DS {DS}")]);
    assert!(!has_ds("three"));
}

fn is_ds_of(line: &str, name: &str) -> bool {
    line.starts_with(name) && line.split_whitespace().any(|word| word == "DS")
}

#[test]
fn several_soa_records_cannot_take_the_serial_back() {
    let server = open_server("");
    change(&server, &["@ 60 IN SOA 2000000000", "@ 60 IN SOA 4000000000"]);
    assert_eq!(serial(&server), 2);
}

#[test]
fn a_wks_record_replaces_that_of_its_address_and_protocol() {
    let server = open_server("");
    for data in ["c00002010680", "c00002010640", "c00002011180"] {
        change(&server, &[&format!("host 60 IN TYPE11 # {data}")]);
    }
    assert_eq!(dump(&server.folder).matches("WKS").count(), 2);
}

#[test]
fn a_prerequisite_sees_the_key_records() {
    let server = open_server("");
    assert_eq!(update(&server, &["@ 0 ANY DNSKEY"], &[]), NoError);
    assert_eq!(update(&server, &["@ 0 NONE DNSKEY"], &[]), YXRRSet);
    assert_eq!(update(&server, &["www 0 ANY DNSKEY"], &[]), NXRRSet);
}

#[test]
fn the_response_to_an_update_is_not_marked_authoritative() {
    let mut request = Message::query();
    request.metadata.op_code = OpCode::Update;
    request.add_queries(query(&format!("{ZONE}."), RecordType::SOA).queries);
    let response = open_server("").client().tcp(&request);
    assert_eq!((response.response_code, response.authoritative), (NoError, false));
}

#[test]
fn a_rule_can_name_a_first_label_at_any_depth() {
    let rule = "allow-update = [{ address = '127.0.0.0/8', names = ['_acme-challenge.*'] }]";
    let server = Server::start(&zone_folder(rule, ""), CONFIG);
    for (name, code) in [
        ("_acme-challenge", NoError),
        ("_ACME-challenge.www", NoError),
        ("_acme-challenge.a.b", NoError),
        ("_acme-challenges.www", Refused),
        ("a._acme-challenge.www", Refused),
        ("www", Refused),
        ("@", Refused),
    ] {
        assert_eq!(update(&server, &[], &[&format!("{name} 60 IN TXT token")]), code, "{name}");
    }
    assert_eq!(served(&server, "_acme-challenge.a.b", RecordType::TXT), ["token"]);
}

#[test]
fn refusals_are_logged_at_a_bounded_rate() {
    let mut server = Server::start(&zone_folder("", ""), CONFIG);
    assert_eq!(
        server.client().tcp(&query("example.test.", RecordType::AXFR)).response_code,
        Refused
    );
    for _ in 0..200 {
        assert_eq!(update(&server, &[], &["www 60 IN A 192.0.2.1"]), Refused);
    }
    let log = server.stop().stderr;
    assert_contains(&log, &["an AXFR is refused: no rule allows it", "an UPDATE is refused"]);
    assert!(log.matches("is refused").count() <= 60, "{log}");
}

#[test]
fn a_key_that_would_fail_a_transfer_to_bind_is_not_added() {
    let server = open_server("");
    let unnamed = "k 60 IN DNSKEY # 010003fd03010001";
    assert_eq!(update(&server, &[], &[unnamed]), ResponseCode::FormErr);
    change(&server, &["k 60 IN DNSKEY # 010003fd01610001"]);
}
