//! A reload reads what has changed and nothing else, and `--origin` limits a command to one zone.

use std::fs::{self, File};
use std::os::unix::fs::symlink;

use serde_json::Value;

use crate::support::keys::{APEX, STORE, published};
use crate::support::{RecordType::*, *};

const EDITED: &str = "example.test";
const FILE: &str = "example.test.zone";
const OTHER: &str = "other.test";
const OLD: &str = "www A 192.0.2.1";
/// As long as [`OLD`].
const NEW: &str = "www A 192.0.2.2";

fn two_zones(records: &str) -> Folder {
    Folder::with_zones("", &[(EDITED, records), (OTHER, OLD)])
}

fn start(folder: &Folder) -> Server {
    Server::start(folder, "-c wetink.toml")
}

fn www(server: &Server, zone: &str) -> String {
    server.client().lookup(&format!("www.{zone}."), A).concat()
}

/// Reloads, and returns the zones that were logged as loaded.
fn reload(server: &mut Server) -> Vec<&'static str> {
    let before = server.log().len();
    server.reload().unwrap();
    let log = server.log().split_off(before);
    let is_loaded =
        |zone: &&str| log.lines().any(|line| line.contains(" loaded") && line.contains(zone));
    [EDITED, OTHER].into_iter().filter(is_loaded).collect()
}

#[track_caller]
fn assert_reloads_only_the_edit(server: &mut Server) {
    assert_eq!(www(server, EDITED), "192.0.2.1");
    let loaded = reload(server);
    assert_eq!(www(server, EDITED), "192.0.2.2");
    assert_eq!(loaded, [EDITED]);
    assert_eq!(reload(server), [""; 0]);
}

/// Writes a file in place, and puts its modification time back.
fn edit_keeping_size_and_time(folder: &Folder, name: &str) {
    let before = folder.path(name).metadata().unwrap();
    let path = folder.write(name, folder.read(name).replace(OLD, NEW));
    File::open(&path).unwrap().set_modified(before.modified().unwrap()).unwrap();
    assert_eq!(path.metadata().unwrap().len(), before.len());
}

/// Gives `example.test` the keys of another server, and returns their tags.
fn replace_the_key(folder: &Folder) -> keys::Tags {
    let other = Server::with_zones(&[(EDITED, "")]);
    fs::remove_dir_all(folder.path(STORE)).unwrap();
    fs::rename(other.folder.path(STORE), folder.path(STORE)).unwrap();
    published(other.client())
}

#[test]
fn an_edit_that_keeps_size_and_time_is_loaded_and_no_other_zone() {
    let mut server = start(&two_zones(OLD));
    edit_keeping_size_and_time(&server.folder, FILE);
    assert_reloads_only_the_edit(&mut server);
}

#[test]
fn an_edit_of_a_nested_included_file_is_loaded_and_no_other_zone() {
    let folder = two_zones("$INCLUDE outer");
    folder.write("outer", "$INCLUDE inner\n");
    folder.write("inner", OLD);
    let mut server = start(&folder);
    edit_keeping_size_and_time(&folder, "inner");
    assert_reloads_only_the_edit(&mut server);
}

#[test]
fn a_swapped_symlink_is_followed_and_no_other_zone_is_loaded() {
    let folder = two_zones("");
    // Both targets are older than the start, and have the same size and time.
    let time = folder.write("old/db", zone(EDITED, OLD)).metadata().unwrap().modified().unwrap();
    File::open(folder.write("new/db", zone(EDITED, NEW))).unwrap().set_modified(time).unwrap();
    fs::remove_file(folder.path(FILE)).unwrap();
    symlink("current/db", folder.path(FILE)).unwrap();
    symlink("old", folder.path("current")).unwrap();
    let mut server = start(&folder);
    symlink("new", folder.path("next")).unwrap();
    fs::rename(folder.path("next"), folder.path("current")).unwrap();
    assert_reloads_only_the_edit(&mut server);
}

#[test]
fn a_zone_whose_settings_changed_is_loaded_and_no_other() {
    let mut server = start(&two_zones(OLD));
    server.folder.append("wetink.toml", "denial = 'compact'");
    assert_eq!(reload(&mut server), [OTHER]);
    assert_eq!(server.zone_status(OTHER)["denial"], "compact");
}

#[test]
fn changed_key_files_are_loaded_and_no_other_zone() {
    let mut server = start(&two_zones(OLD));
    let key = replace_the_key(&server.folder);
    let loaded = reload(&mut server);
    assert_eq!(published(server.client()), key);
    assert!(!loaded.contains(&OTHER), "{loaded:?}");
}

#[test]
fn a_broken_file_fails_every_reload_though_it_does_not_change() {
    let mut server = start(&two_zones(OLD));
    server.folder.write_zone(EDITED, "$INCLUDE absent");
    for _ in 0..2 {
        assert_contains(&server.reload().unwrap_err(), &["absent"]);
    }
    server.folder.write("absent", NEW);
    assert_reloads_only_the_edit(&mut server);
}

#[test]
fn an_unchanged_file_is_not_read() {
    const SIZE: usize = 1 << 20;
    let server = start(&two_zones(&format!("; {}\n", "x".repeat(61)).repeat(SIZE / 64)));
    let octets_read = || server.process.proc_numbers("io", "rchar")[0];
    // A file whose change time is very recent may be read again, since an edit could share it.
    wait_until("a reload that does not read the large file", || {
        let before = octets_read();
        server.command("reload").success();
        octets_read() - before < SIZE as u64 / 2
    });
}

#[test]
fn reload_with_origin_reads_that_zones_files_and_keys_and_nothing_else() {
    let folder = two_zones(OLD);
    let server = start(&folder);
    folder.write_zone(EDITED, NEW);
    folder.write_zone(OTHER, NEW);
    let key = replace_the_key(&folder);
    folder.append("wetink.toml", "[[zone]]\nname = = broken");
    server.command("reload --origin EXAMPLE.test").success();
    assert_eq!(www(&server, EDITED), "192.0.2.2");
    assert_eq!(published(server.client()), key);
    assert_eq!(www(&server, OTHER), "192.0.2.1");

    folder.write_zone(EDITED, "www A 192.0.2.999");
    let error = server.command("reload --origin example.test").failure(1);
    assert_contains(&error, &["example.test.zone:5"]);
    assert_eq!(www(&server, EDITED), "192.0.2.2");
}

#[test]
fn status_with_origin_shows_that_zone_alone_in_the_same_shape() {
    let server = start(&two_zones(OLD));
    let text = server.command("status --origin example.test").success();
    assert!(text.contains("example.test. serving") && !text.contains(OTHER), "{text}");

    let json = server.command("status --json --origin example.test").success();
    let one: Value = serde_json::from_str(&json).unwrap();
    let all = server.status();
    let fields = |value: &Value| value.as_object().unwrap().keys().cloned().collect::<Vec<_>>();
    assert_eq!(fields(&one), fields(&all));
    assert_eq!(one["zones"].as_array().unwrap().len(), 1);
    assert_eq!(one["zones"][0]["name"], APEX);
    assert_eq!(fields(&one["zones"][0]), fields(&all["zones"][0]));
}

#[test]
fn an_unknown_origin_is_an_error() {
    let server = start(&two_zones(OLD));
    for command in ["reload", "status", "status --json"] {
        for name in ["unknown.test", "www.example.test"] {
            let error = server.command(&format!("{command} --origin {name}")).failure(1);
            assert_contains(&error, &[name]);
        }
    }
}
