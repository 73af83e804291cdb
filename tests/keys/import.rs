//! Keys that other programs have made, and the choice of algorithms.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::support::keys::*;
use crate::support::{RecordType::*, *};

const ALGORITHMS: [&str; 4] = ["ECDSAP256SHA256", "ECDSAP384SHA384", "ED25519", "RSASHA256"];

fn keyless() -> Folder {
    zone_folder("generate-keys = false", 3600)
}

#[track_caller]
fn assert_validates(server: &Server, ds: &str) {
    for (name, outcome) in [("www", "192.0.2.1"), ("nope", "ncache nxdomain")] {
        let verdict = delv(server.address, ds, &format!("{name}.{APEX} A"));
        assert_contains(&verdict, &["fully validated", outcome]);
    }
}

/// Makes a key, and returns its PEM file and its DS.
fn keymgr(folder: &Folder, args: &str) -> (String, String) {
    // Debian leaves sbin out of an ordinary user's PATH.
    let program = Some("/usr/sbin/keymgr").filter(|path| Path::new(path).exists());
    let run = |args: &str| {
        let args = format!("-D {} {APEX} {args}", folder.path("knot").display());
        folder.run(program.unwrap_or("keymgr"), &args).success()
    };
    fs::create_dir_all(folder.path("knot")).unwrap();
    let id = run(&format!("generate {args}")).lines().next().unwrap().to_owned();
    let ds = run(&format!("ds {id}")).lines().next().unwrap_or("").replace(" DS ", " IN DS ");
    (format!("knot/keys/{id}.pem"), ds)
}

#[test]
#[ignore = "needs dnssec-keygen and delv"]
fn a_ksk_and_a_zsk_from_bind_share_the_work_in_every_algorithm() {
    for algorithm in ALGORITHMS {
        let folder = keyless();
        let [ksk, zsk] =
            ["-f KSK", ""].map(|role| dnssec_keygen(&folder, &format!("-a {algorithm} {role}")));
        keys(&folder, &format!("import {ksk}.key {ksk}.private {zsk}")).success();
        let server = Server::start(&folder, CONFIG);
        assert_eq!(server.ds(), ds_of(&folder, &ksk));
        assert_validates(&server, &server.ds());
        assert_eq!(signers(server.client(), DNSKEY), [tag_of(&ksk)].into());
        assert_eq!(signers(server.client(), SOA), [tag_of(&zsk)].into());
    }
}

#[test]
#[ignore = "needs ldns-keygen and delv"]
fn a_key_from_ldns_validates_in_every_algorithm() {
    for algorithm in ALGORITHMS {
        let folder = keyless();
        let stem =
            folder.run("ldns-keygen", &format!("-k -a {algorithm} -b 2048 {APEX}")).success();
        keys(&folder, &format!("import {}.private", stem.trim())).success();
        let ds = folder.read(format!("{}.ds", stem.trim()));
        assert_validates(&Server::start(&folder, CONFIG), &ds);
    }
}

#[test]
#[ignore = "needs keymgr and delv"]
fn a_ksk_and_a_zsk_from_knot_validate_in_every_algorithm() {
    for algorithm in ["13", "14", "15", "8 size=2048"] {
        let folder = keyless();
        let (ksk, ds) = keymgr(&folder, &format!("algorithm={algorithm} ksk=yes"));
        let (zsk, _) = keymgr(&folder, &format!("algorithm={algorithm} ksk=no"));
        keys(&folder, &format!("import {ksk}")).success();
        keys(&folder, &format!("import --role zsk {zsk}")).success();
        let server = Server::start(&folder, CONFIG);
        assert_validates(&server, &ds);
        assert!(signers(server.client(), SOA).is_disjoint(&signers(server.client(), DNSKEY)));
    }
}

#[test]
#[ignore = "needs delv"]
fn each_of_two_algorithms_signs_everything() {
    let server =
        Server::start(&zone_folder("algorithm = ['ECDSAP256SHA256', 'ED25519']", 3600), CONFIG);
    let both = published(server.client());
    assert_eq!((both.len(), server.ds().lines().count()), (2, 2));
    server.ds().lines().for_each(|ds| assert_validates(&server, ds));
    for (name, rtype) in [("", DNSKEY), ("www.", A), ("www.", TXT), ("nope.", A)] {
        let reply = server.client().tcp(&query(&format!("{name}{APEX}"), rtype));
        let records = || reply.answers.iter().chain(&reply.authorities);
        assert_ne!(records().count(), 0);
        for owner in records().map(|record| &record.name) {
            assert_eq!(signers_of(records().filter(|record| record.name == *owner)), both);
        }
    }
}

