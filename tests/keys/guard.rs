//! The guard: no key goes that a DS which has been seen depends on.

use std::fs;

use super::family::*;
use super::import::assert_validates;
use crate::support::ResponseCode::ServFail;
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

/// The DS of a key that nobody has, of another algorithm.
const SPARE: &str =
    "example DS 1 8 2 00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff\n";
const WAITING: &str = r#"key_change_waiting{zone="example.test.",reason="parent-ds"}"#;

/// A secure zone whose KSK rollover waits for the parent, and the zone's old key.
fn awaiting_parent(settings: &str) -> (Parent, Server, Tags) {
    let mut parent = Parent::start();
    let server = start(&format!("{}\n{settings}", parent.as_resolver()));
    parent.secure(&server);
    let old = published(server.client());
    keys(&server.folder, "rollover ksk").success();
    wait_for_phase(&server, Some("parent"));
    (parent, server, old)
}

/// Gives the DS a TTL that outlasts the test.
fn long_lived(ds: &str) -> String {
    ds.replace(" IN ", " 3600 IN ")
}

/// Serves a followed folder with one key, which `parent` has the DS of. Also returns the key's stem.
fn follow_secured_key(parent: &mut Parent) -> (Folder, Server, String) {
    let folder =
        zone_folder(&format!("{SHORT_WAITS}\n{}\nkeys = 'keys'", parent.as_resolver()), TTL);
    let key = dnssec_keygen(&folder, "-a ED25519 -f KSK");
    let server = Server::start(&folder, CONFIG);
    parent.secure(&server);
    (folder, server, key)
}

#[test]
fn a_mistaken_confirmation_is_refused_unless_it_is_forced() {
    let (_parent, server, old) = awaiting_parent("");
    let tag = old.first().unwrap().to_string();
    assert_contains(
        &keys(&server.folder, "confirm").failure(1),
        &[&tag, "would be bogus", "--force"],
    );
    assert_eq!(phase(&server).as_deref(), Some("parent"));
    keys(&server.folder, "confirm --force").success();
    wait_until("the old key to go", || archived(&server) == old);
}

#[test]
fn the_evidence_outlasts_the_server_and_the_resolver_but_not_its_ttl() {
    for (is_long_lived, status) in [(true, 1), (false, 0)] {
        let mut parent = Parent::start();
        let mut server = start(&parent.as_resolver());
        let ds = server.ds();
        parent.set_ds(&if is_long_lived { long_lived(&ds) } else { ds });
        wait_for_ds_status(&server, "matches");
        parent.0.stop().success();
        keys(&server.folder, "rollover").success();
        wait_for_phase(&server, Some("parent"));
        server.stop().success();
        if !is_long_lived {
            wait_until("the evidence to lapse", || {
                keys(&server.folder, "confirm").status == Some(0)
            });
        }
        assert_eq!(keys(&server.folder, "confirm").status, Some(status));
        server.start_again();
        assert_eq!(keys(&server.folder, "confirm").status, Some(status));
    }
}

#[test]
fn a_confirmation_goes_by_a_fresh_look_and_may_come_after_the_checks_have_seen_the_ds() {
    let (mut parent, mut server, _) = awaiting_parent("");
    server.stop().success();
    parent.set_ds(&server.ds());
    keys(&server.folder, "confirm").success();
    keys(&server.folder, "confirm").success();
    assert_eq!(phase(&server).as_deref(), Some("drain"));
}

#[test]
fn a_parent_that_goes_back_to_the_old_ds_keeps_the_old_key_in_service() {
    let http = Http::new();
    let mut parent = Parent::start();
    let mut server = start(&format!("{}\n{}", parent.as_resolver(), http.settings()));
    parent.secure(&server);
    let (old, old_ds) = (published(server.client()), server.ds());
    keys(&server.folder, "rollover").success();
    wait_for_phase(&server, Some("parent"));
    parent.set_ds(&server.ds());
    wait_for_phase(&server, Some("drain"));

    // The wait ends while the server is down.
    server.stop().success();
    parent.set_ds(&old_ds);
    std::thread::sleep(A_WHILE);
    server.start_again();
    assert_lasts("the old key", || signers(server.client(), DNSKEY).is_superset(&old));
    let status = server.zone_status(APEX);
    assert_eq!([&status["rollover"], &status["waiting"][0]["reason"]], ["parent", "parent-ds"]);
    assert_contains(status["action"].as_str().unwrap(), &[server.ds().trim()]);
    assert_eq!(http.metric(WAITING), 1.0);
    server.wait_for_log(&["a change waits", "to do: have the parent"]);
}

