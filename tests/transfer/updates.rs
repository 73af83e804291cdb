//! Dynamic update (RFC 2136).

use ResponseCode::{FormErr, NXDomain, NXRRSet, NoError, NotZone, Refused, YXDomain, YXRRSet};

use crate::support::updates::{
    CONFIG, FROM_LOOPBACK, ZONE, absolute, change, dump, open_server, serial, served, try_update,
    update, zone_folder,
};
use crate::support::{
    Output, RecordType, ResponseCode, Server, Unbound, assert_contains, assert_signed, query, texts,
};

const RECORDS: &str =
    "www A 192.0.2.1\nwww A 192.0.2.2\nalias CNAME www\nhost.empty TXT a\n* TXT w";
const SECRET: &str = "YSBzZWNyZXQgdGhhdCBvbmx5IHRlc3RzIGV2ZXIgdXNl";
const KEYS: &str = r#"
allow-update = [
    { tsig = "admin" },
    { tsig = "acme", names = ["_acme-challenge.example.test", "*.hosts.example.test"], types = ["TXT"] },
]
[tsig.admin]
algorithm = "hmac-sha256"
secret-file = "secret"
[tsig.acme]
algorithm = "hmac-sha256"
secret-file = "secret"
[tsig.idle]
algorithm = "hmac-sha256"
secret-file = "secret"
"#;

#[test]
fn updates_are_refused_unless_a_rule_allows_them() {
    for settings in ["", r#"allow-update = [{ address = "192.0.2.0/24" }]"#] {
        let server = Server::start(&zone_folder(settings, ""), CONFIG);
        // NXDOMAIN would tell an unauthorised client which names exist.
        assert_eq!(update(&server, &["new 0 ANY ANY"], &[]), Refused);
        assert_eq!(update(&server, &[], &["new 60 IN A 192.0.2.9"]), Refused);
        assert_eq!(serial(&server), 1);
    }
}

#[test]
fn each_prerequisite_has_its_code() {
    let server = open_server(RECORDS);
    let one = "www 0 IN A 192.0.2.1";
    let two = "WWW 0 IN A 192.0.2.2";
    let cases: [(&[&str], _); 20] = [
        (&["www 0 ANY ANY"], NoError),
        (&["wild 0 ANY ANY"], NXDomain),
        (&["empty 0 ANY ANY"], NXDomain),
        (&["empty 0 NONE ANY", "wild 0 NONE ANY"], NoError),
        (&["www 0 NONE ANY"], YXDomain),
        (&["www 0 ANY A"], NoError),
        (&["www 0 ANY TXT"], NXRRSet),
        (&["alias 0 ANY A"], NXRRSet),
        (&["www 0 NONE TXT"], NoError),
        (&["www 0 NONE A"], YXRRSet),
        (&[two, one, two], NoError),
        (&["alias 0 IN CNAME WWW"], NoError),
        (&[one], NXRRSet),
        (&[one, two, "www 0 IN A 192.0.2.3"], NXRRSet),
        (&["new 0 IN A 192.0.2.1"], NXRRSet),
        (&["www 0 ANY A", "www 0 NONE A"], YXRRSet),
        (&["other.test. 0 NONE ANY"], NotZone),
        (&["www 1 ANY A"], FormErr),
        (&["www 0 ANY A 192.0.2.1"], FormErr),
        (&["www 0 CH A"], FormErr),
    ];
    for (nth, (prerequisites, code)) in cases.into_iter().enumerate() {
        let added = format!("case{nth} 60 IN A 192.0.2.9");
        assert_eq!(update(&server, prerequisites, &[&added]), code, "{prerequisites:?}");
        let present = served(&server, &format!("case{nth}"), RecordType::A).len();
        assert_eq!(present, usize::from(code == NoError), "{prerequisites:?}");
    }
}

#[test]
fn one_bad_change_undoes_the_whole_update() {
    let server = open_server(RECORDS);
    let before = dump(&server.folder);
    for (bad, code) in [
        ("other.test. 60 IN A 192.0.2.9", NotZone),
        ("www 60 IN A # 01", FormErr),
        ("www 60 IN A", FormErr),
        ("www 60 IN ANY", FormErr),
        ("www 60 IN AXFR", FormErr),
        ("www 60 CH TXT a", FormErr),
        ("www 60 ANY A", FormErr),
        ("www 0 ANY A 192.0.2.1", FormErr),
        ("www 0 ANY AXFR", FormErr),
        ("www 60 NONE A 192.0.2.1", FormErr),
        ("www 0 NONE ANY", FormErr),
        ("@ 60 IN DNSKEY # 0101030f01020304", Refused),
        ("www 0 ANY RRSIG", Refused),
        ("* 60 IN NS ns.invalid.", Refused),
    ] {
        let changes = ["new 60 IN A 192.0.2.9", "alias 0 ANY ANY", bad];
        assert_eq!(update(&server, &[], &changes), code, "{bad}");
    }
    assert_eq!(dump(&server.folder), before);
}

