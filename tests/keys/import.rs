//! Keys that other programs have made, and the choice of algorithms.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::support::keys::*;
use crate::support::{RecordType::*, *};

const ALGORITHMS: [&str; 5] =
    ["ECDSAP256SHA256", "ECDSAP384SHA384", "ED25519", "RSASHA256", "RSASHA512"];

fn keyless() -> Folder {
    zone_folder("generate-keys = false", 3600)
}

#[track_caller]
pub fn assert_validates(server: &Server, ds: &str) {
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
        let files =
            ["ds", "key", "private"].map(|extension| format!("{}.{extension}", stem.trim()));
        keys(&folder, &format!("import {}", files.join(" "))).success();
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

/// Adds the DNSKEYs in `records` to the zone file, as if the old server had signed it.
fn publish_in_zone_file(folder: &Folder, records: &str) {
    folder.append("example.test.zone", records);
}

#[test]
#[ignore = "needs keymgr and delv"]
fn a_ksk_and_a_zsk_in_pem_are_imported_together_into_a_served_zone() {
    let server = Server::start(&zone_folder("split-keys = true", 3600), CONFIG);
    let (ksk, ds) = keymgr(&server.folder, "algorithm=13 ksk=yes");
    let (zsk, _) = keymgr(&server.folder, "algorithm=13 ksk=no");
    keys(&server.folder, &format!("import --ksk {ksk} --zsk {zsk}")).success();
    assert_eq!(published(server.client()).len(), 4);
    assert_eq!(report(&server.folder)["rollovers"].as_array().unwrap().len(), 2);
    assert_validates(&server, &ds);
}

#[test]
#[ignore = "needs keymgr and delv"]
fn the_digest_of_an_rsa_key_in_pem_comes_from_the_zone_file_or_a_flag() {
    let source = Folder::new();
    let (pem, ds) = keymgr(&source, "algorithm=10 size=2048 ksk=yes");
    let import = |folder: &Folder, flags: &str| {
        let output = keys(folder, &format!("import {} {flags}", source.path(&pem).display()));
        output.stderr_after(0).contains("may be RSASHA512")
    };
    assert!(import(&keyless(), ""));

    let by_flag = keyless();
    assert!(!import(&by_flag, "--algorithm RSASHA512"));
    assert_validates(&Server::start(&by_flag, CONFIG), &ds);

    let by_file = keyless();
    publish_in_zone_file(&by_file, &keys(&by_flag, "dnskey").success());
    assert!(!import(&by_file, ""));
    assert_validates(&Server::start(&by_file, CONFIG), &ds);
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn a_key_that_the_signed_zone_file_does_not_have_gets_a_warning() {
    let folder = keyless();
    let [known, unknown] = [(); 2].map(|()| dnssec_keygen(&folder, "-a ED25519 -f KSK"));
    publish_in_zone_file(&folder, &folder.read(format!("{known}.key")));
    let log = keys(&folder, &format!("import {known} {unknown}")).stderr_after(0);
    assert_contains(&log, &[&unknown, "not among the DNSKEYs"]);
    assert!(!log.contains(&known), "{log}");
}

#[test]
#[ignore = "needs pdnsutil and delv"]
fn what_powerdns_exports_is_imported_with_the_roles_in_its_zone() {
    let algorithms = ["ecdsa256", "ecdsa384", "ed25519", "2048 rsasha256", "2048 rsasha512"];
    for (algorithm, export) in
        algorithms.iter().flat_map(|a| [(a, "export-zone-key"), (a, "export-zone-key-pem")])
    {
        let folder = keyless();
        let home = folder.path("").display().to_string();
        folder.write(
            "pdns.conf",
            format!("launch=bind\nbind-config={home}named.conf\nbind-dnssec-db={home}db\n"),
        );
        folder.write(
            "named.conf",
            format!("zone \"{APEX}\" {{ type master; file \"{home}example.test.zone\"; }};"),
        );
        let pdnsutil =
            |args: String| folder.run("pdnsutil", &format!("--config-dir={home} {args}")).success();
        pdnsutil("create-bind-db db".to_owned());
        let mut dnskeys = String::new();
        for (id, role) in [(1, "ksk"), (2, "zsk")] {
            pdnsutil(format!("add-zone-key {APEX} {role} active {algorithm}"));
            folder.write(format!("key-{id}"), pdnsutil(format!("{export} {APEX} {id}")));
            dnskeys +=
                &pdnsutil(format!("export-zone-dnskey {APEX} {id}")).replace("example.test ", "@ ");
        }
        let ds = pdnsutil(format!("export-zone-ds {APEX}"));
        publish_in_zone_file(&folder, &dnskeys);
        keys(&folder, "import key-1 key-2").success();
        let server = Server::start(&folder, CONFIG);
        assert_validates(&server, ds.split(';').next().unwrap());
        assert!(signers(server.client(), SOA).is_disjoint(&signers(server.client(), DNSKEY)));
    }
}

#[test]
#[ignore = "needs dnssec-keygen, openssl and delv"]
fn an_rsa_key_of_an_unusual_size_or_exponent_signs() {
    let folder = keyless();
    let stem = dnssec_keygen(&folder, "-a RSASHA256 -b 2560 -f KSK");
    keys(&folder, &format!("import {stem}")).success();
    assert_validates(&Server::start(&folder, CONFIG), &ds_of(&folder, &stem));

    for (exponent, signs) in [("3", true), ("4294967297", true), ("1099511627777", false)] {
        let folder = keyless();
        let args =
            format!("genpkey -algorithm RSA -pkeyopt rsa_keygen_pubexp:{exponent} -out key.pem");
        folder.run("openssl", &args).success();
        let output = keys(&folder, "import key.pem");
        if signs {
            output.success();
            let server = Server::start(&folder, CONFIG);
            assert_validates(&server, &server.ds());
        } else {
            assert_contains(&output.failure(1), &["public exponent has 41 bits"]);
        }
    }
}

#[test]
#[ignore = "needs dnssec-keygen and dnssec-revoke"]
fn a_revoked_key_is_not_imported_in_either_form() {
    let folder = keyless();
    let [old, new] = [(); 2].map(|()| dnssec_keygen(&folder, "-a ED25519 -f KSK"));
    let revoked = folder.run("dnssec-revoke", &old).success();
    assert_contains(
        &keys(&folder, &format!("import {}", revoked.trim())).failure(1),
        &["it is revoked"],
    );
    keys(&folder, &format!("import {old} {} {new}", revoked.trim())).success();
    assert_eq!(keys(&folder, "ds").success(), ds_of(&folder, &new));
}

#[test]
fn two_keys_with_one_tag_are_named_as_a_clash() {
    // Among a thousand keys, two almost surely have the same tag.
    let folder = keyless();
    let mut by_tag = std::collections::BTreeMap::new();
    let mut seeds = (0u32..).map(|number| [number.to_be_bytes(); 8].concat());
    let clash = seeds.find_map(|seed| {
        let pair = ring::signature::Ed25519KeyPair::from_seed_unchecked(&seed).unwrap();
        let public_key = ring::signature::KeyPair::public_key(&pair).as_ref().to_vec();
        let tag = wetink_core::sign::Dnskey { flags: 257, algorithm: 15, public_key }.tag();
        by_tag.insert(tag, seed.clone()).map(|other| [other, seed])
    });
    for (name, seed) in ["a", "b"].into_iter().zip(clash.unwrap()) {
        let seed = data_encoding::BASE64.encode(&seed);
        folder.write(
            name,
            format!("Private-key-format: v1.2\nAlgorithm: 15 (ED25519)\nPrivateKey: {seed}\n"),
        );
    }
    assert_contains(&keys(&folder, "import a b").failure(1), &["a and b", "tags clash"]);
    assert!(!folder.path(STORE).exists());
    keys(&folder, "import a").success();
    assert_contains(&keys(&folder, "import b").failure(1), &["tag clashes"]);
}
