//! A KSK in SoftHSM.

use std::fs;

use super::family::*;
use super::offline::{OFFLINE, assert_transfer_has_served_bundle, import, request, sign};
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";
const PIN: &str = "right-pin-4711";
const IN_TOKEN: &str = "ksk-store = 'pkcs11'";

fn table() -> String {
    format!("pkcs11 = {{ module = '{MODULE}', token = 'wetink', pin-file = 'pin' }}")
}

fn flags() -> String {
    format!("--module {MODULE} --token wetink --pin-file pin")
}

fn write_softhsm_settings(folder: &Folder) {
    let _ = fs::remove_file(folder.path("softhsm2.conf"));
    folder.write(
        "softhsm2.conf",
        format!("directories.tokendir = {}\n", folder.path("tokens").display()),
    );
}

fn make_token(folder: &Folder) {
    fs::create_dir(folder.path("tokens")).unwrap();
    write_softhsm_settings(folder);
    folder
        .run(
            "softhsm2-util",
            &format!("--init-token --free --label wetink --so-pin 1234 --pin {PIN}"),
        )
        .success();
    folder.write("pin", format!("{PIN}\n"));
}

fn token_folder(settings: &str) -> Folder {
    let folder = zone_folder(&format!("{SHORT_WAITS}\n{IN_TOKEN}\n{}\n{settings}", table()), TTL);
    make_token(&folder);
    folder
}

fn waits_for_token(server: &Server) -> bool {
    server.zone_status(APEX)["waiting"].to_string().contains("ksk-signature")
}

#[test]
#[ignore = "needs softhsm2 and delv"]
fn a_ksk_of_each_algorithm_is_made_in_the_token_and_validates() {
    for algorithm in [13, 8, 10, 14, 15] {
        let server = Server::start(&token_folder(&format!("algorithm = {algorithm}")), CONFIG);
        assert_contains(&server.ds(), &[&format!(" {algorithm} 2 ")]);
        assert_validates(&server, &server.ds());
        assert_eq!(private_keys(&server.folder, "wetink-state"), signers(server.client(), SOA));
    }
}

#[test]
#[ignore = "needs softhsm2 and unbound"]
fn a_live_zone_rolls_from_a_combined_key_into_the_token_within_it_and_out_again() {
    let mut family = Family::start("");
    let folder = family.child.folder.clone();
    make_token(&folder);
    add_settings(&mut family.child, &format!("{IN_TOKEN}\n{}", table()));
    assert_contains(&report(&folder)["action"].to_string(), &["wetink keys rollover ksk"]);
    for label in [Some("`example.test`"), Some("`example.test-2`"), None] {
        if label.is_none() {
            change_settings(&mut family.child, IN_TOKEN, "");
        }
        let old = signers(family.child.client(), DNSKEY);
        keys(&folder, "rollover ksk").success();
        family.child.wait_for_log(label.as_slice());
        family
            .follow_until("the old KSK goes", |child| published(child.client()).is_disjoint(&old));
        let ksk = signers(family.child.client(), DNSKEY);
        assert_eq!(private_keys(&folder, STORE).is_disjoint(&ksk), label.is_some());
    }
    family.stays_secure_for_a_while();
    add_settings(&mut family.child, IN_TOKEN);
    keys(&folder, "rollover ksk").success();
    family.child.wait_for_log(&["`example.test-3`"]);
}

#[test]
#[ignore = "needs softhsm2 and delv"]
fn a_token_that_hangs_or_is_gone_holds_up_only_a_rollover() {
    let folder = token_folder("");
    keys(&folder, "generate").success();
    // The module blocks as it opens its settings.
    folder.make_fifo("softhsm2.conf");
    let mut server = Server::start(&folder, CONFIG);
    let old = published(server.client());
    keys(&folder, "rollover zsk").success();
    assert!(waits_for_token(&server));
    folder.write("example.test.zone", zone_with_ttl(APEX, TTL, "new A 192.0.2.2"));
    server.reload().unwrap();
    assert_eq!(server.client().lookup("new.example.test.", A), ["192.0.2.2"]);
    assert_validates(&server, &server.ds());
    server.stop().success();

    write_softhsm_settings(&folder);
    folder.run("mv", "tokens away").success();
    fs::create_dir(folder.path("tokens")).unwrap();
    server.start_again();
    wait_until("the error", || server.zone_error(APEX).contains("shows no token"));
    assert!(waits_for_token(&server) && published(server.client()) == old);
    assert_validates(&server, &server.ds());

    folder.run("mv", "-T away tokens").success();
    wait_until("the rollover", || !archived(&server).is_empty());
    assert_eq!(server.zone_error(APEX), "");
    assert_validates(&server, &server.ds());
}

