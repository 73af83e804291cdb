//! A damaged journal is always reported, and affects only the zones that depend on it.

use std::fs;

use crate::support::ResponseCode::{NoError, ServFail};
use crate::support::journal::{self, Damage, VERSION_1};
use crate::support::mock_primary::{MockPrimary, soa, txt};
use crate::support::peers::{folder_with_tsig, wait_for_serial};
use crate::support::updates::*;
use crate::support::{RecordType::*, *};

const COPY: &str = "copy.test.";
/// The data of the last record that is stored.
const LAST: &str = "the-last-record";
const DISCARD: &str = "discard-updates --origin example.test";

/// A zone that takes updates, one that does not, and a secondary zone of `primary`. The first has
/// the file that `journal-1.redb` was written for.
fn three_zones(primary: &MockPrimary) -> Folder {
    let folder = folder_with_tsig(&primary.zone_table(COPY));
    folder.add_zone(ZONE, "www A 192.0.2.1\nold TXT old", FROM_LOOPBACK);
    folder.add_zone("static.test", "www A 192.0.2.9", "");
    folder
}

fn primary_with(serial: u32) -> MockPrimary {
    let primary = MockPrimary::start();
    let mut records: Vec<_> = (0..500).map(|n| txt(&format!("host{n}.{COPY}"), "text")).collect();
    records.push(txt(&format!("last.{COPY}"), LAST));
    primary.offer(&soa(COPY, serial, 3600, 86400), &records);
    primary
}

/// Serves the three zones, with several pages of stored updates and a stored copy.
fn start(primary: &MockPrimary) -> Server {
    let server = Server::start(&three_zones(primary), CONFIG);
    wait_for_serial(server.address, COPY, 1);
    add_names(&server, 500);
    server
}

#[track_caller]
fn assert_the_others_serve(server: &Server, serial_of_the_copy: u32) {
    assert_eq!(server.client().lookup("www.static.test.", A), ["192.0.2.9"]);
    wait_for_serial(server.address, COPY, serial_of_the_copy);
    assert_eq!(server.client().lookup("last.copy.test.", TXT), [LAST]);
}

#[track_caller]
fn assert_out(server: &Server, message: &[&str]) {
    let reply = server.client().ask("last.example.test.", TXT);
    assert_eq!(reply.response_code, ServFail, "it serves {:?}", texts(&reply.answers, TXT));
    assert_ne!(update(server, &[], &["new 60 IN TXT new"]), NoError);
    assert_contains(&server.zone_error(ZONE), message);
    server.wait_for_log(message);
}

#[track_caller]
fn assert_discarding_restores_service(server: &mut Server) {
    server.command(DISCARD).success();
    assert_eq!(served(server, "old", TXT), ["old"]);
    assert_eq!(server.zone_error(ZONE), "");
    change(server, &["new 60 IN TXT new"]);
    server.restart();
    assert_eq!(served(server, "new", TXT), ["new"]);
}

/// `damage` gets the length that the file had before the last update.
fn damaged_updates_take_one_zone_out(damage: fn(usize) -> Damage) {
    let primary = primary_with(1);
    let mut server = start(&primary);
    let folder = server.folder.clone();
    let file = journal::file(&folder, "example.test.updates");
    let earlier_length = fs::read(folder.path(&file)).unwrap().len();
    change(&server, &[&format!("last 60 IN TXT {LAST}")]);
    server.stop().success();
    let dump = format!("dump --origin {ZONE}");
    assert_contains(&server.command(&dump).success(), &[LAST]);
    let damaged = damage(earlier_length).apply(&folder.path(&file));

    let message = ["is damaged", &file, "wetink discard-updates"];
    for _ in 0..2 {
        server.start_again();
        assert_out(&server, &message);
        assert_the_others_serve(&server, 1);
        server.stop().success();
    }
    assert_contains(&server.command("check").stderr_after(1), &message);
    assert_contains(&server.command(&dump).failure(1), &message);
    assert!(fs::read(folder.path(&file)).unwrap() == damaged, "the file was changed");

    server.start_again();
    assert_discarding_restores_service(&mut server);
    assert!(folder.files_in("wetink-state").values().any(|content| *content == damaged));
}

#[test]
fn updates_that_are_cut_in_half() {
    damaged_updates_take_one_zone_out(|_| Damage::CutInHalf);
}

