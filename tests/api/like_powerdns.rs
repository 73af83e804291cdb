//! The same requests go to a real PowerDNS, and the replies are compared.

use std::net::TcpStream;

use serde_json::Value;

use super::*;

const ZONE: &str = "example.test.";
const WWW: &str = "www.example.test.";

fn start_powerdns(folder: &Folder) -> (Process, Api) {
    let schema = "/usr/share/pdns-backend-sqlite3/schema/schema.sqlite3.sql";
    folder.run("sqlite3", &format!("-init {schema} pdns.db .quit")).success();
    let args = format!(
        "--no-config --launch=gsqlite3 --gsqlite3-database=pdns.db --gsqlite3-dnssec --primary \
         --local-address=127.0.0.1 --local-port=5353 --socket-dir=. --security-poll-suffix= \
         --api --api-key={KEY} --webserver-port=8082 --disable-syslog"
    );
    let process = folder.spawn("pdns_server", &args);
    let address = "127.0.0.1:8082".parse().unwrap();
    wait_until("PowerDNS", || TcpStream::connect(address).is_ok());
    (process, Api { address, key: KEY })
}

/// Every member that PowerDNS has must be there, and equal unless it is one of `own`.
#[track_caller]
fn assert_covers(ours: &Value, theirs: &Value, own: &[&str]) {
    for (name, value) in theirs.as_object().unwrap() {
        let ours = ours.get(name).unwrap_or_else(|| panic!("no {name} in {ours}"));
        if own.contains(&name.as_str()) {
            assert_eq!(std::mem::discriminant(ours), std::mem::discriminant(value), "{name}");
        } else {
            assert_eq!(ours, value, "{name}");
        }
    }
}

/// In one order, and without the SOA, whose serials differ.
fn sorted_rrsets(zone: &Value) -> Vec<Value> {
    let mut rrsets = zone["rrsets"].as_array().unwrap().clone();
    rrsets.retain(|rrset| rrset["type"] != "SOA");
    for rrset in &mut rrsets {
        rrset["records"].as_array_mut().unwrap().sort_by_key(Value::to_string);
    }
    rrsets.sort_by_key(Value::to_string);
    rrsets
}

