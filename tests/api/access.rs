//! Keys, TLS and limits.

use std::io::{Read, Write};

use serde_json::Value;

use super::*;

const KEYS: &str = "[api-key.tenant]\nkey-file = 'tenant.key'\nzones = ['mine.test', 'new.test']\n\
                    [api-key.monitor]\nkey-file = 'monitor.key'\nread-only = true";

fn server_with_keys() -> ApiServer {
    let folder = Folder::with_zones(KEYS, &[("mine.test", ""), ("other.test", "")]);
    folder.write("tenant.key", "tenant-secret");
    folder.write("monitor.key", "monitor-secret\r\n");
    ApiServer::start_in(&folder)
}

#[test]
fn nothing_is_shown_without_a_valid_key() {
    let ApiServer { server, api, .. } = server_with_keys();
    for key in ["", "wrong-secret", "the-main-ke", "the-main-keyy", "THE-MAIN-KEY"] {
        for (method, path) in [("GET", "/api"), ("GET", ZONES), ("POST", ZONES), ("GET", "/x")] {
            let response = Api { key, ..api }.text(method, path, "{}");
            assert_eq!(response, (401, r#"{"error":"Unauthorized"}"#.to_owned()));
        }
    }
    server.wait_for_log(&["its X-API-Key is wrong"]);
    assert!(!server.log().contains("secret") && !server.log().contains("main-ke"));
}

#[test]
fn a_limited_key_reaches_only_the_zones_that_it_names() {
    let ApiServer { server, api, .. } = server_with_keys();
    let tenant = Api { key: "tenant-secret", ..api };
    assert_eq!(tenant.zone_names(), ["mine.test."]);
    assert_eq!(tenant.get("?zone=other.test."), json!([]));
    for (method, path) in [
        ("GET", ""),
        ("PATCH", ""),
        ("DELETE", ""),
        ("PUT", "/notify"),
        ("GET", "/export"),
        ("GET", "/cryptokeys"),
    ] {
        let response = tenant.send(method, &format!("/other.test.{path}"), json!({ "rrsets": [] }));
        assert_refused(response, 404, "Could not find domain");
    }
    for zone in ["child.mine.test.", "child.other.test.", "other.test.", "test."] {
        assert_refused(tenant.try_create(zone), 403, "is not for the zone");
    }
    let foreign = replace("other.test.", "TXT", &["\"x\""]);
    assert_refused(tenant.try_patch("mine.test.", &[foreign]), 422, "outside the zone");

    tenant.create("new.test.");
    tenant.patch("mine.test.", &[replace("mine.test.", "TXT", &["\"x\""])]);
    tenant.delete("new.test.");
    wait_until("three changes in the log", || server.log().matches("api_key=tenant").count() == 3);
}

#[test]
fn a_read_only_key_changes_nothing_and_no_key_gets_a_private_one() {
    let ApiServer { server: _server, api, .. } = server_with_keys();
    api.create("new.test.");
    let monitor = Api { key: "monitor-secret", ..api };
    assert_eq!(monitor.zone_names().len(), 3);
    assert_refused(monitor.try_create("more.test."), 403, "may only read");
    assert_refused(monitor.try_patch("new.test.", &[]), 403, "may only read");
    assert_refused(monitor.try_delete("new.test."), 403, "may only read");
    assert_refused(monitor.send("PUT", "/new.test./notify", Value::Null), 403, "may only read");

    // This is where PowerDNS shows the private key.
    let listed = &monitor.get("/new.test./cryptokeys")[0];
    assert_eq!(&api.get(&format!("/new.test./cryptokeys/{}", listed["id"])), listed);
    assert!(listed.get("dnskey").is_some() && listed.get("privatekey").is_none());
    assert_refused(api.send("POST", "/new.test./cryptokeys", json!({})), 405, "does not offer");
    assert_refused(api.send("GET", "/new.test./metadata", Value::Null), 404, "does not offer");
}

#[test]
fn a_reload_changes_the_keys_and_can_lock_everybody_out() {
    let ApiServer { mut server, api, .. } = server_with_keys();
    server.folder.write("api.key", "a-new-key");
    server.reload().unwrap();
    let renewed = Api { key: "a-new-key", ..api };
    assert_eq!([api, renewed].map(|api| api.text("GET", "/api", "").0), [401, 200]);

    let settings = server.folder.read("wetink.toml");
    server.folder.write("wetink.toml", settings.split_once("[api]").unwrap().0);
    server.reload().unwrap();
    let tenant = Api { key: "tenant-secret", ..api };
    assert_eq!([renewed, tenant].map(|api| api.text("GET", "/api", "").0), [401, 401]);
}

#[test]
fn mistakes_in_the_settings_are_named_without_the_secret() {
    let api = "[api]\nlisten = '127.0.0.1'\n";
    let named = format!("{api}key-file = 'one'\n[api-key.b]\nkey-file = 'two'\n");
    for (settings, cause) in [
        (api.to_owned(), "`key-file` is missing"),
        (format!("{api}key = 'top-secret'"), "must hold no secret"),
        (format!("{api}key-file = 'empty'"), "it is empty"),
        (format!("{api}key-file = 'lines'"), "on one line"),
        (format!("{api}key-file = 'one'\ntls-key = 'one'"), "`tls-certificate` is missing"),
        (named.replace("two", "one"), "the API keys main and b are the same"),
        (named.replace("key.b", "key.main"), "choose another"),
        (format!("{named}zones = []"), "there is no zone"),
        (format!("{named}zones = ['*.test']"), "each zone's own name"),
        (format!("{named}[http]\nlisten = '127.0.0.1:8081'"), "both have 127.0.0.1:8081"),
    ] {
        let folder = Folder::with_zones(&settings, &[]);
        for (name, key) in
            [("one", "top-secret"), ("two", "x"), ("lines", "top-secret\nx"), ("empty", "\n")]
        {
            folder.write(name, key);
        }
        let error = folder.wetink("check --config wetink.toml").failure(1);
        assert!(error.contains(cause) && !error.contains("top-secret"), "{settings}\n{error}");
    }
}

#[test]
#[ignore = "needs openssl and curl"]
fn it_uses_tls_and_warns_of_a_network_without() {
    let ApiServer { mut server, api, .. } = ApiServer::start("");
    let folder = server.folder.clone();
    let warns = || {
        let open = folder.read("wetink.toml").replace(&api.address.to_string(), "192.0.2.1");
        folder.write("open.toml", open);
        folder.wetink("check --config open.toml").stderr_after(0).contains("without TLS")
    };
    assert!(warns() && !server.log().contains("without TLS"));

    folder.append("wetink.toml", "tls-certificate = 'live.crt'\ntls-key = 'live.key'");
    for certificate in ["first", "second"] {
        encrypted::issue(&folder, certificate);
        server.reload().unwrap();
        let args = format!(
            "-sSf --noproxy * --cacert {certificate}.crt --resolve ns.example:8081:{} \
             -H X-API-Key:{KEY} https://ns.example:8081/api",
            api.address.ip()
        );
        assert_contains(&folder.run("curl", &args).success(), &["/api/v1"]);
    }
    assert!(!warns());
}

#[test]
fn a_body_is_bounded_and_must_be_json() {
    let ApiServer { server: _server, api, .. } = server_with_keys();
    let path = format!("{ZONES}/mine.test.");
    assert_eq!(api.text("PATCH", &path, &" ".repeat((16 << 20) + 1)).0, 413);
    for body in ["", "{", "\u{0}", &"[".repeat(100_000)] {
        assert!([400, 422].contains(&api.text("PATCH", &path, body).0));
    }

    let mut connection = Connection::open(api.address, 1);
    let head =
        format!("PATCH {path} HTTP/1.1\r\nX-API-Key: {KEY}\r\nTransfer-Encoding: chunked\r\n\r\n");
    connection.write(head.as_bytes());
    let chunk = format!("100000\r\n{}\r\n", " ".repeat(1 << 20));
    (0..17).for_each(|_| _ = connection.0.write_all(chunk.as_bytes()));
    let mut status = [0; 12];
    connection.0.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[test]
fn connections_without_a_key_cut_no_request_short_and_one_key_holds_up_no_other() {
    let ApiServer { server: _server, api, .. } = server_with_keys();
    let begin = |_| {
        let mut connection = Connection::open(api.address, 1);
        let head = format!(
            "PATCH {ZONES}/mine.test. HTTP/1.1\r\nX-API-Key: tenant-secret\r\n\
             Expect: 100-continue\r\nContent-Length: 13\r\n\r\n"
        );
        connection.write(head.as_bytes());
        // This comes once the key has been checked.
        connection.0.read_exact(&mut [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
        connection
    };
    let slow: Vec<Connection> = (0..8).map(begin).collect();
    let mut idle: Vec<Connection> = (0..200).map(|_| Connection::open(api.address, 1)).collect();
    assert_eq!(api.zone_names().len(), 2);
    idle[0].assert_closed();
    for mut connection in slow {
        connection.write(br#"{"rrsets":[]}"#);
        let mut status = [0; 12];
        connection.0.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 204");
    }
}