#[test]
fn a_spare_ds_holds_no_rollover_back() {
    let (mut parent, server, old) = awaiting_parent("");
    parent.set_ds(&format!("{}{SPARE}", server.ds()));
    wait_until("the old key to go", || archived(&server) == old);
}

#[test]
fn keys_are_replaced_at_once_only_by_force_or_to_repair_the_zone() {
    let mut parent = Parent::start();
    let server = start(&parent.as_resolver());
    parent.set_ds(&long_lived(&server.ds()));
    let folder = &server.folder;
    let before = published(server.client());
    let key = key_from_another_server(folder, "example.test");
    assert_contains(
        &keys(folder, &format!("import --replace {key}")).failure(1),
        &["would be bogus"],
    );
    assert_eq!(published(server.client()), before);

    // Caches may still hold the old DS, but the parent's present one counts for more.
    let other = zone_folder("", TTL);
    keys(&other, &format!("import {}", folder.path(&key).display())).success();
    parent.set_ds(&long_lived(&keys(&other, "ds").success()));
    keys(folder, &format!("import --replace {key}")).success();
    assert_eq!(published(server.client()), [tag_of(&key)].into());

    let third = key_from_another_server(folder, "example.test");
    keys(folder, &format!("import --replace {third}")).failure(1);
    keys(folder, &format!("import --replace --force {third}")).success();
    assert_eq!(published(server.client()), [tag_of(&third)].into());
}

#[test]
fn the_list_says_what_to_do_if_no_ds_matches() {
    let mut parent = Parent::start();
    let server = start(&parent.as_resolver());
    wait_for_ds_status(&server, "absent");
    assert_contains(&keys(&server.folder, "list").success(), &["To do: the parent has no DS"]);
    parent.set_ds(SPARE);
    wait_for_ds_status(&server, "mismatch");
    assert_contains(
        &keys(&server.folder, "list").success(),
        &["To do: the zone is bogus", server.ds().trim()],
    );
}

#[test]
fn a_parent_on_the_same_server_is_evidence_too() {
    let folder = zone_folder(SHORT_WAITS, TTL);
    folder.add_zone("test", "", "");
    let set_ds = |ds: &str| {
        folder.write(
            "test.zone",
            zone_with_ttl("test.", TTL, &format!("example NS ns.invalid.\n{ds}")),
        )
    };
    let child = |command: &str| keys(&folder, &format!("{command} --origin {APEX}"));
    set_ds(SPARE);
    let check = || folder.wetink(&format!("check {CONFIG}")).stderr_after(0);
    assert_contains(&check(), &[APEX, "BOGUS"]);
    let mut server = Server::start(&folder, CONFIG);
    wait_for_ds_status(&server, "mismatch");
    server.wait_for_log(&["THE ZONE IS BOGUS"]);
    assert_contains(&check(), &[APEX, "THE ZONE IS BOGUS"]);

    set_ds(&child("ds").success());
    assert!(!check().contains("BOGUS"));
    server.reload().unwrap();
    wait_for_ds_status(&server, "matches");
    let old = published(server.client());
    child("rollover").success();
    wait_until("the parent's turn", || server.zone_status(APEX)["rollover"] == "parent");
    assert_contains(&child("confirm").failure(1), &["would be bogus"]);
    server.stop().success();
    fs::remove_dir_all(folder.path("wetink-state/ds")).unwrap();
    assert_contains(&child("confirm").failure(1), &["would be bogus"]);

    server.start_again();
    set_ds(&child("ds").success());
    server.reload().unwrap();
    wait_until("the old key to go", || archived(&server) == old);
}

#[test]
fn lost_keys_that_a_ds_points_to_are_not_replaced_unasked() {
    let mut parent = Parent::start();
    let folder = zone_folder(&format!("{SHORT_WAITS}\n{}", parent.as_resolver()), TTL);
    folder.add_zone("healthy.invalid", "", "resolvers = []");
    let mut server = Server::start(&folder, CONFIG);
    parent.set_ds(&keys(&folder, &format!("ds --origin {APEX}")).success());
    wait_for_ds_status(&server, "matches");
    server.stop().success();
    fs::remove_dir_all(folder.path(STORE)).unwrap();
    server.start_again();
    assert_contains(&server.zone_error(APEX), &["would be bogus", "keys generate"]);
    assert!(!folder.path(STORE).exists());
    assert_contains(&keys(&folder, "generate").success(), &["the zone is bogus"]);
    assert_eq!(published(server.client()).len(), 1);
}

