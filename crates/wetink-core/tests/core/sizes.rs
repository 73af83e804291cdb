//! What fits in a datagram.

use wetink_core::query::Transport;
use wetink_wire::Rtype;

use crate::support::Server;

fn over_udp(records: &str, payload: Option<u16>) -> Server {
    let mut server = Server::new(records);
    server.transport = Transport::Udp;
    server.payload = payload;
    server
}

/// This many records of 200 octets at `big`.
fn texts(count: usize) -> String {
    (0..count).map(|nth| format!("big TXT {nth:0200}\n")).collect()
}

fn hosts(owner_and_type: &str) -> String {
    let host = |n| {
        format!("{owner_and_type} h{n}.kid\nh{n}.kid A 192.0.2.{n}\nh{n}.kid AAAA 2001:db8::{n}\n")
    };
    (1..=13).map(host).collect()
}

#[test]
fn the_limit_is_the_lesser_of_both_sides_and_at_least_512() {
    for (payload, max_records) in
        [(None, 2), (Some(0), 1), (Some(800), 3), (Some(1232), 5), (Some(4096), 5)]
    {
        for count in [max_records, max_records + 1] {
            let response = over_udp(&texts(count), payload).ask("big", Rtype::TXT);
            assert_eq!(response.summary.truncated, count > max_records, "{count} in {payload:?}");
            assert_eq!(response.message.edns.map(|edns| edns.max_payload()), payload.map(|_| 1232));
        }
    }
}

#[test]
fn a_response_of_exactly_the_limit_is_sent_whole() {
    let len = Server::new(&texts(3)).ask("big", Rtype::TXT).octets.len() as u16;
    assert!(!over_udp(&texts(3), Some(len)).ask("big", Rtype::TXT).summary.truncated);
    assert!(over_udp(&texts(3), Some(len - 1)).ask("big", Rtype::TXT).summary.truncated);
}

#[test]
fn the_operator_can_raise_the_limit() {
    let mut server = over_udp(&texts(10), Some(4096));
    server.service.options.max_udp_size = 4096;
    assert_eq!(server.ask("big", Rtype::TXT).answer().len(), 10);
}

#[test]
fn truncation_keeps_the_question_and_opt_and_costs_no_signature() {
    let mut server = over_udp(&format!("{}a.b TXT t", texts(4)), Some(512));
    for name in ["big", "gone"] {
        let response = server.ask(name, Rtype::TXT);
        assert!(response.summary.truncated && response.message.edns.is_some());
        assert_eq!((response.message.queries.len(), response.summary.fresh_signatures), (1, 0));
    }
    server.transport = Transport::Tcp;
    let whole = server.ask("big", Rtype::TXT);
    assert_eq!((whole.answer().len(), whole.summary.fresh_signatures), (4, 1));
}

#[test]
fn required_glue_that_does_not_fit_truncates() {
    assert!(over_udp(&hosts("kid NS"), Some(512)).ask("kid", Rtype::A).summary.truncated);
    assert_eq!(over_udp(&hosts("kid NS"), Some(1232)).ask("kid", Rtype::A).additional().len(), 26);
}

#[test]
fn optional_addresses_that_do_not_fit_are_left_out() {
    let response = over_udp(&hosts("@ MX 1"), Some(800)).ask("@", Rtype::MX);
    assert!(!response.summary.truncated && response.octets.len() <= 800);
    assert!((1..26).contains(&response.additional().len()));
    assert!(response.additional().iter().all(|line| line.ends_with("signed")));
}