#[test]
fn updates_that_are_cut_to_nothing() {
    damaged_updates_take_one_zone_out(|_| Damage::CutTo(0));
}

#[test]
fn updates_that_are_cut_between_two_entries() {
    damaged_updates_take_one_zone_out(Damage::CutTo);
}

#[test]
fn updates_that_are_cut_within_the_last_entry() {
    damaged_updates_take_one_zone_out(|earlier_length| Damage::CutTo(earlier_length + 20));
}

#[test]
fn updates_with_a_zeroed_page() {
    damaged_updates_take_one_zone_out(|_| Damage::ZeroPageWith(LAST));
}

#[test]
fn updates_with_a_flipped_bit_in_a_record() {
    damaged_updates_take_one_zone_out(|_| Damage::FlipBitIn(LAST));
}

#[test]
fn updates_with_the_first_bit_flipped() {
    damaged_updates_take_one_zone_out(|_| Damage::FlipFirstBit);
}

#[test]
fn updates_with_the_last_bit_flipped() {
    damaged_updates_take_one_zone_out(|_| Damage::FlipLastBit);
}

fn a_damaged_copy_is_transferred_again(damage: Damage) {
    let primary = primary_with(1);
    let mut server = start(&primary);
    server.stop().success();
    let file = journal::file(&server.folder, "copy.test.copy");
    let damaged = damage.apply(&server.folder.path(&file));

    let message = ["is damaged", &file];
    server.start_again();
    server.wait_for_log(&message);
    server.wait_for_log(&["transferred by AXFR"]);
    assert_the_others_serve(&server, 1);
    assert_eq!(served(&server, "host499", TXT), ["text"]);
    assert!(fs::read(server.folder.path(format!("{file}.damaged"))).unwrap() == damaged);
    wait_until("the error to go", || server.zone_error(COPY).is_empty());

    primary.withdraw();
    server.restart();
    assert_the_others_serve(&server, 1);

    server.stop().success();
    server.folder.write(&file, damaged);
    assert_contains(&server.command("dump --origin copy.test").failure(1), &message);
    assert_contains(&server.command("check").stderr_after(0), &message);
}

#[test]
fn a_copy_that_is_cut_in_half() {
    a_damaged_copy_is_transferred_again(Damage::CutInHalf);
}

#[test]
fn a_copy_with_a_zeroed_page() {
    a_damaged_copy_is_transferred_again(Damage::ZeroPageWith(LAST));
}

#[test]
fn a_copy_with_a_flipped_bit() {
    a_damaged_copy_is_transferred_again(Damage::FlipBitIn(LAST));
}

const SAMPLE: &[u8] = include_bytes!("../samples/journal-1.redb");

#[test]
fn version_1_is_read_offline_without_a_write_and_migrated_at_the_first_start() {
    // This primary refuses everything, so the copy can only come from the journal.
    let primary = MockPrimary::start();
    let folder = three_zones(&primary);
    folder.write(VERSION_1, SAMPLE);
    let assert_whole = || {
        let dump = |zone| folder.wetink(&format!("dump {CONFIG} --origin {zone}")).success();
        assert_eq!(dump(ZONE) + &dump(COPY), include_str!("../samples/journal-1.txt"));
    };
    let before = folder.files_in("wetink-state");
    assert_whole();
    folder.wetink("check -c wetink.toml").success();
    assert!(folder.files_in("wetink-state") == before, "the state folder was written to");

    let mut server = Server::start(&folder, CONFIG);
    assert_eq!(served(&server, "www", A), ["192.0.2.1", "192.0.2.2"]);
    assert!(!folder.path(VERSION_1).exists());
    fs::remove_file(folder.path(format!("{VERSION_1}.migrated"))).unwrap();
    server.crash_and_restart();
    server.stop().success();
    assert_whole();
}

fn damaged_version_1_takes_out_the_zones_that_allow_updates(damage: Damage) {
    let primary = primary_with(7);
    let folder = three_zones(&primary);
    let damaged = damage.apply(&folder.write(VERSION_1, SAMPLE));
    let message = ["journal.redb", "wetink discard-updates"];
    let mut server = Server::start(&folder, CONFIG);
    for _ in 0..2 {
        assert_out(&server, &message);
        assert_the_others_serve(&server, 7);
        assert!(fs::read(folder.path(VERSION_1)).unwrap() == damaged, "the file was changed");
        server.restart();
    }
    assert_contains(&server.command("check").stderr_after(1), &message);
    assert_discarding_restores_service(&mut server);
}

