//! Zones that come and go with a catalog (RFC 9432).

use std::fs;
use std::net::UdpSocket;

use hickory_proto::rr::Record;

use crate::support::ResponseCode::{Refused, ServFail};
use crate::support::mock_primary::*;
use crate::support::peers::*;
use crate::support::{RecordType::*, *};

const CATALOG: &str = "catalog.invalid.";
const ONE: &str = "one.test.";
const TWO: &str = "two.test.";

fn consumer(settings: &str) -> Folder {
    folder_with_tsig(&format!("[[catalog]]\nname = '{CATALOG}'\n{settings}"))
}

fn listing(version: &str, members: &[(&str, &str)]) -> Vec<Record> {
    let members = members.iter().map(|(id, zone)| ptr(&format!("{id}.zones.{CATALOG}"), zone));
    members.chain([txt(&format!("version.{CATALOG}"), version)]).collect()
}

/// Has the catalog, and a zone for each member.
fn primary_of(members: &[(&str, &str)]) -> MockPrimary {
    let primary = MockPrimary::start();
    primary.offer(&soa(CATALOG, 1, 3600, 86400), &listing("2", members));
    members.iter().for_each(|(_, zone)| primary.offer(&soa(zone, 1, 3600, 86400), &[]));
    primary
}

fn start(primary: &MockPrimary, settings: &str) -> Server {
    Server::start(&consumer(&format!("{}\n{settings}", primary.settings())), "-c wetink.toml")
}

