//! Any packet gets silence or a well-formed response that fits, and any update leaves a valid zone.
//!
//! An input is an octet that picks the server, an octet of circumstances, and the packet.

#![no_main]

use std::cell::RefCell;
use std::sync::{Arc, LazyLock};

use libfuzzer_sys::fuzz_target;
use wetink_core::acl::Rule;
use wetink_core::query::{
    Outcome, Request, Responder, ResponseSummary, Service, SignPolicy, Transport, ZoneRequest,
    ZoneRequestKind,
};
use wetink_core::transfer::TransferSource;
use wetink_core::zone::Zone;
use wetink_fuzz::server;
use wetink_fuzz::zone::check_update;
use wetink_wire::message::{self, Flags, Header, Message, Rcode, Section};
use wetink_wire::{Rtype, rdata};

static SERVICES: LazyLock<Vec<Service>> = LazyLock::new(server::services);
static ZONES: LazyLock<Vec<Arc<Zone>>> = LazyLock::new(|| {
    server::zones().iter().map(|(apex, text)| server::build(apex, text).into()).collect()
});

thread_local! {
    // As in the server, each request meets what the last one left behind.
    static WORKER: RefCell<(Responder, Vec<u8>)> = RefCell::default();
}

fuzz_target!(init: LazyLock::force(&SERVICES), |input: &[u8]| {
    if let [server_index, flags, packet @ ..] = input {
        check(&SERVICES[usize::from(*server_index) % SERVICES.len()], server::request(*flags, packet));
    }
});

fn check(service: &Service, request: Request<'_>) {
    let is_request = Header::read(request.octets).is_some_and(|h| !h.flags.has(Flags::QR));
    WORKER.with_borrow_mut(|(responder, out)| {
        let outcome = match responder.respond(service, request, out) {
            Outcome::Deferred(mut response) => {
                assert_ne!(request.sign_policy, SignPolicy::Sign);
                if request.sign_policy == SignPolicy::Defer {
                    responder.sign(&mut [&mut *response], |response| response);
                }
                Outcome::Responded(responder.finish(response, out))
            }
            outcome => outcome,
        };
        assert_eq!(!matches!(outcome, Outcome::Ignored), is_request);
        if let Outcome::Responded(summary) = outcome {
            let response = Message::read(out).unwrap();
            check_envelope(service, request, &response);
            check_content(&response, summary);
        } else if let Outcome::ZoneRequest(zone_request) = outcome {
            check_zone_request(service, request, *zone_request);
        }
    });
}

fn check_zone_request(service: &Service, request: Request<'_>, mut zone_request: ZoneRequest) {
    let Some(zone) = ZONES.iter().find(|zone| zone.apex() == zone_request.zone.as_name()) else {
        return;
    };
    let rcode = match zone_request.kind {
        ZoneRequestKind::Notify => Rcode::NOERROR,
        ZoneRequestKind::Update => match zone_request.update(zone, None, &[Rule::default()]) {
            Ok(changed) => {
                if let Some((new, diff)) = changed {
                    check_update(zone, &new, &diff);
                }
                Rcode::NOERROR
            }
            Err(refusal) => refusal.rcode,
        },
        ZoneRequestKind::Transfer => {
            let mut sent = 0;
            let source = TransferSource { zone: zone.clone(), presigned: None, diffs: None };
            for message in zone_request.transfer(&source, || 0) {
                let message = Message::read(&message).unwrap();
                sent +=
                    message.records().filter(|record| record.section == Section::Answer).count();
            }
            return assert_eq!(sent, zone.records().count() + 1);
        }
    };
    let reply = zone_request.reply(rcode, None, request.now);
    check_envelope(service, request, &Message::read(&reply).unwrap());
}

fn check_envelope(service: &Service, request: Request<'_>, response: &Message<'_>) {
    let asked = Header::read(request.octets).unwrap();
    let Header { id, flags, .. } = response.header;
    assert_eq!((id, flags.opcode()), (asked.id, asked.flags.opcode()));
    assert!(flags.has(Flags::QR));
    assert!(!flags.has(Flags::TC) || request.transport == Transport::Udp);

    let Ok(query) = Message::read(request.octets) else {
        assert!(matches!(flags.rcode(), Rcode::FORMERR | Rcode::NOTIMP));
        return assert!(response.octets.len() <= request.octets.len());
    };
    assert_eq!(response.question, query.question);
    let [echoed, spelled] = [response, &query].map(|m| m.question.map(|q| q.name.wire()));
    assert_eq!(echoed, spelled);
    assert_eq!(response.edns.is_some(), query.edns.is_some());
    assert!(response.edns.is_none_or(|edns| edns.is_whole()));

    let payload = query.edns.map_or(0, |edns| edns.payload.min(service.options.max_udp_size));
    let limit = match request.transport {
        Transport::Udp => usize::from(payload).max(message::MIN_UDP_LEN),
        _ => message::MAX_LEN,
    };
    assert!(response.octets.len() <= limit, "{} > {limit}", response.octets.len());
}

fn check_content(response: &Message<'_>, summary: ResponseSummary) {
    assert_eq!(response.header.flags.rcode().0, summary.rcode.0 & 0xf);
    assert_eq!(response.header.flags.has(Flags::TC), summary.truncated);
    let mut signatures = 0;
    let mut data = Vec::new();
    for record in response.records() {
        response.owner(&record).unwrap();
        data.clear();
        rdata::decompress(record.rtype, response.octets, record.rdata, &mut data).unwrap();
        signatures += usize::from(record.rtype == Rtype::RRSIG);
    }
    assert_eq!(signatures, summary.fresh_signatures + summary.cached_signatures);
}
