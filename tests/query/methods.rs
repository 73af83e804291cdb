//! Each method of denial: what it sends, that Unbound accepts it, and which zones it refuses.

use hickory_proto::dnssec::rdata::{NSEC, NSEC3};
use hickory_proto::op::Message;
use hickory_proto::rr::Record;

use crate::support::ResponseCode::{FormErr, NXDomain, NoError};
use crate::support::{RecordType::*, *};

const FLAT: &str = "www A 192.0.2.1\n9gag A 192.0.2.2\nalias CNAME gone\nsub NS ns.invalid.\n";
const SERVICES: &str = "_sip._tcp SRV 0 0 5060 www\n_dmarc TXT none\n";
const WILDCARD: &str = "*.wild A 192.0.2.3\n";

fn serve(settings: &str, records: &str) -> Server {
    Server::start(&Folder::with_zones(settings, &[("example.test", records)]), "-c wetink.toml")
}

/// Each NSEC's owner and next name, in shorthand and relative to the apex.
fn spans(server: &Server, label: &str) -> Vec<String> {
    let reply = server.client().ask(&format!("{label}.example.test."), A);
    let short = |name: &hickory_proto::rr::Name| {
        let wire = name.iter().flat_map(|label| [&[label.len() as u8], label].concat());
        let name = dns_adjacent::Name::from_wire(&wire.chain([0]).collect::<Vec<_>>()).unwrap();
        format!("{name:#}").replace(".example.test.", "").replace("example.test.", "@")
    };
    let nsecs = reply.authorities.iter().filter_map(Record::try_borrow::<NSEC>);
    nsecs
        .map(|nsec| format!("{} {}", short(nsec.name()), short(nsec.data().next_domain_name())))
        .collect()
}

#[test]
fn each_setting_gives_the_neighbours_of_its_name_space() {
    let flat = FLAT.to_owned();
    let services = format!("{FLAT}{SERVICES}");
    let split = |how: &str| format!("denial = 'modified'\nunderscore = '{how}'");
    for (settings, records, label, span) in [
        ("", &flat, "nope", r"nopd\255{59} nope\000"),
        ("", &services, "nope", r"\255{48}.\255{63}.\255{63}.nopd\255{59} nope\000"),
        ("denial = 'two-label'", &services, "nope", r"\255{63}.nopd\255{59} nope\000"),
        ("alphabet = 'ldh'", &flat, "nope", "nopdz{59} nope-"),
        ("alphabet = 'ldh'", &flat, "a_b", "a9z{61} aa"),
        ("max-name-length = 21", &flat, "nope", r"nopd\255\255 nope\000"),
        ("max-name-length = 'longest'", &flat, "nope", r"nopd\255 nope\000"),
        ("max-name-length = 'one-label'", &services, "nope", r"nopd\255{59} nope\000"),
        (&split("conventional"), &services, "_e", "_dmarc _tcp"),
        (&split("conventional"), &services, "_a", r"^\255{62} _dmarc"),
        (&split("conventional"), &services, "_z", "_sip._tcp `"),
        (&split("conventional"), &services, "nope", r"nopd\255{59} nope\000"),
        (&split("absolute"), &services, "_e", r"\255{48}.\255{63}.\255{63}._d\255{61} _e\000"),
        (&split("two-label"), &services, "_e", r"\255{63}._d\255{61} _e\000"),
        ("denial = 'compact'", &flat, "a.nope", r"a.nope \000.a.nope"),
    ] {
        assert_eq!(spans(&serve(settings, records), label)[0], span, "{settings}");
    }
}

#[test]
#[ignore = "needs unbound"]
fn unbound_validates_each_method() {
    let all = format!("{FLAT}{SERVICES}{WILDCARD}");
    let services = format!("{FLAT}{SERVICES}");
    for (settings, records) in [
        ("denial = 'two-label'", &all),
        ("max-name-length = 'longest'", &all),
        ("denial = 'compact'", &all),
        ("denial = 'nsec3'", &all),
        ("underscore = 'conventional'", &services),
        ("underscore = 'absolute'\nalphabet = 'ldh'", &services),
        ("underscore = 'two-label'\nmax-name-length = 'longest'", &services),
    ] {
        let server = serve(settings, records);
        let unbound = Unbound::start(&server.ds(), &[("example.test", server.address)]);
        let missing = if settings.contains("compact") { NoError } else { NXDomain };
        let wild = if records.contains('*') { (NoError, 1) } else { (missing, 0) };
        for (name, rtype, (code, answers)) in [
            ("nope", A, (missing, 0)),
            ("a.b.nope", A, (missing, 0)),
            ("_a", A, (missing, 0)),
            ("_xmpp._tcp", SRV, (missing, 0)),
            ("_z", A, (missing, 0)),
            ("alias", A, (missing, 0)),
            ("_tcp", A, (NoError, 0)),
            ("sub", DS, (NoError, 0)),
            ("www", TXT, (NoError, 0)),
            ("any.wild", TXT, (wild.0, 0)),
            ("any.wild", A, wild),
            ("_sip._tcp", SRV, (NoError, 1)),
            ("9gag", A, (NoError, 1)),
        ] {
            let reply = unbound.client().ask(&format!("{name}.example.test."), rtype);
            let got =
                (reply.response_code, texts(&reply.answers, rtype).len(), reply.authentic_data);
            assert_eq!(got, (code, answers, true), "{name} {rtype} with {settings}");
        }
    }
}

