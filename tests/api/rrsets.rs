//! Changing and reading RRsets.

use serde_json::json;

use super::*;

const ZONE: &str = "example.test.";
const WWW: &str = "www.example.test.";

fn server_with_zone() -> ApiServer {
    let started = ApiServer::start("");
    started.api.create(ZONE);
    started.api.patch(ZONE, &[replace(WWW, "A", &["192.0.2.1"])]);
    started
}

#[test]
fn a_change_with_one_fault_changes_nothing() {
    let ApiServer { server: _server, api, .. } = server_with_zone();
    let before = api.get("/example.test.");
    let huge: Vec<String> = (0..300).map(|n| format!("\"{n:0250}\"")).collect();
    let huge: Vec<&str> = huge.iter().map(String::as_str).collect();
    let mut disabled = replace(WWW, "A", &["192.0.2.2"]);
    disabled["records"][0]["disabled"] = true.into();
    let mut long_ttl = replace(WWW, "A", &["192.0.2.2"]);
    long_ttl["ttl"] = (1_u32 << 31).into();
    let ds = format!("1 13 2 {}", "ab".repeat(32));
    for (rrset, cause) in [
        (delete(ZONE, "SOA"), "has no SOA record"),
        (delete(ZONE, "NS"), "has no NS record"),
        (replace(ZONE, "NS", &["ns.example.test."]), "has no address"),
        (replace(ZONE, "DNSKEY", &["257 3 13 AAAA"]), "the signer's own"),
        (delete(WWW, "RRSIG"), "the signer's own"),
        (replace(WWW, "DS", &[&ds]), "can have no DS"),
        (replace(WWW, "CNAME", &["a.test."]), "beside other data"),
        (replace(WWW, "ALIAS", &["first.example.test."]), "ALIAS of www.example.test."),
        (replace("loop.example.test.", "ALIAS", &["loop.example.test."]), "loop"),
        (replace(ZONE, "ALIAS", &["elsewhere.test."]), "alias-resolvers"),
        (replace(WWW, "TXT", &huge), "would not fit"),
        (replace(WWW, "AXFR", &["x"]), "no known type"),
        (replace(WWW, "A", &["192.0.2.256"]), "'192.0.2.256' is wrong"),
        (disabled, "disabled"),
        (long_ttl, "at most 2147483647"),
    ] {
        let first = replace("first.example.test.", "A", &["192.0.2.3"]);
        assert_refused(api.try_patch(ZONE, &[first, rrset]), 422, cause);
    }
    assert_eq!(api.get("/example.test."), before);
}

#[test]
fn the_serial_rises_with_each_change_and_never_goes_back() {
    let ApiServer { server: _server, api, .. } = server_with_zone();
    let serial = || api.get("/example.test.?rrsets=false")["serial"].as_u64().unwrap();
    let soa = |serial: u64, refresh: u32| {
        replace(ZONE, "SOA", &[&format!("ns.invalid. me.invalid. {serial} {refresh} 60 9000 60")])
    };
    let first = serial();
    api.patch(ZONE, &[replace(WWW, "A", &["192.0.2.1"]), delete(WWW, "AAAA")]);
    assert_eq!(serial(), first);
    api.patch(ZONE, &[soa(first - 5, 100)]);
    assert_eq!(serial(), first + 1);
    api.patch(ZONE, &[soa(first - 5, 100)]);
    assert_eq!(serial(), first + 1);
    api.patch(ZONE, &[soa(first + 50, 100)]);
    assert_eq!(serial(), first + 50);
}

#[test]
fn an_alias_is_answered_and_read_back_as_one() {
    let ApiServer { mut server, api, .. } = server_with_zone();
    let rrsets = [replace("other.test.", "ALIAS", &[WWW])];
    assert_eq!(api.send("POST", "", json!({ "name": "other.test.", "rrsets": rrsets })).0, 201);
    api.patch(ZONE, &[replace(ZONE, "ALIAS", &[WWW])]);
    server.crash_and_restart();
    for zone in [ZONE, "other.test."] {
        assert_eq!(server.client().lookup(zone, RecordType::A), ["192.0.2.1"]);
        let read = api.get(&format!("/{zone}?rrset_name={zone}&rrset_type=ALIAS"));
        assert_eq!(read["rrsets"][0]["records"], json!([{ "content": WWW, "disabled": false }]));
        let (_, exported) = api.text("GET", &format!("{ZONES}/{zone}/export"), "");
        assert_contains(&exported, &["ALIAS\twww.example.test."]);
    }
    // A zone must still load once the target of its alias is gone.
    api.delete(ZONE);
    server.restart();
    assert_eq!(server.zone_status("other.test")["state"], "serving");
}

#[test]
fn every_type_can_be_sent_as_it_is_read() {
    let folder = Folder::with_zones("", &[("example", "")]);
    folder.write("example.zone", peers::EVERY_TYPE);
    let ApiServer { server, api, .. } = ApiServer::start_in(&folder);
    let mut rrsets = api.get("/example.")["rrsets"].as_array().unwrap().clone();
    assert!(rrsets.len() > 50);
    let before = server.command("dump").success();
    rrsets.iter_mut().for_each(|rrset| rrset["changetype"] = "REPLACE".into());
    api.patch("example.", &rrsets);
    assert_eq!(server.command("dump").success(), before);
}

#[test]
#[ignore = "needs curl"]
fn a_large_zone_is_read_whole_in_chunks() {
    let ApiServer { server, api, .. } = ApiServer::start("");
    let text: String =
        (0..5000).map(|n| format!("host{n} 60 TXT \"a \\\"quoted\\\" text\"\n")).collect();
    assert_eq!(api.send("POST", "", json!({ "name": ZONE, "zone": text })).0, 201);
    let fetch = |path: &str| -> Value {
        let url = format!("http://{}{ZONES}/{ZONE}{path}", api.address);
        let args = format!("-sSf --noproxy * -H X-API-Key:{KEY} -H Accept:application/json {url}");
        serde_json::from_str(&server.folder.run("curl", &args).success()).unwrap()
    };
    assert_eq!(fetch("")["rrsets"].as_array().unwrap().len(), 5002);
    assert_eq!(fetch("/export")["zone"], server.command("dump").success());
}
