//! The errors of RFC 9250, and the bounds on QUIC connections.

use std::net::UdpSocket;

use hickory_proto::op::Message;
use hickory_proto::rr::rdata::opt::EdnsOption;
use quinn::{ConnectionError, ReadError, ReadToEndError};

use crate::support::RecordType::A;
use crate::support::encrypted::*;
use crate::support::streams::Doq;
use crate::support::*;

const PROTOCOL_ERROR: u64 = 2;
const REQUEST_CANCELLED: u64 = 3;
const EXCESSIVE_LOAD: u64 = 4;

async fn closing_code(doq: &Doq) -> u64 {
    match doq.0.closed().await {
        ConnectionError::ApplicationClosed(close) => close.error_code.into(),
        other => panic!("{other}"),
    }
}

#[test]
#[ignore = "needs openssl"]
fn each_protocol_error_closes_the_connection_with_its_code() {
    let encrypted = Encrypted::small("");
    let request = question("www.example.", A);
    let whole = framed(&request);
    let mut keepalive = Message::from_vec(&request).unwrap();
    keepalive.edns.as_mut().unwrap().options_mut().insert(EdnsOption::Unknown(11, Vec::new()));
    let streams = [
        framed(&[&[0, 1], &request[2..]].concat()),
        framed(&keepalive.to_vec().unwrap()),
        framed(&[0; 5]),
        whole.repeat(2),
        whole[..whole.len() - 1].to_vec(),
        Vec::new(),
    ];
    run(async {
        for octets in streams {
            let doq = encrypted.doq().await;
            assert!(doq.exchange(&octets).await.is_err(), "{octets:?}");
            assert_eq!(closing_code(&doq).await, PROTOCOL_ERROR, "{octets:?}");
        }
        let doq = encrypted.doq().await;
        doq.0.open_uni().await.unwrap().write_all(&whole).await.unwrap();
        assert_eq!(closing_code(&doq).await, PROTOCOL_ERROR);
    });
}

#[test]
#[ignore = "needs openssl"]
fn a_cancelled_request_ends_its_stream_alone() {
    let encrypted = Encrypted::small("");
    let request = question("www.example.", A);
    run(async {
        let doq = encrypted.doq().await;
        let (mut send, mut receive) = doq.0.open_bi().await.unwrap();
        send.write_all(&framed(&request)).await.unwrap();
        send.reset(REQUEST_CANCELLED.try_into().unwrap()).unwrap();
        let reset = ReadError::Reset(REQUEST_CANCELLED.try_into().unwrap());
        assert_eq!(receive.read_to_end(4096).await, Err(ReadToEndError::Read(reset)));
        assert_eq!(doq.ask(&request).await.unwrap()[7], 2);
    });
}

#[test]
#[ignore = "needs openssl"]
fn the_idlest_connection_makes_room_for_a_new_one() {
    let encrypted = Encrypted::small("[tcp]\nmax-per-client = 2\nidle-timeout = '1h'");
    let request = question("www.example.", A);
    run(async {
        let mut connections = Vec::new();
        for _ in 0..3 {
            let doq = encrypted.doq().await;
            doq.ask(&request).await.unwrap();
            connections.push(doq);
        }
        assert_eq!(closing_code(&connections[0]).await, EXCESSIVE_LOAD);
        connections[1].ask(&request).await.unwrap();
    });
}

#[test]
#[ignore = "needs kdig and openssl"]
fn abandoned_handshakes_neither_delay_a_client_nor_evict_one() {
    let encrypted = Encrypted::small("[tcp]\nmax-connections = 4\nidle-timeout = '1h'");
    let request = question("www.example.", A);
    run(async {
        let earlier = encrypted.doq().await;
        // This passes each client's first packet on, and nothing back.
        let relay = UdpSocket::bind("127.0.0.1:0").unwrap();
        let (address, trusted) = (relay.local_addr().unwrap(), encrypted.trusted());
        let mut senders = std::collections::HashMap::new();
        while senders.len() < 100 {
            let trusted = trusted.clone();
            let client = tokio::spawn(async move { Doq::connect(address, &trusted).await.is_ok() });
            let mut packet = [0; 1500];
            let (length, from) = relay.recv_from(&mut packet).unwrap();
            client.abort();
            senders.entry(from).or_insert_with(|| {
                let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
                sender.send_to(&packet[..length], encrypted.loopback.port(TLS)).unwrap();
                sender
            });
        }
        encrypted.doq().await.ask(&request).await.unwrap();
        assert_contains(&encrypted.ask(TRANSPORTS[1], "www.example A"), &["192.0.2.1"]);
        earlier.ask(&request).await.unwrap();
    });
}
