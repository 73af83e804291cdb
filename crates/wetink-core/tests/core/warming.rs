//! Signing a zone's records before they are asked for.

use wetink_core::query::warm;
use wetink_core::sign::MemoryAccount;
use wetink_core::zone_table::ZoneStatus;
use wetink_wire::Rtype;

use crate::support::{DS, Server, zone_name};

fn hosts() -> String {
    (0..200).map(|host| format!("host{host:03} A 192.0.2.1\n")).collect()
}

/// Returns how many signatures it has made.
fn warm_zone(server: &Server, account: &MemoryAccount, max_memory: u64) -> usize {
    let status = server.service.zones.get(&zone_name("@")).unwrap().load();
    let ZoneStatus::Serving(signed) = &**status else { panic!("not in service") };
    let mut signatures = 0;
    let mut next = Some(signed.zone.apex().to_buf());
    while let Some(name) = next {
        let step = warm::step(signed, name.as_name(), account, max_memory, server.now);
        signatures += step.signatures;
        next = step.next;
    }
    signatures
}

#[test]
fn no_record_of_a_warm_zone_needs_a_signature() {
    let cuts =
        format!("signed NS ns.signed\nns.signed A 192.0.2.2\nsigned {DS}\nplain NS ns.invalid.");
    let others = "alias CNAME host001\ndeep.er TXT x\nold DNAME invalid.\n";
    let mut server = Server::new(&format!("{}{others}{cuts}", hosts()));
    assert!(warm_zone(&server, &MemoryAccount::default(), u64::MAX) > 200);
    let names = (0..200).map(|host| format!("host{host:03}"));
    let others = ["alias", "x.signed", "x.plain", "x.old"].map(String::from);
    let at_apex = [Rtype::SOA, Rtype::NS, Rtype::DNSKEY].map(|rtype| ("@".to_owned(), rtype));
    let questions = names.chain(others).map(|name| (name, Rtype::A)).chain(at_apex);
    for (name, rtype) in questions.chain([("deep.er".to_owned(), Rtype::TXT)]) {
        let summary = server.ask(&name, rtype).summary;
        assert!(summary.fresh_signatures == 0 && summary.cached_signatures > 0, "{name} {rtype}");
    }
    assert_eq!(warm_zone(&server, &MemoryAccount::default(), u64::MAX), 0);
}

#[test]
fn warming_stops_at_its_memory() {
    let mut server = Server::new(&hosts());
    let account = MemoryAccount::default();
    let signatures = warm_zone(&server, &account, 30_000);
    assert!((30_000..30_500).contains(&account.octets()), "{}", account.octets());
    assert!((50..150).contains(&signatures), "{signatures}");
    assert_eq!(server.ask("host000", Rtype::A).summary.fresh_signatures, 0);
    assert_eq!(server.ask("host199", Rtype::A).summary.fresh_signatures, 1);
}

#[test]
fn memory_counts_for_as_long_as_its_signatures_live() {
    let mut server = Server::new(&hosts());
    let account = MemoryAccount::default();
    let signatures = warm_zone(&server, &account, 30_000);
    assert_eq!(warm_zone(&server, &account, 30_000), 0);
    server.now += 30 * 86_400;
    warm_zone(&server, &account, 0);
    assert_eq!(account.octets(), 0, "they are all due");
    assert_eq!(warm_zone(&server, &account, 30_000), signatures);
    drop(server);
    assert_eq!(account.octets(), 0);
}
