//! Secondary zones, which are transferred from a primary and served signed.

use hickory_proto::rr::rdata::{CNAME, NULL};
use hickory_proto::rr::{DNSClass, RData, Record};

use crate::support::ResponseCode::{NXDomain, Refused, ServFail};
use crate::support::mock_primary::Tsig::{Absent, Forged, Good, Old};
use crate::support::mock_primary::*;
use crate::support::peers::*;
use crate::support::{RecordType::*, *};

const APEX: &str = "example.test.";
const WWW: &str = "www.example.test.";

fn secondary(name: &str, settings: &str) -> Folder {
    let common = "generate-keys = true\nallow-transfer = [{ tsig = 'fleet' }]";
    folder_with_tsig(&format!("[[zone]]\nname = '{name}'\n{common}\n{settings}"))
}

fn follow(name: &str, program: Program) -> Server {
    signer(&secondary(name, &format!("primaries = [{}]", program.setting())))
}

/// Serves the zone once it has serial 1.
fn start(settings: &str) -> Server {
    let server = Server::start(&secondary(APEX, settings), "-c wetink.toml");
    wait_for_serial(server.address, APEX, 1);
    server
}

/// An SOA whose timers do not run out in a test.
fn version(serial: u32) -> Record {
    soa(APEX, serial, 3600, 86400)
}

fn primary_with(soa: &Record, text: &str) -> MockPrimary {
    let primary = MockPrimary::start();
    primary.offer(soa, &[txt(WWW, text)]);
    primary
}

fn extended_error(server: &Server) -> Option<u8> {
    let reply = server.client().ask(WWW, TXT);
    let option = Vec::try_from(reply.edns.as_ref()?.option(15.into())?).unwrap();
    assert_eq!(reply.response_code, ServFail);
    Some(option[1])
}

fn follows_changes_and_restarts_alone(program: Program) {
    let primary = program.start(&[(APEX, Some(&zone("example.test", &many_records())))]);
    let mut server = follow(APEX, program);
    server.process.wait_for_log("transferred by AXFR", 1);
    let client = server.client();
    let ds = server.ds();
    let validate = |args: &str, part: &str| {
        assert_contains(&delv(SIGNER, &ds, args), &["fully validated", part]);
    };
    validate("host2999.example.test TXT", "records: 2999");
    validate("new.example.test TXT", "NXDOMAIN");
    let unchanged = client.ask("host7.example.test.", TXT).answers;

    for (serial, commands) in [
        (2, "add new.example.test 60 TXT first\ndelete host1.example.test"),
        (3, "delete new.example.test\nadd new.example.test 90 TXT second"),
        (4, "add host2.example.test 30 TXT \"with another TTL\""),
    ] {
        update(primary.address, APEX, commands);
        wait_for_serial(SIGNER, APEX, serial);
    }
    server.process.wait_for_log("transferred by IXFR", 3);
    assert_eq!(client.ask("host7.example.test.", TXT).answers, unchanged);
    validate("new.example.test TXT", "second");
    assert_same_zone(APEX, [SIGNER, primary.address]);

    let before = server.folder.wetink("dump -c wetink.toml").success();
    drop(primary);
    server.crash_and_restart();
    validate("new.example.test TXT", "second");
    validate("host1.example.test TXT", "NXDOMAIN");
    assert!(server.folder.wetink("dump -c wetink.toml").success() == before);
}

#[test]
#[ignore = "needs unshare, ip and BIND"]
fn a_zone_follows_bind_and_restarts_without_it() {
    in_private_network(|| follows_changes_and_restarts_alone(Program::Bind));
}

#[test]
#[ignore = "needs unshare, ip, BIND and Knot"]
fn a_zone_follows_knot_and_restarts_without_it() {
    in_private_network(|| follows_changes_and_restarts_alone(Program::Knot));
}

#[test]
#[ignore = "needs unshare, ip, dig and NSD"]
fn a_zone_of_many_messages_comes_from_nsd() {
    in_private_network(|| {
        let nsd = Program::Nsd.start(&[(APEX, Some(&zone("example.test", &many_records())))]);
        let _server = follow(APEX, Program::Nsd);
        wait_for_serial(SIGNER, APEX, 1);
        assert_same_zone(APEX, [SIGNER, nsd.address]);
    });
}

#[test]
#[ignore = "needs unshare, ip, BIND and Knot"]
fn every_type_arrives_and_is_stored_byte_for_byte() {
    in_private_network(|| {
        for program in [Program::Bind, Program::Knot] {
            let primary = program.start(&[("example", Some(EVERY_TYPE))]);
            let mut server = follow("example", program);
            wait_for_serial(SIGNER, "example.", 2026010101);
            assert_same_zone("example", [SIGNER, primary.address]);
            server.restart();
            assert_same_zone("example", [SIGNER, primary.address]);
        }
    });
}

#[test]
fn neither_a_dead_nor_a_stale_first_primary_holds_up_a_change() {
    // This zone has only a silent primary, so its error shows when the first request to a silent
    // primary times out. Everything else must happen before that.
    const REFERENCE: &str = "reference.test.";
    let [silent, also_silent] = [(); 2].map(|()| UdpPeer::silent());
    let [stale, live] = [(); 2].map(|()| primary_with(&version(1), "old"));
    let peers = [silent.address, stale.address, live.address]
        .map(|address| format!("{{ address = '{address}', tsig = 'fleet' }}"));
    let server = start(&format!(
        "primaries = [{}]\nallow-notify = ['127.0.0.1']\n\
         [[zone]]\nname = '{REFERENCE}'\ngenerate-keys = true\nprimaries = ['{}']",
        peers.join(", "),
        also_silent.address
    ));

    // The change comes during a refresh that has found nothing and still waits for `silent`.
    let before = live.soa_queries();
    notify(server.client(), APEX);
    wait_until("a refresh", || live.soa_queries() > before);
    live.offer(&version(2), &[txt(WWW, "new")]);
    notify(server.client(), APEX);
    wait_for_serial(server.address, APEX, 2);

    let timed_out = || server.zone_error(REFERENCE).contains("does not answer");
    assert!(!timed_out(), "the change was served only after a request had timed out");
    assert_eq!(server.client().lookup(WWW, TXT), ["new"]);
    assert!(silent.zones().contains(APEX));
    wait_until("the request for the reference zone to time out", timed_out);
}

