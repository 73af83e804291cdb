//! The library as a hickory program uses it, and its example.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use hickory_proto::op::{Edns, Message, Query, ResponseCode};
use hickory_proto::rr::rdata::{A, MX, NS, SOA};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use hickory_server::Server;
use hickory_server::store::in_memory::InMemoryZoneHandler;
use hickory_server::zone_handler::{AxfrPolicy, Catalog, ZoneType};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use tempfile::TempDir;
use tokio::net::UdpSocket;
use wetink_hickory::{Handler, SignedZone, SigningKey, Zones};

const TIMEOUT: Duration = Duration::from_secs(30);
const HEAD: &str = "$TTL 300\n@ SOA ns.invalid. admin 1 2h 1h 2w 300\n@ NS ns.invalid.\n";

fn name(text: &str) -> Name {
    Name::from_ascii(text).unwrap()
}

fn key() -> SigningKey {
    let der = EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new());
    SigningKey::from_pkcs8(der.unwrap().as_ref()).unwrap()
}

/// A zone whose `www` has the address 192.0.2.`host`.
fn records(origin: &str, host: u8) -> Vec<Record> {
    let record = |owner: &str, data| Record::from_rdata(name(owner), 300, data);
    let server = name("ns.invalid.");
    let www = format!("www.{origin}");
    vec![
        record(origin, RData::SOA(SOA::new(server.clone(), name(origin), 1, 60, 60, 600, 60))),
        record(origin, RData::NS(NS(server.clone()))),
        record(origin, RData::MX(MX::new(1, name(&www)))),
        record(&www, RData::A(A::new(192, 0, 2, host))),
        record(&format!("child.{origin}"), RData::NS(NS(server))),
    ]
}

fn signed(origin: &str, host: u8) -> SignedZone {
    SignedZone::from_records(&name(origin), &records(origin, host), &[key()]).unwrap()
}

/// The zones in `catalog` are hickory's own, and unsigned.
async fn serve(zones: Zones, origins: &[&str]) -> SocketAddr {
    let mut catalog = Catalog::new();
    for origin in origins {
        let mut zone: InMemoryZoneHandler =
            InMemoryZoneHandler::empty(name(origin), ZoneType::Primary, AxfrPolicy::Deny);
        for record in records(origin, 200) {
            zone.upsert_mut(record, 1);
        }
        catalog.upsert(name(origin).into(), vec![Arc::new(zone)]);
    }
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    let mut server = Server::new(Handler::new(zones, catalog));
    server.register_socket(socket);
    tokio::spawn(async move { server.block_until_done().await });
    address
}

fn query(owner: &str, rtype: RecordType) -> Vec<u8> {
    let mut edns = Edns::new();
    edns.set_dnssec_ok(true).set_max_payload(1232);
    let mut message = Message::query();
    message.add_query(Query::query(name(owner), rtype)).set_edns(edns);
    message.to_vec().unwrap()
}

async fn ask(server: SocketAddr, owner: &str, rtype: RecordType) -> Message {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.send_to(&query(owner, rtype), server).await.unwrap();
    let mut response = [0; 1232];
    let length = tokio::time::timeout(TIMEOUT, socket.recv(&mut response)).await.unwrap().unwrap();
    Message::from_vec(&response[..length]).unwrap()
}

fn is_signed(response: &Message) -> bool {
    let mut records = response.answers.iter().chain(&response.authorities);
    records.any(|record| record.record_type() == RecordType::RRSIG)
}

#[tokio::test]
async fn the_deepest_zone_answers_and_for_a_ds_its_parent() {
    let zones = Zones::new().unwrap();
    zones.insert(signed("ours.", 1));
    zones.insert(signed("child.theirs.", 1));
    let server = serve(zones, &["theirs.", "child.ours."]).await;
    let cases = [
        ("WWW.ours.", RecordType::A, true),
        ("missing.ours.", RecordType::A, true),
        ("ours.", RecordType::DS, true),
        ("www.theirs.", RecordType::A, false),
        ("www.child.ours.", RecordType::A, false),
        ("child.ours.", RecordType::DS, true),
        ("www.child.theirs.", RecordType::A, true),
        ("child.theirs.", RecordType::DS, false),
    ];
    for (owner, rtype, is_ours) in cases {
        let response = ask(server, owner, rtype).await;
        assert_eq!(is_signed(&response), is_ours, "{owner} {rtype}");
        assert_ne!(response.response_code, ResponseCode::Refused, "{owner} {rtype}");
    }
    assert_eq!(ask(server, "nobody.", RecordType::A).await.response_code, ResponseCode::Refused);
}

