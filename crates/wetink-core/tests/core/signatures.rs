//! When signatures are made, and how long they last. Every `ask` checks that they are valid.

use wetink_core::query::Outcome;
use wetink_wire::Rtype;

use crate::support::{APEX, START, Server, domain, zone};

const HOST: &str = "host A 192.0.2.1";
const DAY: u64 = 86_400;

fn fresh_signatures(server: &mut Server, name: &str, rtype: Rtype) -> usize {
    server.ask(name, rtype).summary.fresh_signatures
}

fn expiration(server: &mut Server, name: &str, rtype: Rtype) -> u64 {
    server.ask(name, rtype).signatures().last().unwrap().sig_expiration.get().into()
}

#[test]
fn a_new_missing_name_costs_one_signature_and_its_repeat_none() {
    for records in [HOST, "a.b A 192.0.2.1", "* A 192.0.2.1"] {
        let mut server = Server::new(records);
        server.ask("first", Rtype::A);
        for name in ["second", "third", "far.below.fourth"] {
            assert_eq!(fresh_signatures(&mut server, name, Rtype::A), 1, "{name} in {records}");
            assert_eq!(fresh_signatures(&mut server, name, Rtype::A), 0, "{name} in {records}");
        }
    }
}

#[test]
fn a_flood_of_missing_names_evicts_no_signature_of_a_real_one() {
    let mut server = Server::new("host A 192.0.2.1\nkid NS ns.invalid.\nalias CNAME gone");
    let questions =
        [("host", Rtype::A), ("host", Rtype::MX), ("x.kid", Rtype::A), ("alias", Rtype::A)];
    assert!(questions.iter().all(|&(name, rtype)| fresh_signatures(&mut server, name, rtype) > 0));
    for nth in 0..3000 {
        let (outcome, _) = server.send(&domain(&format!("n{nth}")).wire(), Rtype::A);
        assert!(matches!(outcome, Outcome::Responded(summary) if summary.fresh_signatures == 1));
    }
    assert_eq!(questions.map(|(name, rtype)| fresh_signatures(&mut server, name, rtype)), [0; 4]);
}

#[test]
fn a_signature_is_renewed_while_it_still_outlasts_the_largest_ttl_up_to_a_week() {
    let mut server = Server::new("host A 192.0.2.1\nslow 30d TXT t");
    let mut made = 0;
    for day in 0..60 {
        server.now = START + day * DAY;
        made += fresh_signatures(&mut server, "host", Rtype::A);
        // No cache is taken to keep the record for over a week, and a quarter is added to that.
        let left = expiration(&mut server, "host", Rtype::A) - server.now;
        assert!((7 * DAY * 5 / 4..16 * DAY).contains(&left), "{left}");
    }
    assert!((9..=10).contains(&made), "{made}");
}

#[test]
fn data_and_denials_have_their_own_validity_and_both_are_backdated() {
    let mut server = Server::new(HOST);
    assert!(expiration(&mut server, "gone", Rtype::A) < expiration(&mut server, "host", Rtype::A));
    let lifetimes = &mut server.lifetimes;
    lifetimes.validity = 90_000;
    lifetimes.renewal = 1000;
    lifetimes.denial_validity = 8000;
    lifetimes.backdating = 77;
    server.serve(zone(APEX, HOST));
    for (name, validity) in [("host", 90_000), ("gone", 8000)] {
        assert_eq!(expiration(&mut server, name, Rtype::A), START + validity);
        let response = server.ask(name, Rtype::A);
        assert!(
            response
                .signatures()
                .iter()
                .all(|sig| u64::from(sig.sig_inception.get()) == START - 77)
        );
    }
}

#[test]
fn a_clock_that_jumps_never_yields_an_invalid_signature() {
    let mut server = Server::new(HOST);
    for now in
        [START, START + 400 * DAY, START, START - 7200, 0, (1 << 32) - 9, START + (1 << 32), START]
    {
        server.now = now;
        assert_eq!(fresh_signatures(&mut server, "host", Rtype::A), 1, "at {now}");
        assert_eq!(fresh_signatures(&mut server, "gone", Rtype::A), 3, "at {now}");
    }
}

#[test]
fn a_reload_keeps_the_signatures_of_unchanged_data_only() {
    let old = zone(APEX, "same TXT a\ndata TXT a\nttl 60 TXT a\ntypes TXT a");
    let new = zone(APEX, "same TXT a\ndata TXT b\nttl 61 TXT a\ntypes TXT a\ntypes A 192.0.2.1");
    let costs = |server: &mut Server| {
        ["same", "data", "ttl", "types"]
            .map(|name| [Rtype::TXT, Rtype::MX].map(|rtype| fresh_signatures(server, name, rtype)))
    };
    let mut server = Server::empty();
    server.serve(old.clone());
    assert_eq!(costs(&mut server), [[1, 2], [1, 1], [1, 1], [1, 1]]);
    new.inherit_signatures(&old);
    server.serve(new);
    assert_eq!(costs(&mut server), [[0, 0], [1, 0], [1, 0], [0, 1]]);
    assert_eq!(server.ask("data", Rtype::TXT).answer(), ["data.test. TXT b signed"]);
}

#[test]
fn an_rrset_is_signed_in_canonical_form() {
    let mut server = Server::new("Mail MX 1 B.Other.\nMAIL MX 1 a.other.\nmail MX 1 b.other.");
    assert_eq!(server.ask("mAil", Rtype::MX).answer(), ["mail.test. MX signed"; 2]);
}
