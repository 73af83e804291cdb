//! Real rollovers, with TTLs of seconds.

use super::family::*;
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

#[test]
#[ignore = "needs unbound"]
fn a_zsk_rollover_stays_authenticated() {
    let family = Family::start("split-keys = true");
    let old = signers(family.child.client(), SOA);
    let ds = family.child.ds();
    assert!(family.is_secure());
    keys(&family.child.folder, "rollover zsk").success();
    family.finishes_without(&old);
    assert_eq!(family.child.ds(), ds);
}

#[test]
#[ignore = "needs unbound and dig"]
fn a_ksk_rollover_goes_on_once_the_resolver_shows_the_new_ds() {
    let mut family = Family::start("split-keys = true");
    let old = signers(family.child.client(), DNSKEY);
    family.roll_up_to_parent("ksk");
    let ds = family.child.ds();
    let cdnskey = family.dig("CDNSKEY");
    assert_eq!(family.dig("CDS"), squeeze(ds.split_once(" DS ").unwrap().1));
    assert!(cdnskey.starts_with("257313") && family.dig("DNSKEY").contains(&cdnskey));
    // RFC 7344 §4.1: a key that the parent already trusts must sign the request.
    assert!(signers(family.child.client(), CDS).is_superset(&old));
    delegate(&mut family.parent, &ds);
    family.finishes_without(&old);
}

#[test]
#[ignore = "needs unbound"]
fn an_algorithm_rollover_stays_authenticated() {
    let mut family = Family::start("");
    let old = published(family.child.client());
    family.roll_up_to_parent("--algorithm ED25519");
    assert_eq!(signers(family.child.client(), SOA).len(), 2);
    assert_contains(&family.child.ds(), &[" 15 2 "]);
    delegate(&mut family.parent, &family.child.ds());
    family.finishes_without(&old);
}

#[test]
#[ignore = "needs unbound and dig"]
fn going_insecure_waits_for_the_ds_to_go_and_is_never_bogus() {
    let mut family = Family::start("");
    let old = published(family.child.client());
    family.roll_up_to_parent("insecure");
    // RFC 8078 §4.
    assert_eq!([family.dig("CDS"), family.dig("CDNSKEY")], ["00000", "030AA=="]);
    delegate(&mut family.parent, "");
    wait_until("an unsigned zone", || {
        !family.is_secure() && signers(family.child.client(), SOA).is_empty()
    });
    family.child.restart();
    assert_eq!((published(family.child.client()), archived(&family.child)), (Tags::new(), old));
    assert!(!family.is_secure());
}

#[test]
#[ignore = "needs unbound"]
fn a_ds_that_matches_no_key_is_a_loud_warning() {
    let mut family = Family::start("");
    let ours = family.child.ds();
    let stray = start("").ds();
    delegate(&mut family.parent, &format!("{ours}{stray}"));
    family.child.process.wait_for_log("a DS that matches none of the zone's keys", 1);
    assert!(!family.child.log().contains("BOGUS"));
    delegate(&mut family.parent, &stray);
    family.child.process.wait_for_log("THE ZONE IS BOGUS", 1);
}

#[test]
fn without_resolvers_a_rollover_waits_for_the_operator() {
    let server = start("");
    let old = published(server.client());
    let old_ds = server.ds();
    keys(&server.folder, "rollover").success();
    wait_until("the parent's turn", || phase(&server).as_deref() == Some("parent"));
    let action = report(&server.folder)["action"].to_string();
    assert_ne!(server.ds(), old_ds);
    assert_contains(&action, &[server.ds().trim(), "wetink keys confirm"]);
    keys(&server.folder, "confirm").success();
    wait_until("the old key to go", || published(server.client()).is_disjoint(&old));
    assert_eq!(archived(&server), old);
}

#[test]
fn the_schedule_rolls_the_zsk_and_nothing_that_needs_the_parent() {
    let [split, combined] =
        [true, false].map(|split| start(&format!("zsk-lifetime = 3\nsplit-keys = {split}")));
    let before = [split.ds(), combined.ds()];
    wait_until("a retired ZSK", || !archived(&split).is_empty());
    assert_eq!([split.ds(), combined.ds()], before);
    for server in [&split, &combined] {
        assert_eq!(signers(server.client(), DNSKEY).len(), 1);
        assert!(server.client().lookup(APEX, CDS).is_empty());
    }
    assert!(report(&combined.folder)["keys"][0]["next_event"].is_null());
}
