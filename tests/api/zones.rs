//! Creating and deleting zones.

use std::fs;
use std::thread;

use serde_json::{Value, json};

use super::*;
use crate::support::ResponseCode::Refused;

fn address(server: &Server, name: &str) -> Vec<String> {
    server.client().lookup(name, RecordType::A)
}

#[test]
#[ignore = "needs delv"]
fn a_created_zone_is_signed_at_once_and_outlasts_a_crash() {
    let ApiServer { mut server, api, .. } = ApiServer::start("generate-keys = false");
    assert_eq!(api.zone_names(), [""; 0]);
    api.create("new.test.");
    api.patch("new.test.", &[replace("www.new.test.", "A", &["192.0.2.1"])]);
    let ds = api.ds("new.test.");
    assert_eq!(ds.to_lowercase(), server.ds().trim().to_lowercase());
    server.wait_for_log(&["created zone=new.test.", "api_key=main"]);

    for _ in 0..2 {
        assert_contains(
            &delv(server.address, &ds, "www.new.test"),
            &["fully validated", "192.0.2.1"],
        );
        assert_contains(&delv(server.address, &ds, "no.new.test"), &["response, fully validated"]);
        server.crash_and_restart();
    }
}

#[test]
fn the_commands_know_created_zones_even_with_the_api_off() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    api.create("new.test.");
    api.patch("new.test.", &[replace("www.new.test.", "A", &["192.0.2.1"])]);
    server.stop().success();
    server.folder.write("wetink.toml", "");

    let check = server.command("check");
    assert_eq!(check.stderr, "");
    assert_contains(&check.success(), &["new.test. is fit to serve"]);
    assert_contains(&server.command("dump").success(), &["192.0.2.1"]);
    assert_contains(&server.command("explain www.new.test").success(), &["192.0.2.1"]);
    assert_contains(&server.command("keys list").success(), &["new.test.", "CSK"]);
    server.start_again();
    assert_eq!(server.zone_status("new.test")["source"], "the API");
    server.reload().unwrap();
    assert_eq!(address(&server, "www.new.test"), ["192.0.2.1"]);
}

#[test]
fn a_deleted_zone_leaves_a_dump_and_comes_back_with_its_keys_and_a_higher_serial() {
    let ApiServer { mut server, api, .. } = ApiServer::start("share-ksk = false");
    api.create("new.test.");
    api.patch("new.test.", &[replace("www.new.test.", "A", &["192.0.2.1"])]);
    let keys = api.get("/new.test./cryptokeys");
    let serial = api.get("/new.test.")["serial"].as_u64();
    api.delete("new.test.");
    for _ in 0..2 {
        assert_eq!(server.client().ask("new.test", RecordType::SOA).response_code, Refused);
        assert_refused(api.try_delete("new.test."), 404, "Could not find domain");
        server.crash_and_restart();
    }
    assert!(server.folder.files_in("wetink-state/keys").is_empty());
    assert!(server.folder.files_in("wetink-state/ksk").is_empty());
    let archive = server.folder.files_in("wetink-state/deleted-zones/new.test");
    let (_, dump) =
        archive.iter().find(|(path, _)| path.extension() == Some("zone".as_ref())).unwrap();

    let created = api.create("new.test.");
    assert!(created["serial"].as_u64() > serial, "{created}");
    assert_eq!(api.get("/new.test./cryptokeys"), keys);
    assert_eq!(address(&server, "www.new.test"), [""; 0]);

    api.delete("new.test.");
    let restore = json!({ "name": "new.test.", "zone": str::from_utf8(dump).unwrap() });
    assert_eq!(api.send("POST", "", restore).0, 201);
    assert_eq!(address(&server, "www.new.test"), ["192.0.2.1"]);
    assert_eq!(api.get("/new.test./cryptokeys"), keys);
}

#[test]
fn a_zone_of_the_settings_can_be_changed_but_neither_deleted_nor_replaced() {
    let folder = Folder::with_zones("", &[("listed.test", "www A 192.0.2.1")]);
    folder.append("wetink.toml", "[[zone]]\nname = 'secondary.test'\nprimaries = '127.0.0.1:1'");
    let ApiServer { mut server, api, .. } = ApiServer::start_in(&folder);
    assert_refused(api.try_delete("listed.test."), 422, "comes from the settings");
    assert_refused(api.try_delete("secondary.test."), 422, "comes from the settings");
    assert_refused(api.try_create("Listed.test."), 409, "already exists");
    assert_refused(api.try_patch("secondary.test.", &[]), 422, "at its primary");
    assert_refused(api.send("GET", "/secondary.test.", Value::Null), 503, "not loaded");

    api.patch("listed.test", &[replace("www.listed.test.", "A", &["192.0.2.2"])]);
    server.crash_and_restart();
    assert_eq!(address(&server, "www.listed.test"), ["192.0.2.2"]);
}

