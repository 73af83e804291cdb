//! Primaries with quirks, and the operator's means of dealing with them.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use hickory_proto::op::{Message, OpCode};
use hickory_proto::rr::rdata::NULL;
use hickory_proto::rr::{RData, Record};

use crate::support::ResponseCode::{BADVERS, FormErr, ServFail};
use crate::support::mock_primary::{MockPrimary, Quirk, Tsig, name, notify, ns, soa, txt};
use crate::support::peers::{Program, SIGNER, folder_with_tsig, signer, wait_for_serial};
use crate::support::updates::{CONFIG, zone_folder};
use crate::support::{
    Folder, Loopback, RecordType, Server, assert_contains, dig, in_private_network, wait_until,
    zone,
};

const APEX: &str = "example.test.";
const WWW: &str = "www.example.test.";

fn offer(primary: &MockPrimary, serial: u32, text: &str) {
    primary.offer(&soa(APEX, serial, 3600, 86400), &[txt(WWW, text)]);
}

fn follow(primary: &MockPrimary) -> Server {
    Server::start(&folder_with_tsig(&primary.zone_table(APEX)), CONFIG)
}

#[track_caller]
fn wait_for_text(server: &Server, text: &str) {
    wait_until(text, || server.client().lookup(WWW, RecordType::TXT) == [text]);
}

#[test]
fn a_primary_need_not_answer_questions_or_know_edns() {
    let about_edns = [FormErr, ServFail, BADVERS].map(Quirk::LacksEdns);
    for quirk in
        [Quirk::RefusesQuestions, Quirk::OnlyAxfr, Quirk::IgnoresUdp].into_iter().chain(about_edns)
    {
        let primary = MockPrimary::with_quirk(quirk);
        offer(&primary, 1, "first");
        let server = follow(&primary);
        wait_for_text(&server, "first");
        offer(&primary, 2, "second");
        notify(server.client(), APEX);
        wait_for_text(&server, "second");
    }
}

#[test]
fn records_that_bind_would_take_do_not_spoil_a_transfer() {
    let ds = [&[48, 57, 13, 2][..], &[0; 32]].concat();
    let ds = RData::Unknown { code: RecordType::DS, rdata: NULL::with(ds) };
    let soa = soa(APEX, 1, 3600, 86400);
    let strays = vec![Record::from_rdata(name(APEX), 60, ds), txt("other.test.", "stray")];
    let messages =
        [vec![soa.clone()], strays, vec![], vec![ns(APEX), txt(WWW, "first"), soa.clone()]];
    let primary = MockPrimary::start();
    primary.script(&soa, messages.map(|records| (records, Tsig::Good)).into());
    let server = follow(&primary);
    wait_for_text(&server, "first");
    server.wait_for_log(&["the DS record of example.test. belongs in the parent zone", "count=2"]);
    assert!(!server.command("dump").success().contains("DS"));
}

#[test]
#[ignore = "needs unshare, ip and Knot"]
fn a_catalog_that_knot_generates_is_followed() {
    in_private_network(|| {
        let catalog = "    catalog-role: member\n    catalog-zone: catalog.invalid\n  \
                       - domain: catalog.invalid\n    catalog-role: generate\n    acl: fleet\n";
        let member = zone("example.test", "");
        let _knot = Program::Knot.start_with(&[(APEX, Some(&member))], |usual| usual + catalog);
        let _server = signer(&folder_with_tsig(&format!(
            "[[catalog]]\nname = 'catalog.invalid'\ngenerate-keys = true\nprimaries = [{}]",
            Program::Knot.setting()
        )));
        wait_for_serial(SIGNER, APEX, 1);
    });
}

#[test]
fn refresh_checks_now_and_a_full_one_takes_any_serial() {
    let primary = MockPrimary::start();
    offer(&primary, 5, "first");
    let mut server = follow(&primary);
    wait_for_text(&server, "first");

    offer(&primary, 6, "second");
    assert_contains(&server.command("refresh").success(), &["refreshing 1 zone"]);
    wait_for_text(&server, "second");

    offer(&primary, 3, "put back");
    server.command("refresh --origin example.test").success();
    server.wait_for_log(&["its serial 3 is behind 6"]);
    server.command("refresh --origin example.test --full").success();
    wait_for_text(&server, "put back");

    offer(&primary, 3, "same serial");
    server.command("refresh --full").success();
    wait_for_text(&server, "same serial");

    primary.withdraw();
    server.restart();
    wait_for_text(&server, "same serial");
    offer(&primary, 2, "older");
    server.wait_for_log(&["its serial 2 is behind 3"]);
}

#[test]
fn refresh_and_notify_say_why_a_zone_has_no_use_for_them() {
    let server = Server::start(&zone_folder("", ""), CONFIG);
    for (command, cause) in [
        ("refresh --origin example.test", "is no secondary"),
        ("notify --origin example.test", "has no servers in `notify`"),
        ("refresh --origin other.test", "has no zone other.test."),
    ] {
        assert_contains(&server.command(command).failure(1), &[cause]);
    }
    assert_contains(&server.command("notify").success(), &["0 zones"]);
}

/// Acknowledges the next NOTIFY, and returns it with its sender.
fn next_notify(socket: &UdpSocket) -> (Message, SocketAddr) {
    let mut buffer = [0; 1232];
    socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let (length, sender) = socket.recv_from(&mut buffer).unwrap();
    let request = Message::from_vec(&buffer[..length]).unwrap();
    if request.op_code != OpCode::Notify {
        // A secondary is also asked for its serial.
        return next_notify(socket);
    }
    let response = Message::response(request.id, OpCode::Notify);
    socket.send_to(&response.to_vec().unwrap(), sender).unwrap();
    (request, sender)
}

