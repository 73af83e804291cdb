//! The sign policy, coarse denial and rate limiting.

use std::time::Duration;

use wetink_core::query::signing_queue::{Claimant, SigningQueue, Turn};
use wetink_core::query::{Outcome, SignPolicy, Transport, Withheld};
use wetink_wire::Rtype;
use wetink_wire::message::Rcode;

use crate::support::{Response, Server, domain};

const HOSTS: &str = "host1 A 192.0.2.1\nhot A 192.0.2.2\nb A 192.0.2.3\nalias CNAME gone\n";

#[test]
fn a_signature_is_the_zones_unless_the_client_made_up_its_name() {
    let mut server = Server::new(&format!("{HOSTS}*.wild A 192.0.2.4\nto-wild CNAME x.wild"));
    for (name, rtype) in
        [("hot", Rtype::A), ("hot", Rtype::MX), ("alias", Rtype::A), ("to-wild", Rtype::A)]
    {
        assert!(matches!(server.defer(name, rtype).demand().claimant, Claimant::Zone(_)), "{name}");
    }
    for name in ["nope", "y.wild"] {
        assert_eq!(server.defer(name, Rtype::A).demand().claimant, Claimant::Client(server.client));
    }
    server.sign_policy = SignPolicy::Defer;
    server.dnssec_ok = false;
    assert_eq!(server.ask("nope", Rtype::A).summary.rcode, Rcode::NXDOMAIN);
}

#[test]
fn a_coarse_span_does_not_wait_behind_the_flood_that_it_is_to_end() {
    let mut server = Server::new(HOSTS);
    let minimal = server.defer("nope", Rtype::A).demand();
    let real = server.defer("hot", Rtype::A).demand();
    server.overloaded = true;
    let coarse = server.defer("xkq7", Rtype::A).demand();
    assert_eq!(server.defer("host2", Rtype::A).demand().claimant, minimal.claimant);

    let mut queue = SigningQueue::default();
    let mut fill = |name, demand| {
        (0..).take_while(|_| queue.push(name, demand, Duration::ZERO).is_ok()).count()
    };
    assert!(fill("minimal", minimal) > 0 && fill("coarse", coarse) > 0 && fill("real", real) > 0);
    let mut turn = Turn::default();
    while turn.to_sign.len() < 8 {
        queue.take(Duration::ZERO, &mut turn);
    }
    // Nor can a flood of coarse spans keep any of the others waiting.
    assert!(["minimal", "coarse", "real"].iter().all(|name| turn.to_sign.contains(name)));
}

#[test]
fn an_endless_flood_of_coarse_spans_leaves_other_networks_their_turns() {
    let mut server = Server::new(HOSTS);
    server.overloaded = true;
    let flood = server.defer("xkq7", Rtype::A).demand();
    server.overloaded = false;
    // Of several networks, at most a few share the lane of the flood.
    let others = [1, 2, 3, 4].map(|network| {
        server.client = [10, 0, network, 1].into();
        server.defer("nope", Rtype::A).demand()
    });

    let mut queue = SigningQueue::default();
    let mut turn = Turn::default();
    while turn.to_sign.len() < 10_000 {
        let _ = queue.push("flood", flood, Duration::ZERO);
        for other in others {
            let _ = queue.push("other", other, Duration::ZERO);
        }
        queue.take(Duration::ZERO, &mut turn);
    }
    let of_others = turn.to_sign.iter().filter(|&&name| name == "other").count();
    assert!(of_others > 4000, "{of_others}");
}

#[test]
fn responses_are_signed_together_by_any_responder_after_their_zone_has_gone() {
    let mut server = Server::new(&format!("{HOSTS}*.wild A 192.0.2.4"));
    let names = ["hot", "nope", "alias", "y.wild", "a.b.nope", "hot"];
    let mut waiting = names.map(|name| server.defer(name, Rtype::A));
    server = Server::empty();
    server.responder.sign(&mut waiting, |response| response);
    let answers = waiting.map(|response| server.finish(response).message.answers.len());
    assert_eq!(answers, [2, 0, 2, 2, 0, 2]);
}

#[test]
fn a_signature_that_is_made_while_a_response_waits_is_not_made_again() {
    let mut server = Server::new(HOSTS);
    for name in ["hot", "nope"] {
        let mut waiting = [server.defer(name, Rtype::A)];
        let late = server.defer(name, Rtype::A);
        let first = server.ask(name, Rtype::A);
        server.responder.sign(&mut waiting, |response| response);
        let [second] = waiting.map(|response| server.finish(response));
        assert!(first.summary.fresh_signatures > 0 && second.summary.fresh_signatures == 0);
        assert_eq!(first.octets, second.octets);
        assert_eq!(first.octets, server.finish(late).octets, "nor is it shed");
    }
}