#[test]
fn version_1_that_is_cut_in_half() {
    damaged_version_1_takes_out_the_zones_that_allow_updates(Damage::CutInHalf);
}

#[test]
fn version_1_with_zeroed_pages() {
    damaged_version_1_takes_out_the_zones_that_allow_updates(Damage::ZeroPageWith("Mail"));
}

#[test]
fn version_1_with_flipped_bits() {
    damaged_version_1_takes_out_the_zones_that_allow_updates(Damage::FlipBitIn("Mail"));
}

#[test]
fn damaged_version_1_is_only_a_warning_where_no_zone_allows_updates() {
    let folder = Folder::with_zones("", &[("static.test", "www A 192.0.2.9")]);
    Damage::CutInHalf.apply(&folder.write(VERSION_1, SAMPLE));
    let server = Server::start(&folder, CONFIG);
    assert_eq!(server.client().lookup("www.static.test.", A), ["192.0.2.9"]);
    server.wait_for_log(&["WARN", "journal.redb"]);
}

/// Serves the zone with one update, and then deletes or damages its journal.
fn lose_the_journal_while_serving(damage: Option<Damage>) -> Server {
    let server = open_server("www A 192.0.2.1");
    change(&server, &["first 60 IN TXT first"]);
    let path = server.folder.path(journal::file(&server.folder, "example.test.updates"));
    match damage {
        Some(damage) => _ = damage.apply(&path),
        None => fs::remove_file(path).unwrap(),
    }
    server
}

#[test]
fn a_journal_that_is_lost_while_serving_is_written_anew_by_an_update_or_a_reload() {
    for damage in [None, Some(Damage::FlipBitIn("first"))] {
        for by_update in [true, false] {
            let mut server = lose_the_journal_while_serving(damage);
            if by_update {
                change(&server, &["second 60 IN TXT second"]);
            } else {
                server.command("reload").success();
            }
            let live = dump(&server.folder);
            assert_contains(&live, &["\"first\""]);
            server.crash_and_restart();
            assert_eq!(dump(&server.folder), live);
        }
    }
}

#[test]
fn a_lost_journal_and_an_edited_file_keep_the_live_zone_until_a_dump_is_the_file() {
    let mut server = lose_the_journal_while_serving(None);
    server.folder.write_zone(ZONE, "www A 192.0.2.2");
    assert_contains(&server.command("reload").failure(1), &["is damaged or gone", "wetink dump"]);
    assert_eq!(update(&server, &[], &["second 60 IN TXT second"]), ServFail);

    server.folder.write("example.test.zone", dump(&server.folder));
    server.command("reload").success();
    change(&server, &["second 60 IN TXT second"]);
    server.crash_and_restart();
    assert_contains(&dump(&server.folder), &["\"first\"", "\"second\""]);
}

#[test]
fn a_damaged_commit_slot_of_version_1_is_reported() {
    let primary = MockPrimary::start();
    let folder = three_zones(&primary);
    folder.write(VERSION_1, SAMPLE);
    let check = || folder.wetink("check -c wetink.toml").stderr;
    assert!(!check().contains("damaged"));
    // redb's header says at octet 9 which of its two slots has the latest commit.
    let mut octets = SAMPLE.to_vec();
    octets[64 + 128 * usize::from(SAMPLE[9] & 1) + 64] ^= 1;
    folder.write(VERSION_1, octets);
    assert_contains(&check(), &["journal.redb", "is damaged"]);
}

#[test]
fn updates_that_an_earlier_release_has_stored_since_the_migration_are_migrated_too() {
    let primary = MockPrimary::start();
    let folder = three_zones(&primary);
    // This leaves a journal of version 2 with a lower serial than the sample's.
    folder.write(VERSION_1, "not a journal");
    folder.wetink(&format!("{DISCARD} {CONFIG}")).success();
    folder.write(VERSION_1, SAMPLE);
    let server = Server::start(&folder, CONFIG);
    assert_eq!(served(&server, "www", A), ["192.0.2.1", "192.0.2.2"]);
    assert!(folder.path("wetink-state/journal/example.test.updates.superseded").exists());
}
