//! A zone whose keys are missing or damaged is out of service alone, and says why.

use std::fs;

use crate::support::ResponseCode::ServFail;
use crate::support::keys::*;
use crate::support::mock_primary::{MockPrimary, notify, soa};
use crate::support::peers::{folder_with_tsig, wait_for_serial};
use crate::support::{RecordType::*, *};

const HEALTHY: (&str, &str) = ("healthy.test", "www A 192.0.2.1");

#[track_caller]
fn assert_out_alone(server: &Server, cause: &[&str]) {
    assert_eq!(server.client().lookup("www.healthy.test.", A), ["192.0.2.1"]);
    assert_eq!(server.zone_error(HEALTHY.0), "");
    assert_eq!(server.client().ask(APEX, SOA).response_code, ServFail);
    assert_contains(&server.zone_error(APEX), cause);
    server.wait_for_log(cause);
}

#[test]
fn a_new_zone_without_a_key_is_out_alone_until_one_is_imported() {
    let mut server = Server::with_zones(&[HEALTHY]);
    let folder = server.folder.clone();
    folder.write("wetink.toml", format!("generate-keys = false\n{}", folder.read("wetink.toml")));
    folder.add_zone("example.test", "", "");
    server.restart();
    assert_out_alone(&server, &["has no key", "generate-keys"]);

    let key = key_from_another_server(&folder, "example.test");
    keys(&folder, &format!("import {key} --origin {APEX}")).success();
    wait_for_serial(server.address, APEX, 1);
    assert_eq!(server.zone_error(APEX), "");
}

#[test]
fn a_damaged_key_or_key_state_takes_only_its_zone_out() {
    let mut server = Server::with_zones(&[HEALTHY, ("example.test", "")]);
    let before = published(server.client());
    let files = server.folder.files_in(STORE);
    assert_eq!(files.len(), 3);
    for (path, content) in &files {
        server.stop().success();
        fs::write(path, "damaged").unwrap();
        server.start_again();
        assert_out_alone(&server, &[path.file_name().unwrap().to_str().unwrap()]);

        fs::write(path, content).unwrap();
        server.command("reload").success();
        assert_eq!(published(server.client()), before);
        assert_eq!(server.zone_error(APEX), "");
    }
}

#[test]
fn a_missing_key_folder_takes_only_its_zone_out() {
    let folder = Folder::with_zones("", &[HEALTHY]);
    folder.add_zone("example.test", "", "keys = 'absent-folder'");
    assert_out_alone(&Server::start(&folder, CONFIG), &["absent-folder"]);
}

#[test]
fn a_secondary_without_keys_transfers_and_reports_the_error_until_it_has_keys() {
    const FAILING: &str = r#"zone_failing{zone="example.test."}"#;
    let http = Http::new();
    let folder = folder_with_tsig(&http.settings());
    folder.add_zone(HEALTHY.0, HEALTHY.1, "");
    let mut server = Server::start(&folder, CONFIG);
    let primary = MockPrimary::start();
    primary.offer(&soa(APEX, 1, 3600, 86400), &[]);
    folder.append("wetink.toml", &format!("[[zone]]\nname = '{APEX}'\n{}", primary.settings()));
    assert_contains(&server.command("reload").stderr_after(1), &["has no key"]);
    server.wait_for_log(&["transferred"]);

    for serial in [2, 3] {
        primary.offer(&soa(APEX, serial, 3600, 86400), &[]);
        notify(server.client(), APEX);
        wait_until("the transfer", || server.zone_status(APEX)["serial"] == serial);
        assert_out_alone(&server, &["has no key"]);
        assert_eq!(http.metric(FAILING), 1.0);
        server.restart();
    }

    primary.withdraw();
    let key = key_from_another_server(&folder, "example.test");
    keys(&folder, &format!("import {key} --origin {APEX}")).success();
    wait_for_serial(server.address, APEX, 3);
    primary.offer(&soa(APEX, 3, 3600, 86400), &[]);
    notify(server.client(), APEX);
    wait_until("the error to go", || server.zone_error(APEX).is_empty());
    assert_eq!(http.metric(FAILING), 0.0);
}

#[test]
fn damaged_keys_that_are_moved_aside_are_not_replaced_by_new_ones() {
    let mut server = Server::with_zones(&[HEALTHY, ("example.test", "")]);
    server.stop().success();
    server.folder.write(format!("{STORE}/state.toml"), "damaged");
    let server = Server::start(&server.folder, CONFIG);
    fs::rename(server.folder.path(STORE), server.folder.path("aside")).unwrap();
    assert_contains(&server.command("reload").failure(1), &["restore or import"]);
    assert!(!server.folder.path(STORE).exists());
}