#[test]
#[ignore = "needs dnssec-keygen, dnssec-settime and delv"]
fn a_followed_folder_cannot_take_away_a_key_that_the_ds_needs() {
    let mut parent = Parent::start();
    let folder = zone_folder(&format!("{SHORT_WAITS}\n{}", parent.as_resolver()), TTL);
    folder.append("wetink.toml", "keys = 'keys'\n");
    folder.add_zone("healthy.invalid", "", "resolvers = []");
    let [old, _zsk] =
        ["-f KSK", ""].map(|role| dnssec_keygen(&folder, &format!("-a ED25519 {role}")));
    let old_ds = ds_of(&folder, &old);
    parent.set_ds(&old_ds);
    let mut server = Server::start(&folder, CONFIG);
    wait_for_ds_status(&server, "matches");
    let is_waiting =
        |server: &Server| server.zone_status(APEX)["waiting"][0]["reason"] == "parent-ds";

    let new = dnssec_keygen(&folder, "-a ED25519 -f KSK");
    folder.run("dnssec-settime", &format!("-I now -D now {old}")).success();
    wait_until("the guard", || is_waiting(&server));
    assert_validates(&server, &old_ds);
    assert_validates(&server, &ds_of(&folder, &new));
    server.restart();
    assert_validates(&server, &old_ds);

    let files = ["key", "private"].map(|extension| format!("{old}.{extension}"));
    let saved = files.each_ref().map(|file| folder.read(file));
    files.iter().for_each(|file| fs::remove_file(folder.path(file)).unwrap());
    assert_lasts("the deleted key", || signers(server.client(), DNSKEY).contains(&tag_of(&old)));
    server.restart();
    assert_eq!(server.client().ask(APEX, SOA).response_code, ServFail);
    assert_contains(&server.zone_error(APEX), &[&tag_of(&old).to_string(), "put that key back"]);

    files.iter().zip(saved).for_each(|(file, text)| _ = folder.write(file, text));
    wait_until("the key to be back", || is_waiting(&server));
    parent.set_ds(&ds_of(&folder, &new));
    wait_until("the old key to go", || !published(server.client()).contains(&tag_of(&old)));
    assert_eq!(server.zone_status(APEX)["waiting"], serde_json::json!([]));
}

#[test]
#[ignore = "needs dnssec-keygen and dnssec-settime"]
fn force_lets_a_followed_folder_have_its_way() {
    let mut parent = Parent::start();
    let (folder, server, old) = follow_secured_key(&mut parent);
    let new = dnssec_keygen(&folder, "-a ED25519 -f KSK");
    folder.run("dnssec-settime", &format!("-I now -D now {old}")).success();
    server.wait_for_log(&["a change waits"]);
    keys(&folder, "confirm").failure(1);
    keys(&folder, "confirm --force").success();
    assert_eq!(published(server.client()), [tag_of(&new)].into());
}

#[test]
fn a_reload_cannot_switch_to_keys_that_the_ds_does_not_lead_to() {
    let mut parent = Parent::start();
    let mut server = start(&parent.as_resolver());
    parent.secure(&server);
    let before = published(server.client());
    let key = key_from_another_server(&server.folder, "example.test");
    server.folder.append("wetink.toml", "keys = 'made'\n");
    assert_contains(&server.reload().unwrap_err(), &["would be bogus"]);
    assert_eq!(published(server.client()), before);
    server.stop().success();
    keys(&server.folder, "confirm --force").success();
    server.start_again();
    assert_eq!(published(server.client()), [tag_of(&key)].into());
}

#[test]
fn an_algorithm_stays_while_the_parent_has_its_ds_beside_the_new_one() {
    let mut parent = Parent::start();
    let server = start(&parent.as_resolver());
    parent.secure(&server);
    let old_ds = server.ds();
    keys(&server.folder, "rollover --algorithm ED25519").success();
    wait_for_phase(&server, Some("parent"));
    parent.set_ds(&format!("{old_ds}{}", server.ds()));
    assert_contains(&keys(&server.folder, "confirm").failure(1), &["would be bogus"]);
}

