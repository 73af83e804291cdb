//! What a zone must and should not contain.

use wetink_wire::Rtype;
use wetink_wire::zonefile::Severity;

use crate::support::{APEX, DS, HEAD, Server, build};

/// Checks that the one problem is on the last line of `records`.
#[track_caller]
fn assert_problem(severity: Severity, records: &str, cause: &str) {
    let text = format!("{HEAD}{records}\n");
    let built = build(APEX, &text);
    let [problem] = &built.problems[..] else { panic!("{records}: {:?}", built.problems) };
    assert_eq!(
        (problem.severity, problem.place.line as usize),
        (severity, text.lines().count()),
        "{records}"
    );
    assert!(problem.message.contains(cause) && problem.hint.is_some(), "{problem:?}");
    assert_eq!(built.zone.is_some(), severity == Severity::Warning);
}

#[test]
fn a_valid_zone_has_no_problems() {
    let records = format!("a CNAME b\na CNAME B\nkid NS ns.kid\nkid {DS}\nns.kid A 192.0.2.1\n");
    assert_eq!(build(APEX, &format!("{HEAD}{records}")).problems, []);
}

#[test]
fn what_no_zone_may_hold_is_an_error_at_its_line() {
    for (records, cause) in [
        ("a SOA a. b. 1 2 3 4 5", "not at the top"),
        ("@ SOA a. b. 1 2 3 4 5", "second of its type"),
        ("a CNAME b\na CNAME c", "second of its type"),
        ("a DNAME b\na DNAME c", "second of its type"),
        ("a TXT t\na CNAME b", "beside other data"),
        (&format!("@ {DS}"), "at the top"),
        ("* NS ns.invalid.", "wildcard"),
        ("@ NS ns", "has no address"),
        ("ns CNAME other.\n@ NS ns", "is an alias"),
        ("* CNAME other.\n@ NS ns", "is an alias"),
        ("d DNAME other.\nns.d A 192.0.2.1\n@ NS ns.d", "below a DNAME"),
    ] {
        assert_problem(Severity::Error, records, cause);
    }
}

#[test]
fn what_would_cause_trouble_later_is_a_warning_at_its_line() {
    for (records, cause) in [
        ("other. TXT t", "outside the zone"),
        ("a NSEC b A", "already signed"),
        ("a 60 TXT t\na 61 TXT u", "unequal TTLs"),
        ("* TXT t\na.b TXT t", "wildcard no longer matches"),
        ("kid NS ns.invalid.\na.kid TXT t", "hidden"),
        ("d DNAME other.\na.d TXT t", "hidden"),
        (&format!("a {DS}"), "no delegation"),
        ("kid NS ns.kid", "missing glue"),
    ] {
        assert_problem(Severity::Warning, records, cause);
    }
}

#[test]
fn a_zone_needs_an_soa_and_a_name_server() {
    for (text, cause) in
        [("", "no SOA"), ("@ 1 NS a.\n", "no SOA"), ("@ 1 SOA a. b. 1 2 3 4 5\n", "no NS")]
    {
        let built = build(APEX, text);
        assert!(built.zone.is_none());
        assert!(built.problems.iter().any(|problem| problem.message.contains(cause)), "{text}");
    }
}

#[test]
fn the_records_of_an_earlier_signer_are_not_served() {
    let mut server = Server::new("@ DNSKEY 256 3 13 AAAA\n@ NSEC3PARAM 1 0 0 -");
    assert_eq!(server.ask("@", Rtype::DNSKEY).answer().len(), 1);
    assert!(server.ask("@", Rtype::NSEC3PARAM).answer().is_empty());
}

#[test]
fn a_problem_that_occurs_thousands_of_times_is_counted_rather_than_listed() {
    let problems = build(APEX, &format!("{HEAD}{}", "other. TXT t\n".repeat(1500))).problems;
    assert_eq!(problems.len(), 1001);
    assert!(problems[1000].message.contains("500 more warnings"));
}
