//! Headers, EDNS, cookies, odd questions and malformed packets.

use std::net::{SocketAddr, UdpSocket};

use hickory_proto::op::Message;
use hickory_proto::rr::DNSClass;

use crate::support::ResponseCode::{BADCOOKIE, FormErr, NXDomain, NoError, NotImp, Refused};
use crate::support::{RecordType::*, *};

const RECORDS: &str = "www A 192.0.2.1\nwww AAAA 2001:db8::1\nwww TXT text\nalias CNAME www\n";
const METHODS: [&str; 5] = ["modified", "absolute", "two-label", "compact", "nsec3"];

const NSID: u16 = 3;
const COOKIE: u16 = 10;
const EXTENDED_ERROR: u16 = 15;

const CLIENT_COOKIE: &[u8] = b"8 octets";
const OLD: &str = "000102030405060708090a0b0c0d0e0f";
const NEW: &str = "F0F1F2F3F4F5F6F7F8F9FAFBFCFDFEFF";

fn serve(settings: &str, records: &str) -> Server {
    Server::start(&Folder::with_zones(settings, &[("example.test", records)]), "-c wetink.toml")
}

fn question(name: &str, class: DNSClass, rtype: RecordType) -> Message {
    let mut message = query(name, rtype);
    message.queries[0].set_query_class(class);
    message
}

fn www() -> Message {
    query("www.example.test.", A)
}

/// Sends `query` with one EDNS option, and returns the reply and its option `wanted`.
fn exchange(
    server: &Server,
    query: &Message,
    (code, data): (u16, &[u8]),
    wanted: u16,
) -> (Message, Option<Vec<u8>>) {
    let option = [&code.to_be_bytes()[..], &framed(data)].concat();
    let mut octets = query.to_vec().unwrap();
    // The query ends with the length of its empty OPT record.
    octets.splice(octets.len() - 2.., framed(&option));
    let reply = Message::from_vec(&server.client().udp_raw(&octets).unwrap()).unwrap();
    let found = reply.edns.as_ref().expect("an OPT record").option(wanted.into());
    let found = found.map(|option| Vec::try_from(option).unwrap());
    (reply, found)
}

/// Asks for nothing but a cookie (RFC 7873 §5.4), which shows whether `cookie` is accepted.
fn present(server: &Server, cookie: &[u8]) -> (ResponseCode, Option<Vec<u8>>) {
    let mut query = www();
    query.queries.clear();
    let (reply, cookie) = exchange(server, &query, (COOKIE, cookie), COOKIE);
    (reply.response_code, cookie)
}

fn learn(server: &Server) -> Vec<u8> {
    let (code, cookie) = present(server, CLIENT_COOKIE);
    assert_eq!(code, NoError);
    cookie.expect("a cookie")
}

fn folder_with_secrets(secrets: &str) -> Folder {
    let folder = Folder::with_zones("cookie-secret-file = 'secrets'", &[("example.test", RECORDS)]);
    folder.write("secrets", secrets);
    folder
}

