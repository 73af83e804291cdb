//! Every kind of answer, judged by delv and Unbound.

use crate::support::ResponseCode::{NXDomain, NoError, ServFail};
use crate::support::{RecordType::*, *};

/// A name below the apex, a type, the response code, and the data that answers it.
type Case = (&'static str, RecordType, ResponseCode, Option<&'static str>);

const FLAT: &str = "
www      A     192.0.2.1
alias    CNAME www
dangling CNAME gone
moved    DNAME example.test.
unsigned NS    ns.invalid.";

const DEEP: &str = "
host.empty.branch A     192.0.2.2
*.wild            A     192.0.2.3
real.wild         TXT   here
*.pointer         CNAME www";

// Denials come before their real neighbours, which a span that is too wide would hide from a
// resolver that reuses it (RFC 8198).
const FLAT_CASES: &[Case] = &[
    ("ww", A, NXDomain, None),
    ("wwv", A, NXDomain, None),
    ("www0", A, NXDomain, None),
    ("a.b.nope", A, NXDomain, None),
    ("below.www", A, NXDomain, None),
    ("www", TXT, NoError, None),
    ("www", A, NoError, Some("192.0.2.1")),
    ("alias", A, NoError, Some("192.0.2.1")),
    ("alias", TXT, NoError, None),
    ("dangling", A, NXDomain, None),
    ("nope.moved", A, NXDomain, None),
    ("www.moved", A, NoError, Some("192.0.2.1")),
    ("unsigned", DS, NoError, None),
];

const DEEP_CASES: &[Case] = &[
    ("nope.empty.branch", A, NXDomain, None),
    ("empty.branch", A, NoError, None),
    ("host.empty.branch", A, NoError, Some("192.0.2.2")),
    ("any.wild", TXT, NoError, None),
    ("any.wild", A, NoError, Some("192.0.2.3")),
    ("two.labels.wild", A, NoError, Some("192.0.2.3")),
    ("below.real.wild", A, NXDomain, None),
    ("real.wild", A, NoError, None),
    ("any.pointer", A, NoError, Some("192.0.2.1")),
];

const APEX_WILDCARD_CASES: &[Case] = &[
    ("any", TXT, NoError, None),
    ("any", A, NoError, Some("192.0.2.3")),
    ("two.labels", A, NoError, Some("192.0.2.3")),
    ("below.www", A, NXDomain, None),
    ("www", A, NoError, Some("192.0.2.1")),
];

/// A server for each shape of zone, and what to ask it.
fn shapes() -> impl Iterator<Item = (Server, Vec<Case>)> {
    let shapes = [
        (FLAT.to_owned(), FLAT_CASES.to_vec()),
        (format!("{FLAT}\n* A 192.0.2.3"), APEX_WILDCARD_CASES.to_vec()),
        (format!("{FLAT}{DEEP}"), [FLAT_CASES, DEEP_CASES].concat()),
    ];
    shapes.into_iter().map(|(zone, cases)| (Server::with_zones(&[("example.test", &zone)]), cases))
}

/// Serves a parent and two children, of which only `signed` has a DS. Returns the parent's DS too.
fn family(parent: &str) -> (Server, String) {
    let parent = format!("{parent}\nsigned NS ns.invalid.");
    let child = "www A 192.0.2.9";
    let mut server = Server::with_zones(&[
        ("example.test", &parent),
        ("signed.example.test", child),
        ("unsigned.example.test", child),
    ]);
    let ds: Vec<_> = server.ds().lines().map(str::to_owned).collect();
    server.folder.write_zone("example.test", &format!("{parent}\n{}", ds[1]));
    server.reload().unwrap();
    (server, ds[0].clone())
}

#[test]
#[ignore = "needs delv"]
fn delv_validates_every_kind_of_answer() {
    for (server, cases) in shapes() {
        let ds = server.ds();
        for (name, rtype, code, data) in cases {
            let verdict = delv(server.address, &ds, &format!("{name}.example.test {rtype}"));
            let denial = if code == NXDomain { "ncache nxdomain" } else { "ncache nxrrset" };
            assert_contains(&verdict, &["fully validated", data.unwrap_or(denial)]);
            assert!(!verdict.contains("unsigned answer"), "{verdict}");
        }
    }
}

#[test]
#[ignore = "needs unbound"]
fn unbound_validates_every_kind_of_answer() {
    for (server, cases) in shapes() {
        let unbound = Unbound::start(&server.ds(), &[("example.test", server.address)]);
        for (name, rtype, code, data) in cases {
            let reply = unbound.client().ask(&format!("{name}.example.test."), rtype);
            assert_eq!((reply.response_code, reply.authentic_data), (code, true), "{name} {rtype}");
            assert_eq!(texts(&reply.answers, rtype), data.as_slice(), "{name} {rtype}");
        }
    }
}

#[test]
#[ignore = "needs delv and unbound"]
fn a_child_on_the_same_server_is_secure_only_if_its_parent_has_a_ds() {
    for parent in [FLAT.to_owned(), format!("{FLAT}{DEEP}")] {
        let (server, ds) = family(&parent);
        let unbound = Unbound::start(&ds, &[("example.test", server.address)]);
        for (child, secure) in [("signed", true), ("unsigned", false)] {
            let name = format!("www.{child}.example.test.");
            let verdict = if secure { "; fully validated" } else { "; unsigned answer" };
            assert_contains(&delv(server.address, &ds, &name), &[verdict, "192.0.2.9"]);
            let reply = unbound.client().ask(&name, A);
            assert_eq!(texts(&reply.answers, A), ["192.0.2.9"], "{name}");
            assert_eq!(reply.authentic_data, secure, "{name}");
        }
    }
}

#[test]
fn the_ds_of_a_child_on_the_same_server_comes_from_the_parent() {
    let (server, _) = family(FLAT);
    let reply = server.client().ask("signed.example.test.", DS);
    assert_eq!(texts(&reply.answers, DS).len(), 1);
    assert_signed(server.client(), "example.test.", &reply.answers);
}

#[test]
#[ignore = "needs delv and unbound"]
fn both_validators_reject_a_server_with_another_key() {
    let [server, other] = [(); 2].map(|()| Server::with_zones(&[("example.test", FLAT)]));
    let verdict = delv(server.address, &other.ds(), "www.example.test");
    assert_contains(&verdict, &["broken trust chain"]);
    let unbound = Unbound::start(&other.ds(), &[("example.test", server.address)]);
    assert_eq!(unbound.client().ask("www.example.test.", A).response_code, ServFail);
}
