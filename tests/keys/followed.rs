//! Key folders that another program manages.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::SystemTime;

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
