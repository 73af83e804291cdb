//! Followers of a folder that has no KSK.

use super::family::*;
use super::offline::{OFFLINE, import, make_ksk, renew, request, sign, tag_in};
use crate::support::keys::*;
use crate::support::{RecordType::*, *};

const UNSHARED: &str = "share-ksk = false";

/// Follows a copy of the owner's keys.
fn follower_of(owner: &Folder, settings: &str) -> Server {
    let folder = zone_folder(&format!("keys = 'keys'\n{settings}"), TTL);
    copy_keys(owner, &folder);
    Server::start(&folder, CONFIG)
}

fn copy_keys(owner: &Folder, follower: &Folder) {
    let from = owner.path("wetink-state/keys");
    follower.run("cp", &format!("-aT {} keys", from.display())).success();
}

#[test]
#[ignore = "needs delv"]
fn the_ksk_leaves_the_followed_folder_and_comes_back_with_the_setting() {
    let mut owner = start("split-keys = true");
    let ds = owner.ds();
    let has_ksk = |owner: &Server| private_keys(&owner.folder, STORE).contains(&tag_in(&ds));
    add_settings(&mut owner, UNSHARED);
    wait_until("the KSK to move", || !has_ksk(&owner));
    let follower = follower_of(&owner.folder, "");
    assert_validates(&follower, &ds);
    assert_eq!(follower.ds(), ds);

    owner.restart();
    keys(&owner.folder, "rollover zsk").success();
    wait_until("the rollover's end", || phase(&owner).is_none());
    copy_keys(&owner.folder, &follower.folder);
    wait_until("the new ZSK", || published(follower.client()) == published(owner.client()));
    assert_validates(&follower, &ds);

    change_settings(&mut owner, UNSHARED, "");
    wait_until("the KSK to come back", || has_ksk(&owner));
    assert_validates(&owner, &ds);
}

#[test]
fn a_ksk_that_cannot_be_moved_is_an_error_until_it_is() {
    let mut owner = start("split-keys = true");
    let tag = tag_in(&owner.ds());
    owner.folder.write("wetink-state/ksk", "in the way");
    owner.folder.write("wetink.toml", format!("{UNSHARED}\n{}", owner.folder.read("wetink.toml")));
    let _ = owner.reload();
    wait_until("the error", || owner.zone_error(APEX).contains("wetink-state/ksk"));
    owner.folder.run("rm", "wetink-state/ksk").success();
    wait_until("the move", || !private_keys(&owner.folder, STORE).contains(&tag));
}

#[test]
#[ignore = "needs delv"]
fn an_owner_without_its_ksk_file_is_served_and_says_so() {
    let mut owner = start(UNSHARED);
    let ds = owner.ds();
    owner.folder.run("mv", "wetink-state/ksk away").success();
    owner.restart();
    let error = "cannot read the key file wetink-state/ksk/";
    wait_until("the error", || owner.zone_error(APEX).contains(error));
    assert_contains(&owner.command("check").stderr, &[error]);
    keys(&owner.folder, "rollover zsk").success();
    assert_validates(&owner, &ds);
    owner.folder.run("mv", "away wetink-state/ksk").success();
    wait_until("the rollover", || published(owner.client()).len() == 3);

    // The KSK that the DS points to is kept when only the other keys are lost.
    owner.stop().success();
    owner.folder.run("rm", "-r wetink-state/keys").success();
    owner
        .folder
        .write(format!("wetink-state/ksk/example.test/K{APEX}+013+00001.key"), "of a crash");
    owner.start_again();
    assert_validates(&owner, &ds);
}

#[test]
#[ignore = "needs delv"]
fn a_follower_of_an_offline_ksk_goes_through_the_bundles_without_a_new_copy() {
    let owner = zone_folder(&format!("{SHORT_WAITS}\n{OFFLINE}\nzsk-lifetime = 12"), TTL);
    let ds = make_ksk(&owner, "ksk");
    request(&owner, "24");
    sign(&owner, "--keys ksk --validity 8");
    import(&owner).success();
    let follower = follower_of(&owner, "");
    let old = signers(follower.client(), SOA);
    wait_until("both ZSKs to sign", || {
        assert_validates(&follower, &ds);
        signers(follower.client(), SOA).len() == 2
    });
    wait_until("the old ZSK to go", || published(follower.client()).is_disjoint(&old));
    assert_validates(&follower, &ds);
}

#[test]
fn a_follower_keeps_its_keys_if_the_state_is_lost_and_a_start_makes_no_ksk_of_a_zsk() {
    let owner = zone_folder(OFFLINE, TTL);
    let ds = make_ksk(&owner, "ksk");
    renew(&owner, "60d");
    let follower = follower_of(&owner, "");
    follower.folder.run("rm", "keys/example.test/state.toml").success();
    wait_until("the error", || follower.zone_error(APEX).contains("has lost the key state"));
    assert_eq!(signers(follower.client(), DNSKEY), [tag_in(&ds)].into());

    owner.run("rm", &format!("{STORE}/state.toml")).success();
    assert_contains(
        &owner.wetink("check --config wetink.toml").stderr_after(1),
        &["lacks the state.toml"],
    );
}
