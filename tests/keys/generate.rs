//! `keys generate`, and keys of every algorithm.

use super::family::*;
use super::import::assert_validates;
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

#[test]
fn zones_without_keys_get_them_with_or_without_a_server() {
    let folder = zone_folder("generate-keys = false\nsplit-keys = true", 3600);
    let output = keys(&folder, "generate").success();
    assert_contains(&output, &["KSK", "ZSK", keys(&folder, "ds").success().trim()]);
    let mut server = Server::start(&folder, CONFIG);
    let before = published(server.client());

    // The server knows one of the new zones, and has it out of service.
    folder.add_zone("known.test", "", "");
    server.reload().unwrap_err();
    folder.add_zone("unknown.test", "", "algorithm = 'ED25519'");
    folder.add_zone("follower.test", "", "keys = 'wetink-state/keys'");
    assert_contains(&keys(&folder, "generate").success(), &["example.test. has keys already"]);
    assert_eq!(server.client().lookup("known.test.", DNSKEY).len(), 2);
    assert_eq!(published(server.client()), before);
    assert!(!folder.path("wetink-state/keys/follower.test").exists());
    server.reload().unwrap_err();
    assert!(server.client().lookup("unknown.test.", DNSKEY)[0].starts_with("256 3 15"));
}

#[test]
fn damaged_keys_are_not_replaced() {
    let folder = zone_folder("", 3600);
    folder.write(format!("{STORE}/state.toml"), "damaged");
    assert_contains(&keys(&folder, "generate").failure(1), &["state.toml"]);
    assert_eq!(folder.files_in(STORE).len(), 1);
}

#[test]
#[ignore = "needs delv"]
fn rsa_zones_get_keys_and_roll_on_schedule() {
    for algorithm in ["RSASHA256", "RSASHA512"] {
        let server =
            start(&format!("algorithm = '{algorithm}'\nsplit-keys = true\nzsk-lifetime = 2"));
        let first = signers(server.client(), SOA);
        wait_until("a new ZSK", || signers(server.client(), SOA) != first);
        assert_validates(&server, &server.ds());
    }
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn an_rsa_key_has_no_smaller_successor() {
    let folder = zone_folder("", 3600);
    keys(&folder, &format!("import {}", dnssec_keygen(&folder, "-a RSASHA256 -b 2560 -f KSK")))
        .success();
    keys(&folder, "rollover").success();
    let lengths: Vec<_> = keys(&folder, "dnskey").success().lines().map(str::len).collect();
    assert!(lengths[1] > lengths[0], "{lengths:?}");
}