fn names_in(folder: &Folder, path: &str) -> Vec<String> {
    let entries = fs::read_dir(folder.path(path)).unwrap();
    let mut names: Vec<_> =
        entries.map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
#[ignore = "needs unshare, ip and BIND"]
fn members_come_and_go_with_binds_catalog_and_keep_their_keys() {
    in_private_network(|| {
        let files = [
            zone("catalog.invalid", "version TXT 2\na.zones PTR one.test."),
            zone("one.test", ""),
            zone("two.test", ""),
        ];
        let zones = [CATALOG, ONE, TWO].into_iter().zip(files.iter().map(|file| Some(&**file)));
        let bind = Program::Bind.start(&zones.collect::<Vec<_>>());
        let settings = format!("primaries = [{}]\ngenerate-keys = true", Program::Bind.setting());
        let server = signer(&consumer(&settings));
        let client = server.client();
        wait_for_serial(SIGNER, ONE, 1);
        let keys = client.lookup(ONE, DNSKEY);
        assert_eq!(client.ask(TWO, SOA).response_code, Refused);
        assert_eq!(client.ask(CATALOG, SOA).response_code, Refused);

        let swap = format!("delete a.zones.{CATALOG}\nadd b.zones.{CATALOG} 0 PTR {TWO}");
        update(bind.address, CATALOG, &swap);
        wait_for_serial(SIGNER, TWO, 1);
        assert_eq!(client.ask(ONE, SOA).response_code, Refused);
        update(bind.address, TWO, "add www.two.test 60 TXT text");
        wait_for_serial(SIGNER, TWO, 2);
        assert_signed(client, TWO, &client.ask("www.two.test.", TXT).answers);

        update(bind.address, CATALOG, &format!("add c.zones.{CATALOG} 0 PTR {ONE}"));
        wait_for_serial(SIGNER, ONE, 1);
        assert_eq!((client.lookup(ONE, DNSKEY), keys.len()), (keys, 1));
    });
}

#[test]
fn members_survive_a_reload_and_a_restart_without_the_primary() {
    let primary = primary_of(&[("a", ONE)]);
    let mut server = start(&primary, "generate-keys = true");
    wait_for_serial(server.address, ONE, 1);
    primary.withdraw();
    server.reload().unwrap();
    assert_signed(server.client(), ONE, &server.client().ask(ONE, SOA).answers);
    server.crash_and_restart();
    assert_signed(server.client(), ONE, &server.client().ask(ONE, SOA).answers);
}

#[test]
fn a_broken_catalog_changes_nothing() {
    let primary = primary_of(&[("a", ONE)]);
    let mut server = start(&primary, "generate-keys = true");
    wait_for_serial(server.address, ONE, 1);
    for (records, fault) in [
        (listing("1", &[("b", TWO)]), "its version"),
        (listing("2", &[("b", TWO), ("c", TWO)]), "twice"),
        (listing("2", &[("b", TWO), ("b", "three.test.")]), "two PTR records"),
    ] {
        primary.offer(&soa(CATALOG, 2, 3600, 86400), &records);
        notify_until(&mut server, CATALOG, fault);
        assert_eq!(server.client().lookup(ONE, SOA).len(), 1, "{fault}");
        assert_eq!(server.client().ask(TWO, SOA).response_code, Refused, "{fault}");
    }
    server.restart();
    assert_eq!(server.client().lookup(ONE, SOA).len(), 1);
}

#[test]
fn a_member_with_a_new_label_starts_afresh() {
    let primary = primary_of(&[("a", ONE)]);
    primary.offer(&soa(ONE, 7, 3600, 86400), &[]);
    let server = start(&primary, "generate-keys = true");
    wait_for_serial(server.address, ONE, 7);
    primary.offer(&soa(ONE, 1, 3600, 86400), &[]);
    primary.offer(&soa(CATALOG, 2, 3600, 86400), &listing("2", &[("b", ONE)]));
    notify(server.client(), CATALOG);
    wait_for_serial(server.address, ONE, 1);
}

#[test]
fn a_member_whose_name_looks_like_a_path_stays_in_the_state_folder() {
    let long = vec!["/".repeat(63); 3].join(".");
    let labels = ["../x", "../../x", "..", "/", &long].map(|text| match text.len() {
        ..64 => vec![text.as_bytes()],
        _ => text.split('.').map(str::as_bytes).collect(),
    });
    let mut records = listing("2", &[]);
    for (id, labels) in labels.iter().enumerate() {
        let zone = hickory_proto::rr::Name::from_labels(labels.iter().copied()).unwrap();
        let data = hickory_proto::rr::RData::PTR(hickory_proto::rr::rdata::PTR(zone));
        records.push(Record::from_rdata(name(&format!("m{id}.zones.{CATALOG}")), 0, data));
    }
    let primary = MockPrimary::start();
    primary.offer(&soa(CATALOG, 1, 3600, 86400), &records);
    let mut server = start(&primary, "generate-keys = true");
    server.process.wait_for_log("made a key", labels.len());
    assert_eq!(names_in(&server.folder, ""), ["fleet.secret", "wetink-state", "wetink.toml"]);
    assert_eq!(names_in(&server.folder, "wetink-state/keys").len(), labels.len());
}

#[test]
fn a_member_makes_no_key_unless_it_is_told_to() {
    let primary = primary_of(&[("a", ONE)]);
    let mut server = start(&primary, "");
    server.process.wait_for_log("transferred", 2);
    server.process.wait_for_log("generate-keys", 1);
    assert_eq!(server.client().ask(ONE, SOA).response_code, ServFail);
    assert!(!server.folder.path("wetink-state/keys/one.test").exists());
}

#[test]
#[ignore = "needs dnssec-keygen and delv"]
fn a_member_is_served_once_its_keys_arrive() {
    let primary = primary_of(&[("a", keys::APEX)]);
    let downstream = UdpSocket::bind("127.0.0.1:0").unwrap();
    let settings = format!("keys = 'keys'\nnotify = ['{}']", downstream.local_addr().unwrap());
    let folder = consumer(&format!("{}\n{settings}", primary.settings()));
    fs::create_dir(folder.path("keys")).unwrap();
    let mut server = Server::start(&folder, "-c wetink.toml");
    server.process.wait_for_log("transferred", 2);
    assert_eq!(server.client().ask(keys::APEX, SOA).response_code, ServFail);
    downstream.set_nonblocking(true).unwrap();
    let notified = || downstream.recv(&mut [0; 512]).is_ok();
    assert!(!notified(), "there is nothing to transfer yet");
    let key = keys::dnssec_keygen(&folder, "-a ECDSAP256SHA256 -f KSK");
    wait_for_serial(server.address, keys::APEX, 1);
    wait_until("NOTIFY", notified);
    let verdict = delv(server.address, &keys::ds_of(&folder, &key), "example.test SOA");
    assert_contains(&verdict, &["fully validated"]);
}

#[test]
fn a_member_stays_with_its_catalog_across_a_restart_when_an_earlier_catalog_lists_it_too() {
    const FIRST: &str = "first.invalid.";
    let owner = primary_of(&[("a", ONE)]);
    let rival = MockPrimary::start();
    let version = txt(&format!("version.{FIRST}"), "2");
    rival.offer(&soa(FIRST, 1, 3600, 86400), std::slice::from_ref(&version));
    rival.offer(&soa(ONE, 9, 3600, 86400), &[]);
    let tables = [(FIRST, &rival), (CATALOG, &owner)].map(|(name, primary)| {
        format!("[[catalog]]\nname = '{name}'\ngenerate-keys = true\n{}\n", primary.settings())
    });
    let mut server = Server::start(&folder_with_tsig(&tables.concat()), "-c wetink.toml");
    wait_for_serial(server.address, ONE, 1);

    rival.offer(&soa(FIRST, 2, 3600, 86400), &[version, ptr(&format!("x.zones.{FIRST}"), ONE)]);
    notify(server.client(), FIRST);
    wait_until("the second listing", || server.zone_status(FIRST)["serial"] == 2);
    for _ in 0..2 {
        server.restart();
        let status = server.zone_status(ONE);
        assert_contains(status["source"].as_str().unwrap(), &[CATALOG]);
        assert_eq!(status["serial"], 1);
        wait_until("the clash in the log", || {
            let names_all =
                |line: &str| [ONE, FIRST, CATALOG].iter().all(|name| line.contains(name));
            server.log().lines().any(names_all)
        });
    }
    assert!(server.folder.path("wetink-state/catalog-members").exists());
}

#[test]
fn key_commands_refuse_a_catalog() {
    let primary = primary_of(&[]);
    let folder = consumer(&format!("{}\ngenerate-keys = true", primary.settings()));
    let import = format!("import {}", keys::key_from_another_server(&folder, "catalog.invalid"));
    let assert_refused = || {
        for command in [import.as_str(), "rollover", "confirm"] {
            for origin in ["", "--origin catalog.invalid"] {
                let output = keys::keys(&folder, &format!("{command} {origin}"));
                assert_contains(&output.failure(1), &["is a catalog"]);
            }
        }
        assert!(!folder.path("wetink-state/keys/catalog.invalid").exists());
    };
    assert_refused();
    let server = Server::start(&folder, "-c wetink.toml");
    wait_until("the catalog", || server.zone_status(CATALOG)["serial"] == 1);
    assert_refused();
    assert_eq!(server.client().ask(CATALOG, SOA).response_code, Refused);
}

#[test]
fn key_commands_cover_the_members() {
    let primary = primary_of(&[("a", ONE), ("b", TWO)]);
    let server = start(&primary, "");
    server.wait_for_log(&[ONE, TWO]);
    wait_until("the stored members", || {
        server.folder.path("wetink-state/catalog-members").exists()
    });
    server.command("keys generate").success();
    for zone in [ONE, TWO] {
        wait_for_serial(server.address, zone, 1);
        assert_contains(&server.ds(), &[&format!("{zone} IN DS")]);
        assert_contains(&server.command("keys list").success(), &[zone]);
    }
}
