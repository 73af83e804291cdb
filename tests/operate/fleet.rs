//! The Compose example in `docker/fleet`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;
use std::thread;
use std::time::Duration;

use hickory_proto::op::Message;

use crate::support::docker::{Fleet, docker};
use crate::support::keys::{Tags, signers_of, tag_of};
use crate::support::{
    Client, RecordType, ResponseCode, assert_contains, query, texts, wait_for, wait_until,
};

const SIGNER_1: Client = at(11);
const SIGNER_2: Client = at(12);
const RESOLVER: Client = at(53);

const fn at(host: u8) -> Client {
    Client(SocketAddr::new(IpAddr::V4(Ipv4Addr::new(172, 30, 53, host)), 53))
}

/// Over TCP, since the client's UDP socket is bound to loopback. It asks again as a stub would:
/// Unbound drops a query after its `discard-timeout`, which a stopped signer can use up.
fn ask(server: Client, name: &str) -> Message {
    let query = query(name, RecordType::A).to_vec().unwrap();
    let reply = wait_for(&format!("a reply for {name}"), || server.tcp_raw(&query).ok());
    Message::from_vec(&reply).unwrap()
}

fn add_address(fleet: &Fleet, name: &str, address: &str) {
    let script = format!("server 172.30.53.10\nzone fleet.test\nadd {name} 3 A {address}\nsend\n");
    fleet.folder.write("update", script);
    fleet.folder.run("nsupdate", "-k private/nsupdate.secret update").success();
}

#[track_caller]
fn wait_for_address(signer: Client, name: &str, address: &str) {
    wait_until(&format!("{name} at {}", signer.0), || {
        texts(&ask(signer, name).answers, RecordType::A) == [address]
    });
}

/// The resolver authenticates the address, and the denial of a name below. Each `name` is used
/// once, so that neither comes from its cache.
#[track_caller]
fn assert_authenticated(name: &str, address: &str) {
    let found = ask(RESOLVER, name);
    assert_eq!(texts(&found.answers, RecordType::A), [address], "{found}");
    assert!(found.authentic_data, "{found}");
    let denied = ask(RESOLVER, &format!("missing.{name}"));
    assert_eq!(denied.response_code, ResponseCode::NXDomain, "{denied}");
    assert!(denied.authentic_data, "{denied}");
}

/// The keys that sign an RRset at the apex.
fn signers(server: Client, rtype: RecordType) -> Tags {
    signers_of(&server.tcp(&query("fleet.test.", rtype)).answers)
}

#[track_caller]
fn assert_signers_have_no_ksk(fleet: &Fleet) {
    let files = fleet.folder.files_in("private/primary/ksk").into_iter();
    let mut private = files.filter(|(path, _)| path.extension() == Some("private".as_ref()));
    let (path, ksk) = private.next().unwrap();
    let tag = tag_of(path.file_stem().unwrap().to_str().unwrap());
    assert_eq!(signers(SIGNER_1, RecordType::DNSKEY), [tag].into());
    let ksk = String::from_utf8(ksk).unwrap();
    let secret = ksk.lines().find_map(|line| line.strip_prefix("PrivateKey: ")).unwrap();

    for signer in ["signer-1", "signer-2"] {
        let id = fleet.compose(&format!("ps -q {signer}"));
        let container = docker(&format!("inspect {}", id.trim())).success();
        let container: serde_json::Value = serde_json::from_str(&container).unwrap();
        let mounts = container[0]["Mounts"].as_array().unwrap();
        let sources = mounts.iter().map(|mount| Path::new(mount["Source"].as_str().unwrap()));
        let files: Vec<_> = sources
            .filter(|path| path.is_dir())
            .flat_map(|path| fleet.folder.files_in(path))
            .collect();
        assert!(files.iter().any(|(path, _)| path.extension() == Some("private".as_ref())));
        assert!(
            files.iter().all(|(_, content)| !String::from_utf8_lossy(content).contains(secret))
        );
    }
}

fn roll_the_zsk(fleet: &Fleet) {
    let old = signers(SIGNER_1, RecordType::SOA);
    fleet.compose("exec -T primary /wetink keys rollover zsk --config /etc/wetink/wetink.toml");
    let mut count = 0;
    wait_until("the old ZSK to leave both signers", || {
        count += 1;
        let denied = ask(RESOLVER, &format!("missing-{count}.fleet.test."));
        assert!(
            denied.authentic_data && denied.response_code == ResponseCode::NXDomain,
            "{denied}"
        );
        thread::sleep(Duration::from_millis(100));
        [SIGNER_1, SIGNER_2].into_iter().all(|signer| {
            let dnskeys = signer.tcp(&query("fleet.test.", RecordType::DNSKEY)).answers;
            signers(signer, RecordType::SOA).is_disjoint(&old)
                && texts(&dnskeys, RecordType::DNSKEY).len() == 2
        })
    });
}

#[test]
#[ignore = "needs Docker Compose"]
fn the_resolver_stays_authenticated_through_a_zsk_rollover_a_stopped_signer_and_changes() {
    let fleet = Fleet::start();
    let internal =
        docker(&format!("network inspect --format {{{{.Internal}}}} {}", Fleet::NETWORK));
    assert_eq!(internal.success().trim(), "true");
    fleet.wait_for_log("resolver", "start of service", 1);
    for signer in ["signer-1", "signer-2"] {
        fleet.wait_for_log(signer, "transferred by AXFR", 1);
    }
    assert_authenticated("www.fleet.test.", "192.0.2.80");
    assert_signers_have_no_ksk(&fleet);
    roll_the_zsk(&fleet);
    assert_signers_have_no_ksk(&fleet);

    // The zone's refresh time is an hour, so only NOTIFY can deliver these changes in time.
    fleet.compose("stop signer-1");
    add_address(&fleet, "first.fleet.test.", "192.0.2.1");
    add_address(&fleet, "second.fleet.test.", "192.0.2.2");
    wait_for_address(SIGNER_2, "second.fleet.test.", "192.0.2.2");
    assert_authenticated("first.fleet.test.", "192.0.2.1");

    // It restarts from its stored copy, and is then the only server that the resolver can ask.
    fleet.compose("start signer-1");
    fleet.wait_for_log("signer-1", "listening on", 2);
    wait_for_address(SIGNER_1, "second.fleet.test.", "192.0.2.2");
    fleet.compose("stop signer-2");
    assert_contains(&fleet.log("signer-1"), &["transferred by IXFR"]);
    assert_authenticated("second.fleet.test.", "192.0.2.2");
}