#[test]
#[ignore = "needs dig"]
fn every_probe_of_rfc_8906_gets_the_expected_response() {
    const SOA: &str = "ns.invalid. hostmaster.example.test. 1 ";
    const EDNS: &str = "EDNS: version: 0, flags:; udp";
    const DO: &str = "EDNS: version: 0, flags: do; udp";
    const EMPTY: &str = "ANSWER: 0, AUTHORITY: 0";
    const NOTHING: &str = "QUERY: 0, ANSWER: 0, AUTHORITY: 0, ADDITIONAL: 0";
    let server = serve("identity = 'ns1'", RECORDS);
    #[rustfmt::skip]
    let probes = [
        ("8.1.1", "+noedns soa", "NOERROR", "qr aa", &["ANSWER: 1,", SOA][..]),
        ("8.1.2", "+noedns type1000", "NOERROR", "qr aa", &["ANSWER: 0,"]),
        ("8.1.3.1", "+noedns +cd soa", "NOERROR", "qr aa cd", &["ANSWER: 1,", SOA]),
        ("8.1.3.2", "+noedns +ad soa", "NOERROR", "qr aa", &["ANSWER: 1,", SOA]),
        ("8.1.3.3", "+noedns +zflag soa", "NOERROR", "qr aa", &["ANSWER: 1,", SOA]),
        ("8.1.3.4", "+noedns +rec soa", "NOERROR", "qr aa rd", &["ANSWER: 1,", SOA]),
        ("8.1.4", "+noedns +opcode=15 +header-only", "NOTIMP", "qr", &["RESERVED15", NOTHING]),
        ("8.1.5", "+noedns +tcp soa", "NOERROR", "qr aa", &["ANSWER: 1,", SOA, "(TCP)"]),
        ("8.2.1", "+edns=0 soa", "NOERROR", "qr aa", &["ANSWER: 1,", SOA, EDNS]),
        ("8.2.2", "+edns=1 soa", "BADVERS", "qr", &[EMPTY, EDNS]),
        ("8.2.3", "+edns=0 +ednsopt=100 soa", "NOERROR", "qr aa", &["ANSWER: 1,", SOA, EDNS]),
        ("8.2.4", "+edns=0 +ednsflags=0x40 soa", "NOERROR", "qr aa", &["ANSWER: 1,", SOA, EDNS]),
        ("8.2.5", "+edns=1 +ednsflags=0x40 soa", "BADVERS", "qr", &[EMPTY, EDNS]),
        ("8.2.6", "+edns=1 +ednsopt=100 soa", "BADVERS", "qr", &[EMPTY, EDNS]),
        ("8.2.7", "+dnssec +bufsize=512 +ignore dnskey", "NOERROR", "qr aa", &[DO]),
        // The keys fit in 512 octets, so it takes a denial to see an OPT record beside TC.
        ("8.2.7", "+dnssec +bufsize=512 +ignore -q nope.example.test", "NXDOMAIN", "qr aa tc", &[DO]),
        ("8.2.8", "+edns=0 +dnssec soa", "NOERROR", "qr aa", &["ANSWER: 2,", SOA, "RRSIG", DO]),
        ("8.2.9", "+edns=1 +dnssec soa", "BADVERS", "qr", &[EMPTY, DO]),
        ("8.2.10", "+edns=0 +cookie +nsid +expire +subnet=0.0.0.0/0 soa", "NOERROR", "qr aa",
            &["ANSWER: 1,", SOA, EDNS, "(good)", "(\"ns1\")"]),
    ];
    for (section, args, status, flags, parts) in probes {
        println!("§{section}");
        let zone = if args.contains("-q") { "" } else { "example.test" };
        let text = dig(server.address, &format!("+nocookie +noad +norec +noednsneg {args} {zone}"));
        assert_contains(&text, &[&format!("status: {status},"), &format!(";; flags: {flags};")]);
        assert_contains(&text, parts);
        assert_eq!(text.contains("OPT PSEUDOSECTION"), !args.starts_with("+noedns "), "{text}");
        assert!(!text.contains("MBZ") && !text.contains("OPT=100"), "{text}");
    }
}

#[test]
fn a_cookie_is_learned_and_a_forged_one_is_replaced() {
    let server = serve("", RECORDS);
    let (reply, cookie) = exchange(&server, &www(), (COOKIE, CLIENT_COOKIE), COOKIE);
    assert_eq!(texts(&reply.answers, A), ["192.0.2.1"]);
    let mut cookie = cookie.unwrap();
    assert_eq!((cookie.len(), &cookie[..8], cookie[8]), (24, CLIENT_COOKIE, 1));
    assert_eq!(present(&server, &cookie).0, NoError);
    assert_eq!(present(&serve("", RECORDS), &cookie).0, BADCOOKIE);

    cookie[23] ^= 1;
    let (code, replacement) = present(&server, &cookie);
    assert_eq!(code, BADCOOKIE);
    assert_eq!(present(&server, &replacement.unwrap()).0, NoError);
    // RFC 7873 §5.2.4: a real question is still answered.
    let (reply, _) = exchange(&server, &www(), (COOKIE, &cookie), COOKIE);
    assert_eq!(texts(&reply.answers, A), ["192.0.2.1"]);
}

