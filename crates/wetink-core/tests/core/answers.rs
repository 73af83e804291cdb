//! Aliases, wildcards, referrals and the additional section.

use wetink_wire::Rtype;
use wetink_wire::message::Rcode;

use crate::support::{DS, Server, zone};

#[test]
fn a_chain_of_aliases_is_followed_to_its_end() {
    let answer = Server::new("a CNAME b\nb CNAME c\nc A 192.0.2.1").ask("a", Rtype::A).answer();
    assert_eq!(
        answer,
        [
            "a.test. CNAME b.test. signed",
            "b.test. CNAME c.test. signed",
            "c.test. A 192.0.2.1 signed"
        ]
    );
}

#[test]
fn a_loop_of_aliases_is_sent_once() {
    let answer = Server::new("a CNAME b\nb CNAME a").ask("a", Rtype::A).answer();
    assert_eq!(answer, ["a.test. CNAME b.test. signed", "b.test. CNAME a.test. signed"]);
}

#[test]
fn an_alias_of_a_missing_name_is_a_name_error() {
    let response = Server::new("a CNAME gone").ask("a", Rtype::A);
    assert_eq!(response.summary.rcode, Rcode::NXDOMAIN);
    assert_eq!(response.answer(), ["a.test. CNAME gone.test. signed"]);
}

#[test]
fn an_alias_stops_at_the_edge_of_its_zone() {
    let mut server = Server::new("a CNAME host.other.");
    server.serve(zone("other.", "host A 192.0.2.1"));
    assert_eq!(server.ask("a", Rtype::A).answer(), ["a.test. CNAME host.other. signed"]);
}

#[test]
fn a_dname_is_signed_and_its_cname_is_not() {
    let answer = Server::new("old DNAME other.").ask("a.old", Rtype::A).answer();
    assert_eq!(answer, ["old.test. DNAME other. signed", "a.old.test. CNAME a.other."]);
}

#[test]
fn a_dname_that_leads_to_its_own_owner_is_sent_once() {
    let answer = Server::new("d DNAME test.").ask("d.d", Rtype::DNAME).answer();
    assert_eq!(answer, ["d.test. DNAME test. signed", "d.d.test. CNAME d.test."]);
}

#[test]
fn a_dname_that_makes_too_long_a_name_is_yxdomain() {
    let label = "x".repeat(63);
    let target = format!("{label}.").repeat(3);
    let response = Server::new(&format!("d DNAME {target}")).ask(&format!("{label}.d"), Rtype::A);
    assert_eq!(response.summary.rcode, Rcode::YXDOMAIN);
    assert_eq!(response.answer(), [format!("d.test. DNAME {target} signed")]);
}

#[test]
fn wildcards_match_as_in_rfc_4592() {
    // This is the example zone of RFC 4592 §2.2.1.
    let mut server = Server::new(
        "* TXT wild\n* MX 10 host1\nsub.* TXT tame\nhost1 A 192.0.2.1\n\
         _ssh._tcp.host1 SRV 0 0 22 host1\n_ssh._tcp.host2 SRV 0 0 22 host1\nsubdel NS ns.invalid.",
    );
    for (name, rtype, rcode, records) in [
        ("host3", Rtype::MX, Rcode::NOERROR, 1),
        ("host3", Rtype::A, Rcode::NOERROR, 0),
        ("foo.bar", Rtype::TXT, Rcode::NOERROR, 1),
        ("host1", Rtype::MX, Rcode::NOERROR, 0),
        ("sub.*", Rtype::MX, Rcode::NOERROR, 0),
        ("_telnet._tcp.host1", Rtype::SRV, Rcode::NXDOMAIN, 0),
        ("host.subdel", Rtype::A, Rcode::NOERROR, 0),
        ("ghost.*", Rtype::MX, Rcode::NXDOMAIN, 0),
    ] {
        let response = server.ask(name, rtype);
        assert_eq!((response.summary.rcode, response.answer().len()), (rcode, records), "{name}");
    }
}

#[test]
fn a_referral_has_unsigned_servers_and_glue_and_a_signed_ds() {
    let mut server = Server::new(&format!("kid NS ns.kid\nkid {DS}\nns.kid A 192.0.2.1"));
    for name in ["kid", "ns.kid", "deep.below.kid"] {
        let response = server.ask(name, Rtype::A);
        assert!(!response.message.metadata.authoritative && response.answer().is_empty());
        assert_eq!(response.authority(), ["kid.test. NS ns.kid.test.", "kid.test. DS signed"]);
        assert_eq!(response.additional(), ["ns.kid.test. A 192.0.2.1"]);
    }
}

#[test]
fn the_parent_answers_for_the_ds_and_the_child_for_the_rest() {
    let mut server = Server::new(&format!("kid NS ns.invalid.\nkid {DS}"));
    server.serve(zone("kid", ""));
    for (rtype, signer) in [(Rtype::DS, "test."), (Rtype::NS, "kid.test.")] {
        let response = server.ask("kid", rtype);
        assert_eq!(response.answer().len(), 1);
        assert_eq!(response.signatures()[0].signer_name.to_string(), signer);
    }
}

#[test]
fn a_mail_server_comes_with_its_addresses_unless_they_are_glue() {
    let mut server = Server::new(
        "@ MX 1 mx\n@ MX 2 ns.kid\nmx A 192.0.2.1\nmx AAAA 2001:db8::1\nkid NS ns.kid\nns.kid A 192.0.2.2",
    );
    let additional = server.ask("@", Rtype::MX).additional();
    assert_eq!(additional, ["mx.test. A 192.0.2.1 signed", "mx.test. AAAA 2001:db8::1 signed"]);
}

#[test]
fn any_gets_one_rrset() {
    let answer = Server::new("a A 192.0.2.1\na TXT text").ask("a", Rtype::ANY).answer();
    assert_eq!(answer, ["a.test. A 192.0.2.1 signed"]);
}

#[test]
fn escapes_in_names_and_text_are_decimal() {
    let answer = Server::new(r#"x\046y TXT "\066""#).ask(r"x\.y", Rtype::TXT).answer();
    assert_eq!(answer, [r"x\046y.test. TXT B signed"]);
}

#[test]
fn a_name_in_no_zone_is_refused() {
    assert_eq!(Server::new("").ask("other.", Rtype::A).summary.rcode, Rcode::REFUSED);
}

#[test]
fn without_do_there_are_no_dnssec_records() {
    let mut server = Server::new(&format!(
        "a TXT t\n*.w A 192.0.2.1\nu NS ns.invalid.\ns NS ns.invalid.\ns {DS}"
    ));
    server.dnssec_ok = false;
    for payload in [None, Some(1232)] {
        server.payload = payload;
        for name in ["a", "gone", "w", "x.w", "x.u", "x.s"] {
            for rtype in [Rtype::A, Rtype::TXT, Rtype::ANY] {
                let message = server.ask(name, rtype).message;
                let types: Vec<_> =
                    message.all_sections().map(|rr| Rtype(rr.record_type().into())).collect();
                assert!(
                    matches!(types[..], [Rtype::A | Rtype::TXT | Rtype::SOA | Rtype::NS]),
                    "{name}: {types:?}"
                );
            }
        }
    }
}