#[test]
fn a_shed_response_is_empty_and_claims_nothing() {
    let mut server = Server::new(HOSTS);
    for (transport, rcode) in [(Transport::Udp, Rcode::NOERROR), (Transport::Tcp, Rcode::SERVFAIL)]
    {
        server.transport = transport;
        for name in ["nope", "hot"] {
            let unsigned = server.defer(name, Rtype::A);
            let Response { summary, message, .. } = server.finish(unsigned);
            assert_eq!((summary.rcode, summary.truncated), (rcode, transport == Transport::Udp));
            assert_eq!(summary.withheld, Some(Withheld::Shed));
            assert_eq!(message.all_sections().count(), 0);
        }
    }
}

#[test]
fn without_room_in_the_queue_only_the_denials_of_unverified_clients_are_shed_at_once() {
    let mut server = Server::new(HOSTS);
    server.sign_policy = SignPolicy::ShedUnverified;
    let is_deferred = |server: &mut Server, name| {
        matches!(server.send(&domain(name).wire(), Rtype::A).0, Outcome::Deferred(_))
    };
    assert!(is_deferred(&mut server, "nope"));
    server.transport = Transport::Udp;
    assert!(is_deferred(&mut server, "hot") && is_deferred(&mut server, "alias"));
    assert_eq!(server.ask("nope", Rtype::A).summary.withheld, Some(Withheld::Shed));
}

#[test]
fn one_coarse_span_serves_all_names_with_the_shortest_free_prefix() {
    for extra in ["", "deep.er TXT x", "* TXT x"] {
        let mut server = Server::new(&format!("{HOSTS}{extra}"));
        server.overloaded = true;
        for (first, second, end) in
            [("xkq7", "Xa", "y"), ("hat", "ha", "hb"), ("hop1", "x.hop2", "hoq")]
        {
            let response = server.ask(first, Rtype::A);
            let nsec =
                response.nsecs().into_iter().find(|nsec| nsec.covers(&domain(first))).unwrap();
            assert_eq!((&nsec.next, nsec.ttl), (&domain(end), 30));
            assert!(nsec.covers(&domain(&second.to_lowercase())));
            assert_eq!(server.ask(second, Rtype::A).summary.fresh_signatures, 0);
        }
        for in_use in ["host2", "host3"] {
            assert_eq!(server.ask(in_use, Rtype::A).summary.fresh_signatures, 1);
        }
    }
}

#[test]
fn no_coarse_span_covers_a_real_name() {
    let real = ["a", "ab", "abc", "abcd", r"b\000", r"b\255\255", "x.c", r"\255", "d.d.d"];
    let mut server = Server::new(&real.map(|name| format!("{name} TXT x\n")).concat());
    server.overloaded = true;
    let octets = ["", "a", "b", "c", "d", "e", "*", r"\000", r"\255"];
    for n in 0..octets.len().pow(3) {
        let label: String = [1, 9, 81].map(|unit| octets[n / unit % 9]).concat();
        for name in [format!("{label}z"), format!("z{label}.c"), format!("{label}a.d")] {
            for nsec in server.ask(&name, Rtype::A).nsecs() {
                assert!(!real.iter().any(|real| nsec.covers(&domain(real))), "{name}");
            }
        }
    }
}

#[test]
fn a_network_over_its_rate_gets_every_other_reply_truncated() {
    let mut server = Server::new(HOSTS);
    server.transport = Transport::Udp;
    server.service.options.rate_limit.per_second = 10;
    server.service.options.rate_limit.exempt = vec!["203.0.113.0/24".parse().unwrap()];
    let count_outcomes = |server: &mut Server, network: &str| {
        let mut counts = [0; 3];
        for host in 1..=30 {
            server.client = format!("{network}{host}").parse().unwrap();
            match server.send(&domain("hot").wire(), Rtype::A).0 {
                Outcome::Responded(summary) => counts[usize::from(summary.truncated)] += 1,
                _ => counts[2] += 1,
            }
        }
        server.now += 1;
        counts
    };
    for limited in ["198.51.100.", "198.51.100.", "2001:db8::"] {
        assert_eq!(count_outcomes(&mut server, limited), [10, 10, 10]);
    }
    for exempt in ["203.0.113.", "127.0.0."] {
        assert_eq!(count_outcomes(&mut server, exempt), [30, 0, 0]);
    }
    server.transport = Transport::Tcp;
    assert_eq!(count_outcomes(&mut server, "198.51.100."), [30, 0, 0]);
}
