//! Outgoing transfers of a zone's unsigned content, and TSIG.

use hickory_proto::op::Message;

use crate::support::ResponseCode::{NotAuth, Refused};
use crate::support::peers::*;
use crate::support::{RecordType::*, *};

const APEX: &str = "example.test.";
const BY_KEY: &str = "allow-transfer = [{ tsig = 'fleet' }]";
const WRONG_SECRET: &str = "bm90IHRoZSBzZWNyZXQgdGhhdCB0aGUgc2VydmVyIGhhcw==";

fn primary(name: &str, file: &str, settings: &str) -> Folder {
    let folder = folder_with_tsig(&format!("[[zone]]\nname = '{name}'\nfile = 'db'\n{settings}"));
    folder.write("db", file);
    folder
}

fn serve(records: &str, settings: &str) -> Server {
    Server::start(&primary(APEX, &zone("example.test", records), settings), "-c wetink.toml")
}

fn feeds(program: Program, incremental: &str) {
    let file = zone("example.test", &many_records());
    let settings = format!(
        "{BY_KEY}\nallow-update = [{{ tsig = 'fleet' }}]\nnotify = [{}]",
        program.setting()
    );
    let mut server = signer(&primary(APEX, &file, &settings));
    let mut secondary = program.start(&[(APEX, None)]);
    wait_for_serial(secondary.address, APEX, 1);

    let edited = file.replace("hostmaster 1", "hostmaster 2").replace("host7 ", "moved 60 ");
    server.folder.write("db", edited);
    server.reload().unwrap();
    wait_for_serial(secondary.address, APEX, 2);
    update(SIGNER, APEX, "add host8.example.test 60 TXT more\ndelete host9.example.test");
    wait_for_serial(secondary.address, APEX, 3);

    assert_same_zone(APEX, [SIGNER, secondary.address]);
    secondary.process.wait_for_log(incremental, 1);
    let log = server.stop().stderr;
    let counts = ["sending AXFR", "sending IXFR"].map(|text| log.matches(text).count());
    assert_eq!(counts, [2, 2], "one AXFR is the comparison's");
}

#[test]
#[ignore = "needs unshare, ip and BIND"]
fn bind_follows_reloads_and_updates_by_notify_and_ixfr() {
    in_private_network(|| feeds(Program::Bind, "1 messages, 6 records"));
}

#[test]
#[ignore = "needs unshare, ip, BIND and Knot"]
fn knot_follows_reloads_and_updates_by_notify_and_ixfr() {
    in_private_network(|| feeds(Program::Knot, "IXFR, incoming"));
}

#[test]
#[ignore = "needs unshare, ip, BIND and Knot"]
fn every_type_leaves_byte_for_byte() {
    in_private_network(|| {
        let _server = signer(&primary("example", EVERY_TYPE, BY_KEY));
        for program in [Program::Bind, Program::Knot] {
            // Knot puts some names in lower case, so each is compared with its own reading.
            let [read, transferred] = [Some(EVERY_TYPE), None].map(|file| {
                let peer = program.start(&[("example", file)]);
                wait_for_serial(peer.address, "example.", 2026010101);
                let text = signed_dig(peer.address, "example AXFR +noall +answer +unknownformat");
                text.lines().map(str::to_owned).collect::<std::collections::BTreeSet<_>>()
            });
            let different: Vec<_> = read.symmetric_difference(&transferred).collect();
            assert!(read.len() > 60 && different.is_empty(), "{program:?}: {different:#?}");
        }
    });
}

