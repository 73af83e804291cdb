//! Key folders that another program manages.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::SystemTime;

use super::family::{add_settings, start, wait_for_phase};
use super::import::assert_validates;
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

const FOLLOW: &str = "--zone example.test.zone --keys keys";

fn new_key(folder: &Folder, args: &str) -> String {
    dnssec_keygen(folder, &format!("-a ECDSAP256SHA256 {args}"))
}

fn tags(stems: &[&str]) -> Tags {
    stems.iter().map(|stem| tag_of(stem)).collect()
}

/// When the folder of keys, and each file in it, was last changed.
fn stamps(folder: &Folder) -> BTreeMap<PathBuf, SystemTime> {
    let files = fs::read_dir(folder.path("keys")).unwrap().map(|entry| entry.unwrap().path());
    let stamp = |path: PathBuf| (path.clone(), path.metadata().unwrap().modified().unwrap());
    files.chain([folder.path("keys")]).map(stamp).collect()
}

#[test]
#[ignore = "needs dnssec-keygen and delv"]
fn the_times_say_what_each_key_does_and_the_folder_is_never_written_to() {
    let folder = zone_folder("", 3600);
    let [ksk, active, published_only, retired, _future, _deleted] = [
        "-f KSK",
        "",
        "-P -1d -A +1d",
        "-P -3d -A -2d -I -1d",
        "-P +1d -A +2d",
        "-P -4d -A -3d -I -2d -D -1d",
    ]
    .map(|args| new_key(&folder, args));
    let before = stamps(&folder);
    let mut server = Server::start(&folder, FOLLOW);
    assert_eq!(published(server.client()), tags(&[&ksk, &active, &published_only, &retired]));
    assert_eq!(signers(server.client(), SOA), tags(&[&active]));
    let verdict = delv(server.address, &ds_of(&folder, &ksk), "www.example.test A");
    assert_contains(&verdict, &["fully validated", "192.0.2.1"]);
    let refusal = folder.wetink(&format!("keys rollover {FOLLOW}")).failure(1);
    assert_contains(&refusal, &["change the keys there"]);
    server.reload().unwrap();
    server.stop().success();
    assert_eq!(stamps(&folder), before);
    assert!(!folder.path(STORE).exists());
}