#[test]
#[ignore = "needs softhsm2"]
fn a_refused_pin_is_not_tried_again_until_its_file_changes() {
    let folder = token_folder("");
    keys(&folder, "generate").success();
    folder.write("pin", "wrong-pin-0815\n");
    let mut server = Server::start(&folder, CONFIG);
    keys(&folder, "rollover zsk").success();
    wait_until("the error", || server.zone_error(APEX).contains("refused the PIN"));

    // From now on the PIN would be accepted, so any further attempt would show.
    let written = fs::metadata(folder.path("pin")).unwrap().modified().unwrap();
    let pin = folder.write("pin.new", PIN);
    fs::File::open(&pin).unwrap().set_modified(written).unwrap();
    fs::rename(pin, folder.path("pin")).unwrap();
    let first_log = server.log();
    server.restart();
    wait_until("the error", || server.zone_error(APEX).contains("refused the PIN"));
    server.reload().unwrap();
    assert_contains(&keys(&folder, "rollover ksk").failure(1), &["not tried again"]);
    assert!(waits_for_token(&server));
    assert_contains(&report(&folder)["action"].to_string(), &["refused the PIN"]);

    folder.run("touch", "pin").success();
    wait_until("the rollover", || published(server.client()).len() == 3);
    assert!(!(first_log + &server.log()).contains("-pin-"));

    folder.write("wetink.toml", format!("[pkcs11]\npin = '{PIN}'"));
    let error = server.command("check").failure(1);
    assert!(error.contains("wetink.toml:2") && !error.contains(PIN), "{error}");
}

/// Makes an RSA key in `<label>.pem`, and puts it into the token.
fn import_into_token(folder: &Folder, label: &str) {
    folder.run("openssl", &format!("genpkey -algorithm rsa -out {label}.pem")).success();
    let flags = format!("--token wetink --label {label} --id 01 --pin {PIN}");
    folder.run("softhsm2-util", &format!("--import {label}.pem {flags}")).success();
}

#[test]
#[ignore = "needs softhsm2 and openssl"]
fn an_emergency_takes_no_key_that_the_thief_may_have_put_into_the_token() {
    let server = Server::start(&token_folder("algorithm = 8"), CONFIG);
    import_into_token(&server.folder, "example.test-2");
    keys(&server.folder, "rollover ksk --emergency").success();
    assert_contains(&server.log(), &["in the token, as `example.test-3`"]);
}

#[test]
#[ignore = "needs softhsm2 and openssl"]
fn a_successor_comes_after_the_newest_key_though_older_ones_are_deleted() {
    let folder = Folder::new();
    make_token(&folder);
    import_into_token(&folder, "example.test-2");
    let generate = format!("keys generate --origin {APEX} --algorithm 8 --successor {}", flags());
    assert_contains(&folder.wetink(&generate).success(), &["`example.test-3`"]);
}

#[test]
#[ignore = "needs softhsm2 and BIND's key tools"]
fn a_ksk_that_is_imported_while_the_token_is_away_stays_from_followers() {
    let folder = token_folder("share-ksk = false");
    let mut server = Server::start(&folder, CONFIG);
    change_settings(&mut server, IN_TOKEN, "");
    folder.run("rm", "-r tokens").success();
    let ksk = dnssec_keygen(&folder, "-a 13 -f KSK");
    keys(&folder, &format!("import {ksk}.key")).success();
    assert!(waits_for_token(&server) && !private_keys(&folder, STORE).contains(&tag_of(&ksk)));
}

#[test]
#[ignore = "needs softhsm2, openssl and delv"]
fn a_key_of_another_tool_is_found_by_its_label() {
    let folder = token_folder("ksk-label = 'ours'\nalgorithm = 8");
    import_into_token(&folder, "ours");
    let server = Server::start(&folder, CONFIG);
    let from_file = "--origin example.test --state-dir elsewhere";
    folder.wetink(&format!("keys import ours.pem {from_file}")).success();
    assert_validates(&server, &folder.wetink(&format!("keys ds {from_file}")).success());
}

#[test]
#[ignore = "needs softhsm2 and delv"]
fn an_offline_ksk_in_a_token_signs_a_request() {
    for algorithm in [13, 8] {
        let folder = zone_folder(&format!("{OFFLINE}\nalgorithm = {algorithm}"), 300);
        make_token(&folder);
        let generate = format!("keys generate --origin {APEX} --algorithm {algorithm} {}", flags());
        let made = folder.wetink(&generate).success();
        request(&folder, "30d");
        sign(&folder, &flags());
        import(&folder).success();
        assert_validates(&Server::start(&folder, CONFIG), made.split_once("DS: ").unwrap().1);
    }
}

#[test]
#[ignore = "needs softhsm2, dig and the zone checkers of BIND, ldns and Knot"]
fn a_bundle_for_signed_transfers_outlasts_the_expire_time() {
    let folder = token_folder("allow-transfer = [{ address = '127.0.0.0/8', signed = true }]");
    let server = Server::start(&folder, CONFIG);
    // The SOA's expire time is two weeks, and a signature is renewed within one more.
    wait_until("a longer bundle", || {
        server.command("status").success().contains("for 20 more days")
    });
    assert_transfer_has_served_bundle(&server);
}