#[test]
#[ignore = "needs dig"]
fn dig_verifies_answers_and_long_transfers_with_each_algorithm() {
    let algorithms = ["hmac-sha1", "hmac-sha256", "hmac-sha384", "hmac-sha512"];
    let keys = algorithms
        .map(|name| format!("[tsig.{name}]\nalgorithm = '{name}'\nsecret-file = 'fleet.secret'\n"));
    let server =
        serve(&many_records(), &format!("allow-transfer = ['127.0.0.1']\n{}", keys.concat()));
    for algorithm in algorithms {
        for (args, part) in [
            ("example.test SOA", "status: NOERROR"),
            ("example.test SOA +tcp +dnssec", "RRSIG"),
            ("nope.example.test +dnssec +bufsize=512 +ignore", " tc"),
            ("example.invalid SOA", "status: REFUSED"),
            ("example.test AXFR", "XFR size: 3003 records"),
            ("example.test IXFR=0", "XFR size: 3003 records"),
            ("example.test IXFR=1", "XFR size: 1 records"),
            ("example.test IXFR=0 +notcp", "hostmaster"),
        ] {
            let text = dig(server.address, &format!("-y {algorithm}:{algorithm}:{SECRET} {args}"));
            assert_contains(&text, &[part, "TSIG\t"]);
            assert!(!text.contains("verify") && !text.contains("validated"), "{args}: {text}");
        }
    }
}

#[test]
fn a_transfer_is_refused_by_default_and_to_other_addresses() {
    let ask = |server: &Server, client| {
        let mut connection = Connection::open(server.address, client);
        connection.write(&framed(&query(APEX, AXFR).to_vec().unwrap()));
        connection.receive()
    };
    let closed = serve("", "");
    let open = serve("www TXT text", "allow-transfer = ['127.0.0.2']");
    for reply in [ask(&closed, 1), ask(&open, 1), ask(&serve("", BY_KEY), 1)] {
        assert_eq!((reply.response_code, reply.answers.len()), (Refused, 0));
    }
    let types: Vec<_> = ask(&open, 2).answers.iter().map(|record| record.record_type()).collect();
    assert_eq!(types, [SOA, NS, TXT, SOA]);
}

#[test]
#[ignore = "needs dig"]
fn a_transfer_needs_both_the_key_and_the_address_of_its_rule() {
    let settings = "allow-transfer = [{ tsig = 'fleet', address = '127.0.0.2' }]\n\
                    [tsig.other]\nsecret-file = 'fleet.secret'";
    let server = serve("", settings);
    for (key, secret, client, outcome) in [
        ("hmac-sha256:fleet", SECRET, 2, "XFR size: 3 records"),
        ("hmac-sha256:FLEET", SECRET, 2, "XFR size: 3 records"),
        ("hmac-sha256:fleet", SECRET, 3, "status: REFUSED"),
        ("hmac-sha256:other", SECRET, 2, "status: REFUSED"),
        ("hmac-sha256:unknown", SECRET, 2, "BADKEY"),
        ("hmac-sha512:fleet", SECRET, 2, "BADKEY"),
        ("hmac-sha256:fleet", WRONG_SECRET, 2, "BADSIG"),
        ("hmac-sha256-128:fleet", SECRET, 2, "BADTRUNC"),
    ] {
        let args = format!("-y {key}:{secret} -b 127.0.0.{client} example.test AXFR +comments");
        let text = dig(server.address, &args);
        assert_contains(&text, &[outcome]);
        assert_eq!(text.contains("hostmaster"), outcome.starts_with("XFR"), "{text}");
    }
    server.wait_for_log(&["an AXFR is refused", "client=127.0.0.3", "key=fleet."]);
    server.wait_for_log(&["an AXFR is refused", "key=unknown."]);
    assert!(!server.log().contains(WRONG_SECRET));
}

#[test]
fn an_old_request_gets_a_signed_badtime_with_the_servers_time() {
    use hickory_proto::rr::TSigner;
    use hickory_proto::rr::rdata::tsig::{TsigAlgorithm, TsigError};

    let server = serve("", BY_KEY);
    let secret = data_encoding::BASE64.decode(SECRET.as_bytes()).unwrap();
    let signer =
        TSigner::new(secret, TsigAlgorithm::HmacSha256, mock_primary::name("fleet."), 300).unwrap();
    let mut request: Message = query(APEX, AXFR);
    request.finalize(&signer, 1_000_000_000).unwrap();
    let reply = server.client().tcp(&request);
    assert_eq!((reply.response_code, reply.answers.len()), (NotAuth, 0));
    let tsig = &reply.signature().expect("a TSIG record").data;
    assert_eq!((tsig.error, tsig.time), (Some(TsigError::BadTime), 1_000_000_000));
    assert_eq!((tsig.mac.len(), tsig.other.len()), (32, 6));
}