#[test]
#[ignore = "needs dnssec-keygen and dnssec-settime"]
fn new_files_are_noticed_and_their_times_take_effect_when_they_come() {
    let folder = zone_folder("", 3600);
    let [ksk, old] = ["-f KSK", ""].map(|args| new_key(&folder, args));
    let server = Server::start(&folder, FOLLOW);
    let client = server.client();
    let new = new_key(&folder, "-P +2 -A +1d");
    wait_until("Publish", || published(client) == tags(&[&ksk, &old, &new]));
    assert_eq!(signers(client, SOA), tags(&[&old]));
    let set = |args: String| folder.run("dnssec-settime", &args).success();
    set(format!("-A +2 {new}"));
    wait_until("Activate", || signers(client, SOA) == tags(&[&old, &new]));
    set(format!("-I +2 {old}"));
    wait_until("Inactive", || signers(client, SOA) == tags(&[&new]));
    assert_eq!(published(client), tags(&[&ksk, &old, &new]));
    set(format!("-D +2 {old}"));
    wait_until("Delete", || published(client) == tags(&[&ksk, &new]));
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn a_half_copied_pair_changes_nothing_until_it_is_whole() {
    let folder = zone_folder("", 3600);
    let source = Folder::new();
    let ksk = new_key(&folder, "-f KSK");
    let zsk = new_key(&source, "");
    let mut server = Server::start(&folder, FOLLOW);
    let [public, private] = ["key", "private"].map(|extension| format!("{zsk}.{extension}"));
    let secret = source.read(&private);
    for (file, text, complaint) in [
        (&public, &*source.read(&public), "cannot read the key file"),
        (&private, &secret[..secret.find("PrivateKey").unwrap()], "it has no PrivateKey"),
    ] {
        folder.write(file, text);
        server.process.wait_for_log(complaint, 1);
        assert_eq!(published(server.client()), tags(&[&ksk]));
        assert_signed(server.client(), APEX, &server.client().ask(APEX, SOA).answers);
    }
    folder.write(&private, secret);
    wait_until("the whole key", || signers(server.client(), SOA) == tags(&[&zsk]));
}

#[test]
fn a_second_server_follows_the_first_through_rollovers() {
    let settings = "split-keys = true\ndnskey-ttl = 2\npropagation-delay = 0\nparent-ds-ttl = 1";
    let leader = Server::start(&zone_folder(settings, 2), CONFIG);
    let shared = leader.folder.path("wetink-state/keys");
    let follower =
        Server::start(&zone_folder(&format!("keys = '{}'", shared.display()), 2), CONFIG);
    let view = |server: &Server| {
        let client = server.client();
        (published(client), signers(client, DNSKEY), signers(client, SOA), client.lookup(APEX, CDS))
    };
    let follows_until = |what: &str, holds: &dyn Fn() -> bool| {
        wait_until(what, || {
            // The signers are read first, since a key stays published after it stops signing.
            let signing = signers(follower.client(), SOA);
            assert!(!signing.is_empty() && signing.is_subset(&published(leader.client())));
            holds() && view(&follower) == view(&leader)
        });
    };
    let first = view(&leader).0;
    let is_over = || report(&leader.folder)["rollover"].is_null();
    keys(&leader.folder, "rollover zsk").success();
    follows_until("the new ZSK", &is_over);
    keys(&leader.folder, "rollover ksk").success();
    follows_until("the CDS", &|| !follower.client().lookup(APEX, CDS).is_empty());
    keys(&leader.folder, "confirm").success();
    follows_until("the new KSK", &is_over);
    assert!(view(&follower).0.is_disjoint(&first));
    assert_eq!(follower.ds(), leader.ds());
}

/// Publishes the key `stem` by an edit of its private file in `folder`, which keeps the inode.
fn publish_in_place(folder: &Folder, stem: &str) {
    let file = format!("{stem}.private");
    let mut text = folder.read(&file);
    let date = text.find("Publish: ").unwrap() + "Publish: ".len();
    text.replace_range(date..date + 8, "20010101");
    folder.write(file, text);
}

const UNPUBLISHED: &str = "-P +1y -A +1y";

#[test]
#[ignore = "needs dnssec-keygen"]
fn a_mounted_secret_is_followed_through_each_swap_of_its_symlink() {
    let source = Folder::new();
    let [ksk, second, third] =
        ["-f KSK", UNPUBLISHED, UNPUBLISHED].map(|args| new_key(&source, args));
    let folder = zone_folder("", 3600);
    // Kubernetes writes a new folder and renames a link to it over `..data`. The visible names
    // are links through `..data`, and do not change.
    let mount = |version: u32| {
        for (path, content) in source.files_in("keys") {
            let name = path.file_name().unwrap().display();
            folder.write(format!("keys/..{version}/{name}"), content);
            if version == 1 {
                symlink(format!("..data/{name}"), folder.path(format!("keys/{name}"))).unwrap();
            }
        }
        symlink(format!("..{version}"), folder.path("keys/..data_tmp")).unwrap();
        fs::rename(folder.path("keys/..data_tmp"), folder.path("keys/..data")).unwrap();
        if version > 1 {
            fs::remove_dir_all(folder.path(format!("keys/..{}", version - 1))).unwrap();
        }
    };
    mount(1);
    let server = Server::start(&folder, FOLLOW);
    let mut expected = tags(&[&ksk]);
    assert_eq!(published(server.client()), expected);
    for (version, key) in [(2, &second), (3, &third)] {
        publish_in_place(&source, key);
        mount(version);
        expected.insert(tag_of(key));
        wait_until("the key of the new version", || published(server.client()) == expected);
    }
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn a_change_is_noticed_though_the_folder_gets_no_event() {
    let folder = zone_folder("", 3600);
    let [ksk, zsk] = ["-f KSK", UNPUBLISHED].map(|args| new_key(&folder, args));
    // A watch on a folder does not report writes through a link in another folder, just as it
    // does not report those of another NFS client.
    let elsewhere = Folder::new();
    let file = format!("{zsk}.private");
    fs::create_dir(elsewhere.path("keys")).unwrap();
    fs::hard_link(folder.path(&file), elsewhere.path(&file)).unwrap();
    let server = Server::start(&folder, FOLLOW);
    assert_eq!(published(server.client()), tags(&[&ksk]));
    publish_in_place(&elsewhere, &zsk);
    wait_until("the edited key", || published(server.client()) == tags(&[&ksk, &zsk]));
}

#[test]
#[ignore = "needs dnssec-keygen, dnssec-importkey and delv"]
fn keys_that_bind_would_not_sign_with_do_not_sign() {
    let folder = zone_folder("", 3600);
    let [ksk, _without_times, _not_yet_published] =
        ["-f KSK", "-G", "-P +1d -A -1d"].map(|args| new_key(&folder, args));
    new_key(&folder, "-T KEY -n HOST");
    let other = Folder::new();
    let theirs = other.path(format!("{}.key", new_key(&other, "")));
    folder.run("dnssec-importkey", &format!("-K keys -P now {}", theirs.display())).success();
    let server = Server::start(&folder, FOLLOW);
    let theirs = theirs.file_stem().unwrap().to_str().unwrap();
    assert_eq!(published(server.client()), tags(&[&ksk, theirs]));
    assert_eq!(signers(server.client(), SOA), tags(&[&ksk]));
    assert_validates(&server, &ds_of(&folder, &ksk));
}

#[test]
#[ignore = "needs dnssec-keygen, dnssec-revoke and dnssec-settime"]
fn a_revoked_key_has_no_ds_and_never_signs_alone() {
    for by_time in [false, true] {
        let folder = zone_folder("", 3600);
        let [ksk, zsk] = ["-f KSK", ""].map(|args| new_key(&folder, args));
        let server = Server::start(&folder, FOLLOW);
        match by_time {
            true => folder.run("dnssec-settime", &format!("-R +2 {ksk}")).success(),
            false => folder.run("dnssec-revoke", &ksk).success(),
        };
        let flags = || -> Vec<String> {
            let keys = server.client().lookup(APEX, DNSKEY);
            keys.iter().map(|key| key[..3].to_owned()).collect()
        };
        wait_until("the revocation", || flags() == ["256", "385"]);
        assert_eq!(signers(server.client(), DNSKEY), published(server.client()));
        assert_eq!(signers(server.client(), SOA), tags(&[&zsk]));
        let ds = folder.wetink(&format!("keys ds {FOLLOW}")).success();
        assert_eq!(ds.lines().count(), 1);
        assert_contains(&ds, &[&format!(" DS {} ", tag_of(&zsk))]);
    }
}

#[test]
fn a_follower_changes_algorithm_and_goes_insecure_with_its_owner() {
    let mut owner = start("");
    let shared = owner.folder.path("wetink-state/keys");
    let mut follower = start(&format!("keys = '{}'", shared.display()));
    // The owner's waits begin only if the follower has each phase exactly.
    add_settings(&mut owner, &format!("name-servers = ['{}']", follower.address));
    keys(&owner.folder, "rollover --algorithm ED25519").success();
    wait_for_phase(&owner, Some("parent"));
    keys(&owner.folder, "confirm").success();
    wait_for_phase(&owner, None);

    keys(&owner.folder, "rollover insecure").success();
    wait_until("the CDS for deletion", || {
        follower.client().lookup(APEX, CDS).iter().any(|cds| cds.starts_with("0 "))
    });
    assert_eq!(follower.ds(), "");
    keys(&owner.folder, "confirm").success();
    wait_until("an unsigned zone", || signers(follower.client(), SOA).is_empty());
    follower.restart();
    assert_eq!(published(follower.client()), Tags::new());
    assert_eq!(follower.zone_error(APEX), "");
}

#[test]
#[ignore = "needs dnssec-keygen"]
fn the_old_key_of_a_rollover_alone_does_not_ask_to_delete_the_ds() {
    for successor in ["Successor: 1\n", ""] {
        let folder = zone_folder("", 3600);
        let [old, new] = ["-f KSK", "-f KSK"].map(|args| new_key(&folder, args));
        let state = "Length: 256\nKSK: yes\nZSK: yes\nDNSKEYState: omnipresent\nKRRSIGState: omnipresent\n\
                     ZRRSIGState: omnipresent\nDSState: unretentive\nGoalState: hidden\n";
        folder.write(format!("{old}.state"), format!("{successor}{state}"));
        let mut server = Server::start(&folder, FOLLOW);
        for extension in ["key", "private"] {
            fs::remove_file(folder.path(format!("{new}.{extension}"))).unwrap();
        }
        if successor.is_empty() {
            server.wait_for_log(&["has lost the files of a key"]);
        } else {
            server.restart();
        }
        assert!(server.client().lookup(APEX, CDS).is_empty());
    }
}
