//! The PROXY protocol: by hand, and behind dnsdist and HAProxy.

use std::net::UdpSocket;

use hickory_proto::op::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::RecordType::{A, AXFR, TXT};
use crate::support::encrypted::*;
use crate::support::*;

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const STREAM: u8 = 0x11;
const DATAGRAM: u8 = 0x12;
const FROM_PROXY: &str = "proxy-protocol-from = ['127.0.0.1']\nlog-queries = true";

/// For the client 192.0.2.`host`.
fn header(protocol: u8, host: u8) -> Vec<u8> {
    [SIGNATURE, &[0x21, protocol, 0, 12], &[192, 0, 2, host], &[192, 0, 2, 53], &[4, 0, 0, 53]]
        .concat()
}

fn start(settings: &str) -> Server {
    let folder = Folder::new();
    folder.write("wetink.toml", format!("{FROM_PROXY}\n{settings}\n"));
    let records: String = (0..10).map(|n| format!("big TXT {n:0>200}\n")).collect();
    folder.add_zone("example", &records, "allow-transfer = ['192.0.2.7']");
    Server::start(&folder, "-c wetink.toml --workers 1")
}

fn over_udp(server: &Server, header: &[u8], request: &[u8]) -> Message {
    Message::from_vec(&server.client().udp_raw(&[header, request].concat()).unwrap()).unwrap()
}

fn over_tcp(server: &Server, header: &[u8], request: &[u8]) -> Message {
    let mut connection = Connection::open(server.address, 1);
    connection.write(&[header, &framed(request)].concat());
    connection.receive()
}

#[test]
fn the_rules_the_log_and_cookies_see_the_real_client() {
    let server = start("");
    let transfer = question("example.", AXFR);
    assert!(!over_tcp(&server, &header(STREAM, 7), &transfer).answers.is_empty());
    assert_eq!(
        over_tcp(&server, &header(STREAM, 8), &transfer).response_code,
        ResponseCode::Refused
    );

    let mut request = query("example.", A);
    let cookie = hickory_proto::rr::rdata::opt::EdnsOption::Unknown(10, vec![1; 8]);
    request.edns.as_mut().unwrap().options_mut().insert(cookie);
    let request = request.to_vec().unwrap();
    let cookie_of = |host| over_udp(&server, &header(DATAGRAM, host), &request).edns.unwrap();
    wait_until("one client to get the same cookie twice", || {
        let [first, other, again] = [9, 10, 9].map(cookie_of);
        assert_ne!(first, other);
        first == again
    });
    server.wait_for_log(&["client=192.0.2.9 transport=udp", "client=192.0.2.7 transport=tcp"]);
}

#[test]
fn the_transport_in_the_header_decides_whether_the_address_is_proven() {
    let http = Http::new();
    let server =
        start(&format!("[rate-limit]\nresponses-per-second = 1\nslip = 1\n{}", http.settings()));
    let request = question("example.", A);
    type Send = fn(&Server, &[u8], &[u8]) -> Message;
    for send in [over_udp as Send, over_tcp] {
        let is_limited =
            |protocol| (0..20).any(|_| send(&server, &header(protocol, 7), &request).truncation);
        assert_eq!((is_limited(DATAGRAM), is_limited(STREAM)), (true, false));
    }
    let server = start("");
    let big = question("big.example.", TXT);
    assert!(over_tcp(&server, &header(DATAGRAM, 7), &big).truncation);
    assert!(over_udp(&server, &header(STREAM, 7), &big).truncation);
    assert!(!over_tcp(&server, &header(STREAM, 7), &big).truncation);
    assert!(
        over_tcp(&server, &header(DATAGRAM, 7), &question("example.", AXFR)).answers.is_empty()
    );
}

#[test]
fn a_header_that_is_missing_malformed_or_from_a_stranger_is_dropped_and_counted() {
    let http = Http::new();
    let server = start(&http.settings());
    let request = question("example.", A);
    let good = header(DATAGRAM, 7);
    let changed = |at: usize, octet: u8| [&good[..at], &[octet], &good[at + 1..]].concat();
    let cases = [
        (1, Vec::new()),
        (1, b"PROXY TCP4 192.0.2.7 192.0.2.53 1024 53\r\n".to_vec()),
        (1, changed(12, 0x11)),
        (1, changed(13, 0)),
        (1, changed(15, 8)),
        (1, changed(15, 13)),
        (2, good.clone()),
    ];
    for (index, (sender, header)) in cases.iter().enumerate() {
        let socket = UdpSocket::bind(format!("127.0.0.{sender}:0")).unwrap();
        socket.send_to(&[header, &request[..]].concat(), server.address).unwrap();
        let mut connection = Connection::open(server.address, *sender);
        connection.write(&[header, &framed(&request)[..]].concat());
        connection.assert_closed();
        let dropped = 2.0 * (index + 1) as f64;
        wait_until("the count", || http.metric("proxy_protocol_dropped_total") == dropped);
        socket.set_nonblocking(true).unwrap();
        assert!(socket.recv(&mut [0; 512]).is_err());
    }
    server.wait_for_log(&[
        "has no PROXY header",
        "of version 1",
        "is malformed",
        "is not in `proxy",
    ]);
    let local = [SIGNATURE, &[0x20, 0, 0, 0]].concat();
    assert!(over_udp(&server, &local, &request).authoritative);
}