#[test]
fn a_random_cookie_secret_outlasts_a_reload_but_not_a_restart() {
    let mut server = serve("", RECORDS);
    let cookie = learn(&server);
    server.reload().unwrap();
    assert_eq!(present(&server, &cookie).0, NoError);
    server.restart();
    assert_eq!(present(&server, &cookie).0, BADCOOKIE);
}

#[test]
fn servers_that_share_a_secret_accept_each_others_cookies_all_through_a_roll() {
    let mut servers = [(); 2].map(|()| Server::start(&folder_with_secrets(OLD), "-c wetink.toml"));
    let first = learn(&servers[0]);
    for (secrets, verdict) in [
        (format!("{OLD}\n{NEW}\n"), NoError),
        (format!("{NEW}\r\n{OLD}\r\n"), NoError),
        (NEW.to_owned(), BADCOOKIE),
    ] {
        for index in 0..2 {
            servers[index].folder.write("secrets", &secrets);
            servers[index].reload().unwrap();
            assert_eq!(present(&servers[0], &learn(&servers[1])).0, NoError);
            assert_eq!(present(&servers[1], &learn(&servers[0])).0, NoError);
            assert_eq!(present(&servers[index], &first).0, verdict);
        }
    }
}

#[test]
fn a_cookie_of_an_impossible_length_gets_formerr() {
    let server = serve("", RECORDS);
    for length in 0..=48 {
        let (reply, cookie) = exchange(&server, &www(), (COOKIE, &vec![1; length]), COOKIE);
        let expected =
            if matches!(length, 8 | 16..=40) { (NoError, true) } else { (FormErr, false) };
        assert_eq!((reply.response_code, cookie.is_some()), expected, "{length} octets");
    }
}

#[test]
fn a_bad_secret_file_is_named_but_never_quoted_and_the_old_secret_stays() {
    let mut server = Server::start(&folder_with_secrets(OLD), "-c wetink.toml");
    let cookie = learn(&server);
    for bad in [NEW[..31].to_owned(), format!("{NEW}00"), format!("secret = {NEW}")] {
        server.folder.write("secrets", format!("{OLD}\n{bad}\n"));
        let check = server.folder.wetink("check -c wetink.toml").failure(1);
        for error in [check, server.reload().unwrap_err()] {
            assert_contains(&error, &["secrets", "line 2", "32 hex digits"]);
            assert!(!error.contains(&OLD[..8]) && !error.contains(&NEW[..8]), "{error}");
        }
        assert_eq!(present(&server, &cookie).0, NoError);
    }
}

#[test]
fn a_refusal_has_an_extended_error() {
    let server = serve("", RECORDS);
    for (name, class, rtype, code, why) in [
        ("example.invalid.", DNSClass::IN, A, Refused, Some(20)),
        ("example.test.", DNSClass::IN, AXFR, Refused, Some(18)),
        ("example.test.", DNSClass::HS, A, Refused, Some(21)),
        ("authors.bind.", DNSClass::CH, TXT, Refused, Some(21)),
        ("example.test.", DNSClass::IN, Unknown(253), NotImp, Some(21)),
        ("example.test.", DNSClass::IN, Unknown(128), FormErr, Some(30)),
        ("nope.example.test.", DNSClass::IN, A, NXDomain, None),
    ] {
        let query = question(name, class, rtype);
        let (reply, error) = exchange(&server, &query, (COOKIE, CLIENT_COOKIE), EXTENDED_ERROR);
        let error = error.map(|data| u16::from_be_bytes([data[0], data[1]]));
        assert_eq!((reply.response_code, error), (code, why), "{name} {class} {rtype}");
    }
}

#[test]
fn identity_and_version_have_defaults_and_can_be_set_or_turned_off() {
    let host = nix::unistd::gethostname().unwrap().into_string().unwrap();
    for (settings, identity, version) in [
        ("", Some(&*host), Some(concat!("wetink ", env!("CARGO_PKG_VERSION")))),
        ("identity = 'ns1'\nversion = ''", Some("ns1"), None),
        ("identity = ''\nversion = 'seven'", None, Some("seven")),
    ] {
        let server = serve(settings, RECORDS);
        let nsid = exchange(&server, &www(), (NSID, b""), NSID).1;
        assert_eq!(nsid.as_deref(), identity.map(str::as_bytes));
        assert_eq!(exchange(&server, &www(), (COOKIE, CLIENT_COOKIE), NSID).1, None);
        for (name, text) in [
            ("ID.Server.", identity),
            ("hostname.bind.", identity),
            ("version.server.", version),
            ("version.bind.", version),
        ] {
            let reply = server.client().udp(&question(name, DNSClass::CH, TXT));
            assert_eq!(reply.response_code, if text.is_some() { NoError } else { Refused });
            assert_eq!(texts(&reply.answers, TXT), Vec::from_iter(text), "{name}");
            assert_eq!(server.client().ask(name, TXT).response_code, Refused);
        }
    }
}

