//! A zone whose KSK is offline, in service.

use super::family::*;
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

pub const OFFLINE: &str = "ksk-store = 'offline'";

/// Makes a KSK in a folder, and returns its DS.
pub fn make_ksk(folder: &Folder, flags: &str) -> String {
    let printed = folder.wetink(&format!("keys generate --origin {APEX} --keys {flags}")).success();
    printed.split_once("DS: ").unwrap().1.to_owned()
}

pub fn tag_in(ds: &str) -> u16 {
    ds.split_whitespace().nth(3).unwrap().parse().unwrap()
}

pub fn request(folder: &Folder, period: &str) {
    folder.write("request", keys(folder, &format!("request --period {period}")).success());
}

pub fn sign(folder: &Folder, flags: &str) -> String {
    let response = folder.wetink(&format!("keys sign-request request {flags}")).success();
    folder.write("response", &response);
    response
}

pub fn import(folder: &Folder) -> Output {
    keys(folder, "import-response response")
}

/// Has a new request signed with the KSKs in `ksk`, and imports the response.
pub fn renew(folder: &Folder, period: &str) {
    request(folder, period);
    sign(folder, "--keys ksk");
    import(folder).success();
}

/// A server whose zone has had an offline KSK from its start.
fn start_offline(settings: &str, period: &str) -> Server {
    let folder = zone_folder(&format!("{SHORT_WAITS}\n{OFFLINE}\n{settings}"), TTL);
    make_ksk(&folder, "ksk");
    renew(&folder, period);
    Server::start(&folder, CONFIG)
}

fn is_offline(server: &Server) -> bool {
    server.zone_status(APEX)["bundles"]["ksk_store"] == "offline"
}

fn leave_only_current_ds(family: &mut Family) {
    delegate(&mut family.parent, &family.child.ds());
    family.stays_secure_until("the parent", || family.child.zone_status(APEX)["ds"] == "matches");
}

#[test]
#[ignore = "needs delv"]
fn a_zone_is_out_of_service_until_its_first_response_is_imported() {
    let folder = zone_folder(OFFLINE, 300);
    folder.add_zone("other.test", "", "ksk-store = 'file'");
    let mut server = Server::start(&folder, CONFIG);
    let ds = make_ksk(&folder, "ksk");
    folder.write("request", keys(&folder, "request --period 1y --origin example.test").success());
    server.restart();
    assert_eq!(server.client().ask(APEX, SOA).response_code, ResponseCode::ServFail);
    assert_contains(&server.zone_error(APEX), &["keys import-response"]);

    sign(&folder, "--keys ksk");
    keys(&folder, "import-response response --origin example.test").success();
    assert_validates(&server, &ds);
    assert_eq!(keys(&folder, "ds --origin example.test").success(), ds);
    assert!(!private_keys(&folder, "wetink-state").contains(&tag_in(&ds)));
    assert!(server.zone_status(APEX)["action"].is_null());
}

#[test]
#[ignore = "needs unbound"]
fn a_zsk_rollover_follows_the_bundles_across_a_crash() {
    let mut family = Family::around(start_offline("zsk-lifetime = 12", "26"));
    let old = signers(family.child.client(), SOA);
    family.stays_secure_until("a second ZSK", || published(family.child.client()).len() == 3);
    family.child.crash_and_restart();
    family.stays_secure_until("the old ZSK goes", || {
        published(family.child.client()).is_disjoint(&old)
    });
    family.stays_secure_for_a_while();
}

#[test]
#[ignore = "needs unbound and dig"]
fn a_ksk_rollover_and_its_cds_come_through_the_bundles() {
    let mut family = Family::around(start_offline("", "60d"));
    let folder = family.child.folder.clone();
    let old = signers(family.child.client(), DNSKEY);
    let ds = make_ksk(&folder, "ksk --successor");
    renew(&folder, "60d");
    // A parent that acted at once would make the zone bogus in caches.
    assert!(family.child.client().lookup(APEX, CDS).is_empty());
    family.stays_secure_until("the CDS", || !family.dig("CDS").is_empty());
    assert_eq!(family.dig("CDS"), squeeze(ds.split_once(" DS ").unwrap().1));
    assert_eq!((family.child.ds(), phase(&family.child)), (ds.clone(), Some("parent".to_owned())));

    let new_alone = format!("--keys ksk/K{APEX}+013+{:05}.key", tag_in(&ds));
    sign(&folder, &new_alone);
    assert_contains(&import(&folder).failure(1), &["does not match the parent's DS", "response:"]);
    family.follow_until("the new DS", |child| phase(child).as_deref() == Some("drain"));
    import(&folder).success();
    family.stays_secure_until("the old KSK goes", || {
        published(family.child.client()).is_disjoint(&old)
    });
    family.stays_secure_for_a_while();
}