#[test]
fn the_limit_on_connections_is_for_each_real_client() {
    let server = start("[tcp]\nmax-per-client = 2\nidle-timeout = '1h'");
    let request = framed(&question("example.", A));
    let open = |host| {
        let mut connection = Connection::open(server.address, 1);
        connection.write(&[header(STREAM, host), request.clone()].concat());
        connection.receive();
        connection
    };
    let mut connections = [1, 2, 3, 4, 2, 2].map(open);
    connections[1].assert_closed();
    connections[0].write(&request);
    connections[0].receive();
}

fn behind_proxy() -> Encrypted {
    let rules = "allow-transfer = ['127.0.0.7', { address = '127.0.0.8', tls = true }]";
    Encrypted::start_with(FROM_PROXY, &zone("example", "www A 192.0.2.1"), rules)
}

fn transfers(encrypted: &Encrypted, proxy: std::net::SocketAddr, args: &str) -> bool {
    encrypted.kdig(proxy, &format!("{args} example AXFR")).stdout.contains("192.0.2.1")
}

#[test]
#[ignore = "needs dnsdist, kdig and openssl"]
fn dnsdist_finds_it_healthy_and_passes_its_clients_on_by_udp_tcp_and_tls() {
    let encrypted = behind_proxy();
    let folder = &encrypted.server.folder;
    let tls = ", tls = 'openssl', subjectName = 'ns.example', caStore = 'first.crt'";
    let backends = [(encrypted.server.address, "", 7), (encrypted.loopback.port(TLS), tls, 9)];
    for (backend, options, host) in backends {
        let loopback = Loopback::new();
        let proxy = loopback.dns();
        let settings = format!(
            "setSecurityPollSuffix('')\nsetLocal('{proxy}')\nnewServer({{ address = '{backend}', \
             source = '127.0.0.1', useProxyProtocol = true, checkName = 'example.', \
             checkType = 'SOA', mustResolve = true{options} }})"
        );
        folder.write("dnsdist.conf", settings);
        let dnsdist = folder.spawn("dnsdist", "--supervised --disable-syslog -C dnsdist.conf");
        wait_until("a health check", || (dnsdist.printed() + &dnsdist.log()).contains("as 'up'"));
        for transport in ["+notcp", "+tcp"] {
            let args = format!("-b 127.0.0.{host} {transport} +dnssec missing.example");
            assert_contains(&encrypted.kdig(proxy, &args).success(), &["NXDOMAIN", "NSEC"]);
        }
        let relayed = if options.is_empty() { "tcp" } else { "tls" };
        let seen = ["udp", relayed].map(|name| format!("client=127.0.0.{host} transport={name}"));
        encrypted.server.wait_for_log(&seen.each_ref().map(String::as_str));
        assert!(transfers(&encrypted, proxy, "-b 127.0.0.7"));
        // Only the proxy has used TLS.
        assert!(!transfers(&encrypted, proxy, "-b 127.0.0.8"));
    }
}

#[test]
#[ignore = "needs haproxy, kdig and openssl"]
fn haproxy_names_its_client_before_the_handshake() {
    let encrypted = behind_proxy();
    let folder = &encrypted.server.folder;
    let loopback = Loopback::new();
    let (proxy, backend) = (loopback.dns(), encrypted.loopback.port(TLS));
    let settings = format!(
        "global\n maxconn 100\nlisten dot\n mode tcp\n bind {proxy}\n timeout client 30s\n \
         timeout server 30s\n timeout connect 30s\n \
         server wetink {backend} source 127.0.0.1 send-proxy-v2 check\n"
    );
    folder.write("haproxy.cfg", settings);
    let _haproxy = folder.spawn("haproxy", "-db -f haproxy.cfg");
    wait_until("a transfer", || transfers(&encrypted, proxy, "+tls -b 127.0.0.8"));
    assert!(!transfers(&encrypted, proxy, "+tls -b 127.0.0.9"));
    assert!(!encrypted.server.log().contains("PROXY header"));
}

#[test]
#[ignore = "needs openssl"]
fn relayed_udp_meets_no_rule_for_tls_and_a_header_on_the_wrong_port_is_logged() {
    let rules = "allow-update = [{ address = '192.0.2.7', tls = true }]";
    let encrypted = Encrypted::start_with(FROM_PROXY, &zone("example", ""), rules);
    let mut update = question("example.", RecordType::SOA);
    update[2] = 5 << 3;
    run(async {
        for (protocol, rcode) in [(STREAM, 0), (DATAGRAM, 5)] {
            let mut stream = TcpStream::connect(encrypted.loopback.port(TLS)).await.unwrap();
            stream.write_all(&header(protocol, 7)).await.unwrap();
            let mut tls = streams::tls(stream, &encrypted.trusted(), "dot").await.unwrap();
            tls.write_all(&framed(&update)).await.unwrap();
            let mut start = [0; 6];
            tls.read_exact(&mut start).await.unwrap();
            assert_eq!(start[5] & 15, rcode);
        }
    });
    for (port, sender) in [(TLS, 2), (HTTPS, 1)] {
        Connection::open(encrypted.loopback.port(port), sender).write(&header(STREAM, 7));
    }
    encrypted
        .server
        .wait_for_log(&["client=127.0.0.2 transport=tls", "HTTPS takes no PROXY header"]);
}