#[test]
fn questions_for_any_rrsig_and_nsec_get_at_most_one_rrset_and_its_signature() {
    for method in METHODS {
        let server = serve(&format!("denial = '{method}'"), RECORDS);
        let client = server.client();
        for name in ["example.test.", "www.example.test.", "alias.example.test."] {
            println!("{method}: {name}");
            let [any, rrsig, nsec] = [ANY, RRSIG, NSEC].map(|t| client.tcp(&query(name, t)));
            assert_eq!(any.answers.len(), 2);
            assert_signed(client, "example.test.", &any.answers);
            assert_eq!(rrsig.answers.len(), 1);
            assert_signed(client, "example.test.", &[&any.answers[..1], &rrsig.answers].concat());
            let has_nsec = method != "nsec3";
            assert_eq!(nsec.response_code, NoError);
            assert_eq!(texts(&nsec.answers, NSEC).len(), usize::from(has_nsec));
            let signed = if has_nsec { &nsec.answers } else { &nsec.authorities };
            assert_signed(client, "example.test.", signed);
        }
        for rtype in [ANY, RRSIG, NSEC] {
            let reply = client.ask("nope.example.test.", rtype);
            let code = if method == "compact" { NoError } else { NXDomain };
            assert_eq!((reply.response_code, reply.truncation), (code, false), "{method} {rtype}");
            assert!(reply.answers.len() <= 2, "{reply}");
        }
    }
}

#[test]
#[ignore = "needs unbound"]
fn unbound_validates_the_answers_to_any_and_nsec() {
    for method in METHODS {
        let wildcard = if method == "modified" { "" } else { "*.wild A 192.0.2.2" };
        let server = serve(&format!("denial = '{method}'"), &format!("{RECORDS}{wildcard}"));
        for rtype in [ANY, NSEC] {
            let unbound = Unbound::start(&server.ds(), &[("example.test", server.address)]);
            for label in ["", "www.", "alias.", "nope.", "x.wild.", "wild."] {
                let reply = unbound.client().tcp(&query(&format!("{label}example.test."), rtype));
                assert!(reply.authentic_data, "{method}: {reply}");
            }
        }
    }
}

/// Sends `packet` and then a good query, over UDP and over TCP, and returns the response code of
/// what came before the good answer. One worker answers in order, so nothing can come after it.
fn response_codes(server: &Server, packet: &[u8]) -> [Option<u8>; 2] {
    let mut good = www().to_vec().unwrap();
    good[..2].copy_from_slice(b"ok");
    let code = |next: &mut dyn FnMut() -> Vec<u8>| {
        let reply = next();
        (!reply.starts_with(b"ok")).then(|| {
            assert_eq!((&reply[..2], reply[2] & 0x80), (&packet[..2], 0x80));
            assert!(reply.len() <= packet.len(), "an error must not amplify");
            assert!(next().starts_with(b"ok"));
            reply[3] & 0x0f
        })
    };
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let mut connection = Connection::open(server.address, 1);
    for message in [packet, &good] {
        socket.send_to(message, server.address).unwrap();
        connection.write(&framed(message));
    }
    let mut datagram = || {
        let mut buffer = [0; 1232];
        let length = socket.recv(&mut buffer).unwrap();
        buffer[..length].to_vec()
    };
    [code(&mut datagram), code(&mut || connection.read())]
}