#[test]
#[ignore = "needs BIND's key tools"]
fn a_bundle_that_the_ds_does_not_allow_is_held_until_the_signatures_run_out() {
    let http = Http::new();
    let mut parent = Parent::start();
    let folder = zone_folder(
        &format!("{SHORT_WAITS}\n{OFFLINE}\n{}\n{}", parent.as_resolver(), http.settings()),
        TTL,
    );
    let old = dnssec_keygen(&folder, "-a 13 -f KSK -P now-1h -A now-1h");
    dnssec_keygen(&folder, "-a 13 -f KSK");
    request(&folder, "1h");
    sign(&folder, "--keys keys");
    import(&folder).success();
    let server = Server::start(&folder, CONFIG);
    parent.set_ds(&ds_of(&folder, &old));
    wait_for_ds_status(&server, "matches");

    folder.run("dnssec-settime", &format!("-I +4 -D +4 {old}")).success();
    request(&folder, "60");
    sign(&folder, "--keys keys --validity 14");
    import(&folder).success();
    wait_until("the hold", || http.metrics().contains("reason=\"bundle\"} 1"));
    assert!(signers(server.client(), DNSKEY).contains(&tag_of(&old)));
    server.wait_for_log(&["is held back, because a cached DS needs a KSK"]);
    wait_until("the hold's end", || !signers(server.client(), DNSKEY).contains(&tag_of(&old)));
}

#[test]
#[ignore = "needs unbound"]
fn an_emergency_prints_a_request_and_goes_on_once_its_response_is_imported() {
    let family = Family::around(start_offline("zsk-lifetime = '30d'", "100d"));
    let folder = &family.child.folder;
    let stolen = private_keys(folder, STORE);
    let emergency = keys(folder, "rollover zsk --emergency");
    assert_contains(&emergency.stderr, &["stolen", "import-response", "the thief can replay"]);
    folder.write("request", emergency.success());
    assert_contains(&import(folder).failure(1), &["counts as stolen"]);
    family.stays_secure_for_a_while();
    assert!(signers(family.child.client(), SOA).is_subset(&stolen));

    let response = sign(folder, "--keys ksk");
    assert!(response.matches(";;").count() > 14, "it must last as long as the bundles before");
    import(folder).success();
    family.stays_secure_until("the stolen ZSK goes", || {
        published(family.child.client()).is_disjoint(&stolen)
    });
    family.stays_secure_for_a_while();
    assert_eq!(archived(&family.child).len(), stolen.len() - 1);
}

#[test]
#[ignore = "needs unbound"]
fn a_live_zone_moves_from_a_combined_key_to_a_new_offline_ksk_and_back() {
    let mut family = Family::start("");
    let folder = family.child.folder.clone();
    let old_ds = family.child.ds();
    add_settings(&mut family.child, OFFLINE);
    let ds = make_ksk(&folder, "ksk");
    request(&folder, "60d");
    sign(&folder, "--keys ksk");
    assert_contains(&import(&folder).failure(1), &["does not match the parent's DS", ds.trim()]);
    delegate(&mut family.parent, &format!("{old_ds}{ds}"));
    family.stays_secure_until("the import", || import(&folder).status == Some(0));
    family.stays_secure_until("the offline KSK", || family.child.ds() == ds);
    family.stays_secure_for_a_while();
    assert_contains(&action(&folder), &["have the parent replace the DS"]);
    assert!(
        is_offline(&family.child) && !published(family.child.client()).contains(&tag_in(&old_ds))
    );
    leave_only_current_ds(&mut family);

    change_settings(&mut family.child, OFFLINE, "");
    keys(&folder, "rollover ksk").success();
    family
        .follow_until("an online KSK", |child| !child.ds().contains(&ds) && phase(child).is_none());
    leave_only_current_ds(&mut family);
    family.stays_secure_for_a_while();
    assert!(
        !is_offline(&family.child)
            && folder.read(format!("{STORE}/state.toml")).starts_with("version = 2")
    );
}