#[test]
fn notify_from_a_stranger_is_refused() {
    let primary = primary_with(&version(1), "text");
    let server =
        start(&format!("primaries = [{{ address = '{}', tsig = 'fleet' }}]", primary.address));
    assert_eq!(notify(server.client(), APEX), Refused);
}

#[test]
fn an_expired_zone_fails_across_a_restart_until_its_primary_is_back() {
    const INVALID_DATA: Option<u8> = Some(24);
    let brief = soa(APEX, 1, 1, 2);
    let primary = primary_with(&brief, "text");
    let mut server = start(&primary.settings());
    primary.withdraw();
    wait_until("the zone to expire", || extended_error(&server) == INVALID_DATA);
    server.restart();
    assert_eq!(extended_error(&server), INVALID_DATA);

    primary.offer(&brief, &[txt(WWW, "text")]);
    notify(server.client(), APEX);
    wait_for_serial(server.address, APEX, 1);
    assert_signed(server.client(), APEX, &server.client().ask(WWW, TXT).answers);
}

#[test]
fn a_bad_transfer_changes_nothing() {
    let primary = primary_with(&version(1), "old");
    let mut server = start(&format!("{}\nmax-transfer-size = '4K'", primary.settings()));
    let new = version(2);
    let old = version(1);
    let head = vec![new.clone(), ns(APEX), txt(WWW, "new")];
    let tail = vec![new.clone()];
    let signed = |first, last| vec![(head.clone(), first), (tail.clone(), last)];
    let with = |records| vec![(head.clone(), Good), (records, Good), (tail.clone(), Good)];
    let at_www = |data| Record::from_rdata(name(WWW), 60, data);
    let short = RData::Unknown { code: A, rdata: NULL::with(vec![1, 2, 3]) };
    let mut chaos = txt(WWW, "chaos");
    chaos.dns_class = DNSClass::CH;
    let step = vec![new.clone(), old.clone(), txt(WWW, "absent"), new.clone(), new.clone()];
    // Each fault differs from the one before it, since a repeated error is logged only once.
    for (script, fault) in [
        (vec![(head.clone(), Good)], "cut off"),
        (signed(Good, Absent), "no TSIG"),
        (signed(Good, Forged), "BADSIG"),
        (signed(Absent, Good), "no TSIG"),
        (signed(Forged, Good), "BADSIG"),
        (signed(Old, Old), "BADTIME"),
        (with((0..200).map(|n| txt(WWW, &format!("{n:40}"))).collect()), "max-transfer-size"),
        (with(vec![at_www(short)]), "is not valid"),
        (with(vec![at_www(RData::CNAME(CNAME(name(APEX))))]), "CNAME"),
        (with(vec![chaos]), "class IN"),
        (with(vec![version(3)]), "not the opening one"),
        (with(vec![new.clone(), txt(WWW, "late")]), "follow the closing SOA"),
        (vec![(vec![ns(APEX), new.clone()], Good)], "does not start with"),
        (vec![(vec![new.clone(), new.clone()], Good)], "NS"),
        (vec![(step, Good)], "not the opening one"),
    ] {
        let before = server.log().len();
        primary.script(&new, script);
        notify(server.client(), APEX);
        wait_until(fault, || {
            let logged = server.log().split_off(before);
            logged.lines().any(|line| line.contains("cannot refresh") && line.contains(fault))
        });
        assert_eq!(server.client().lookup(WWW, TXT), ["old"], "{fault}");
    }
    server.crash_and_restart();
    assert_eq!(server.client().lookup(WWW, TXT), ["old"]);

    // RFC 8945 §5.3.1 lets a message in the middle go unsigned.
    primary.script(&new, vec![(head, Good), (vec![txt(APEX, "middle")], Absent), (tail, Good)]);
    notify(server.client(), APEX);
    wait_for_serial(server.address, APEX, 2);
    assert_eq!(server.client().lookup(APEX, TXT), ["middle"]);
}

#[test]
fn a_zone_is_not_ready_before_its_first_transfer() {
    let primary = MockPrimary::start();
    let mut server = Server::start(&secondary(APEX, &primary.settings()), "-c wetink.toml");
    server.process.wait_for_log("REFUSED", 1);
    assert_eq!(extended_error(&server), Some(14));
    primary.offer(&version(1), &[]);
    wait_for_serial(server.address, APEX, 1);
    assert_eq!(server.client().ask(WWW, TXT).response_code, NXDomain);
}

#[test]
fn a_secondary_makes_no_key_unless_it_is_told_to() {
    let primary = primary_with(&version(1), "text");
    let folder = folder_with_tsig(&format!("[[zone]]\nname = '{APEX}'\n{}", primary.settings()));
    let address = Loopback::new();
    let error = folder.wetink(&format!("serve -c wetink.toml --listen {}", address.dns()));
    assert_contains(&error.failure(1), &["example.test", "generate-keys"]);
    assert!(!folder.path(keys::STORE).exists());
}