#[test]
fn notify_carries_the_soa_and_is_sent_again_on_request() {
    let loopback = Loopback::new();
    let secondary = UdpSocket::bind(loopback.dns()).unwrap();
    let folder = zone_folder(&format!("notify = ['{}']", loopback.dns()), "");
    let server = Server::start(&folder, CONFIG);
    let (first, _) = next_notify(&secondary);
    assert_eq!(first.answers, server.client().ask(APEX, RecordType::SOA).answers[..1]);
    assert_contains(&server.command("notify").success(), &["1 zone"]);
    while next_notify(&secondary).0.id == first.id {}
}

#[test]
fn requests_leave_from_the_source_address() {
    let [source, secondary] = [Loopback::new(), Loopback::new()];
    let source = source.dns().ip();
    let socket = UdpSocket::bind(secondary.dns()).unwrap();
    let folder = zone_folder(&format!("allow-transfer = ['{source}']"), "www TXT first");
    let primary = Server::start(&folder, CONFIG);
    let settings = format!(
        "source = ['::1', '{source}']\n[[zone]]\nname = '{APEX}'\ngenerate-keys = true\n\
         primaries = ['{}']\nnotify = ['{}']",
        primary.address,
        secondary.dns()
    );
    let server = Server::start(&folder_with_tsig(&settings), CONFIG);
    wait_for_text(&server, "first");
    assert_eq!(next_notify(&socket).1.ip(), source);
}

#[test]
fn a_mistaken_source_is_reported() {
    for (source, cause) in [
        ("['127.0.0.2', '127.0.0.3']", "two addresses of one family"),
        ("'127.0.0.2:53'", "without a port"),
    ] {
        let folder = zone_folder(&format!("source = {source}"), "");
        assert_contains(&folder.wetink(&format!("check {CONFIG}")).failure(1), &[cause]);
    }
}

/// The EXPIRE option of the response to `question`, as dig reads it.
fn seconds_left(server: SocketAddr, question: &str) -> u32 {
    let text = dig(server, &format!("{APEX} {question} +expire +comments"));
    let (_, rest) = text.split_once("EXPIRE: ").expect(&text);
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn two_secondaries_that_list_each_other_expire_without_their_primary() {
    let primary = MockPrimary::start();
    primary.offer(&soa(APEX, 1, 1, 6), &[txt(WWW, "first")]);
    let start = || {
        let table = primary.zone_table(APEX) + "allow-transfer = ['127.0.0.0/8']";
        Server::start(&folder_with_tsig(&table), CONFIG)
    };
    let mut servers = [start(), start()];
    let addresses = [servers[1].address, servers[0].address];
    for (server, other) in servers.iter_mut().zip(addresses) {
        let settings = server.folder.read("wetink.toml");
        let both = format!("primaries = ['{other}', ");
        server.folder.write("wetink.toml", settings.replace("primaries = [", &both));
        server.reload().unwrap();
        wait_for_text(server, "first");
    }
    primary.withdraw();
    for server in &servers {
        server.wait_for_log(&["the zone has expired"]);
    }
}

#[test]
#[ignore = "needs dig"]
fn a_copy_of_a_copy_inherits_its_expiry_and_keeps_it_across_a_restart() {
    let primary = MockPrimary::with_quirk(Quirk::ExpiresIn(1000));
    offer(&primary, 1, "first");
    let table = primary.zone_table(APEX) + "allow-transfer = ['127.0.0.0/8']";
    let mut server = Server::start(&folder_with_tsig(&table), CONFIG);
    wait_for_text(&server, "first");
    primary.withdraw();
    server.restart();
    for question in ["SOA", "AXFR"] {
        let left = seconds_left(server.address, question);
        assert!((900..1000).contains(&left), "{question}: {left}");
    }
}

#[test]
#[ignore = "needs dig"]
fn a_primary_zone_tells_its_expire_time_and_its_version() {
    let folder = Folder::with_zones("", &[("example.test", "child NS ns.invalid.")]);
    let server = Server::start(&folder, CONFIG);
    let soa = server.client().lookup(APEX, RecordType::SOA).remove(0);
    assert_eq!(seconds_left(server.address, "SOA").to_string(), soa.split(' ').nth(5).unwrap());

    // Two labels, the type of version, and the serial.
    let version = "OPT=19: 02 00 00 00 00 01";
    for name in [APEX, "missing.example.test."] {
        assert_contains(&dig(server.address, &format!("{name} +ednsopt=19")), &[version]);
    }
    for (question, status) in [
        ("example.test", "NOERROR"),
        ("child.example.test SOA +expire", "NOERROR"),
        ("other.test +ednsopt=19 +expire", "REFUSED"),
        ("example.test +ednsopt=19:00", "FORMERR"),
        ("example.test +ednsopt=19 +ednsopt=19", "FORMERR"),
    ] {
        let text = dig(server.address, question);
        assert_contains(&text, &[status]);
        assert!(!text.contains("OPT=19") && !text.contains("EXPIRE"), "{text}");
    }
}

#[test]
fn a_primary_whose_own_copy_has_expired_counts_as_failing() {
    let primary = MockPrimary::with_quirk(Quirk::ExpiresIn(0));
    offer(&primary, 1, "first");
    follow(&primary).wait_for_log(&["its own copy has expired"]);
}
