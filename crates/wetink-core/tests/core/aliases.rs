//! What a zone shows of an ALIAS, and how its target is followed.

use std::sync::Arc;

use wetink_core::alias::{self, ChainEnd, EnclosingZone};
use wetink_core::computed::{AddressSet, Addresses, Alias, Computed};
use wetink_core::zone::Zone;
use wetink_wire::Rtype;
use wetink_wire::message::Rcode;

use crate::support::{APEX, Server, zone, zone_name};

const RECORDS: &str = "www 300 ALIAS lb.invalid.\nwww TXT x\nblog CNAME www\n@ MX 10 www";

fn computed(owner: &str, target: &str, addresses: Addresses) -> Computed {
    let alias = Alias { target: zone_name(target), ttl: 300, addresses, pool: None };
    Computed { aliases: [(zone_name(owner), alias)].into(), ..Computed::default() }
}

fn ipv4_only() -> Addresses {
    [Some(AddressSet::new([[192, 0, 2, 1].into()], 60)), Some(AddressSet::default())]
}

#[test]
fn an_alias_shows_only_as_its_addresses() {
    let mut server = Server::with_computed(RECORDS, &computed("www", "lb.invalid.", ipv4_only()));
    assert_eq!(server.ask("www", Rtype::A).answer(), ["www.test. A 192.0.2.1 signed"]);
    for rtype in [Rtype::AAAA, Rtype::ALIAS] {
        let response = server.ask("www", rtype);
        assert_eq!(response.answer(), [""; 0]);
        assert_eq!(
            response.nsecs()[0].types,
            [Rtype::A, Rtype::TXT, Rtype::RRSIG, Rtype::NSEC].into()
        );
    }
}

#[test]
fn until_it_is_resolved_its_addresses_fail_and_no_proof_denies_them() {
    let mut server =
        Server::with_computed(RECORDS, &computed("www", "lb.invalid.", Addresses::default()));
    for (name, rtype) in [("www", Rtype::A), ("www", Rtype::AAAA), ("blog", Rtype::A)] {
        let response = server.ask(name, rtype);
        assert_eq!((response.summary.rcode, response.answer()), (Rcode::SERVFAIL, Vec::new()));
    }
    assert_eq!(server.ask("www", Rtype::ANY).answer(), ["www.test. TXT x signed"]);
    assert_eq!(server.ask("@", Rtype::MX).additional(), [""; 0]);
    for name in ["www", "\\000.www"] {
        let types = &server.ask(name, Rtype::MX).nsecs()[0].types;
        assert!(types.contains(&Rtype::A) && types.contains(&Rtype::AAAA), "{types:?}");
    }
}

#[test]
fn a_secondary_that_computes_nothing_gets_the_addresses_in_its_place() {
    let written = Arc::new(zone(APEX, "www 300 ALIAS lb.invalid."));
    let transfer = |addresses, earlier| {
        written.with_default_addresses(&computed("www", "lb.invalid.", addresses), earlier).unwrap()
    };
    let records =
        |zone: &Zone| zone.records().skip(2).map(|record| record.to_string()).collect::<Vec<_>>();
    let resolved = transfer(ipv4_only(), None);
    assert_eq!(records(&resolved), ["www.test.\t60\tIN\tA\t192.0.2.1"]);
    assert_eq!(records(&transfer(Addresses::default(), Some(&resolved))), records(&resolved));

    let placeholder = ["_alias.www.test.\t0\tIN\tTXT\t\"no addresses\""];
    let none = [Some(AddressSet::default()), Some(AddressSet::default())];
    assert_eq!(records(&transfer(none, Some(&resolved))), placeholder);
    assert_eq!(records(&transfer(Addresses::default(), None)), placeholder);
}

#[test]
fn a_target_is_followed_as_a_resolver_would() {
    let records = "host 500 A 192.0.2.1\ncname 100 CNAME x.moved\nmoved DNAME wild\n*.wild 200 A 192.0.2.2\n\
                   www 300 ALIAS host\nsub NS ns.invalid.\nout CNAME lb.invalid.\nloop CNAME loop";
    let zone = Arc::new(zone(APEX, records))
        .with_computed(&computed("www", "host", Addresses::default()), None);
    let follow = |target: &str| {
        let chain = alias::follow(&zone_name(target), |name| {
            if name.is_within(zone.apex()) {
                EnclosingZone::Serving(zone.clone())
            } else {
                EnclosingZone::None
            }
        });
        match chain.end {
            ChainEnd::Addresses([ipv4, _]) => {
                format!("{:?} {}", ipv4.addresses, ipv4.with_max_ttl(chain.ttl).ttl)
            }
            ChainEnd::Outside => format!("outside: {}", chain.names.last().unwrap()),
            ChainEnd::Missing => "missing".to_owned(),
            ChainEnd::Loop => "loop".to_owned(),
            _ => "other".to_owned(),
        }
    };
    assert_eq!(follow("host"), "[192.0.2.1] 500");
    assert_eq!(follow("www"), "[192.0.2.1] 300");
    assert_eq!(follow("cname"), "[192.0.2.2] 100");
    assert_eq!(follow("wild"), "[] 0");
    assert_eq!(follow("x.sub"), "outside: x.sub.test.");
    assert_eq!(follow("out"), "outside: lb.invalid.");
    assert_eq!(follow("nope"), "missing");
    assert_eq!(follow("loop"), "loop");
}
