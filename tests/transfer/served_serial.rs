//! The serial of a zone with signed transfers rises with every change, and never goes back.

use hickory_proto::op::Message;

use super::signed::SIGNED_RULE;
use crate::support::mock_primary::soa;
use crate::support::peers::{Program, SIGNER, assert_same_zone, folder_with_tsig, signer};
use crate::support::updates::{
    CONFIG, FROM_LOOPBACK, ZONE, change, serial, served, update, zone_folder,
};
use crate::support::{
    RecordType, ResponseCode, Server, assert_contains, in_private_network, peers, query,
    wait_until, zone,
};

const STORED: &str = "wetink-state/served-serials/example.test.toml";

fn with_serial(serial: u32, records: &str) -> String {
    zone(ZONE, records).replace("hostmaster 1", &format!("hostmaster {serial}"))
}

fn reload_file(server: &mut Server, serial: u32, records: &str) {
    server.folder.write("example.test.zone", with_serial(serial, records));
    server.reload().unwrap();
}

fn ixfr(server: &Server, serial: u32) -> Message {
    let mut request = query("example.test.", RecordType::IXFR);
    request.add_authority(soa("example.test.", serial, 0, 0));
    server.client().tcp(&request)
}

#[test]
fn it_rises_with_data_keys_signatures_and_restarts_but_not_with_an_idle_reload() {
    let folder = zone_folder(&format!("{SIGNED_RULE}\n{FROM_LOOPBACK}"), "");
    let mut server = Server::start(&folder, CONFIG);
    assert_eq!(ixfr(&server, 2).answers.len(), 1);
    server.reload().unwrap();
    assert_eq!(serial(&server), 2);
    reload_file(&mut server, 1, "edited TXT \"without a new serial\"");
    assert_eq!(serial(&server), 3);
    reload_file(&mut server, 500, "");
    change(&server, &["new 60 IN TXT text"]);
    assert_eq!(serial(&server), 502);
    server.command("keys rollover").success();
    wait_until("a serial for the new key", || serial(&server) == 503);

    for _ in 0..2 {
        let before = serial(&server);
        server.crash_and_restart();
        assert!(serial(&server) > before);
    }
    folder.append("wetink.toml", "signature-validity = 4");
    server.reload().unwrap();
    let before = serial(&server);
    wait_until("renewals", || serial(&server) >= before + 3);
}

#[test]
fn removing_the_rule_keeps_it_until_the_file_has_passed_it() {
    let folder = zone_folder(SIGNED_RULE, "");
    let mut server = Server::start(&folder, CONFIG);
    folder.write("wetink.toml", folder.read("wetink.toml").replace(", signed = true", ""));
    server.reload().unwrap();
    assert_eq!(serial(&server), 3);
    // The secondary must drop its signatures, which no IXFR would tell it.
    assert_eq!(ixfr(&server, 2).answers[1].record_type(), RecordType::NS);
    reload_file(&mut server, 2, "www TXT edited");
    assert_eq!(serial(&server), 4);
    server.restart();
    assert!(serial(&server) > 4);

    reload_file(&mut server, 1000, "");
    assert_eq!(serial(&server), 1000);
    server.restart();
    assert_eq!((serial(&server), folder.path(STORED).exists()), (1000, false));
}

#[test]
fn a_serial_that_cannot_be_stored_is_not_served() {
    let folder = zone_folder(&format!("{SIGNED_RULE}\n{FROM_LOOPBACK}"), "");
    let server = Server::start(&folder, CONFIG);
    let in_the_way = folder.write("wetink-state/served-serials/.example.test.toml.draft/x", "");
    assert_eq!(update(&server, &[], &["new 60 IN TXT text"]), ResponseCode::ServFail);
    assert_contains(&server.zone_error(ZONE), &["cannot store the served serial"]);
    assert_eq!((serial(&server), served(&server, "new", RecordType::TXT).len()), (2, 0));
    std::fs::remove_dir_all(in_the_way.parent().unwrap()).unwrap();
    change(&server, &["new 60 IN TXT text"]);
    assert_eq!(serial(&server), 3);
}

#[test]
fn a_start_that_cannot_store_it_answers_questions_but_holds_transfers_back() {
    let rules = "allow-transfer = ['127.0.0.0/8', { tsig = 'fleet', signed = true }]";
    let folder = folder_with_tsig("");
    folder.add_zone(ZONE, "www TXT text", rules);
    let mut server = Server::start(&folder, CONFIG);
    let in_the_way = folder.write("wetink-state/served-serials/.example.test.toml.draft/x", "");
    server.restart();
    assert_eq!((serial(&server), served(&server, "www", RecordType::TXT).len()), (3, 1));
    assert_eq!(ixfr(&server, 2).response_code, ResponseCode::ServFail);
    assert_contains(&server.zone_error(ZONE), &["cannot store the served serial"]);
    std::fs::remove_dir_all(in_the_way.parent().unwrap()).unwrap();
    wait_until("a transfer", || ixfr(&server, 2).response_code == ResponseCode::NoError);
    server.restart();
    assert!(serial(&server) > 3);
}

