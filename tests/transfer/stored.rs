//! Stored updates and copies when zones are checked, edited, removed and added again.

use crate::support::ResponseCode::{NXDomain, ServFail};
use crate::support::mock_primary::{MockPrimary, soa};
use crate::support::peers::{folder_with_tsig, wait_for_serial};
use crate::support::updates::*;
use crate::support::{RecordType::*, *};

const RECORDS: &str = "www A 192.0.2.1";
const UPDATE: &str = "new 60 IN TXT from-an-update";
const DISCARD: &str = "discard-updates --origin example.test";

#[track_caller]
fn assert_mentions_the_updates(text: &str) {
    let mentions =
        |line: &str| line.contains("dynamic updates") && line.contains("discard-updates");
    assert!(text.lines().any(mentions), "the updates are not mentioned in:\n{text}");
}

fn updates_are_discarded(with_a_running_server: bool) {
    let mut server = open_server(RECORDS);
    change(&server, &[UPDATE, "www 0 ANY A", "@ 60 IN SOA 50"]);
    if with_a_running_server {
        server.command(DISCARD).success();
    } else {
        server.stop().success();
        server.command(DISCARD).success();
        server.start_again();
    }
    let mut previous = 50;
    for _ in 0..2 {
        assert_eq!(served(&server, "www", A), ["192.0.2.1"]);
        assert_eq!(server.client().ask(&absolute("new"), TXT).response_code, NXDomain);
        assert!(serial(&server) >= previous, "the serial went back to {}", serial(&server));
        previous = serial(&server);
        server.crash_and_restart();
    }
    let files = server.folder.files_in("wetink-state");
    let mut contents = files.values().map(|content| String::from_utf8_lossy(content));
    assert!(contents.any(|content| content.contains("from-an-update")), "no file was kept");

    change(&server, &["later 60 IN TXT later"]);
    assert_eq!(serial(&server), previous + 1);
    server.command("discard-updates --origin unknown.test").failure(1);
    assert_eq!(served(&server, "later", TXT), ["later"]);
}

#[test]
fn a_running_server_discards_updates_and_the_serial_does_not_go_back() {
    updates_are_discarded(true);
}

#[test]
fn updates_are_discarded_without_a_server_and_the_serial_does_not_go_back() {
    updates_are_discarded(false);
}

#[test]
fn reload_and_check_say_that_old_updates_apply_to_a_zone_that_is_added_again() {
    let folder = Folder::with_zones("", &[("other.test", "")]);
    let without = folder.read("wetink.toml");
    folder.add_zone(ZONE, RECORDS, FROM_LOOPBACK);
    let server = Server::start(&folder, CONFIG);
    change(&server, &[UPDATE]);
    folder.write("wetink.toml", without);
    server.command("reload").success();

    folder.add_zone(ZONE, "www A 192.0.2.2", "");
    let warnings = server.command("check").stderr_after(0);
    assert_mentions_the_updates(&server.command("reload").success());
    assert_mentions_the_updates(&warnings);
    assert_eq!(served(&server, "new", TXT), ["from-an-update"]);

    server.command(DISCARD).success();
    assert!(served(&server, "new", TXT).is_empty());
    assert_eq!(served(&server, "www", A), ["192.0.2.2"]);
    folder.write_zone(ZONE, "www A 192.0.2.3");
    assert_eq!(server.command("reload").success(), "reloaded\n");
}

#[test]
fn reload_and_check_say_that_updates_apply_to_an_edited_file() {
    let server = open_server(RECORDS);
    change(&server, &[UPDATE]);
    assert_eq!(server.command("reload").success(), "reloaded\n");
    server.folder.write_zone(ZONE, "www A 192.0.2.2");
    assert_mentions_the_updates(&server.command("check").stderr_after(0));
    assert_mentions_the_updates(&server.command("reload").success());
}

#[test]
fn check_and_explain_see_a_conflict_with_an_update() {
    let mut server = open_server(RECORDS);
    change(&server, &[UPDATE]);
    server.folder.write_zone(ZONE, "new CNAME target.invalid.");
    let assert_conflict = |server: &Server| {
        for command in ["check", "explain www.example.test A"] {
            let error = server.command(command).stderr_after(1);
            assert_contains(&error, &["conflicts with a dynamic update", "new.example.test."]);
        }
    };
    assert_conflict(&server);
    server.stop().success();
    assert_conflict(&server);

    server.command(DISCARD).success();
    server.command("check").success();
    server.start_again();
    assert_eq!(served(&server, "new", CNAME), ["target.invalid."]);
}

#[test]
fn check_and_explain_see_the_updated_records() {
    let server = open_server(RECORDS);
    change(&server, &[UPDATE]);
    assert_contains(&server.command("check").success(), &["serial 2, 4 records"]);
    assert_contains(&server.command("explain new.example.test TXT").success(), &["NOERROR"]);
}

const MODIFIED: &str = "denial = 'modified'";
/// The modified method cannot have a name two labels below the apex.
const DEEP: &str = "_acme-challenge.www 60 IN TXT token";

#[track_caller]
fn assert_restarts_with_the_fallback(server: &mut Server) {
    for _ in 0..2 {
        server.restart();
        assert_eq!(served(server, "_acme-challenge.www", TXT), ["token"]);
        server.wait_for_log(&["falling back"]);
        server.command("check").success();
    }
}

#[test]
fn a_zone_that_an_update_made_unfit_for_its_method_starts_again() {
    let folder = zone_folder(&format!("{FROM_LOOPBACK}\n{MODIFIED}"), RECORDS);
    let mut server = Server::start(&folder, CONFIG);
    change(&server, &[DEEP]);
    assert_restarts_with_the_fallback(&mut server);
}

#[test]
fn a_file_that_is_unfit_for_its_method_starts_only_if_it_has_been_served() {
    let never_served = zone_folder(MODIFIED, DEEP);
    for command in ["check", "serve --listen 127.0.0.1:0"] {
        let error = never_served.wetink(&format!("{command} {CONFIG}")).failure(1);
        assert_contains(&error, &["_acme-challenge.www"]);
    }

    let mut server = Server::start(&zone_folder(MODIFIED, RECORDS), CONFIG);
    server.folder.write_zone(ZONE, DEEP);
    server.reload().unwrap();
    assert_restarts_with_the_fallback(&mut server);
}

fn the_copy_of_a_removed_secondary_is_deleted(apply_settings: fn(&mut Server)) {
    const COPY: &str = "copy.test.";
    let primary = MockPrimary::start();
    primary.offer(&soa(COPY, 1, 3600, 86400), &[]);
    let folder = folder_with_tsig("");
    folder.add_zone(ZONE, RECORDS, "");
    let without = folder.read("wetink.toml");
    folder.append("wetink.toml", &primary.zone_table(COPY));
    let mut server = Server::start(&folder, CONFIG);
    wait_for_serial(server.address, COPY, 1);
    let file = journal::file(&folder, "copy.test.copy");

    primary.withdraw();
    folder.write("wetink.toml", without);
    apply_settings(&mut server);
    wait_until(&format!("{file} to be deleted"), || !folder.path(&file).exists());
    folder.append("wetink.toml", &primary.zone_table(COPY));
    apply_settings(&mut server);
    assert_eq!(server.client().ask(COPY, SOA).response_code, ServFail);
}

#[test]
fn a_reload_deletes_the_copy_of_a_removed_secondary() {
    the_copy_of_a_removed_secondary_is_deleted(|server| server.reload().unwrap());
}

#[test]
fn a_start_deletes_the_copy_of_a_removed_secondary() {
    the_copy_of_a_removed_secondary_is_deleted(Server::restart);
}