#[test]
#[ignore = "needs dnssec-keygen and keymgr"]
fn a_short_rsa_key_is_refused_with_a_route() {
    let folder = keyless();
    let private = format!("{}.private", dnssec_keygen(&folder, "-a RSASHA256 -b 1024"));
    for file in [private, keymgr(&folder, "algorithm=8 size=1024 ksk=yes").0] {
        let error = keys(&folder, &format!("import {file}")).failure(1);
        assert_contains(&error, &[&format!("{file}: "), "1024 bits", "2,048", "extra-dnskeys"]);
        assert!(!folder.path(STORE).exists());
    }
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn a_retired_key_is_left_out_with_advice_if_it_is_still_published() {
    let folder = keyless();
    let [active, retired, deleted] =
        ["-f KSK", "-P -3d -A -3d -I -1d", "-P -3d -A -3d -I -2d -D -1d"]
            .map(|args| dnssec_keygen(&folder, &format!("-a ED25519 {args}")));
    let output = keys(&folder, &format!("import {active} {retired} {deleted}"));
    let log = output.stderr.clone();
    output.success();
    let has_advice = |stem: &str| {
        log.lines().find(|line| line.contains(stem)).unwrap().contains("extra-dnskeys")
    };
    assert!(has_advice(&retired) && !has_advice(&deleted), "{log}");
    assert_eq!(published(Server::start(&folder, CONFIG).client()), [tag_of(&active)].into());
}

#[test]
fn asking_for_rsa_without_a_key_says_how_to_get_one() {
    let folder = zone_folder("", 3600);
    let serve = format!("serve {CONFIG} --algorithm RSASHA256 --listen 127.0.0.1:0");
    let advice = ["dnssec-keygen -a RSASHA256", "wetink keys import"];
    assert_contains(&folder.wetink(&serve).failure(1), &advice);
    assert!(!folder.path(STORE).exists());
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn halves_of_different_keys_are_refused() {
    for algorithm in ALGORITHMS {
        let folder = keyless();
        let [one, other] = [(); 2].map(|()| dnssec_keygen(&folder, &format!("-a {algorithm}")));
        folder.write(format!("{one}.private"), folder.read(format!("{other}.private")));
        let error = keys(&folder, &format!("import {one}")).failure(1);
        assert_contains(&error, &[&one, "does not match its public key"]);
        assert!(!folder.path(STORE).exists());
    }
}

#[test]
#[ignore = "needs dnssec-keygen and keymgr"]
fn only_a_key_that_others_can_read_gets_a_warning() {
    let folder = keyless();
    let private = format!("{}.private", dnssec_keygen(&folder, "-a ED25519 -f KSK"));
    for file in [private, keymgr(&folder, "algorithm=13 ksk=yes").0] {
        for (mode, warns) in [(0o600, false), (0o644, true)] {
            fs::set_permissions(folder.path(&file), Permissions::from_mode(mode)).unwrap();
            let output = keys(&folder, &format!("import {file} --state-dir state-{mode}"));
            let warning = format!("{file} is readable by others");
            assert_eq!(output.stderr.contains(&warning), warns, "{output:?}");
            output.success();
        }
    }
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn a_served_zone_rolls_over_to_an_imported_key_unless_told_to_replace() {
    let server = Server::start(&zone_folder("", 3600), CONFIG);
    let folder = &server.folder;
    let client = server.client();
    let old = published(server.client());
    let [second, third] = [(); 2].map(|()| dnssec_keygen(folder, "-a ECDSAP256SHA256 -f KSK"));
    keys(folder, &format!("import {second}")).success();
    assert_eq!(published(client), &old | &[tag_of(&second)].into());
    assert_eq!(signers(client, SOA), old);
    keys(folder, &format!("import --replace {third}")).success();
    assert_eq!(
        [published(client), signers(client, SOA)],
        [[tag_of(&third)].into(), [tag_of(&third)].into()]
    );
}

#[test]
#[ignore = "needs dnssec-keygen and delv"]
fn another_providers_key_is_published_but_does_not_sign() {
    let mut server = Server::start(&zone_folder("", 3600), CONFIG);
    let folder = server.folder.clone();
    let ours = published(server.client());
    let theirs = dnssec_keygen(&folder, "-a ECDSAP256SHA256");
    let file = folder.read(format!("{theirs}.key"));
    // Providers may well share one list, which then holds our own key too.
    let record = file.lines().last().unwrap();
    let own = keys(&folder, "dnskey").success();
    let extra = format!("extra-dnskeys = ['{record}', '{}']\n", own.trim());
    folder.write("wetink.toml", extra + &folder.read("wetink.toml"));
    server.reload().unwrap();
    assert_eq!(published(server.client()), &ours | &[tag_of(&theirs)].into());
    assert_eq!(server.client().lookup(APEX, DNSKEY).len(), 2);
    assert_eq!(signers(server.client(), SOA), ours);
    assert_validates(&server, &server.ds());
}