#[tokio::test]
async fn a_zone_is_replaced_and_removed_while_serving() {
    let zones = Zones::new().unwrap();
    let server = serve(zones.clone(), &[]).await;
    for host in [1, 2] {
        zones.insert(signed("Example.", host));
        let response = ask(server, "www.example.", RecordType::A).await;
        assert_eq!(response.answers[0].data, RData::A(A::new(192, 0, 2, host)));
    }
    assert_eq!([zones.remove(&name("EXAMPLE")), zones.remove(&name("example"))], [true, false]);
    assert_eq!(ask(server, "example.", RecordType::A).await.response_code, ResponseCode::Refused);
}

#[test]
fn an_error_names_its_place_and_its_cause() {
    let folder = TempDir::new().unwrap();
    let (origin, path) = (name("example."), folder.path().join("zone"));
    let from_file = |keys: &[SigningKey]| SignedZone::from_file(&origin, &path, keys);
    let mut errors = BTreeMap::new();
    errors.insert("cannot read", from_file(&[key()]).unwrap_err());
    fs::write(&path, format!("{HEAD}$INCLUDE part")).unwrap();
    fs::write(folder.path().join("part"), "elsewhere. TXT a\nwww A 1.2.3").unwrap();
    errors.insert("part:2: ", from_file(&[key()]).unwrap_err());
    fs::write(folder.path().join("part"), "elsewhere. TXT a").unwrap();
    errors.insert("at least one key", from_file(&[]).unwrap_err());
    assert!(from_file(&[key()]).unwrap().warnings()[0].contains("part:1: "));
    let without_soa = &records("example.", 1)[1..];
    errors.insert("SOA", SignedZone::from_records(&origin, without_soa, &[key()]).unwrap_err());
    let empty = Record::update0(origin.clone(), 0, RecordType::A);
    errors.insert("record 1, ", SignedZone::from_records(&origin, [&empty], &[key()]).unwrap_err());
    errors.insert("not a whole", SigningKey::from_pkcs8(b"junk").unwrap_err());
    for (wanted, error) in errors {
        assert!(error.to_string().contains(wanted), "`{wanted}` is not in: {error}");
    }
}

#[test]
fn the_readme_shows_the_example() {
    let (_, code) = include_str!("../examples/serve.rs").split_once("\n\n").unwrap();
    assert!(include_str!("../README.md").contains(code));
}

struct KilledOnDrop(Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn run(folder: &Path, command: &str) -> String {
    let mut words = command.split(' ');
    let output = Command::new(words.next().unwrap()).args(words).current_dir(folder).output();
    let output = output.unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

/// `cargo test` builds the example, unless it is told which tests to build.
#[test]
#[ignore = "needs openssl and delv"]
fn the_example_gives_an_nxdomain_that_validates() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    fs::write(folder.join("zone"), format!("{HEAD}www A 192.0.2.1\n")).unwrap();
    run(folder, "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out key.pem");
    // The port that this holds gives the example a loopback address of its own.
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let [high, low] = holder.local_addr().unwrap().port().to_be_bytes();
    let ip = format!("127.{high}.{low}.53");
    let example = env::current_exe().unwrap().parent().unwrap().join("../examples/serve");
    let child = Command::new(example)
        .args([&format!("{ip}:10053"), "example", "zone", "key.pem"])
        .current_dir(folder)
        .stdout(Stdio::from(fs::File::create(folder.join("printed")).unwrap()))
        .spawn();
    let _example = KilledOnDrop(child.unwrap());
    let started = Instant::now();
    while std::net::TcpStream::connect((&*ip, 10053)).is_err() {
        assert!(started.elapsed() < TIMEOUT, "the example does not listen");
        thread::sleep(Duration::from_millis(10));
    }
    let printed = fs::read_to_string(folder.join("printed")).unwrap();
    let (numbers, digest) =
        printed.split_once(" IN DS ").unwrap().1.trim().rsplit_once(' ').unwrap();
    let anchors = format!("trust-anchors {{ example. static-ds {numbers} \"{digest}\"; }};");
    fs::write(folder.join("anchors"), anchors).unwrap();
    for (question, wanted) in [("missing.example", "nxdomain"), ("+tcp www.example", "192.0.2.1")] {
        let text = run(folder, &format!("delv @{ip} -p 10053 -a anchors +root=example {question}"));
        assert!(text.contains(wanted) && text.contains("fully validated"), "{text}");
    }
}
