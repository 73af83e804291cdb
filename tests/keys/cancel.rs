//! Rollovers that are cancelled or overlap, while an Unbound validates with what it has cached.

use super::family::*;
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

/// Cancels a rollover in a phase, with a parent that always does as it is asked.
fn cancel_in(settings: &str, rollover: &str, wanted: &str) {
    let mut family = Family::start(settings);
    let (before, ds) = (published(family.child.client()), family.child.ds());
    assert!(family.is_secure());
    keys(&family.child.folder, &format!("rollover {rollover}")).success();
    family.follow_until(wanted, |child| phase(child).as_deref() == Some(wanted));
    keys(&family.child.folder, "cancel").success();
    family.follow_until("the end", |child| phase(child).is_none());
    family.stays_secure_for_a_while();
    assert_eq!((published(family.child.client()), family.child.ds()), (before, ds));
}

#[test]
#[ignore = "needs unbound"]
fn a_rollover_can_be_cancelled_in_every_phase() {
    let cases = [
        ("zsk", &["publish", "drain"][..]),
        ("ksk", &["publish", "parent", "drain"]),
        ("--algorithm ED25519", &["pre-sign", "publish", "parent", "drain", "withdraw"]),
    ];
    std::thread::scope(|scope| {
        for (rollover, phases) in cases {
            for phase in phases {
                scope.spawn(move || cancel_in("split-keys = true", rollover, phase));
            }
        }
    });
}

#[test]
#[ignore = "needs unbound"]
fn going_insecure_can_be_cancelled_after_the_ds_has_gone() {
    let mut family = Family::start("");
    let (before, ds) = (published(family.child.client()), family.child.ds());
    family.roll_up_to_parent("insecure");
    delegate(&mut family.parent, "");
    wait_for_phase(&family.child, Some("drain"));
    keys(&family.child.folder, "cancel insecure").success();
    assert_eq!(family.child.ds(), ds);
    delegate(&mut family.parent, &ds);
    wait_until("the zone to be secure", || family.is_secure() && phase(&family.child).is_none());
    assert_eq!(published(family.child.client()), before);
}

#[test]
fn without_resolvers_the_way_back_from_the_parent_needs_a_confirmation() {
    let server = start("");
    let (before, ds) = (published(server.client()), server.ds());
    keys(&server.folder, "rollover").success();
    wait_for_phase(&server, Some("parent"));
    assert_contains(&keys(&server.folder, "cancel ksk").success(), &[ds.trim(), "keys confirm"]);
    assert_contains(&keys(&server.folder, "cancel").failure(1), &["cancelled already"]);
    assert_lasts("the new key", || published(server.client()).len() == 2);
    keys(&server.folder, "confirm").success();
    wait_until("the new key to go", || published(server.client()) == before);
}

#[test]
fn the_schedule_does_not_start_a_cancelled_rollover_again_at_once() {
    let server = Server::start(&zone_folder("split-keys = true\nzsk-lifetime = 5", 3600), CONFIG);
    wait_for_phase(&server, Some("publish"));
    assert!(!keys(&server.folder, "cancel").success().contains("Rollover"));
}

#[test]
#[ignore = "needs unbound"]
fn the_zsk_rolls_by_hand_and_by_schedule_while_the_ksk_waits_for_the_parent() {
    let mut family = Family::start("split-keys = true");
    family.roll_up_to_parent("ksk");
    let first = signers(family.child.client(), SOA);
    keys(&family.child.folder, "rollover zsk").success();
    family.stays_secure_until("the first ZSK is archived", || archived(&family.child) == first);
    add_settings(&mut family.child, "zsk-lifetime = 3");
    family.stays_secure_until("the second is", || archived(&family.child).len() == 2);
    assert_eq!(phase(&family.child).as_deref(), Some("parent"));
}

#[test]
fn a_cancelled_rollover_can_be_resumed() {
    let server = start("");
    keys(&server.folder, "rollover").success();
    wait_for_phase(&server, Some("parent"));
    let (both, new_ds) = (published(server.client()), server.ds());
    assert_contains(&keys(&server.folder, "cancel").success(), &["take back any order"]);
    keys(&server.folder, "rollover").success();
    assert_eq!((published(server.client()), server.ds()), (both, new_ds));
}