#[test]
#[ignore = "needs unbound"]
fn a_live_zone_takes_its_own_ksk_offline_and_back_without_the_parent() {
    let mut family = Family::start("split-keys = true");
    let folder = family.child.folder.clone();
    let ds = family.child.ds();
    folder.run("cp", &format!("-a {STORE} ksk")).success();
    add_settings(&mut family.child, OFFLINE);
    renew(&folder, "60d");
    assert!(is_offline(&family.child) && !private_keys(&folder, STORE).contains(&tag_in(&ds)));
    assert_contains(
        &report(&folder)["action"].to_string(),
        &["delete wetink-state/ksk/example.test/K"],
    );
    folder.run("rm", "-r wetink-state/ksk").success();
    assert!(report(&folder)["action"].is_null());
    family.stays_secure_for_a_while();

    change_settings(&mut family.child, OFFLINE, "");
    keys(&folder, &format!("import ksk/K{APEX}+013+{:05}.key", tag_in(&ds))).success();
    family.stays_secure_for_a_while();
    assert!(!is_offline(&family.child) && family.child.ds() == ds);
}

#[test]
#[ignore = "needs unbound"]
fn an_algorithm_rollover_comes_through_the_bundles() {
    let mut family = Family::around(start_offline("algorithm = [13]", "60d"));
    let folder = family.child.folder.clone();
    let ds = make_ksk(&folder, "ksk --algorithm 15");
    change_settings(&mut family.child, "[13]", "[13, 15]");
    renew(&folder, "60d");
    family.follow_until("both DS", |child| child.ds().contains(&ds) && phase(child).is_none());
    family.stays_secure_for_a_while();
    delegate(&mut family.parent, &ds);
    change_settings(&mut family.child, "[13, 15]", "[15]");
    request(&folder, "60d");
    sign(&folder, "--keys ksk");
    family.stays_secure_until("the import", || import(&folder).status == Some(0));
    family.stays_secure_until("one algorithm", || signers(family.child.client(), SOA).len() == 1);
    assert_eq!(signers(family.child.client(), DNSKEY), [tag_in(&ds)].into());
    family.stays_secure_for_a_while();
}

fn action(folder: &Folder) -> String {
    report(folder)["action"].as_str().unwrap_or_default().to_owned()
}

/// Waits until the operator is asked for something, and says that the parent has done it.
fn confirm_when_asked(folder: &Folder, task: &str) {
    wait_until(task, || action(folder).contains(task));
    keys(folder, "confirm").success();
}

#[test]
fn without_ds_checks_the_operator_is_led_through_a_move_and_an_algorithm_rollover() {
    let mut server = start("split-keys = true\nalgorithm = [13]");
    let folder = server.folder.clone();
    add_settings(&mut server, OFFLINE);
    let first = make_ksk(&folder, "ksk");
    renew(&folder, "60d");
    confirm_when_asked(&folder, "keep the present DS, and add");
    confirm_when_asked(&folder, "replace the DS");
    assert_eq!(signers(server.client(), DNSKEY), [tag_in(&first)].into());

    let second = make_ksk(&folder, "ksk --algorithm 15");
    let unused = folder.wetink("keys sign-request request --keys ksk").stderr;
    assert_contains(&unused, &[&format!("KSK {} is left out", tag_in(&second))]);
    change_settings(&mut server, "[13]", "[13, 15]");
    renew(&folder, "60d");
    confirm_when_asked(&folder, second.trim());
    change_settings(&mut server, "[13, 15]", "[15]");
    renew(&folder, "60d");
    assert_lasts("the old algorithm", || signers(server.client(), DNSKEY).len() == 2);
    confirm_when_asked(&folder, "replace the DS");
    wait_until("one algorithm", || signers(server.client(), DNSKEY) == [tag_in(&second)].into());
}

#[test]
fn a_ksk_rollover_is_not_undone_by_mistake_and_asks_for_its_last_step() {
    let server = start_offline("", "60d");
    let folder = &server.folder;
    let old = tag_in(&server.ds());
    folder.run("cp", "response stale").success();
    folder.run("cp", "-a ksk old-ksk").success();
    make_ksk(folder, "ksk --successor");
    folder.run("sleep", "1").success();
    renew(folder, "60d");
    assert_contains(&keys(folder, "import-response stale").failure(1), &["stale:1:", "older"]);

    wait_for_phase(&server, Some("parent"));
    sign(folder, "--keys old-ksk");
    assert_contains(&import(folder).failure(1), &["the parent has been asked for", "registrar"]);
    keys(folder, "confirm").success();
    wait_until("the last step", || action(folder).contains(&format!("without the KSK {old}")));
}