#[test]
fn changes_that_would_break_the_zone_or_do_nothing_are_passed_over() {
    let server = open_server(RECORDS);
    let before = dump(&server.folder);
    for changes in [
        &["alias 60 IN A 192.0.2.9"][..],
        &["www 60 IN CNAME alias"],
        &["@ 60 IN CNAME www"],
        &["@ 0 ANY ANY", "@ 0 ANY NS", "@ 0 ANY SOA"],
        &["@ 0 NONE NS ns.invalid."],
        &["@ 60 IN SOA 1", "@ 60 IN SOA 4000000000", "www 60 IN SOA 9"],
        &["www 3600 IN A 192.0.2.1"],
        &["www 0 NONE A 192.0.2.9", "new 0 ANY A", "empty 0 ANY ANY"],
        &["new 60 IN A 192.0.2.9", "new 0 ANY A"],
    ] {
        change(&server, changes);
        assert_eq!(serial(&server), 1, "{changes:?}");
    }
    assert_eq!(dump(&server.folder), before);
}

#[test]
fn changes_take_effect_in_order_and_raise_the_serial() {
    let server = open_server(RECORDS);
    change(&server, &["alias 60 IN CNAME target.invalid."]);
    assert_eq!(served(&server, "alias", RecordType::CNAME), ["target.invalid."]);
    change(&server, &["alias 0 ANY CNAME", "alias 60 IN A 192.0.2.9"]);
    assert_eq!(served(&server, "alias", RecordType::A), ["192.0.2.9"]);
    change(&server, &["@ 60 IN NS new.invalid.", "@ 0 NONE NS NS.invalid.", "@ 60 IN TXT a"]);
    change(&server, &["@ 0 ANY ANY"]);
    assert_eq!(served(&server, "@", RecordType::NS), ["new.invalid."]);
    assert!(served(&server, "@", RecordType::TXT).is_empty());
    change(&server, &["www 7 IN A 192.0.2.1"]);
    let answers = server.client().ask(&absolute("www"), RecordType::A).answers;
    assert_eq!(answers.iter().map(|record| record.ttl).collect::<Vec<_>>(), [7; 3]);
    assert_signed(server.client(), &absolute("@"), &answers);
    assert_eq!(serial(&server), 6);

    for given in [2_000_000_000, 4_000_000_000, u32::MAX] {
        change(&server, &[&format!("@ 60 IN SOA {given}")]);
        assert_eq!(serial(&server), given);
    }
    change(&server, &["www 0 ANY ANY"]);
    assert_eq!(serial(&server), 1, "RFC 2136 §7.11 skips zero");
}

#[test]
fn only_one_of_many_racing_clients_gets_a_name() {
    let server = open_server("");
    let client = server.client();
    let claim = |nth| {
        let record = format!("lock 60 IN TXT {nth}");
        std::thread::spawn(move || try_update(client, &["lock 0 NONE ANY"], &[&record]).unwrap())
    };
    let clients: Vec<_> = (0..8).map(claim).collect();
    let codes: Vec<_> = clients.into_iter().map(|client| client.join().unwrap()).collect();
    assert_eq!(codes.iter().filter(|&&code| code == YXDomain).count(), 7, "{codes:?}");
    let winner = codes.iter().position(|&code| code == NoError).unwrap();
    assert_eq!(served(&server, "lock", RecordType::TXT), [winner.to_string()]);
}

#[test]
fn the_next_denial_is_that_of_a_server_started_with_the_same_records() {
    let long = format!("{}.hosts", "l".repeat(63));
    for settings in ["", "max-name-length = \"longest\""] {
        let settings = format!("{}\n{settings}", FROM_LOOPBACK);
        let server = Server::start(&zone_folder(&settings, "www A 192.0.2.1"), CONFIG);
        let mut seen = vec![spans(&server)];
        for name in ["a.b.c", &long] {
            change(&server, &[&format!("{name} 60 IN TXT a")]);
            let fresh = zone_folder(&settings, "");
            fresh.write(format!("{ZONE}.zone"), dump(&server.folder));
            seen.push(spans(&server));
            assert_eq!(seen.last(), Some(&spans(&Server::start(&fresh, CONFIG))), "{name}");
            change(&server, &[&format!("{name} 0 ANY ANY")]);
            assert_eq!(spans(&server), seen[0], "{name}");
        }
        assert_ne!(seen[0], seen[1], "the method follows the names");
        assert_eq!(seen[1] != seen[2], settings.contains("longest"));
    }
}