#[test]
fn a_created_zone_can_move_into_the_settings_with_its_keys_and_never_comes_back() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    api.create("new.test.");
    api.patch("new.test.", &[replace("www.new.test.", "A", &["192.0.2.1"])]);
    let ds = api.ds("new.test.");
    let settings = server.folder.read("wetink.toml");
    server.folder.add_zone("new.test", "", "");
    server.folder.write("new.test.zone", server.command("dump --origin new.test").success());
    server.reload().unwrap();
    server.wait_for_log(&["now comes from the settings"]);
    assert_eq!(address(&server, "www.new.test"), ["192.0.2.1"]);
    assert_eq!(api.ds("new.test."), ds);
    assert_refused(api.try_delete("new.test."), 422, "comes from the settings");

    server.folder.write("wetink.toml", settings);
    server.reload().unwrap();
    assert_eq!(api.zone_names(), [""; 0]);
    server.restart();
    assert_eq!(api.zone_names(), [""; 0]);
}

#[test]
fn a_zone_whose_file_is_lost_stays_known_and_a_reload_takes_restored_files() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    let long = format!("{0}.{0}.test.", "/".repeat(63));
    for zone in ["lost.test.", &long, "deleted.test."] {
        api.create(zone);
    }
    api.delete("deleted.test.");
    server.stop().success();
    let [folder, aside] =
        ["wetink-state/created-zones", "aside"].map(|name| server.folder.path(name));
    fs::rename(&folder, &aside).unwrap();
    server.start_again();
    assert_eq!(api.zone_names().len(), 2);
    assert_contains(&server.zone_error("lost.test"), &["lost.test.zone"]);
    assert_refused(api.send("GET", "/lost.test./cryptokeys", Value::Null), 503, "not loaded");

    fs::rename(&aside, &folder).unwrap();
    let archive = server.folder.files_in("wetink-state/deleted-zones");
    let (dump, _) =
        archive.iter().find(|(path, _)| path.extension() == Some("zone".as_ref())).unwrap();
    fs::copy(dump, folder.join("deleted.test.zone")).unwrap();
    server.reload().unwrap();
    for zone in ["lost.test", "deleted.test"] {
        assert_eq!(server.zone_status(zone)["state"], "serving");
    }
}

#[test]
fn what_a_new_zone_still_lacks_is_logged() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    server.command("health").success();
    let body =
        json!({ "name": "example.org.", "kind": "Native", "nameservers": ["ns1.example.org."] });
    assert_eq!(api.send("POST", "", body).0, 201);
    api.patch("example.org.", &[replace("delegated.example.org.", "NS", &["ns.invalid."])]);
    api.create("delegated.example.org.");
    api.create("child.example.org.");
    server.wait_for_log(&["ns1.example.org. has no address", "created zone=child.example.org."]);
    assert_eq!(server.log().matches("BOGUS for validators until example.org.").count(), 1);
    server.restart();
    assert_eq!(server.zone_status("example.org")["state"], "serving");
    let refusal = server.command("discard-updates --origin example.org").failure(1);
    assert_contains(&refusal, &["would undo all changes"]);
}

#[test]
fn no_zone_is_created_where_keys_are_followed_or_offline() {
    for (settings, cause) in
        [("keys = '.'", "follows the keys"), ("ksk-store = 'offline'", "offline")]
    {
        let ApiServer { server, api, .. } = ApiServer::start(settings);
        assert_refused(api.try_create("new.test."), 422, cause);
        assert_eq!(api.zone_names(), [""; 0]);
        assert!(!server.folder.path("wetink-state/keys").exists());
    }
}

#[test]
fn a_zone_that_could_not_be_served_is_not_created() {
    let pool = "denial = 'modified'\n[[pool]]\nname = 'www.new.test'\nmembers = ['192.0.2.9']";
    let ApiServer { server, api, .. } = ApiServer::start(pool);
    let with = |rrset: Value| json!({ "name": "new.test.", "rrsets": [rrset] });
    let with_text = |text: &str| json!({ "name": "new.test.", "zone": text });
    for (body, cause) in [
        (json!({ "name": "new.test" }), "not canonical"),
        (json!({ "name": "bücher.test." }), "xn--"),
        (json!({ "name": "new.test.", "kind": "Slave" }), "secondary zones come from"),
        (json!({ "name": "*.test." }), "wildcard"),
        (with_text("$generate 1-9 a$ 60 A 192.0.2.1"), "cannot have $GENERATE"),
        (with(replace("new.test.", "ALIAS", &[r"\# 1 05"])), "is wrong"),
        (with(replace("a.other.test.", "A", &["192.0.2.1"])), "outside the zone"),
        (with(replace("a.b.new.test.", "A", &["192.0.2.1"])), "does not fit"),
        (with(replace("www.new.test.", "CNAME", &["a.test."])), "pool"),
        (with(replace("new.test.", "ALIAS", &["a.test."])), "alias-resolvers"),
        (with_text("$INCLUDE wetink.toml"), "line 1 of `zone`"),
        (with_text("a 60 A 192.0.2.1\nb 60 A nonsense"), "line 2 of `zone`"),
    ] {
        assert_refused(api.send("POST", "", body), 422, cause);
    }
    assert_refused(api.send("POST", "?rrset_type=NO", json!({ "name": "new.test." })), 422, "type");
    assert_eq!(api.zone_names(), [""; 0]);
    api.create("new.test.");
    assert_eq!(address(&server, "www.new.test"), ["192.0.2.9"]);
}