#[test]
#[ignore = "needs delv"]
fn a_disk_that_cannot_be_written_does_not_keep_the_next_bundle_out_of_service() {
    let mut server = start_offline("", "60d");
    let folder = server.folder.clone();
    request(&folder, "5m");
    sign(&folder, "--keys ksk --validity 6");
    import(&folder).success();
    let draft = folder.path(format!("{STORE}/.state.toml.draft"));
    std::fs::create_dir_all(draft.join("in the way")).unwrap();
    let stored = folder.read(format!("{STORE}/state.toml"));
    folder.run("sleep", "7").success();
    assert_validates(&server, &server.ds());
    assert_contains(&server.zone_error(APEX), &["state.toml"]);
    server.restart();
    assert_validates(&server, &server.ds());

    std::fs::remove_dir_all(draft).unwrap();
    wait_until("the state", || folder.read(format!("{STORE}/state.toml")) != stored);
}

#[test]
fn a_copy_of_the_offline_ksk_in_an_archive_is_reported() {
    let mut server = start("split-keys = true\nshare-ksk = false");
    let folder = server.folder.clone();
    let tag = tag_in(&server.ds());
    change_settings(&mut server, "share-ksk = false", "");
    wait_until("the shared KSK", || private_keys(&folder, STORE).contains(&tag));
    add_settings(&mut server, OFFLINE);
    folder.run("cp", &format!("-a {STORE} ksk")).success();
    renew(&folder, "60d");
    let file = format!("wetink-state/ksk/example.test/K{APEX}+013+{tag:05}.private");
    folder.run("rm", &file).success();
    assert_contains(&action(&folder), &["delete wetink-state/ksk/example.test/archive/K"]);
}

#[test]
#[ignore = "needs faketime"]
fn a_bundle_from_a_clock_that_was_ahead_is_an_error() {
    let folder = zone_folder(OFFLINE, 300);
    make_ksk(&folder, "ksk");
    let ahead = |args: &str| {
        let wetink = env!("CARGO_BIN_EXE_wetink");
        folder.run("faketime", &format!("-f +250d {wetink} keys {args}")).success()
    };
    folder.write("request", ahead(&format!("request --period 30d {CONFIG}")));
    folder.write("response", ahead("sign-request request --keys ksk"));
    ahead(&format!("import-response response {CONFIG}"));
    let server = Server::start(&folder, CONFIG);
    assert_contains(&server.zone_error(APEX), &["BOGUS", "is not valid before"]);
    renew(&folder, "30d");
    assert_eq!(server.zone_error(APEX), "");
}

#[test]
fn the_end_of_the_last_bundle_is_counted_down_and_then_an_error() {
    let http = Http::new();
    let server = start_offline(&http.settings(), "6d");
    server.wait_for_log(&["the last signature of the DNSKEY RRset expires in 19 days"]);
    assert_contains(&server.command("status").success(), &["for 19 more days", "keys request"]);
    let expires: jiff::Timestamp =
        server.zone_status(APEX)["bundles"]["expires"].as_str().unwrap().parse().unwrap();
    let sample = format!("{{zone=\"{APEX}\",ksk_store=\"offline\"}} {}", expires.as_second());
    assert_contains(
        &http.metrics(),
        &[&format!("wetink_key_bundle_expiry_timestamp_seconds{sample}")],
    );

    request(&server.folder, "1");
    sign(&server.folder, "--keys ksk --validity 5");
    import(&server.folder).success();
    server.wait_for_log(&["THE ZONE IS BOGUS"]);
    assert_eq!(server.client().lookup("www.example.test.", A), ["192.0.2.1"]);
    renew(&server.folder, "60d");
    assert_eq!(server.zone_error(APEX), "");
}

#[test]
#[ignore = "needs dig and the zone checkers of BIND, ldns and Knot"]
fn signed_transfers_have_the_bundle_in_service() {
    let server =
        start_offline("allow-transfer = [{ address = '127.0.0.0/8', signed = true }]", "60d");
    assert_transfer_has_served_bundle(&server);
    assert_contains(&action(&server.folder), &["--validity 21d"]);
    request(&server.folder, "60d");
    sign(&server.folder, "--keys ksk --cds always --validity 21d");
    import(&server.folder).success();
    assert_eq!(action(&server.folder), "");
    assert_contains(&assert_transfer_has_served_bundle(&server), &["CDNSKEY"]);
}

/// Returns the transfer.
pub fn assert_transfer_has_served_bundle(server: &Server) -> String {
    let answer = dig(server.address, &format!("+short +dnssec {APEX} DNSKEY"));
    let rrsig = squeeze(answer.lines().find(|line| line.starts_with("DNSKEY")).unwrap());
    let transfer = wait_for("the bundle in a transfer", || {
        let transfer = dig(server.address, &format!("+onesoa {APEX} AXFR"));
        squeeze(&transfer).contains(&rrsig).then_some(transfer)
    });
    assert_verifies(APEX, &transfer);
    transfer
}