#[test]
#[ignore = "needs unbound"]
fn unbound_validates_the_very_next_answer() {
    let server = open_server("www A 192.0.2.1");
    let ds = server.ds();
    let check = |expected: &[(&str, ResponseCode, usize)]| {
        // Each check starts a new Unbound, since it denies names from the spans in its cache.
        let unbound = Unbound::start(&ds, &[(&absolute("@"), server.address)]);
        for &(name, code, count) in expected {
            let reply = unbound.client().tcp(&query(&absolute(name), RecordType::A));
            let found = texts(&reply.answers, RecordType::A).len();
            let metadata = reply.metadata;
            assert_eq!((metadata.response_code, found), (code, count), "{name}");
            assert!(metadata.authentic_data, "{name}");
        }
    };
    check(&[("new", NXDomain, 0), ("www", NoError, 1)]);
    // These lie in the span that has just denied `new`.
    change(&server, &["new 60 IN A 192.0.2.9", "a.b.new 60 IN A 192.0.2.9"]);
    change(&server, &["www 60 IN A 192.0.2.9"]);
    check(&[("nex", NXDomain, 0), ("c.new", NXDomain, 0), ("b.new", NoError, 0)]);
    check(&[("new-", NXDomain, 0), ("a.b.new", NoError, 1), ("www", NoError, 2)]);
    change(&server, &["a.b.new 0 ANY A", "*.www 60 IN A 192.0.2.9", "old 60 IN DNAME www"]);
    check(&[("b.new", NXDomain, 0), ("new", NoError, 1), ("x.old", NoError, 1)]);
}

#[test]
#[ignore = "needs nsupdate"]
fn nsupdate_works_over_udp_and_tcp() {
    let mut server = keyed_server();
    for (flags, data) in [("", "udp"), ("-v", "tcp")] {
        let script = format!("prereq yxdomain www.{ZONE}\nadd new.{ZONE} 60 TXT {data}");
        nsupdate(&server, "admin", flags, &script).success();
        let refused = nsupdate(&server, "admin", flags, &format!("prereq nxdomain new.{ZONE}"));
        assert_eq!(refused.failure(2), "update failed: YXDOMAIN\n");
        assert_eq!(served(&server, "new", RecordType::TXT), [data]);
        nsupdate(&server, "admin", flags, &format!("del new.{ZONE} TXT {data}")).success();
    }
    assert_eq!(serial(&server), 5);
    assert!(!server.stop().stderr.contains(SECRET));
}

#[test]
#[ignore = "needs nsupdate"]
fn a_key_changes_only_its_names_and_types() {
    let server = keyed_server();
    nsupdate(&server, "admin", "", &format!("add mixed.hosts.{ZONE} 60 A 192.0.2.9")).success();
    let before = dump(&server.folder);
    let challenge = format!("add _acme-challenge.{ZONE} 60 TXT token");
    for forbidden in [
        format!("add _acme-challenge.{ZONE} 60 A 192.0.2.9"),
        format!("add x._acme-challenge.{ZONE} 60 TXT a"),
        format!("add hosts.{ZONE} 60 TXT a"),
        format!("del mixed.hosts.{ZONE}"),
        format!("del host.empty.{ZONE} TXT"),
    ] {
        let output = nsupdate(&server, "acme", "", &format!("{challenge}\n{forbidden}"));
        assert_eq!(output.failure(2), "update failed: REFUSED\n", "{forbidden}");
    }
    assert_contains(&nsupdate(&server, "idle", "", &challenge).failure(2), &["REFUSED"]);
    assert_contains(&nsupdate(&server, "unknown", "", &challenge).failure(2), &["BADKEY"]);
    assert_eq!(update(&server, &[], &["_acme-challenge 60 IN TXT token"]), Refused);
    assert_eq!(dump(&server.folder), before);

    nsupdate(&server, "acme", "", &format!("{challenge}\nadd a.B.Hosts.{ZONE} 60 TXT b")).success();
    assert_eq!(served(&server, "_acme-challenge", RecordType::TXT), ["token"]);
    assert_eq!(served(&server, "a.b.hosts", RecordType::TXT), ["b"]);
    nsupdate(&server, "acme", "", &format!("del _acme-challenge.{ZONE}")).success();
    assert!(!dump(&server.folder).contains("token"));
}

/// The NSEC records that deny a name.
fn spans(server: &Server) -> Vec<String> {
    let denial = server.client().tcp(&query(&absolute("missing"), RecordType::A)).authorities;
    let nsecs = denial.iter().filter(|record| record.record_type() == RecordType::NSEC);
    nsecs.map(|nsec| format!("{:?} {:?}", nsec.name, nsec.data)).collect()
}

fn keyed_server() -> Server {
    let folder = zone_folder(KEYS, RECORDS);
    folder.write("secret", SECRET);
    Server::start(&folder, CONFIG)
}

fn nsupdate(server: &Server, key: &str, flags: &str, script: &str) -> Output {
    let ip = server.address.ip();
    let port = server.address.port();
    let head = format!("server {ip} {port}\nzone {ZONE}\nkey hmac-sha256:{key} {SECRET}");
    server.folder.write("script", format!("{head}\ncheck-names no\n{script}\nsend\n"));
    server.folder.run("nsupdate", &format!("{flags} script"))
}
