//! Builds and sends dynamic updates, including malformed ones that nsupdate would not send.

use std::io;
use std::net::Ipv4Addr;

use hickory_proto::op::Message;
use hickory_proto::rr::{Name, RData};
use hickory_proto::serialize::binary::BinEncodable;

use super::{Client, Folder, RecordType, ResponseCode, Server};

pub const ZONE: &str = "example.test";
pub const CONFIG: &str = "--config wetink.toml";
pub const FROM_LOOPBACK: &str = r#"allow-update = [{ address = "127.0.0.0/8" }]"#;

/// A folder with the zone. `settings` are added to its `[[zone]]` table.
pub fn zone_folder(settings: &str, records: &str) -> Folder {
    let folder = Folder::with_zones("", &[(ZONE, records)]);
    folder.write("wetink.toml", folder.read("wetink.toml") + settings + "\n");
    folder
}

/// Serves a zone that needs no key to update.
pub fn open_server(records: &str) -> Server {
    Server::start(&zone_folder(FROM_LOOPBACK, records), CONFIG)
}

/// Each record is `name TTL class type data`, with the meanings of RFC 2136 §2.4 and §2.5.
pub fn try_update(
    client: Client,
    prerequisites: &[&str],
    changes: &[&str],
) -> io::Result<ResponseCode> {
    let counts = [prerequisites, changes].map(|records| u16::try_from(records.len()).unwrap());
    let header = [7, 5 << 11, 1, counts[0], counts[1], 0].map(u16::to_be_bytes).concat();
    let mut message = [header, name("@"), vec![0, 6, 0, 1]].concat();
    message.extend(prerequisites.iter().chain(changes).flat_map(|line| record(line)));
    Ok(Message::from_vec(&client.tcp_raw(&message)?).unwrap().metadata.response_code)
}

pub fn update(server: &Server, prerequisites: &[&str], changes: &[&str]) -> ResponseCode {
    try_update(server.client(), prerequisites, changes).unwrap()
}

/// Makes changes that must be acknowledged.
#[track_caller]
pub fn change(server: &Server, changes: &[&str]) {
    assert_eq!(update(server, &[], changes), ResponseCode::NoError, "{changes:?}");
}

/// Adds `count` names, each with a short TXT record, in updates of a thousand records.
pub fn add_names(server: &Server, count: usize) {
    let records: Vec<_> = (0..count).map(|n| format!("host{n} 60 IN TXT text")).collect();
    for chunk in records.chunks(1000) {
        change(server, &chunk.iter().map(String::as_str).collect::<Vec<_>>());
    }
}

pub fn absolute(name: &str) -> String {
    match name {
        "@" => format!("{ZONE}."),
        _ if name.ends_with('.') => name.into(),
        _ => format!("{name}.{ZONE}."),
    }
}

/// The data of an RRset as it is served, sorted.
pub fn served(server: &Server, name: &str, rtype: RecordType) -> Vec<String> {
    let mut data = server.client().lookup(&absolute(name), rtype);
    data.sort();
    data
}

pub fn serial(server: &Server) -> u32 {
    match &server.client().ask(&absolute("@"), RecordType::SOA).answers[0].data {
        RData::SOA(soa) => soa.serial,
        other => panic!("not an SOA: {other}"),
    }
}

pub fn dump(folder: &Folder) -> String {
    folder.wetink(&format!("dump {CONFIG}")).success()
}

fn name(text: &str) -> Vec<u8> {
    Name::from_ascii(absolute(text)).unwrap().to_bytes().unwrap()
}

fn record(line: &str) -> Vec<u8> {
    let [owner, ttl, class, rtype, data @ ..] = &line.split(' ').collect::<Vec<_>>()[..] else {
        panic!("not a record: {line}");
    };
    let number = |text: &str| text.parse::<u32>().unwrap().to_be_bytes();
    let data = match (*rtype, data) {
        (_, []) => Vec::new(),
        (_, ["#", hex]) => data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap(),
        ("A", [address]) => address.parse::<Ipv4Addr>().unwrap().octets().into(),
        ("TXT", [text]) => [&[text.len().try_into().unwrap()], text.as_bytes()].concat(),
        ("SOA", [serial]) => {
            let numbers = [*serial, "60", "60", "600", "60"].map(number).concat();
            [name("ns.invalid."), name("admin"), numbers].concat()
        }
        (_, [target]) => name(target),
        _ => panic!("unknown data: {line}"),
    };
    let classes = [("IN", 1), ("CH", 3), ("NONE", 254), ("ANY", 255)];
    let class = classes.iter().find(|(text, _)| text == class).unwrap().1;
    let rtype = match rtype.strip_prefix("TYPE") {
        Some(number) => number.parse().unwrap(),
        None if *rtype == "DNAME" => 39,
        None => rtype.parse::<RecordType>().unwrap().into(),
    };
    let [rtype, class, length] =
        [rtype, class, data.len().try_into().unwrap()].map(u16::to_be_bytes);
    [&name(owner)[..], &rtype, &class, &number(ttl), &length, &data].concat()
}
