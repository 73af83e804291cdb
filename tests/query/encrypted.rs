//! DNS over TLS, QUIC and HTTPS.

use std::collections::BTreeSet;

use hickory_proto::op::Message;
use hickory_proto::rr::rdata::opt::EdnsOption;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::encrypted::*;
use crate::support::peers::{EVERY_TYPE, SECRET, many_records};
use crate::support::*;

fn records(text: &str) -> BTreeSet<&str> {
    text.lines().filter(|line| !line.is_empty() && !line.starts_with(';')).collect()
}

#[test]
#[ignore = "needs kdig and openssl"]
fn kdig_gets_signed_nxdomains_over_tls_quic_and_https() {
    let encrypted = Encrypted::small("");
    for (index, transport) in TRANSPORTS.into_iter().enumerate() {
        let text = encrypted.ask(transport, &format!("+dnssec missing{index}.example A"));
        assert_contains(&text, &["status: NXDOMAIN", "RRSIG\tNSEC", "RRSIG\tSOA"]);
    }
}

#[test]
#[ignore = "needs kdig, delv and openssl"]
fn every_type_has_the_same_data_and_valid_signature_as_over_udp() {
    let encrypted = Encrypted::start(EVERY_TYPE, "allow-transfer = ['127.0.0.0/8']");
    let address = encrypted.server.address;
    let ds = encrypted.server.ds();
    let listing = encrypted.kdig(address, "+generic +noall +answer example AXFR").success();
    let question = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let is_glue = fields[0].ends_with("child.example.") && fields[3] != "TYPE43";
        (!is_glue).then(|| format!("-q {} -t {} ", fields[0], fields[3]))
    };
    let questions: BTreeSet<_> = records(&listing).into_iter().filter_map(question).collect();
    assert!(questions.len() > 60, "{listing}");

    let args = format!(
        "+keepopen +dnssec +generic +noall +answer {}",
        String::from_iter(questions.clone())
    );
    let plain = encrypted.kdig(address, &args).success();
    assert!(plain.matches("TYPE46").count() >= questions.len(), "{plain}");
    // Signatures are cached, so delv validates the same signatures that are compared here.
    for question in &questions {
        assert_contains(&delv(address, &ds, question), &["; fully validated"]);
    }
    for transport in TRANSPORTS {
        let text = encrypted.ask(transport, &args);
        let plain = records(&plain);
        let encrypted = records(&text);
        let different: Vec<_> = plain.symmetric_difference(&encrypted).collect();
        assert!(different.is_empty(), "{transport:?}: {different:#?}");
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn responses_carry_a_valid_tsig_and_a_wrong_secret_is_refused() {
    let encrypted = Encrypted::small("");
    for transport in TRANSPORTS {
        for (name, status) in [("www", "status: NOERROR"), ("missing", "status: NXDOMAIN")] {
            let args = format!("-y hmac-sha256:fleet:{SECRET} +dnssec {name}.example A");
            assert_contains(&encrypted.ask(transport, &args), &[status, "TSIG PSEUDOSECTION"]);
        }
        let forged =
            encrypted.trusting("first", transport, "-y hmac-sha256:fleet:d3Jvbmc= www.example A");
        assert_contains(&forged.stdout, &["BADSIG", "ANSWER: 0"]);
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn the_true_client_address_is_the_one_that_counts() {
    let mut encrypted = Encrypted::small("");
    let folder = encrypted.server.folder.clone();
    folder.write("wetink.toml", format!("log-queries = true\n{}", folder.read("wetink.toml")));
    encrypted.server.reload().unwrap();
    for transport in TRANSPORTS {
        encrypted.ask(transport, "-b 127.0.0.7 www.example A");
    }
    let seen = ["tls", "quic", "https"].map(|name| format!("client=127.0.0.7 transport={name}"));
    encrypted.server.wait_for_log(&seen.each_ref().map(String::as_str));
}

#[test]
#[ignore = "needs kdig, curl and openssl"]
fn an_update_over_https_is_judged_by_the_address_of_its_client() {
    let encrypted = Encrypted::small("allow-update = ['127.0.0.7']");
    let folder = &encrypted.server.folder;
    let https = encrypted.loopback.port(HTTPS);
    let mut update = query("example.", RecordType::SOA);
    update.metadata.op_code = hickory_proto::op::OpCode::Update;
    update.add_authority(mock_primary::txt("new.example.", "text"));
    folder.write("update", update.to_vec().unwrap());
    let send_from = |client: &str| {
        let args = format!(
            "-q -sSf --noproxy * --cacert first.crt --connect-to ::{https} --interface {client} \
             -H content-type:application/dns-message -H accept:application/dns-message \
             --data-binary @update -o reply https://ns.example/dns-query"
        );
        folder.run("curl", &args).success();
        let rcode = std::fs::read(folder.path("reply")).unwrap()[3] & 15;
        (rcode, encrypted.server.client().lookup("new.example.", RecordType::TXT).len())
    };
    assert_eq!(send_from("127.0.0.1"), (ResponseCode::Refused.low(), 0));
    assert_eq!(send_from("127.0.0.7"), (ResponseCode::NoError.low(), 1));
}

#[test]
#[ignore = "needs kdig and openssl"]
fn a_zone_transfers_over_tls_and_quic_to_those_who_may_have_it() {
    let rules = "allow-transfer = [{ tsig = 'fleet', address = '127.0.0.7' }]";
    let encrypted = Encrypted::start(&zone("example", &many_records()), rules);
    let signed = format!("-y hmac-sha256:fleet:{SECRET}");
    for transport in [TRANSPORTS[0], TRANSPORTS[1]] {
        let text = encrypted.ask(transport, &format!("-b 127.0.0.7 {signed} example AXFR"));
        assert_eq!(text.matches("one of a great many").count(), 3000);
    }
    for transport in TRANSPORTS {
        for who in ["-b 127.0.0.7", &signed] {
            let output = encrypted.trusting("first", transport, &format!("{who} example AXFR"));
            assert_contains(&output.stderr, &["server replied with error"]);
            assert!(!output.stdout.contains("great many"), "{transport:?}");
        }
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn a_reload_replaces_the_certificate_unless_the_new_one_is_broken() {
    let mut encrypted = Encrypted::small("");
    let folder = encrypted.server.folder.clone();
    let assert_second = |encrypted: &Encrypted| {
        for transport in TRANSPORTS {
            let text = encrypted.trusting("second", transport, "www.example A").success();
            assert_contains(&text, &["192.0.2.1"]);
        }
    };
    issue(&folder, "second");
    assert_eq!(encrypted.trusting("second", TRANSPORTS[0], "www.example A").status, Some(1));
    encrypted.server.reload().unwrap();
    assert_second(&encrypted);
    let broken = [(folder.read("first.crt"), "cannot be used"), ("junk".into(), "no certificate")];
    for (certificate, cause) in broken {
        folder.write("live.crt", certificate);
        assert_contains(&folder.wetink("reload -c wetink.toml").failure(1), &[cause]);
        assert_second(&encrypted);
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn stalled_tls_and_https_connections_make_room_for_new_ones() {
    for transport in [TRANSPORTS[0], TRANSPORTS[2]] {
        let encrypted = Encrypted::small("[tcp]\nmax-connections = 3\nidle-timeout = '1h'");
        let open = |client| Connection::open(encrypted.loopback.port(transport.1), client);
        let mut stalled: Vec<_> = (1..=8).map(open).collect();
        stalled[..5].iter_mut().for_each(Connection::assert_closed);
        assert_contains(&encrypted.ask(transport, "www.example A"), &["192.0.2.1"]);
        stalled[5].assert_closed();
    }
}

#[test]
#[ignore = "needs kdig and openssl"]
fn bad_handshakes_add_nothing_to_the_log() {
    let mut encrypted = Encrypted::small("");
    encrypted.server.process.wait_for_log("(UDP and TCP)", 1);
    let before = encrypted.server.log();
    issue(&encrypted.server.folder, "other");
    for transport in TRANSPORTS {
        assert_eq!(
            encrypted.trusting("other", transport, "www.example A").status,
            Some(1),
            "{transport:?}"
        );
        for _ in 0..20 {
            Connection::open(encrypted.loopback.port(transport.1), 1)
                .write(b"this is no handshake\r\n");
        }
        encrypted.ask(transport, "www.example A");
    }
    let logged = encrypted.server.stop().stderr.split_off(before.len());
    assert!(logged.lines().next().unwrap().contains("stopping"), "{logged}");
}

/// Ed25519 gives the same signature each time.
#[test]
#[ignore = "needs openssl"]
fn all_five_transports_give_the_same_octets() {
    let encrypted = Encrypted::start(EVERY_TYPE, "algorithm = 'ED25519'");
    let names = [
        "example.",
        "ExAmPlE.",
        "alias.example.",
        "_udp.example.",
        "missing.example.",
        "a.b.missing.example.",
        "x.child.example.",
        "x.moved.example.",
        "elsewhere.",
    ];
    let types =
        [RecordType::A, RecordType::MX, RecordType::DNSKEY, RecordType::DS, RecordType::ANY];
    let mut requests = Vec::new();
    for (name, rtype) in names.iter().flat_map(|name| types.map(|rtype| (name, rtype))) {
        let mut message = Message::from_vec(&question(name, rtype)).unwrap();
        requests.push((message.to_vec().unwrap(), false));
        message.edns.as_mut().unwrap().options_mut().insert(EdnsOption::Unknown(12, vec![0; 40]));
        requests.push((message.to_vec().unwrap(), true));
        message.edns = None;
        requests.push((message.to_vec().unwrap(), false));
    }
    requests.push((question("example.", RecordType::A)[..20].to_vec(), false));
    run(async {
        let (doh, doq) = (encrypted.doh().await, encrypted.doq().await);
        let stream = TcpStream::connect(encrypted.loopback.port(TLS)).await.unwrap();
        let mut tls = streams::tls(stream, &encrypted.trusted(), "dot").await.unwrap();
        let client = encrypted.server.client();
        for (request, is_padded) in &requests {
            let mut over_tls = async || {
                tls.write_all(&framed(request)).await.unwrap();
                let mut response = vec![0; tls.read_u16().await.unwrap().into()];
                tls.read_exact(&mut response).await.unwrap();
                response
            };
            // A fresh signature has the time in it, which may move on between two transports.
            let (wanted, others) = loop {
                let wanted = over_tls().await;
                let mut others =
                    vec![doh.ask(request).await.unwrap(), doq.ask(request).await.unwrap()];
                if !is_padded {
                    others.push(client.tcp_raw(request).unwrap());
                    others.push(client.udp_raw(request).unwrap());
                }
                if over_tls().await == wanted {
                    break (wanted, others);
                }
            };
            assert!(!is_padded || wanted.len() % 468 == 0);
            for (index, other) in others.iter().enumerate() {
                let is_truncated = index == 3 && other[2] & 2 != 0 && wanted.len() > 512;
                assert!(*other == wanted || is_truncated, "transport {index}: {request:?}");
            }
        }
    });
}

#[test]
#[ignore = "needs dig and openssl"]
fn dig_gets_a_signed_nxdomain_over_tls_and_https() {
    let encrypted = Encrypted::small("");
    for (option, port) in [("+tls", TLS), ("+https", HTTPS), ("+https-get", HTTPS)] {
        let text = dig(encrypted.loopback.port(port), &format!("{option} +dnssec missing.example"));
        assert_contains(&text, &["status: NXDOMAIN", "NSEC 13"]);
    }
}

#[test]
#[ignore = "needs openssl"]
fn many_requests_at_once_are_answered_beside_streams_that_are_half_sent() {
    let encrypted = Encrypted::small("");
    run(async {
        let (doh, doq) = (encrypted.doh().await, encrypted.doq().await);
        let mut stalled = Vec::new();
        for _ in 0..40 {
            let (response, mut request) = doh.open().await.unwrap();
            request.send_data(vec![0; 5].into(), false).unwrap();
            let (mut send, receive) = doq.0.open_bi().await.unwrap();
            send.write_all(&[0, 40, 0]).await.unwrap();
            stalled.push((response, request, send, receive));
        }
        let mut answers = tokio::task::JoinSet::new();
        for number in 0..300 {
            let request = question(&format!("missing{number}.example."), RecordType::A);
            let (doh, doq) = (doh.clone(), doq.clone());
            answers.spawn(async move { tokio::join!(doh.ask(&request), doq.ask(&request)) });
        }
        for (by_https, by_quic) in answers.join_all().await {
            // A very busy machine may shed some.
            let rcodes = [by_https, by_quic].map(|response| response.unwrap()[3] & 15);
            assert!(rcodes.iter().all(|rcode| matches!(rcode, 2 | 3)), "{rcodes:?}");
        }
    });
}

#[test]
#[ignore = "needs openssl"]
fn a_stop_lets_streams_that_have_begun_finish() {
    let mut encrypted = Encrypted::small("");
    run(async {
        let (doh, doq) = (encrypted.doh().await, encrypted.doq().await);
        let request = question("missing.example.", RecordType::A);
        let (response, mut body) = doh.open().await.unwrap();
        let (mut send, mut receive) = doq.0.open_bi().await.unwrap();
        send.write_all(&framed(&request)[..5]).await.unwrap();
        // These show that the server has both streams.
        doh.ask(&request).await.unwrap();
        doq.ask(&request).await.unwrap();
        encrypted.server.process.signal(Signal::SIGTERM);
        encrypted.server.wait_for_log(&["stopping"]);
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        body.send_data(request.clone().into(), true).unwrap();
        send.write_all(&framed(&request)[5..]).await.unwrap();
        send.finish().unwrap();
        assert_eq!(streams::Doh::body(response).await.unwrap()[3] & 15, 3);
        assert_eq!(receive.read_to_end(4096).await.unwrap()[5] & 15, 3);
        let closed = doq.0.closed().await;
        assert!(matches!(closed, quinn::ConnectionError::ApplicationClosed(_)), "{closed}");
    });
    encrypted.server.process.wait().success();
}

#[test]
#[ignore = "needs openssl"]
fn two_listeners_on_one_address_are_named() {
    let folder = Folder::with_zones(
        "listen = ['127.0.0.1:853']\n[encrypted]\ncertificate = 'live.crt'\nkey = 'live.key'\n\
         quic = ['127.0.0.1']",
        &[("example.test", "")],
    );
    issue(&folder, "first");
    let error = folder.wetink("check -c wetink.toml").failure(1);
    assert_contains(&error, &["`listen` and `encrypted.quic` both have 127.0.0.1:853"]);
}
