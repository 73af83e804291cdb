//! A silent peer or a large transfer does not delay other peers and zones.

use std::fs;
use std::path::Path;

use crate::support::mock_primary::{MockPrimary, Tsig, many_names, notify, ns, soa};
use crate::support::peers::{folder_with_tsig, wait_for_serial};
use crate::support::updates::{CONFIG, FROM_LOOPBACK, ZONE, change};
use crate::support::*;

const LIVE: &str = "live.test.";
/// Far more than the requests that one peer gets at a time.
const MANY: usize = 400;

fn many_zones() -> impl Iterator<Item = String> {
    (0..MANY).map(|n| format!("zone{n}.test"))
}

/// If all requests shared one queue, the live peer's turn would come only after nearly all of
/// those to the silent peer had been sent.
#[track_caller]
fn assert_requests_still_wait_for(silent: &UdpPeer) {
    let asked = silent.zones().len();
    assert!(asked < MANY / 2, "the live peer waited for {asked} requests to the silent one");
}

fn secondaries_of(silent: &UdpPeer) -> String {
    let settings = format!("generate-keys = true\nprimaries = ['{}']", silent.address);
    many_zones().map(|name| format!("[[zone]]\nname = '{name}'\n{settings}\n")).collect()
}

#[test]
fn a_silent_notify_target_does_not_delay_a_live_one() {
    let silent = UdpPeer::silent();
    let live = UdpPeer::answering();
    let settings = format!("notify = ['{}', '{}']", silent.address, live.address);
    let names: Vec<_> = many_zones().collect();
    let zones: Vec<_> = names.iter().map(|name| (name.as_str(), "")).collect();
    let _server = Server::start(&Folder::with_zones(&settings, &zones), CONFIG);
    wait_until("a NOTIFY for every zone", || live.zones().len() == MANY);
    assert_requests_still_wait_for(&silent);
    wait_until("a NOTIFY to the silent target", || !silent.zones().is_empty());
}

#[test]
fn a_silent_primary_does_not_delay_the_zone_of_a_live_one() {
    let silent = UdpPeer::silent();
    let live = MockPrimary::start();
    live.offer(&soa(LIVE, 1, 3600, 86400), &[]);
    let server = Server::start(&folder_with_tsig(&live.zone_table(LIVE)), CONFIG);
    wait_for_serial(server.address, LIVE, 1);
    server.folder.append("wetink.toml", &secondaries_of(&silent));
    server.command("reload").success();
    wait_until("requests to the silent primary", || !silent.zones().is_empty());

    live.offer(&soa(LIVE, 2, 3600, 86400), &[]);
    notify(server.client(), LIVE);
    wait_for_serial(server.address, LIVE, 2);
    assert_requests_still_wait_for(&silent);
}

#[test]
fn all_zones_of_a_silent_primary_report_it_without_each_waiting_for_a_timeout() {
    let silent = UdpPeer::silent();
    let server = Server::start(&folder_with_tsig(&secondaries_of(&silent)), CONFIG);
    wait_until("every zone to report its primary", || {
        let status = server.status();
        let errors = status["zones"].as_array().unwrap().iter().map(|zone| zone["error"].as_str());
        errors.flatten().filter(|error| error.contains("does not answer")).count() == MANY
    });
    let asked = silent.zones().len();
    assert!(asked < MANY, "the silent primary was asked about each of the {asked} zones");
}

/// The total size of the files in and below a folder, which may change meanwhile.
fn size_of(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| size_of(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

/// Whether updates were acknowledged after a large transfer began to reach the disk, and before
/// it was in service.
fn updates_overtake_the_storing_of_a_transfer() -> bool {
    let primary = MockPrimary::start();
    let folder = folder_with_tsig(&primary.zone_table(LIVE));
    folder.add_zone(ZONE, "", FROM_LOOPBACK);
    let server = Server::start(&folder, CONFIG);
    change(&server, &["before 60 IN TXT text"]);
    let state = folder.path("wetink-state");
    let size_before = size_of(&state);

    let version = soa(LIVE, 1, 3600, 86400);
    let mut script = vec![(vec![version.clone(), ns(LIVE)], Tsig::Good)];
    script.extend(many_names(LIVE, 100_000));
    script.push((vec![version.clone()], Tsig::Good));
    primary.script(&version, script);
    notify(server.client(), LIVE);
    wait_until("the transfer to reach the disk", || size_of(&state) > size_before + 50_000);
    change(&server, &["first 60 IN TXT text"]);
    change(&server, &["second 60 IN TXT text"]);
    let overtaken = server.client().lookup(LIVE, RecordType::SOA).is_empty();
    wait_for_serial(server.address, LIVE, 1);
    overtaken
}

#[test]
fn updates_go_on_while_a_large_transfer_is_stored() {
    // On a busy machine, the transfer may be stored before the test has sent its updates.
    let overtaken = (0..5).any(|_| updates_overtake_the_storing_of_a_transfer());
    assert!(overtaken, "the updates always waited for the transfer");
}

#[test]
#[ignore = "needs strace"]
fn a_refresh_that_finds_no_change_does_not_sync_the_disk() {
    const REFRESHES: usize = 10;
    let primary = MockPrimary::start();
    primary.offer(&soa(LIVE, 1, 3600, 86400), &[]);
    let folder = folder_with_tsig(&primary.zone_table(LIVE));
    // With -D, the server is the child process, and strace ends when it does.
    let script = r#"exec strace -D -f -o trace -e trace=fsync,fdatasync "$@""#;
    let server = Server::spawn(&folder, script);
    server.wait_for_log(&["listening on", "transferred"]);
    let syncs = || folder.read("trace").matches("sync(").count();
    let before = syncs();
    assert_ne!(before, 0, "the transfer was stored without a sync");
    for _ in 0..REFRESHES {
        let queries = primary.soa_queries();
        notify(server.client(), LIVE);
        wait_until("a refresh", || primary.soa_queries() > queries);
    }
    let added = syncs() - before;
    assert!(added < REFRESHES / 2, "{REFRESHES} refreshes made {added} syncs");
}

#[test]
#[ignore = "needs prlimit"]
fn many_silent_primaries_leave_descriptors_for_the_other_zones() {
    let silent: Vec<_> =
        (0..300).map(|_| std::net::UdpSocket::bind("127.0.0.1:0").unwrap()).collect();
    let mut settings = String::new();
    for (index, primary) in silent.iter().enumerate() {
        let address = primary.local_addr().unwrap();
        settings += &format!("[[zone]]\nname = 'zone{index}.test'\nprimaries = ['{address}']\n");
    }
    let folder = Folder::with_zones(&settings, &[("healthy.test", "www A 192.0.2.1")]);
    let server = Server::spawn(&folder, r#"exec prlimit --nofile=256 "$@" --workers 1"#);
    server.wait_for_log(&["listening on"]);
    folder.write_zone("healthy.test", "www A 192.0.2.2");
    server.command("reload --origin healthy.test").success();
    assert!(!server.log().contains("Too many open files"));
}
