//! The steps of `docs/emergencies.md`, while an Unbound validates with what it has cached.

use std::fs;

use super::family::*;
use crate::support::ResponseCode::NoError;
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

/// The arguments of each `wetink` command in a section, in order.
fn commands_in(title: &str) -> Vec<&'static str> {
    let page = include_str!("../../docs/emergencies.md");
    let section = page.split("\n## ").find(|section| section.starts_with(title)).unwrap();
    section.lines().filter_map(|line| line.strip_prefix("wetink ")).collect()
}

#[test]
#[ignore = "needs unbound"]
fn a_stolen_zsk_is_replaced_while_the_ksk_waits_for_the_parent() {
    let family = Family::start("split-keys = true");
    family.roll_up_to_parent("ksk");
    let child = &family.child;
    let stolen = signers(child.client(), SOA);
    let [rollover] = commands_in("A stolen ZSK")[..] else { panic!("the runbook has changed") };
    let output = child.folder.wetink(rollover).success();
    assert_contains(
        &output,
        &[&format!("the stolen key {} leaves the zone", stolen.first().unwrap()), "At 2"],
    );
    assert_eq!(signers(child.client(), SOA).len(), 2);
    assert_contains(&keys(&child.folder, "cancel zsk").failure(1), &["stolen"]);
    family.stays_secure_until("the stolen key is archived", || archived(child) == stolen);
    family.stays_secure_for_a_while();
    assert!(published(child.client()).is_disjoint(&stolen));
}

#[test]
#[ignore = "needs unbound"]
fn a_stolen_ksk_is_replaced_with_the_one_that_a_rollover_has_just_made() {
    for settings in ["split-keys = true", ""] {
        let mut family = Family::start(settings);
        family.roll_up_to_parent("ksk");
        let folder = family.child.folder.clone();
        let (stolen, stolen_ds) = (signers(family.child.client(), DNSKEY), family.child.ds());
        let [rollover, print_ds, confirm] = commands_in("A stolen KSK")[..] else {
            panic!("the runbook has changed")
        };
        let steps = folder.wetink(rollover).success();
        family.stays_secure_until("the new DS is due", || family.child.ds() != stolen_ds);
        let ds = folder.wetink(print_ds).success();
        assert_contains(&steps, &[ds.trim(), "but not before"]);
        delegate(&mut family.parent, &ds);
        family.stays_secure_until("the confirmation", || folder.wetink(confirm).status == Some(0));
        family.finishes_without(&stolen);
    }
}

#[test]
fn the_ds_of_a_stolen_key_is_asked_to_go_even_after_the_key_has() {
    let mut parent = Parent::start();
    let server = start(&parent.as_resolver());
    parent.secure(&server);
    let (stolen, stolen_ds) = (published(server.client()), server.ds());
    keys(&server.folder, "rollover --emergency").success();
    wait_for_phase(&server, Some("parent"));
    parent.set_ds(&format!("{stolen_ds}{}", server.ds()));
    wait_until("the stolen key to go", || archived(&server) == stolen);
    assert_contains(&keys(&server.folder, "list").success(), &["remove the DS of the stolen key"]);
}

#[test]
#[ignore = "needs unbound"]
fn a_lost_state_folder_is_replaced_by_a_followers_copy_or_by_new_keys() {
    let mut family = Family::start("split-keys = true");
    let folder = family.child.folder.clone();
    add_settings(&mut family.child, "generate-keys = false");
    let lose_state = |child: &mut Server| {
        child.stop().success();
        fs::remove_dir_all(folder.path("wetink-state")).unwrap();
    };
    let copy = folder.files_in("wetink-state/keys");
    lose_state(&mut family.child);
    copy.iter().for_each(|(path, content)| _ = folder.write(path, content));
    family.child.start_again();
    family.stays_secure_for_a_while();

    lose_state(&mut family.child);
    let [generate, print_ds] = commands_in("A lost state folder")[..] else {
        panic!("the runbook has changed")
    };
    folder.wetink(generate).success();
    delegate(&mut family.parent, &folder.wetink(print_ds).success());
    std::thread::sleep(A_WHILE);
    family.child.start_again();
    let reply = family.resolver.client().tcp(&query("www.example.test.", A));
    assert!(reply.response_code == NoError && reply.authentic_data);
}

#[test]
fn a_key_that_was_retired_too_early_comes_back_from_the_archive() {
    let server = start("");
    let (old, old_ds) = (published(server.client()), server.ds());
    keys(&server.folder, "rollover --algorithm ED25519").success();
    wait_for_phase(&server, Some("parent"));
    keys(&server.folder, "confirm").success();
    wait_until("the old key to go", || archived(&server) == old);
    let [import] = commands_in("A key that was retired")[..] else {
        panic!("the runbook has changed")
    };
    let import = import
        .replace("example.com", "example.test")
        .replace("12345", &format!("{:05}", old.first().unwrap()));
    server.folder.wetink(&import).success();
    assert_eq!((published(server.client()), server.ds()), (old, old_ds));
}

#[test]
fn an_emergency_never_asks_to_remove_the_only_ds_and_its_key_cannot_come_back() {
    let mut parent = Parent::start();
    let server = start(&parent.as_resolver());
    parent.secure(&server);
    let stolen = *published(server.client()).first().unwrap();
    keys(&server.folder, "rollover").success();
    wait_for_phase(&server, Some("parent"));
    assert!(!keys(&server.folder, "rollover --emergency").success().contains("remove the DS"));
    wait_for_phase(&server, Some("parent"));
    parent.set_ds(&server.ds());
    wait_until("the stolen key to go", || archived(&server).contains(&stolen));
    let import = format!("import {STORE}/archive/K{APEX}+013+{stolen:05}");
    keys(&server.folder, &import).failure(1);
    assert!(!published(server.client()).contains(&stolen));
}

#[test]
fn a_combined_key_that_is_being_split_is_replaced_as_the_zsk() {
    let mut server = Server::start(&zone_folder("", 3600), CONFIG);
    add_settings(&mut server, "split-keys = true");
    keys(&server.folder, "rollover algorithm").success();
    let signer = signers(server.client(), SOA).pop_first().unwrap();
    keys(&server.folder, "rollover --emergency").success();
    let report = report(&server.folder);
    assert_eq!(
        [&report["keys"][0]["tag"], &report["keys"][0]["state"]],
        [&serde_json::json!(signer), &"stolen".into()]
    );
}
