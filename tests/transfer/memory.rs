//! A zone takes about the same memory however its records arrived.

use std::thread;
use std::time::{Duration, Instant};

use hickory_proto::rr::Record;

use crate::support::mock_primary::{MockPrimary, Script, Tsig, many_names, notify, ns, soa};
use crate::support::peers::{folder_with_tsig, wait_for_serial};
use crate::support::updates::*;
use crate::support::{RecordType::*, *};

const APEX: &str = "example.test.";
const NAMES: usize = 50_000;
const RESIDENT: &str = "VmRSS";
const PEAK: &str = "VmHWM";

fn kibibytes(server: &Server, field: &str) -> u64 {
    server.process.proc_numbers("status", field)[0]
}

/// Asserts that `server` uses at most 1.5 times `reference`. It may take a moment to free memory.
#[track_caller]
fn assert_near(server: &Server, field: &str, reference: u64) {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let used = kibibytes(server, field);
        if used <= reference * 3 / 2 {
            return;
        }
        let can_fall = field != PEAK && Instant::now() < deadline;
        assert!(can_fall, "{field} is {used} KiB, against {reference} KiB");
        thread::sleep(Duration::from_millis(100));
    }
}

fn version(serial: u32) -> Record {
    soa(APEX, serial, 3600, 86400)
}

fn axfr_opening() -> Vec<Record> {
    vec![version(2), ns(APEX)]
}

fn ixfr_opening() -> Vec<Record> {
    vec![version(2), version(1), version(2)]
}

/// A transfer that adds `count` names, without its closing SOA.
fn unfinished(opening: Vec<Record>, count: usize) -> Script {
    [vec![(opening, Tsig::Good)], many_names(APEX, count)].concat()
}

/// A secondary that has serial 1, and is then sent `script`.
fn secondary_after(primary: &MockPrimary, settings: &str, script: Script) -> Server {
    primary.offer(&version(1), &[]);
    let server = Server::start(&folder_with_tsig(&(primary.zone_table(APEX) + settings)), CONFIG);
    wait_for_serial(server.address, APEX, 1);
    primary.script(&version(2), script);
    notify(server.client(), APEX);
    server
}

#[test]
fn names_that_came_by_ixfr_take_the_memory_of_an_axfr() {
    let primary = MockPrimary::start();
    let transfer = |opening| {
        let mut script = unfinished(opening, NAMES);
        script.push((vec![version(2)], Tsig::Good));
        let server = secondary_after(&primary, "", script);
        wait_for_serial(server.address, APEX, 2);
        server
    };
    let reference = kibibytes(&transfer(axfr_opening()), RESIDENT);
    let mut server = transfer(ixfr_opening());
    server.wait_for_log(&["transferred by IXFR"]);
    assert_near(&server, RESIDENT, reference);

    primary.withdraw();
    server.restart();
    assert_eq!(served(&server, &format!("host{}", NAMES - 1), TXT), ["text"]);
    assert_near(&server, RESIDENT, reference);
}

#[test]
fn an_endless_ixfr_ends_at_the_limit_with_the_memory_of_an_endless_axfr() {
    let primary = MockPrimary::start();
    let transfer = |opening| {
        // The limit is reached after about 54,000 records.
        let script = unfinished(opening, 60_000);
        let server = secondary_after(&primary, "max-transfer-size = '2M'", script);
        server.wait_for_log(&["max-transfer-size"]);
        assert_eq!(serial(&server), 1);
        server
    };
    let reference = kibibytes(&transfer(axfr_opening()), PEAK);
    assert_near(&transfer(ixfr_opening()), PEAK, reference);
}

#[test]
fn names_that_came_by_update_take_the_memory_of_a_file_after_a_restart_and_a_reload() {
    let mut server = open_server("");
    add_names(&server, NAMES);
    let folder = zone_folder(FROM_LOOPBACK, "");
    folder.write("example.test.zone", dump(&server.folder));
    let from_file = Server::start(&folder, CONFIG);

    server.restart();
    assert_near(&server, RESIDENT, kibibytes(&from_file, RESIDENT));
    for server in [&from_file, &server] {
        server.folder.append("example.test.zone", "edited.example.test. 60 TXT text");
        server.command("reload").success();
        assert_eq!(served(server, "edited", TXT), ["text"]);
        assert_eq!(served(server, &format!("host{}", NAMES - 1), TXT), ["text"]);
    }
    assert_near(&server, RESIDENT, kibibytes(&from_file, RESIDENT));
}
