//! Rollovers wait for the servers in `name-servers`.

use std::fs;

use super::family::*;
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

/// An owner, and a follower whose keys change only when they are [copied](Self::copy).
struct Fleet {
    owner: Server,
    follower: Server,
    http: Http,
}

impl Fleet {
    fn start() -> Self {
        let http = Http::new();
        let mut owner = start(&format!("split-keys = true\n{}", http.settings()));
        let folder = zone_folder(&format!("{SHORT_WAITS}\nkeys = 'copy'"), TTL);
        copy(&owner.folder, &folder);
        let follower = Server::start(&folder, CONFIG);
        add_settings(&mut owner, &format!("name-servers = ['{}']", follower.address));
        let fleet = Self { owner, follower, http };
        fleet.wait_for_state("in-step");
        fleet
    }

    fn copy(&self) {
        copy(&self.owner.folder, &self.follower.folder);
    }

    #[track_caller]
    fn wait_for_state(&self, state: &str) {
        wait_until(state, || self.owner.zone_status(APEX)["name_servers"][0]["state"] == state);
    }

    fn drift(&self) -> f64 {
        self.http.metric(&format!(
            r#"name_server_drift{{zone="{APEX}",server="{}"}}"#,
            self.follower.address
        ))
    }
}

fn copy(from: &Folder, to: &Folder) {
    let mut files: Vec<_> =
        fs::read_dir(from.path(STORE)).unwrap().map(|entry| entry.unwrap()).collect();
    files.sort_by_key(fs::DirEntry::file_name);
    for file in files {
        if let Ok(content) = fs::read(file.path()) {
            to.write(format!("copy/example.test/{}", file.file_name().display()), content);
        }
    }
}

#[test]
fn a_stopped_copy_job_holds_each_phase_up_and_shows() {
    let fleet = Fleet::start();
    let owner = &fleet.owner;
    let old = signers(owner.client(), SOA);
    assert_eq!(fleet.drift(), 0.0);
    keys(&owner.folder, "rollover zsk").success();
    assert_lasts("the old ZSK", || signers(owner.client(), SOA) == old);
    let address = fleet.follower.address.to_string();
    assert_contains(
        &owner.command("status").success(),
        &[&address, "does not publish the key", "to do"],
    );
    owner.wait_for_log(&[&format!("the name server {address} does not publish")]);
    assert_eq!(fleet.drift(), 1.0);
    assert_eq!(
        fleet.http.metric(&format!(r#"key_change_waiting{{zone="{APEX}",reason="name-servers"}}"#)),
        1.0
    );

    // Now the DNSKEY RRsets are equal, and only the signatures differ.
    fleet.copy();
    wait_for_phase(owner, Some("drain"));
    assert_lasts("the old ZSK", || published(owner.client()).is_superset(&old));
    assert_eq!(published(fleet.follower.client()), published(owner.client()));
    assert_contains(&owner.command("status").success(), &["does not sign the SOA"]);

    fleet.copy();
    wait_for_phase(owner, None);
    fleet.wait_for_state("differs");
    fleet.copy();
    fleet.wait_for_state("in-step");
}

#[test]
fn a_server_that_is_down_holds_up_a_rollover_but_not_an_emergency() {
    let mut fleet = Fleet::start();
    fleet.follower.stop().success();
    fleet.wait_for_state("silent");
    assert_eq!(fleet.drift(), 2.0);
    let owner = &fleet.owner;
    keys(&owner.folder, "rollover zsk").success();
    assert_lasts("the first phase", || phase(owner).as_deref() == Some("publish"));

    let stolen = &published(owner.client()) - &signers(owner.client(), DNSKEY);
    let output = keys(&owner.folder, "rollover zsk --emergency").success();
    assert_contains(&output, &[&format!("{} does not answer", fleet.follower.address)]);
    wait_until("the stolen keys to go", || archived(owner) == stolen);
}

#[test]
fn an_emergency_waits_for_a_server_that_still_signs_with_the_stolen_key() {
    let fleet = Fleet::start();
    let stolen = signers(fleet.owner.client(), SOA);
    keys(&fleet.owner.folder, "rollover zsk --emergency").success();
    assert_lasts("the stolen key", || published(fleet.owner.client()).is_superset(&stolen));
    fleet.copy();
    wait_until("the stolen key to go", || archived(&fleet.owner) == stolen);
}

#[test]
fn another_provider_need_only_publish_the_keys() {
    let [mut ours, mut theirs] = [(); 2].map(|()| start("split-keys = true"));
    let zsks_of = |server: &Server| {
        let records = keys(&server.folder, "dnskey").success();
        let zsks: Vec<_> = records.lines().filter(|record| record.contains(" 256 ")).collect();
        format!("extra-dnskeys = {zsks:?}")
    };
    add_settings(
        &mut ours,
        &format!("name-servers = ['{}']\n{}", theirs.address, zsks_of(&theirs)),
    );
    let settings = theirs.folder.read("wetink.toml");
    let mut hand_over = |ours: &Server| {
        theirs.folder.write("wetink.toml", format!("{}\n{settings}", zsks_of(ours)));
        theirs.reload().unwrap();
    };
    hand_over(&ours);
    keys(&ours.folder, "rollover zsk").success();
    assert_lasts("the first phase", || phase(&ours).as_deref() == Some("publish"));
    hand_over(&ours);
    wait_for_phase(&ours, None);
    assert_eq!(archived(&ours).len(), 1);
}

#[test]
fn a_server_that_goes_back_restarts_only_the_waits_that_it_contradicts() {
    let mut fleet = Fleet::start();
    for server in [&mut fleet.owner, &mut fleet.follower] {
        let settings = server.folder.read("wetink.toml");
        server.folder.write(
            "wetink.toml",
            settings.replace("propagation-delay = 0", "propagation-delay = 3600"),
        );
        server.reload().unwrap();
    }
    let owner = &fleet.owner;
    let copied = "copy/example.test/state.toml";
    let first_state = fleet.follower.folder.read(copied);
    let has_begun =
        || owner.folder.read("wetink-state/keys/example.test/state.toml").contains("until =");
    keys(&owner.folder, "rollover zsk").success();
    fleet.copy();
    wait_until("the ZSK's wait", has_begun);

    // The follower lags behind the KSK rollover, but still has the new ZSK.
    keys(&owner.folder, "rollover ksk").success();
    fleet.wait_for_state("differs");
    assert!(has_begun());
    fleet.follower.folder.write(copied, first_state);
    wait_until("the wait to be reset", || !has_begun());
}