#[test]
fn a_malformed_packet_gets_formerr_or_silence_and_a_response_is_never_answered() {
    const QUESTION: &[u8] = b"\x03www\x07example\x04test\0\0\x01\0\x01";
    const A_IN: &[u8] = b"\0\x01\0\x01";
    const OPT: &[u8] = b"\0\0\x29\x04\xd0\0\0\0\0\0\0";
    let packet = |questions: u8, additional: u8, body: &[&[u8]]| {
        [&[0, 1, 0, 0, 0, questions, 0, 0, 0, 0, 0, additional][..], &body.concat()].concat()
    };
    let server = serve("workers = 1", RECORDS);
    let whole = packet(1, 1, &[QUESTION, OPT]);
    assert_eq!(
        Message::from_vec(&server.client().udp_raw(&whole).unwrap()).unwrap().answers.len(),
        1
    );
    let formerr = [Some(FormErr.low()); 2];
    for length in 0..whole.len() {
        let expected = if length < 12 { [None; 2] } else { formerr };
        assert_eq!(response_codes(&server, &whole[..length]), expected, "{length} octets");
    }
    let mut responses = vec![whole.clone(), server.client().udp_raw(&whole).unwrap()];
    for (fault, malformed) in [
        ("no question", packet(0, 0, &[])),
        ("two questions", packet(2, 0, &[QUESTION, QUESTION])),
        ("a pointer to itself", packet(1, 0, &[b"\xc0\x0c", A_IN])),
        ("a pointer past the end", packet(1, 0, &[b"\xff\xff", A_IN])),
        ("a label of 64 octets", packet(1, 0, &[&[64; 65], b"\0", A_IN])),
        ("a name of 257 octets", packet(1, 0, &[&[63; 256], b"\0", A_IN])),
        ("two OPT records", packet(1, 2, &[QUESTION, OPT, OPT])),
        ("OPT away from the root", packet(1, 1, &[QUESTION, b"\x01a", OPT])),
        ("an option cut short", packet(1, 1, &[QUESTION, &OPT[..10], b"\x04\0\x64\0\x09"])),
    ] {
        assert_eq!(response_codes(&server, &malformed), formerr, "{fault}");
        responses.push(malformed);
    }
    for mut response in responses {
        for opcode in 0..16 {
            response[2] = 0x80 | opcode << 3;
            assert_eq!(response_codes(&server, &response), [None; 2], "{response:?}");
        }
    }
}

#[test]
#[ignore = "needs unshare and ip"]
fn on_a_wildcard_address_the_reply_comes_from_the_address_that_was_asked() {
    in_private_network(|| {
        ip("address add 2001:db8::53/128 dev lo nodad");
        let folder = Folder::with_zones("", &[("example.test", RECORDS)]);
        let _server = Server::start(&folder, "-c wetink.toml --listen 0.0.0.0:53 --listen [::]:53");
        for asked in ["127.0.0.2:53", "127.9.9.9:53", "[2001:db8::53]:53", "[::1]:53"] {
            let asked: SocketAddr = asked.parse().unwrap();
            let socket =
                UdpSocket::bind(if asked.is_ipv4() { "127.0.0.1:0" } else { "[::1]:0" }).unwrap();
            socket.set_read_timeout(Some(TIMEOUT)).unwrap();
            socket.send_to(&www().to_vec().unwrap(), asked).unwrap();
            assert_eq!(socket.recv_from(&mut [0; 1232]).unwrap().1, asked);
        }
    });
}

#[test]
fn service_bindings_bring_what_a_client_would_ask_for_next() {
    let records = "own HTTPS 1 .\nown A 192.0.2.1\nalias HTTPS 0 own\nnone HTTPS 0 .\n\
                   none A 192.0.2.2\nloop HTTPS 0 loop";
    let server = Server::with_zones(&[("example.test", records)]);
    let additional = |name: &str| {
        let response = server.client().ask(&format!("{name}.example.test."), RecordType::HTTPS);
        let types = response.additionals.iter().map(|record| record.record_type());
        types.filter(|&rtype| rtype != RecordType::RRSIG).collect::<Vec<_>>()
    };
    assert_eq!(additional("own"), [RecordType::A]);
    assert_eq!(additional("alias"), [RecordType::HTTPS, RecordType::A]);
    assert_eq!(additional("none"), []);
    assert_eq!(additional("loop"), []);
}