#[test]
fn a_zone_without_name_servers_gets_the_default_ones() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    let name_servers = |server: &Server, zone: &str| {
        assert_eq!(api.send("POST", "", json!({ "name": zone })).0, 201);
        server.client().lookup(zone, RecordType::NS)
    };
    assert_eq!(name_servers(&server, "one.test."), ["name-server-not-set.invalid."]);
    server.wait_for_log(&["created without name servers"]);
    server.folder.append("wetink.toml", "default-ns = ['a.invalid', 'b.invalid']");
    server.reload().unwrap();
    assert_eq!(name_servers(&server, "two.test."), ["a.invalid.", "b.invalid."]);
}

#[test]
fn zones_with_odd_names_are_found_again_after_a_restart() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    let long = format!("{0}.{0}.test.", "/".repeat(63));
    for name in ["0/26.2.0.192.in-addr.arpa.", r"\.\./a.test.", "_x=y.test.", &long] {
        api.create(name);
    }
    let zones = api.get("");
    server.restart();
    assert_eq!(api.get(""), zones);
    for zone in zones.as_array().unwrap() {
        assert_eq!(api.text("DELETE", zone["url"].as_str().unwrap(), "").0, 204, "{zone}");
    }
    assert!(server.folder.files_in("wetink-state/created-zones").is_empty());
}

#[test]
fn a_damaged_zone_stops_no_other_and_can_be_deleted_without_loss() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    api.create("new.test.");
    api.patch("new.test.", &[replace("www.new.test.", "A", &["192.0.2.1"])]);
    server.stop().success();
    server.folder.write("wetink-state/created-zones/new.test.zone", "damaged");
    let journal = fs::read(server.folder.path("wetink-state/journal/new.test.updates")).unwrap();
    server.start_again();
    assert_refused(api.try_patch("new.test.", &[]), 503, "out of service");
    assert_refused(api.try_create("new.test."), 409, "already exists");
    api.delete("new.test.");
    let archive = server.folder.files_in("wetink-state/deleted-zones");
    for content in [b"damaged".to_vec(), journal] {
        assert!(archive.values().any(|file| *file == content), "{:?}", archive.keys());
    }
    api.create("new.test.");
}

#[test]
fn a_disk_that_fails_changes_nothing() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    api.create("one.test.");
    // No folder can be made where a file is, and no file where a folder is.
    server.folder.write("wetink-state/deleted-zones/one.test", "");
    server.folder.write("wetink-state/created-zones/.two.test.zone.draft/file", "");
    assert_refused(api.try_delete("one.test."), 500, "log");
    assert_refused(api.try_create("two.test."), 500, "log");
    server.wait_for_log(&["a change failed", "deleted-zones", ".two.test.zone.draft"]);
    assert_eq!(api.zone_names(), ["one.test."]);
    server.crash_and_restart();
    assert_eq!(api.zone_names(), ["one.test."]);
    assert_eq!(server.zone_status("one.test")["state"], "serving");
}

#[test]
fn clients_that_race_for_one_zone_leave_it_whole_or_gone() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    api.create("new.test.");
    let ds = api.ds("new.test.");
    let client = || {
        let mut balance = 0;
        for _ in 0..15 {
            let (status, body) = api.send("POST", "?rrsets=false", json!({ "name": "new.test." }));
            assert!([201, 409].contains(&status), "{status} {body}");
            balance += i32::from(status == 201);
            let (status, body) =
                api.try_patch("new.test.", &[replace("www.new.test.", "A", &["192.0.2.1"])]);
            assert!([204, 404, 503].contains(&status), "{status} {body}");
            balance -= i32::from(api.try_delete("new.test.").0 == 204);
        }
        balance
    };
    let balance: i32 = thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(client)).map(|thread| thread.join().unwrap()).iter().sum()
    });
    assert!(!server.log().contains("ERROR"), "{}", server.log());
    assert_eq!((balance, api.zone_names().len()), (-1, 0));
    server.crash_and_restart();
    api.create("new.test.");
    assert_eq!(api.ds("new.test."), ds);
    assert_eq!(address(&server, "www.new.test"), [""; 0]);
}
