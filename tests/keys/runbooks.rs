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
