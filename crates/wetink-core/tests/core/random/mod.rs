//! Random zones under every combination of settings, against a model.
//!
//! `WETINK_TEST_ZONES=100` tries that many zones for each combination.

mod generate;
mod model;

use std::panic::{AssertUnwindSafe, catch_unwind};

pub use generate::Random;
use model::{Expected, Model};
use wetink_core::denial::{Alphabet, Denial, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_wire::message::Rcode;
use wetink_wire::{Name, Rtype};

use crate::support::{
    APEX, Domain, HEAD, NEGATIVE_TTL, Nsec, Response, Server, build, domain, zone,
};

const METHODS: [Method; 4] = [Method::Auto, Method::Modified, Method::TwoLabel, Method::Absolute];
const QUESTIONS: usize = 20;

#[test]
fn the_automatic_method_agrees_with_the_model() {
    try_random_zones(Method::Auto);
}

#[test]
fn the_modified_method_agrees_with_the_model() {
    try_random_zones(Method::Modified);
}

#[test]
fn the_two_label_method_agrees_with_the_model() {
    try_random_zones(Method::TwoLabel);
}

#[test]
fn the_absolute_method_agrees_with_the_model() {
    try_random_zones(Method::Absolute);
}

#[test]
fn following_nsecs_from_the_apex_finds_nothing() {
    let names = ["abc", "mail", "www"];
    let records = names.map(|name| format!("{name} A 192.0.2.1\n")).concat();
    for settings in METHODS.into_iter().flat_map(combinations) {
        let mut server = Server::empty();
        let zone = zone(APEX, &records);
        let denial = settings.resolve(&zone).unwrap();
        server.serve_with(zone, denial);
        let mut reached = domain("@");
        for _ in 0..8 {
            let nsecs = server.ask_wire(&reached.wire(), Rtype::NSEC).nsecs();
            for name in nsecs.iter().flat_map(|nsec| [&nsec.owner, &nsec.next]) {
                assert!(!names.iter().any(|real| name.is_within(&domain(real))), "{denial}");
            }
            let link = nsecs.iter().find(|nsec| nsec.owner == reached || nsec.covers(&reached));
            reached = link.unwrap().next.clone();
        }
    }
}

#[allow(clippy::needless_update, reason = "the tests set only the fields that they care about")]
fn combinations(method: Method) -> Vec<DenialSettings> {
    use MaxNameLength::{Longest, Octets, OneLabel};
    use Underscore::{Absolute, Conventional, TwoLabel};
    let mut all = Vec::new();
    for alphabet in [Alphabet::Full, Alphabet::Ldh] {
        for max_name_length in [None, Some(Octets(20)), Some(Longest), Some(OneLabel)] {
            all.extend([None, Some(Conventional), Some(Absolute), Some(TwoLabel)].map(
                |underscore| DenialSettings {
                    method,
                    alphabet,
                    max_name_length,
                    underscore,
                    ..Default::default()
                },
            ));
        }
    }
    all
}

fn try_random_zones(method: Method) {
    let zones = std::env::var("WETINK_TEST_ZONES").map_or(4, |zones| zones.parse().unwrap());
    let mut failures = Vec::new();
    for (nth, settings) in combinations(method).into_iter().enumerate() {
        for round in 0..zones {
            let mut random = Random(round << 16 | (nth as u64) << 8 | method as u64);
            let model = random.zone(&settings);
            // The root has no outside, so the apex is its own name server.
            let text = HEAD.replace("NS ns.invalid.", "NS @") + &model.text();
            let mut server = Server::empty();
            let zone = build(&model.apex.to_string(), &text).zone.unwrap();
            let denial = settings.resolve(&zone).expect("the zone was made to fit");
            server.serve_with(zone, denial);
            for _ in 0..QUESTIONS {
                let name = random.name_near(&model);
                let qtype = random.pick(&[
                    Rtype::A,
                    Rtype::A,
                    Rtype::TXT,
                    Rtype::DS,
                    Rtype::CNAME,
                    Rtype::DNAME,
                ]);
                let mut wire = name.wire();
                if random.below(3) == 0 {
                    wire.make_ascii_uppercase();
                }
                let ask = || {
                    check(
                        &model,
                        denial,
                        &model.expect(&name, qtype),
                        &server.ask_wire(&wire, qtype),
                    )
                };
                if let Err(cause) = catch_unwind(AssertUnwindSafe(ask)) {
                    let cause = cause.downcast::<String>().unwrap_or_default();
                    let apex = &model.apex;
                    let text = &text;
                    failures
                        .push(format!("{cause}\nfor {name} {qtype} ({denial}) in {apex}\n{text}"));
                }
            }
        }
    }
    if let Some(shortest) = failures.iter().min_by_key(|failure| failure.len()) {
        panic!("the shortest of {} failures: {shortest}", failures.len());
    }
}

fn check(model: &Model, denial: Denial, expected: &Expected, response: &Response) {
    assert_eq!(response.summary.rcode, expected.rcode.unwrap_or(Rcode::NOERROR), "rcode");
    assert_eq!(response.message.metadata.authoritative, !expected.referral, "AA");
    assert_eq!(response.answer(), expected.answer, "answer");
    let mut authority = response.authority();
    authority.retain(|line| !line.ends_with(" NSEC signed"));
    assert_eq!(authority, expected.authority, "authority");

    let nsecs = response.nsecs();
    assert!(nsecs.len() <= expected.denied.len() + expected.shown.len(), "needless: {nsecs:?}");
    check_completeness(expected, &nsecs);
    for (nth, nsec) in nsecs.iter().enumerate() {
        check_truth(model, nsec);
        check_no_disclosure(model, denial, expected, nsec);
        for other in &nsecs[..nth] {
            let contradicts = |a: &Nsec, b: &Nsec| a.covers(&b.owner) || a.covers(&b.next);
            let clash =
                nsec.owner == other.owner || contradicts(nsec, other) || contradicts(other, nsec);
            assert!(!clash, "contradiction: {nsecs:?}");
        }
    }
}

/// The NSECs prove all that a validator needs (RFC 4035 §5.4).
fn check_completeness(expected: &Expected, nsecs: &[Nsec]) {
    for name in &expected.shown {
        assert!(nsecs.iter().any(|nsec| nsec.owner == *name), "no types of {name}: {nsecs:?}");
    }
    for name in &expected.denied {
        assert!(nsecs.iter().any(|nsec| nsec.covers(name)), "not covered: {name}: {nsecs:?}");
        let mut ends = nsecs.iter().flat_map(|nsec| [&nsec.owner, &nsec.next]);
        assert!(!ends.any(|end| end.is_within(name)), "denied yet shown: {name}: {nsecs:?}");
    }
}

fn check_truth(model: &Model, nsec: &Nsec) {
    let covered = model.nodes.keys().find(|name| nsec.covers(name) && model.exists(name));
    assert_eq!(covered, None, "a real name is covered: {nsec:?}");
    assert_eq!(nsec.types, model.types(&nsec.owner), "false bitmap: {nsec:?}");
    assert_eq!(nsec.ttl, NEGATIVE_TTL);
    assert!(nsec.owner < nsec.next || nsec.next == model.apex, "backwards: {nsec:?}");
    for end in [&nsec.owner, &nsec.next] {
        assert!(end.is_within(&model.apex), "outside the zone: {nsec:?}");
    }
    assert_eq!(model.occluding_ancestor(&nsec.owner), None, "occluded owner: {nsec:?}");
    assert_eq!(model.occluding_ancestor(&nsec.next), None, "occluded next name: {nsec:?}");
    let made_up_wildcard = nsec.owner.first_label() == b"*" && !model.exists(&nsec.owner);
    assert!(!made_up_wildcard, "made-up wildcard: {nsec:?}");
}

/// The NSEC shows no real name that the question did not lead to, and makes up no ordinary one.
fn check_no_disclosure(model: &Model, denial: Denial, expected: &Expected, nsec: &Nsec) {
    let apex = model.apex.wire();
    let top = model.apex.0.len();
    let Denial::Nsec(space) = denial else { panic!("{denial} has no name space") };
    let space = space.arithmetic(Name::split_from(&apex).unwrap().0);
    let mut allowed = vec![model.apex.clone()];
    for name in expected.denied.iter().chain(&expected.shown) {
        let in_region = name.0.get(top).is_some_and(|label| label[0] == b'_');
        if in_region && denial.to_string().contains("conventional") {
            return;
        }
        let wire = name.wire();
        let derived =
            [space.predecessor(&wire), space.successor(&wire), space.after_subtree(&wire)];
        let derived = derived.map(|name| Domain::from_wire(name.unwrap().as_wire()));
        allowed.extend(derived.map(|name| model.occluding_ancestor(&name).unwrap_or(name)));
        allowed.extend([name.clone(), name.top(name.0.len().saturating_sub(1))]);
    }
    for end in [&nsec.owner, &nsec.next] {
        assert!(!model.exists(end) || allowed.contains(end), "reveals {end}: {nsec:?}");
    }
    // Only a name of full length leaves no room for a less likely owner.
    for name in expected.denied.iter().filter(|name| name.octets() < 255) {
        let Some(stem @ [_, ..]) = name.first_label().strip_suffix(b"\0") else { continue };
        // Neither padding nor the upper bound of the underscore region is ordinary.
        if stem.ends_with(b"\xff") || stem == b"`" {
            continue;
        }
        let stem = name.top(name.0.len() - 1).child(stem);
        assert!(nsec.owner != stem || model.exists(&stem), "ordinary owner: {nsec:?}");
    }
}
