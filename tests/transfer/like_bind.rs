//! Sends the same random updates to wetink and to BIND, and compares the codes and the zones.

use std::collections::BTreeSet;

use fastrand::Rng;
use hickory_proto::rr::{RData, Record};

use crate::support::peers::Program;
use crate::support::updates::{CONFIG, ZONE, try_update, zone_folder};
use crate::support::{Client, RecordType, ResponseCode, Server, in_private_network, query, zone};

const SEED: u64 = 2136;
const UPDATES: usize = 600;
const RECORDS: &str = "@ NS ns\nns A 192.0.2.1";
const NAMES: [&str; 7] = ["@", "ns", "a", "b", "ns.a", "x.y.b", "*.b"];
const TYPES: [&str; 7] = ["A", "TXT", "CNAME", "DNAME", "NS", "DS", "SOA"];

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn data(rng: &mut Rng, rtype: &str, round: usize) -> String {
    match rtype {
        "A" => format!("192.0.2.{}", rng.u8(1..4)),
        "TXT" => pick(rng, &["one", "two"]).to_owned(),
        "DS" => format!("# 30390d02{}", pick(rng, &["00", "11"]).repeat(32)),
        // The serial is older than both servers', or newer.
        "SOA" => [0, 100 * (round + 1)][rng.usize(..2)].to_string(),
        _ => pick(rng, &["ns", "a", "ns.a", "ns.invalid.", "other.invalid."]).to_owned(),
    }
}

fn prerequisite(rng: &mut Rng, round: usize) -> String {
    let (name, rtype) = (pick(rng, &NAMES), pick(rng, &TYPES));
    match rng.u8(..5) {
        0 => format!("{name} 0 ANY ANY"),
        1 => format!("{name} 0 NONE ANY"),
        2 => format!("{name} 0 ANY {rtype}"),
        3 => format!("{name} 0 NONE {rtype}"),
        _ => format!("{name} 0 IN {rtype} {}", data(rng, rtype, round)),
    }
}

fn change(rng: &mut Rng, round: usize) -> String {
    let (name, rtype) = (pick(rng, &NAMES), pick(rng, &TYPES));
    match rng.u8(..10) {
        // BIND ignores these. wetink refuses the NS and takes the DNAME, as it does in a file.
        _ if name.starts_with('*') && matches!(rtype, "NS" | "DNAME") => change(rng, round),
        0 => format!("{name} 0 ANY ANY"),
        1 | 2 => format!("{name} 0 ANY {rtype}"),
        3 | 4 => format!("{name} 0 NONE {rtype} {}", data(rng, rtype, round)),
        _ => format!("{name} {} IN {rtype} {}", pick(rng, &["60", "300"]), data(rng, rtype, round)),
    }
}

/// The zone is small enough for one message. The serial is left out, since BIND also raises it for
/// changes that cancel out.
fn records(server: Client) -> BTreeSet<String> {
    let response = server.tcp(&query(&format!("{ZONE}."), RecordType::AXFR));
    assert_eq!(response.answers.last().map(|record| record.record_type()), Some(RecordType::SOA));
    let without_serial = |mut record: Record| {
        if let RData::SOA(soa) = &mut record.data {
            soa.serial = 0;
        }
        record.to_string()
    };
    response.answers.into_iter().map(without_serial).collect()
}

#[test]
#[ignore = "needs unshare, ip and BIND"]
fn random_updates_have_the_same_codes_and_results_as_in_bind() {
    in_private_network(|| {
        let bind = Program::Bind.start_with(&[(ZONE, Some(&zone(ZONE, RECORDS)))], |settings| {
            settings.replace("{ key fleet; }", "{ any; }")
        });
        let rules = "allow-update = ['127.0.0.0/8']\nallow-transfer = ['127.0.0.0/8']";
        let server = Server::start(&zone_folder(rules, RECORDS), CONFIG);
        let clients = [server.client(), Client(bind.address)];

        let mut rng = Rng::with_seed(SEED);
        let mut codes = Vec::<ResponseCode>::new();
        for round in 0..UPDATES {
            let prerequisites: Vec<_> =
                (3..rng.u8(..6)).map(|_| prerequisite(&mut rng, round)).collect();
            let changes: Vec<_> = (0..rng.u8(1..4)).map(|_| change(&mut rng, round)).collect();
            let [prerequisites, changes] = [&prerequisites, &changes]
                .map(|lines| lines.iter().map(String::as_str).collect::<Vec<_>>());
            let before = records(clients[1]);
            let what = format!("round {round}: {prerequisites:?} {changes:?} on {before:#?}");

            let [ours, theirs] =
                clients.map(|client| try_update(client, &prerequisites, &changes).unwrap());
            assert_eq!(ours, theirs, "{what}");
            if !codes.contains(&ours) {
                codes.push(ours);
            }
            let [ours, theirs] = clients.map(records);
            let differences = [&ours - &theirs, &theirs - &ours];
            assert!(ours == theirs, "{what}\nonly ours, and only BIND's: {differences:#?}");
        }
        assert!(codes.len() >= 6, "the updates are too much alike: {codes:?}");
    });
}