fn changes() -> Vec<Value> {
    let digest = "ab".repeat(32);
    let without = |member: &str| {
        let mut rrset = replace(WWW, "A", &["192.0.2.9"]);
        rrset.as_object_mut().unwrap().remove(member);
        rrset
    };
    let with = |member: &str, value: Value| {
        let mut rrset = replace(WWW, "AAAA", &["2001:db8::1"]);
        rrset[member] = value;
        rrset
    };
    let lists = [
        vec![],
        vec![replace(WWW, "A", &["192.0.2.1", "192.0.2.2"])],
        vec![replace("UPPER.example.test.", "TXT", &[r#""a \"b\"; c" "d""#])],
        vec![replace(ZONE, "MX", &["10 mail.example.test."]), replace(ZONE, "ALIAS", &[WWW])],
        vec![replace(ZONE, "CAA", &[r#"0 issue "ca.example""#])],
        vec![replace("_s._tcp.example.test.", "SRV", &["1 2 3 www.example.test."])],
        vec![replace(WWW, "SSHFP", &[&format!("4 2 {digest}")])],
        vec![replace(WWW, "TLSA", &[&format!("3 1 1 {digest}")])],
        vec![replace(WWW, "HTTPS", &["1 . alpn=h2,h3 port=8443 ipv4hint=192.0.2.1"])],
        vec![replace(WWW, "LOC", &["52 22 23.500 N 4 53 32.000 E -2.00m 1.00m 10000.00m 10.00m"])],
        vec![
            replace("child.example.test.", "NS", &["ns.invalid."]),
            replace("child.example.test.", "DS", &[&format!("1 13 2 {digest}")]),
        ],
        vec![with("changetype", "replace".into())],
        vec![with("ttl", "60".into())],
        vec![with("set-ptr", true.into())],
        vec![delete(WWW, "AAAA"), replace(WWW, "AAAA", &["2001:db8::2"])],
        vec![replace(WWW, "AAAA", &[])],
        vec![delete("missing.example.test.", "A")],
        vec![with("changetype", "ADD".into())],
        vec![with("type", "NONSENSE".into())],
        vec![with("name", "relative".into())],
        vec![with("name", "www.other.test.".into())],
        vec![without("ttl")],
        vec![without("records")],
        vec![without("changetype")],
        vec![replace(WWW, "A", &["192.0.2.3", "192.0.2.3"])],
        vec![replace(WWW, "A", &["192.0.2.3"]), replace(WWW, "A", &["192.0.2.4"])],
        vec![replace(WWW, "A", &["nonsense"])],
        vec![replace(WWW, "TXT", &["not quoted"])],
        vec![replace(WWW, "MX", &["10 relative"])],
        vec![replace("new.example.test.", "A", &["192.0.2.5"]), replace(WWW, "CNAME", &[ZONE])],
    ];
    lists.into_iter().map(|rrsets| json!({ "rrsets": rrsets })).chain([json!({})]).collect()
}

#[test]
#[ignore = "needs PowerDNS with SQLite, and unshare"]
fn the_replies_are_those_of_powerdns() {
    in_private_network(|| {
        let ApiServer { server, api, .. } = ApiServer::start("");
        let (_process, powerdns) = start_powerdns(&server.folder);
        let both = |method: &str, path: &str, body: &str| {
            let [ours, theirs] = [api, powerdns].map(|api| api.text(method, path, body));
            assert_eq!(ours.0, theirs.0, "{method} {path} {body}\n{}\n{}", ours.1, theirs.1);
            let failed = ours.0 >= 400;
            let [ours, theirs] =
                [ours.1, theirs.1].map(|text| serde_json::from_str(&text).unwrap_or(Value::Null));
            assert_eq!(ours["error"].is_string(), failed, "{ours}");
            (ours, theirs)
        };
        for path in ["/api", "/api/v1"] {
            let (ours, theirs) = both("GET", path, "");
            assert_eq!(ours, theirs);
        }
        let (ours, theirs) = both("GET", "/api/v1/servers/localhost", "");
        assert_covers(&ours, &theirs, &["version"]);

        let url = format!("{ZONES}/{ZONE}");
        let create = |name: &str| {
            json!({ "name": name, "kind": "Master", "nameservers": ["ns.invalid."], "dnssec": true })
                .to_string()
        };
        let own = ["serial", "edited_serial", "notified_serial", "rrsets", "api_rectify"];
        let (ours, theirs) = both("POST", ZONES, &create(ZONE));
        assert_covers(&ours, &theirs, &own);
        for body in [create(ZONE), create("relative"), "{".to_owned(), "{}".to_owned()] {
            both("POST", ZONES, &body);
        }
        for change in changes() {
            both("PATCH", &url, &change.to_string());
            let (ours, theirs) = both("GET", &url, "");
            assert_eq!(sorted_rrsets(&ours), sorted_rrsets(&theirs), "after {change}");
        }
        let (ours, theirs) = both("GET", &format!("{url}?rrset_name={WWW}&rrset_type=A"), "");
        assert_eq!(sorted_rrsets(&ours), sorted_rrsets(&theirs));
        let (ours, theirs) = both("GET", &format!("{url}/cryptokeys"), "");
        assert_covers(&ours[0], &theirs[0], &["id", "dnskey", "ds"]);
        let (ours, theirs) = both("PUT", &format!("{url}/notify"), "");
        assert_eq!(ours, theirs);
        both("GET", &format!("{url}/export"), "");

        both("POST", ZONES, &create("0/26.2.0.192.in-addr.arpa."));
        let (ours, theirs) = both("GET", &format!("{ZONES}?zone=0/26.2.0.192.in-addr.arpa."), "");
        assert_covers(&ours[0], &theirs[0], &own);
        for method in ["DELETE", "DELETE", "GET", "PATCH"] {
            both(method, &url, r#"{"rrsets":[]}"#);
        }
    });
}