#[test]
#[ignore = "needs dnssec-keygen and dnssec-settime"]
fn a_held_key_outlasts_an_outage_of_the_resolver_and_is_listed_without_its_files() {
    let mut parent = Parent::start();
    let (folder, server, old) = follow_secured_key(&mut parent);
    dnssec_keygen(&folder, "-a ED25519 -f KSK");
    wait_until("the new key", || published(server.client()).len() == 2);
    for extension in ["key", "private"] {
        fs::remove_file(folder.path(format!("{old}.{extension}"))).unwrap();
    }
    server.wait_for_log(&["a change waits"]);
    assert_contains(&keys(&folder, "list").success(), &[&format!("{:<5}  CSK", tag_of(&old))]);
    parent.0.stop().success();
    assert_lasts("the held key", || published(server.client()).contains(&tag_of(&old)));

    // An empty folder is an error, and no reason to have the DS removed.
    fs::remove_dir_all(folder.path("keys")).unwrap();
    fs::create_dir(folder.path("keys")).unwrap();
    wait_until("the error", || server.zone_error(APEX).contains("has no key"));
    assert!(!server.command("status").success().contains("remove the DS"));
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn taking_over_a_followed_folder_needs_the_key_that_the_ds_points_to() {
    let mut parent = Parent::start();
    let settings = format!("{SHORT_WAITS}\n{}", parent.as_resolver());
    let folder = zone_folder(&format!("{settings}\nkeys = 'keys'"), TTL);
    let [ksk, zsk] =
        ["-f KSK", ""].map(|role| dnssec_keygen(&folder, &format!("-a ED25519 {role}")));
    let mut server = Server::start(&folder, CONFIG);
    parent.secure(&server);
    server.stop().success();
    folder.write("wetink.toml", folder.read("wetink.toml").replace("keys = 'keys'", ""));
    assert_contains(&keys(&folder, &format!("import {zsk}")).failure(1), &["would be bogus"]);
    keys(&folder, &format!("import {ksk} {zsk}")).success();
}

#[test]
fn an_archived_key_that_the_ds_points_to_repairs_the_zone_at_once() {
    let mut parent = Parent::start();
    let server = start(&format!("{}\nsplit-keys = true", parent.as_resolver()));
    parent.secure(&server);
    let (old_ksk, old_ds) = (signers(server.client(), DNSKEY), server.ds());
    keys(&server.folder, "rollover --algorithm ED25519").success();
    wait_for_phase(&server, Some("parent"));
    keys(&server.folder, "confirm --force").success();
    wait_for_phase(&server, None);
    let files = server.folder.files_in(format!("{STORE}/archive")).into_keys();
    let files: Vec<_> = files.map(|path| path.display().to_string()).collect();
    keys(&server.folder, &format!("import {}", files.join(" "))).success();
    assert_eq!((signers(server.client(), DNSKEY), server.ds()), (old_ksk, old_ds));
}

#[test]
fn a_silent_resolver_is_named_and_a_confirmation_without_evidence_says_so() {
    let mut parent = Parent::start();
    let silent = Loopback::new();
    let resolvers = format!("resolvers = ['{}', '{}']", parent.0.address, silent.dns());
    let server = start(&resolvers);
    parent.secure(&server);
    keys(&server.folder, "rollover").success();
    wait_for_phase(&server, Some("parent"));
    let named = format!("{} gives no answer", silent.dns());
    assert_contains(
        &keys(&server.folder, "list").success(),
        &["Waiting: the rollover cannot go on", &named],
    );
    parent.0.stop().success();
    let output = wait_for("the evidence to lapse", || {
        Some(keys(&server.folder, "confirm")).filter(|output| output.status == Some(0))
    });
    assert_contains(&output.success(), &[&named, "nothing checks"]);
}

#[test]
fn evidence_that_cannot_be_stored_is_an_error_but_holds_no_rollover_up() {
    let mut parent = Parent::start();
    let folder =
        zone_folder(&format!("{SHORT_WAITS}\n{}\nsplit-keys = true", parent.as_resolver()), TTL);
    folder.write("wetink-state/ds", "not a folder");
    let server = Server::start(&folder, CONFIG);
    parent.secure(&server);
    std::thread::sleep(A_WHILE);
    assert_contains(&server.zone_error(APEX), &["wetink-state/ds"]);
    let stolen = signers(server.client(), SOA);
    keys(&folder, "rollover zsk --emergency").success();
    wait_until("the stolen key to go", || archived(&server) == stolen);
}

#[test]
fn the_end_of_a_drain_that_a_check_has_begun_is_shown() {
    let mut parent = Parent::start();
    let server = start(&parent.as_resolver());
    parent.set_ds(&long_lived(&server.ds()));
    keys(&server.folder, "rollover").success();
    wait_for_phase(&server, Some("parent"));
    parent.set_ds(&server.ds());
    wait_for_phase(&server, Some("drain"));
    wait_until("the time", || keys(&server.folder, "list").success().contains("unpublish at 2"));
}

#[test]
fn a_ds_for_both_keys_does_not_make_it_safe_to_replace_one_at_once() {
    let mut parent = Parent::start();
    let folder = zone_folder(&parent.as_resolver(), TTL);
    let other = zone_folder("", TTL);
    let key = key_from_another_server(&folder, "example.test");
    keys(&other, &format!("import {}", folder.path(&key).display())).success();
    keys(&folder, "generate").success();
    parent.set_ds(&[&folder, &other].map(|folder| keys(folder, "ds").success()).concat());
    assert_contains(
        &keys(&folder, &format!("import --replace {key}")).failure(1),
        &["would be bogus"],
    );
}
