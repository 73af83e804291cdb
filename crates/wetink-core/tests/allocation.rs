//! A warm responder does not allocate. This is a program of its own, for its counting allocator.

#[allow(dead_code, unused_imports, reason = "the other tests use the rest")]
#[path = "core/support/mod.rs"]
mod support;

use std::sync::Arc;

use support::{DS, START, Server, domain, zone_name};
use wetink_core::computed::{
    Computed, Member, MemberState, Pool, PoolAnswer, PoolState, Range, ZoneRanges,
};
use wetink_core::query::{Outcome, Request, Responder, SignPolicy, Transport};
use wetink_wire::message::Rcode;

/// Enough names to have used every slot of the span cache, which fills lazily.
const WARM: u64 = 3000;

/// A query for A, with DO set.
fn query(name: &str) -> Vec<u8> {
    let header = [0x12, 0x34, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1];
    let opt = [0, 0, 41, 4, 208, 0, 0, 0x80, 0, 0, 0];
    [&header[..], &domain(name).wire(), &[0, 1, 0, 1], &opt].concat()
}

/// Asks as a worker does, for `name` with a new number in place of `#` each time.
#[track_caller]
fn assert_no_allocation(computed: &Computed, name: &str, rcode: Rcode, fresh_signatures: usize) {
    let hosts = "www A 192.0.2.1\nalias CNAME www\ntext TXT x\nns.signed A 192.0.2.2\n";
    let cuts = format!("signed NS ns.signed\nsigned {DS}\nunsigned NS ns.invalid.");
    // The second zone is too deep for the modified method.
    for deeper in ["", "a.b.c.d TXT x\n"] {
        let service = Server::with_computed(&format!("{hosts}{deeper}{cuts}"), computed).service;
        let mut responder = Responder::default();
        let mut out = Vec::new();
        let mut waiting = None;
        for round in 0..WARM + 500 {
            let octets = query(&name.replace('#', &(1000 + round).to_string()));
            let request = Request {
                octets: &octets,
                client: [192, 0, 2, 9].into(),
                transport: Transport::Udp,
                now: START + round,
                sign_policy: SignPolicy::Defer,
                is_tls13_with_alpn: false,
                is_verified_by_proxy: false,
                overloaded: false,
            };
            // Under load, some response of the zone is always waiting.
            waiting.get_or_insert_with(|| {
                responder.respond(
                    &service,
                    Request { octets: &query("other"), ..request },
                    &mut out,
                )
            });
            let mut outcome = Outcome::Ignored;
            let counted = allocation_counter::measure(|| {
                outcome = match responder.respond(&service, request, &mut out) {
                    Outcome::Deferred(mut response) => {
                        responder.sign(&mut [&mut *response], |response| response);
                        Outcome::Responded(responder.finish(response, &mut out))
                    }
                    outcome => outcome,
                };
            });
            let Outcome::Responded(summary) = outcome else { panic!("{name}: {outcome:?}") };
            assert_eq!((summary.rcode, summary.truncated), (rcode, false), "{name}");
            if round == 0 {
                assert!(counted.count_total > 0, "the allocator does not count");
            } else if round >= WARM {
                assert_eq!(summary.fresh_signatures, fresh_signatures, "{name}");
                // aws-lc-rs allocates a buffer for each Ed25519 signature.
                let by_library = fresh_signatures as u64;
                assert_eq!(counted.count_total, by_library, "{name}, round {round}, {deeper:?}");
            }
        }
    }
}

#[test]
fn real_names_cost_no_allocation() {
    for name in ["www", "alias", "text"] {
        assert_no_allocation(&Computed::default(), name, Rcode::NOERROR, 0);
    }
}

#[test]
fn referrals_cost_no_allocation() {
    for name in ["x#.signed", "x#.unsigned"] {
        assert_no_allocation(&Computed::default(), name, Rcode::NOERROR, 0);
    }
}

#[test]
fn new_missing_names_cost_no_allocation_but_that_of_the_signature() {
    for name in ["x#", "a.b.x#"] {
        assert_no_allocation(&Computed::default(), name, Rcode::NXDOMAIN, 1);
    }
}

#[test]
fn computed_answers_cost_no_allocation_but_that_of_a_new_signature() {
    let network = "2001:db8::/32".parse().unwrap();
    let range = Range { network, domain: zone_name("@"), prefix: "ip-".into(), ttl: 60 };
    let member =
        Member { address: [192, 0, 2, 1].into(), clients: Vec::new(), weight: 1, is_backup: false };
    let pool = Pool {
        name: zone_name("pool"),
        ttl: 30,
        answer: PoolAnswer::One,
        members: vec![member],
        geo: None,
    };
    let computed = Computed {
        ranges: Arc::new(ZoneRanges::new(
            zone_name("@").as_name(),
            vec![Arc::new(range)],
            Vec::new(),
        )),
        pools: [(
            pool.name.clone(),
            Arc::new(PoolState::new(Arc::new(pool), vec![MemberState::Healthy])),
        )]
        .into(),
        ..Computed::default()
    };
    assert_no_allocation(&computed, "pool", Rcode::NOERROR, 0);
    assert_no_allocation(&computed, "ip-2001-db8--#", Rcode::NOERROR, 1);
}