#[test]
fn compact_denial_restores_nxdomain_for_a_client_that_sets_co() {
    let server = serve("denial = 'compact'", FLAT);
    let reply = server.client().ask("nope.example.test.", A);
    let nsec = reply.authorities.iter().find_map(Record::try_borrow::<NSEC>).unwrap();
    let types: Vec<u16> = nsec.data().type_bit_maps().map(u16::from).collect();
    assert_eq!((reply.response_code, types), (NoError, vec![46, 47, 128]));

    let mut asked = query("nope.example.test.", A).to_vec().unwrap();
    let flags = asked.len() - 4;
    asked[flags] |= 0x40;
    let reply = server.client().udp_raw(&asked).unwrap();
    assert_eq!(reply[reply.len() - 4], 0xc0, "DO and CO");
    assert_eq!(Message::from_vec(&reply).unwrap().response_code, NXDomain);

    assert_eq!(server.client().ask("www.example.test.", Unknown(128)).response_code, FormErr);
    let own = server.client().ask("nope.example.test.", RecordType::NSEC);
    assert_signed(server.client(), "example.test.", &own.answers);
}

#[test]
fn nsec3_records_have_the_recommended_parameters_and_true_bitmaps() {
    let server = serve("denial = 'nsec3'", &format!("{FLAT}{SERVICES}"));
    let bitmap = |name: &str| {
        let reply = server.client().ask(&format!("{name}example.test."), DS);
        let nsec3 = reply.authorities.iter().find_map(Record::try_borrow::<NSEC3>).unwrap();
        assert!(nsec3.data().iterations() == 0 && nsec3.data().salt().is_empty());
        nsec3.data().type_bit_maps().collect::<Vec<_>>()
    };
    assert_eq!(bitmap(""), [NS, SOA, RRSIG, DNSKEY, NSEC3PARAM]);
    assert_eq!(bitmap("www."), [A, RRSIG]);
    assert_eq!(bitmap("sub."), [NS]);
    assert_eq!(bitmap("_tcp."), []);
    assert_eq!(server.client().lookup("example.test.", NSEC3PARAM), ["1 0 0 -"]);
}

#[test]
fn a_method_that_does_not_fit_is_refused_with_the_first_name() {
    let folder =
        Folder::with_zones("", &[("example.test", &format!("{FLAT}{SERVICES}a.b.c TXT x"))]);
    for (flags, cause) in [
        ("--denial modified", "_sip._tcp.example.test. is 2 labels"),
        ("--denial modified --underscore absolute", "b.c.example.test. is 2 labels"),
        ("--denial two-label", "a.b.c.example.test. is 3 labels"),
        ("--alphabet ldh", "_dmarc.example.test. has an octet"),
        ("--max-name-length 21", "_sip._tcp.example.test. is 24 octets"),
        ("--denial compact --alphabet ldh", "cannot apply"),
        ("--denial absolute --underscore two-label", "already has that room"),
    ] {
        let refused = folder.wetink(&format!("serve -z example.test.zone -l 127.0.0.1:0 {flags}"));
        assert_contains(&refused.failure(1), &[cause]);
    }
}

#[test]
fn the_method_and_the_longest_name_follow_a_running_zone() {
    let mut server = serve("denial = 'modified'\nmax-name-length = 'longest'", FLAT);
    let mut span_after_adding = |record: &str| {
        server.folder.write_zone("example.test", &format!("{FLAT}{record}"));
        server.reload().unwrap();
        spans(&server, "nope").remove(0)
    };
    assert_eq!(span_after_adding("longer-one TXT x"), r"nopd\255{6} nope\000");
    assert!(span_after_adding("x.nopd TXT x").starts_with(r"\255{48}."));
    assert_eq!(span_after_adding(""), r"nopd\255 nope\000");
    server.wait_for_log(&["falling back to the absolute method", "x.nopd.example.test."]);
}
