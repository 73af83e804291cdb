//! The stored state of a zone's keys, and the commands that read and change it.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::support::keys::*;
use crate::support::{RecordType::*, *};

pub const STATE: &str = "wetink-state/keys/example.test/state.toml";

/// A server that has just begun a ZSK rollover of hours, with its KSK, old ZSK and new ZSK.
pub fn rolling() -> (Server, [u16; 3]) {
    let server = Server::start(&zone_folder("split-keys = true", 3600), CONFIG);
    let client = server.client();
    let before = published(server.client());
    keys(&server.folder, "rollover").success();
    let roles = [signers(client, DNSKEY), signers(client, SOA), &published(client) - &before];
    (server, roles.map(|mut tags| tags.pop_first().unwrap()))
}

#[test]
fn the_list_shows_each_keys_role_state_and_next_event() {
    let (server, [ksk, old, new]) = rolling();
    let report = report(&server.folder);
    let text = keys(&server.folder, "list").success();
    assert_eq!([&report["zone"], &report["rollover"]], [APEX, "publish"]);
    assert!(report["action"].is_null());
    let row = |tag: u16| {
        let key = report["keys"].as_array().unwrap().iter().find(|key| key["tag"] == tag).unwrap();
        json!([key["role"], key["state"], key["next_event"], key["next_time"].is_string()])
    };
    assert_eq!(row(ksk), json!(["KSK", "active", null, false]));
    assert_eq!(row(old), json!(["ZSK", "active", "retire", true]));
    assert_eq!(row(new), json!(["ZSK", "published", "activate", true]));
    assert_contains(&text, &[&new.to_string(), "activate at 2", "To do: nothing"]);
}

#[test]
fn a_command_that_does_not_fit_the_rollover_changes_nothing() {
    let (server, _) = rolling();
    let folder = &server.folder;
    let before = report(&server.folder);
    assert_contains(&keys(folder, "rollover zsk").failure(1), &["already under way"]);
    assert_contains(&keys(folder, "cancel ksk").failure(1), &["no such rollover"]);
    assert_contains(&keys(folder, "confirm").failure(1), &["no rollover is waiting"]);
    assert_eq!(report(folder), before);
}

#[test]
fn a_crash_keeps_the_phase_and_its_deadline() {
    let (mut server, [ksk, old, new]) = rolling();
    let before = report(&server.folder);
    server.crash_and_restart();
    assert_eq!(report(&server.folder), before);
    assert_eq!(published(server.client()), [ksk, old, new].into());
    assert_eq!(signers(server.client(), SOA), [old].into());
}

#[test]
fn a_newer_or_damaged_state_stops_the_start_untouched() {
    let folder = rolling().0.folder;
    let sound = folder.read(STATE);
    for (text, cause) in [
        (sound.replace("version = 2", "version = 4"), "needs a newer wetink"),
        (sound.replace("\"replaced\"", "\"polished\""), "polished"),
        (sound[..sound.find("[state.data-ttl]").unwrap()].to_owned(), "missing field"),
        (String::new(), "missing field"),
    ] {
        folder.write(STATE, &text);
        let error = folder.wetink(&format!("serve {CONFIG} --listen 127.0.0.1:0")).failure(1);
        assert_contains(&error, &[STATE, cause]);
        assert_eq!(folder.read(STATE), text);
    }
}

#[test]
fn a_command_that_reads_the_keys_while_one_is_archived_gets_the_later_state() {
    let (mut server, [_, _, new]) = rolling();
    server.stop().success();
    let folder = &server.folder;
    let earlier = folder.read(STATE);

    // The FIFO holds the command between its reading of the state and that of the keys.
    folder.make_fifo(STATE);
    let mut command = folder.spawn(WETINK, &format!("keys dnskey {CONFIG}"));
    let mut fifo = fs::File::create(folder.path(STATE)).unwrap();
    fifo.write_all(earlier.as_bytes()).unwrap();
    fs::remove_file(folder.path(STATE)).unwrap();
    for extension in ["key", "private"] {
        fs::remove_file(folder.path(format!("{STORE}/K{APEX}+013+{new:05}.{extension}"))).unwrap();
    }
    drop(fifo);
    assert_eq!(command.wait().success().lines().count(), 2);
}

#[test]
fn only_its_owner_can_use_the_control_socket() {
    let server = Server::start(&zone_folder("", 3600), CONFIG);
    keys(&server.folder, "rollover").success();
    let mode = |path| server.folder.path(path).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["wetink-state/run", "wetink-state/run/control.sock"].map(mode), [0o700, 0o600]);
}
