//! Resolvers that misbehave.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use hickory_proto::op::Message;
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{RData, Record};

use super::aliases::{alias_status, wait_for_error};
use super::{folder, serve, serve_with_few_descriptors, wait_for_addresses};
use crate::support::RecordType::A;
use crate::support::mock_primary::{name, ns, txt};
use crate::support::updates::{ZONE, served};
use crate::support::*;

const ALIAS: &str = "@ ALIAS lb.far.test.";

fn address(owner: &str, address: &str) -> Record {
    Record::from_rdata(name(owner), 1, RData::A(address.parse().unwrap()))
}

/// The response of a resolver that knows one IPv4 address for every name.
fn good_response(request: &Message) -> Message {
    let mut response = UdpPeer::empty_response(request);
    response.metadata.recursion_available = true;
    if request.queries[0].query_type() == A {
        response.answers.push(address("other.test.", "192.0.2.66"));
        response.answers.push(address(&request.queries[0].name().to_ascii(), "192.0.2.1"));
    }
    response
}

type Fault = (fn(&mut Message), &'static str);

/// What each makes of an empty response, and the error for it.
const FAULTS: [Fault; 6] = [
    (|response| response.metadata.response_code = ResponseCode::Refused, "answers REFUSED"),
    (|response| response.metadata.response_code = ResponseCode::Unknown(12), "12"),
    (|_| {}, "does not resolve"),
    (|response| response.answers.push(txt("lb.far.test.", "text")), "denies none"),
    (
        |response| {
            response.metadata.recursion_available = true;
            response.authorities.push(ns("far.test."));
        },
        "does not resolve",
    ),
    (
        |response| {
            let target = name("lb.far.test.");
            response.answers.push(Record::from_rdata(
                target.clone(),
                1,
                RData::CNAME(CNAME(target)),
            ));
        },
        "loop of CNAMEs",
    ),
];

/// It has the fault with that index, or else none.
fn resolver(fault: &Arc<AtomicUsize>) -> UdpPeer {
    let fault = fault.clone();
    UdpPeer::start(move |request| {
        let Some((spoil, _)) = FAULTS.get(fault.load(Relaxed)) else {
            return Some(good_response(request));
        };
        let mut response = UdpPeer::empty_response(request);
        spoil(&mut response);
        Some(response)
    })
}

#[test]
fn a_response_that_is_of_no_use_leaves_the_addresses() {
    let fault = Arc::new(AtomicUsize::new(usize::MAX));
    let resolver = resolver(&fault);
    let server = serve(&format!("alias-resolvers = '{}'", resolver.address), ALIAS, "");
    wait_for_addresses(&server, "@", &["192.0.2.1"]);
    for (index, (_, error)) in FAULTS.iter().enumerate() {
        fault.store(index, Relaxed);
        wait_for_error(&server, error);
        assert_eq!(served(&server, "@", A), ["192.0.2.1"], "{error}");
        fault.store(usize::MAX, Relaxed);
        wait_until("the alias to recover", || alias_status(&server)["error"].is_null());
    }
}

#[test]
fn a_resolver_that_is_of_no_use_is_passed_over() {
    let resolvers: Vec<_> =
        (0..=FAULTS.len()).map(|index| resolver(&Arc::new(index.into()))).collect();
    let addresses: Vec<_> = resolvers.iter().map(|resolver| resolver.address.to_string()).collect();
    let server = serve(&format!("alias-resolvers = {addresses:?}"), ALIAS, "");
    wait_for_addresses(&server, "@", &["192.0.2.1"]);
}

#[test]
fn the_targets_of_aliases_that_are_gone_are_not_asked_for() {
    let resolver = UdpPeer::start(|request| {
        (*request.queries[0].name() == name("lb.far.test.")).then(|| good_response(request))
    });
    let settings = format!("alias-resolvers = '{}'", resolver.address);
    let folder = folder(&settings, "$GENERATE 1-200 a$ ALIAS silent$.far.test.", "");
    let server = serve_with_few_descriptors(&folder);
    folder.write_zone(ZONE, ALIAS);
    server.command("reload").success();
    wait_for_addresses(&server, "@", &["192.0.2.1"]);
    assert!(resolver.zones().len() < 100);
}
