//! The sign policy, coarse denial and rate limiting.

use wetink_core::query::{Outcome, SignPolicy, Transport, Withheld};
use wetink_wire::Rtype;
use wetink_wire::message::Rcode;

use crate::support::{Server, domain};

const HOSTS: &str = "host1 A 192.0.2.1\nhot A 192.0.2.2\nb A 192.0.2.3\nalias CNAME gone\n";

#[test]
fn only_a_name_that_the_client_made_up_is_deferred() {
    let mut server = Server::new(&format!("{HOSTS}*.wild A 192.0.2.4\nto-wild CNAME x.wild"));
    server.sign_policy = SignPolicy::Defer;
    for (name, rtype) in
        [("hot", Rtype::A), ("hot", Rtype::MX), ("alias", Rtype::A), ("to-wild", Rtype::A)]
    {
        assert!(server.ask(name, rtype).summary.fresh_signatures > 0, "{name}");
    }
    for name in ["nope", "y.wild"] {
        let (outcome, _) = server.send(&domain(name).wire(), Rtype::A);
        assert!(matches!(outcome, Outcome::Deferred { verified: true }), "{outcome:?}");
    }
    server.dnssec_ok = false;
    assert_eq!(server.ask("nope", Rtype::A).summary.rcode, Rcode::NXDOMAIN);
}

#[test]
fn a_shed_request_gets_an_empty_reply_that_claims_nothing() {
    let mut server = Server::new(HOSTS);
    server.sign_policy = SignPolicy::Shed;
    for (transport, rcode) in [(Transport::Udp, Rcode::NOERROR), (Transport::Tcp, Rcode::SERVFAIL)]
    {
        server.transport = transport;
        let response = server.ask("nope", Rtype::A);
        let summary = response.summary;
        assert_eq!((summary.rcode, summary.truncated), (rcode, transport == Transport::Udp));
        assert_eq!(summary.withheld, Some(Withheld::Shed));
        assert!(response.message.authorities.is_empty());
    }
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