#[test]
fn signatures_that_could_not_be_renewed_are_not_transferred_once_they_expire() {
    let folder = zone_folder(&format!("{SIGNED_RULE}\nsignature-validity = 4"), "");
    folder
        .write("example.test.zone", "@ 1 SOA ns.invalid. hostmaster 1 1 1 1 1\n@ 1 NS ns.invalid.");
    let server = Server::start(&folder, CONFIG);
    assert_eq!(ixfr(&server, 1).response_code, ResponseCode::NoError);
    folder.write("wetink-state/served-serials/.example.test.toml.draft/x", "");
    // This uses up the serials that are reserved.
    for step in 0..=100 {
        folder.write(
            "example.test.zone",
            format!("@ 1 SOA ns.invalid. h{step} 1 1 1 1 1\n@ 1 NS ns.invalid."),
        );
        if server.command("reload").status != Some(0) {
            break;
        }
    }
    wait_until("a refusal", || ixfr(&server, 1).response_code == ResponseCode::ServFail);
}

#[test]
fn renewals_alone_keep_no_more_history_than_a_small_zone_is_worth() {
    let records: String = (0..100).map(|n| format!("host{n} TXT text\n")).collect();
    let folder = zone_folder(&format!("{SIGNED_RULE}\nsignature-validity = 2"), &records);
    let server = Server::start(&folder, CONFIG);
    ixfr(&server, 1);
    let first = server.zone_status(ZONE)["serial"].as_u64().unwrap() as u32;
    let sent = (2..=first).find(|serial| server.log().contains(&format!("serial={serial}\n")));
    wait_until("renewals", || serial(&server) >= first + 3);
    let second_record = &ixfr(&server, sent.unwrap()).answers[1];
    assert_ne!(second_record.record_type(), RecordType::SOA);
}

#[test]
fn after_its_file_is_damaged_a_secondarys_request_brings_it_back_up() {
    let folder = zone_folder(SIGNED_RULE, "");
    let mut server = Server::start(&folder, CONFIG);
    folder.write(STORED, "version = 1\nser");
    server.restart();
    server.wait_for_log(&["example.test.toml: it is damaged"]);
    assert_eq!(ixfr(&server, 700).answers.len(), 1);
    wait_until("a higher serial", || serial(&server) == 701);
}

#[test]
fn secondaries_cannot_lead_it_round_to_where_it_was() {
    let server = Server::start(&zone_folder(SIGNED_RULE, ""), CONFIG);
    ixfr(&server, 2_000_000_000);
    wait_until("a higher serial", || serial(&server) == 2_000_000_001);
    ixfr(&server, 4_000_000_000);
    server.wait_for_log(&["cannot raise the serial above 4000000000"]);
    assert_eq!(serial(&server), 2_000_000_001);
}

#[test]
fn it_passes_the_serial_of_an_earlier_signer_whose_key_is_still_published() {
    let earlier = zone_folder("", "");
    earlier.write("example.test.zone", with_serial(5000, ""));
    let earlier = Server::start(&earlier, CONFIG);
    let dnskey = earlier.client().lookup("example.test.", RecordType::DNSKEY).remove(0);
    let settings =
        format!("{SIGNED_RULE}\nextra-dnskeys = ['{dnskey}']\nnotify = ['{}']", earlier.address);
    let server = Server::start(&zone_folder(&settings, ""), CONFIG);
    wait_until("a higher serial", || serial(&server) == 5001);
}

#[test]
#[ignore = "needs knotd and a network namespace"]
fn after_a_move_from_another_signer_it_passes_a_higher_or_an_equal_serial() {
    in_private_network(|| {
        for theirs in [2, 5000] {
            let old_zone = with_serial(theirs, "old TXT text");
            let as_secondary =
                |settings: String| settings.replace("notify: signer", "master: signer");
            let knot = Program::Knot.start_with(&[(ZONE, Some(&old_zone))], as_secondary);
            peers::wait_for_serial(knot.address, "example.test.", theirs);
            let folder = folder_with_tsig("");
            let settings = format!("{SIGNED_RULE}\nnotify = [{}]", Program::Knot.setting());
            folder.add_zone(ZONE, "new TXT text", &settings);
            let server = signer(&folder);
            peers::wait_for_serial(knot.address, "example.test.", theirs + 1);
            assert_same_zone(ZONE, [SIGNER, knot.address]);
            // Our own serial 2 is not what it had.
            assert!(!server.log().contains("signed IXFR"));
        }
    });
}
