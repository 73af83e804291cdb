//! Proofs that online signers are known to get wrong.

use wetink_core::denial::{Alphabet, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_wire::Rtype;
use wetink_wire::message::Rcode;

use crate::support::{APEX, Response, Server, domain, zone};

/// Checks that `response` is NODATA, by one NSEC at `owner` with `types` besides its own.
#[track_caller]
fn assert_no_data(response: &Response, owner: &str, types: &[Rtype]) {
    assert_eq!(response.summary.rcode, Rcode::NOERROR);
    assert!(response.message.metadata.authoritative && response.answer().is_empty());
    assert_eq!(
        response.authority(),
        ["test. SOA signed", &format!("{} NSEC signed", domain(owner))]
    );
    let types = types.iter().copied().chain([Rtype::RRSIG, Rtype::NSEC]);
    assert_eq!(response.nsecs()[0].types, types.collect());
}

#[test]
fn a_name_has_one_nsec_whatever_type_or_case_is_asked() {
    let mut server = Server::new("host A 192.0.2.1");
    let first = server.ask("hOsT.tESt.", Rtype::CAA);
    assert_no_data(&first, "host", &[Rtype::A]);
    assert_eq!(server.ask("host", Rtype::AAAA).nsecs(), first.nsecs());
}

#[test]
fn the_apex_lists_its_keys() {
    let mut server = Server::new("");
    assert_no_data(&server.ask("@", Rtype::TXT), "@", &[Rtype::NS, Rtype::SOA, Rtype::DNSKEY]);
    assert_eq!(server.ask("@", Rtype::DNSKEY).answer(), ["test. DNSKEY signed"]);
}

#[test]
fn an_empty_non_terminal_exists_and_is_no_delegation() {
    assert_no_data(&Server::new("*.empty A 192.0.2.1").ask("empty", Rtype::DS), "empty", &[]);
}

#[test]
fn a_type_that_a_wildcard_lacks_does_not_hide_those_that_it_has() {
    let mut server = Server::new("* A 192.0.2.1");
    let response = server.ask("x.y", Rtype::MX);
    assert_eq!((response.summary.rcode, response.answer().len()), (Rcode::NOERROR, 0));
    let nsecs = response.nsecs();
    assert_eq!(nsecs.len(), 2);
    assert!(nsecs.iter().any(|nsec| nsec.covers(&domain("y"))));
    assert!(nsecs.iter().any(|nsec| nsec.owner == domain("*") && nsec.types.contains(&Rtype::A)));
    assert_eq!(server.ask("x.y", Rtype::A).answer(), ["x.y.test. A 192.0.2.1 signed"]);
}

#[test]
fn a_deep_missing_name_is_denied_at_its_highest_missing_ancestor() {
    let response = Server::new("").ask("_443._tcp.gone", Rtype::TLSA);
    assert_eq!(response.summary.rcode, Rcode::NXDOMAIN);
    let nsecs = response.nsecs();
    assert!(
        nsecs.iter().any(|nsec| nsec.covers(&domain("gone")) && nsec.next == domain(r"gone\000"))
    );
    assert!(nsecs.iter().any(|nsec| nsec.covers(&domain("*"))));
}

#[test]
fn an_unsigned_delegation_has_one_proof_however_it_is_reached() {
    let mut server = Server::new("kid NS kid\nkid A 192.0.2.1\nalias CNAME x.kid");
    let no_ds = server.ask("kid", Rtype::DS);
    assert_no_data(&no_ds, "kid", &[Rtype::NS]);
    assert_eq!(no_ds.nsecs()[0].next, domain(r"kid\000"));
    for (name, authoritative) in [("x.kid", false), ("alias", true)] {
        let referral = server.ask(name, Rtype::A);
        assert_eq!(referral.message.metadata.authoritative, authoritative);
        assert_eq!(referral.authority(), ["kid.test. NS kid.test.", "kid.test. NSEC signed"]);
        assert_eq!(referral.nsecs(), no_ds.nsecs());
    }
}

/// A sender must not compress the next name (RFC 4034 §4.1.1).
#[test]
fn the_next_name_of_an_nsec_is_not_compressed() {
    let next = b"\x04kid\0\x04test\0";
    let response = Server::new("kid NS ns.invalid.").ask("kid", Rtype::DS);
    assert!(response.octets.windows(next.len()).any(|octets| octets == next));
}

#[test]
fn a_wildcard_match_is_never_proved_from_a_name_that_someone_would_ask_for() {
    for max_name_length in [None, Some(MaxNameLength::Longest)] {
        let mut server = Server::empty();
        let zone = zone(APEX, "* A 192.0.2.1\nlong A 192.0.2.2");
        let denial = DenialSettings { max_name_length, ..Default::default() }.resolve(&zone);
        server.serve_with(zone, denial.unwrap());
        for name in [r"bar\000", "mail", "mailbox"] {
            let owner = &server.ask(name, Rtype::A).nsecs()[0].owner;
            assert!(owner.0.iter().any(|label| label.len() == 63), "{name}: {owner}");
        }
    }
}

fn serve(records: &str, settings: DenialSettings) -> Server {
    let mut server = Server::empty();
    let zone = zone(APEX, records);
    let denial = settings.resolve(&zone).unwrap();
    server.serve_with(zone, denial);
    server
}

#[test]
fn the_conventional_chain_starts_after_the_names_below_its_lower_bound() {
    let real = format!("x.^{}", r"\255".repeat(62));
    let settings =
        DenialSettings { underscore: Some(Underscore::Conventional), ..Default::default() };
    let nsecs = serve(&format!("{real} TXT t"), settings).ask("_a", Rtype::A).nsecs();
    assert!(nsecs.iter().any(|nsec| nsec.covers(&domain("_a"))));
    assert!(!nsecs.iter().any(|nsec| nsec.covers(&domain(&real))), "{nsecs:?}");
}

#[test]
fn spans_that_overlap_are_sent_as_one() {
    let settings =
        DenialSettings { max_name_length: Some(MaxNameLength::Longest), ..Default::default() };
    let nsecs = serve("a TXT t", settings).ask("*a", Rtype::A).nsecs();
    assert!(nsecs.iter().any(|nsec| nsec.covers(&domain("*a"))));
    assert!(!nsecs.iter().any(|a| nsecs.iter().any(|b| a.covers(&b.owner))), "{nsecs:?}");
}

#[test]
fn settings_that_a_zone_does_not_fit_are_refused_with_the_name() {
    let default = DenialSettings::default();
    for (settings, name) in [
        (DenialSettings { method: Method::Modified, ..default }, "a.b"),
        (DenialSettings { method: Method::TwoLabel, ..default }, "a.b.c"),
        (DenialSettings { alphabet: Alphabet::Ldh, ..default }, "a_b"),
        (DenialSettings { max_name_length: Some(MaxNameLength::Octets(9)), ..default }, "abc"),
    ] {
        let mismatch =
            settings.resolve(&zone(APEX, &format!("ok TXT t\n{name} TXT t"))).unwrap_err();
        assert!(mismatch.to_string().starts_with(&format!("{name}.test")), "{mismatch}");
    }
}
