//! A zone file that is slow to read, or a log that nobody reads, holds up nothing else.

use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use crate::support::ResponseCode::ServFail;
use crate::support::peers::wait_for_serial;
use crate::support::updates::{CONFIG, FROM_LOOPBACK, ZONE, change, served};
use crate::support::{RecordType::*, *};

const SLOW: &str = "slow.test";
const SLOW_FILE: &str = "slow.test.zone";

fn without_blocking() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).custom_flags(libc::O_NONBLOCK);
    options
}

/// Waits until the server has opened the FIFO. Its read then blocks while the result is open.
fn wait_for_reader(folder: &Folder) -> File {
    wait_for("the server to open the FIFO", || without_blocking().open(folder.path(SLOW_FILE)).ok())
}

/// Lets the blocked read finish, and leaves an ordinary file for any later one.
fn finish_reading(folder: &Folder, mut fifo: File) {
    let content = zone(SLOW, "www A 192.0.2.2");
    fs::rename(folder.write("replacement", &content), folder.path(SLOW_FILE)).unwrap();
    fifo.write_all(content.as_bytes()).unwrap();
}

fn two_zones(settings: &str) -> Folder {
    let folder = Folder::with_zones(settings, &[(SLOW, "www A 192.0.2.1")]);
    folder.add_zone(ZONE, "", FROM_LOOPBACK);
    folder
}

#[track_caller]
fn assert_the_other_zone_is_unaffected(server: &Server, http: &Http) {
    assert_eq!(http.metric(r#"zone_up{zone="example.test."}"#), 1.0);
    assert_eq!(http.request("GET /healthz").0, 200);
    assert_eq!(http.request("GET /readyz").0, 200);
    assert_eq!(server.zone_status(ZONE)["state"], "serving");
    server.command("health").success();
    change(server, &["new 60 IN TXT new"]);
    assert_eq!(served(server, "new", TXT), ["new"]);
}

#[test]
fn status_and_health_answer_while_the_only_zone_is_loading() {
    let http = Http::new();
    let folder = Folder::with_zones(&http.settings(), &[(SLOW, "")]);
    folder.make_fifo(SLOW_FILE);
    let server = Server::spawn(&folder, r#"exec "$@""#);
    let fifo = wait_for_reader(&folder);
    assert_contains(&server.command("health").failure(1), &["loading"]);
    assert_eq!(server.zone_status(SLOW)["state"], "not loaded");
    assert_eq!(http.request("GET /healthz").0, 200);
    assert_eq!(http.request("GET /readyz").0, 503);
    assert_eq!(http.metric(r#"zone_up{zone="slow.test."}"#), 0.0);

    finish_reading(&folder, fifo);
    server.wait_for_log(&["listening on"]);
    server.command("health").success();
    assert_eq!(server.client().lookup("www.slow.test.", A), ["192.0.2.2"]);
}

#[test]
fn the_start_goes_on_without_a_slow_zone() {
    let http = Http::new();
    let folder = two_zones(&http.settings());
    folder.make_fifo(SLOW_FILE);
    let server = Server::start(&folder, CONFIG);
    assert_the_other_zone_is_unaffected(&server, &http);
    assert_eq!(server.zone_status(SLOW)["state"], "not loaded");
    assert_contains(&server.zone_error(SLOW), &["loading"]);
    assert_eq!(server.client().ask("www.slow.test.", A).response_code, ServFail);

    finish_reading(&folder, wait_for_reader(&folder));
    wait_for_serial(server.address, "slow.test.", 1);
    assert_eq!(server.zone_error(SLOW), "");
}

#[test]
fn the_start_goes_on_with_more_slow_zones_than_cores_and_sigterm_does_not_wait_for_them() {
    let folder = Folder::with_zones("", &[]);
    for n in 0..=std::thread::available_parallelism().unwrap().get() {
        folder.add_zone(&format!("slow{n}.test"), "", "");
        folder.make_fifo(&format!("slow{n}.test.zone"));
    }
    folder.add_zone(ZONE, "www A 192.0.2.1", "");
    let mut server = Server::start(&folder, CONFIG);
    assert_eq!(served(&server, "www", A), ["192.0.2.1"]);
    server.stop().success();
}

#[test]
fn a_reload_that_waits_for_a_slow_zone_holds_up_nothing_else() {
    let http = Http::new();
    let folder = two_zones(&http.settings());
    let server = Server::start(&folder, CONFIG);
    folder.make_fifo(SLOW_FILE);
    let mut reload = folder.spawn(WETINK, "reload -c wetink.toml");
    let fifo = wait_for_reader(&folder);
    assert_the_other_zone_is_unaffected(&server, &http);
    assert_eq!(server.zone_status(SLOW)["state"], "serving");
    assert_eq!(server.client().lookup("www.slow.test.", A), ["192.0.2.1"]);

    finish_reading(&folder, fifo);
    reload.wait().success();
    assert_eq!(server.client().lookup("www.slow.test.", A), ["192.0.2.2"]);
}

/// A server whose standard error is a full pipe, and the other end of that pipe.
fn with_a_full_log(settings: &str) -> (Server, File) {
    let folder = two_zones(settings);
    folder.make_fifo("log");
    let mut pipe = without_blocking().read(true).open(folder.path("log")).unwrap();
    let server = Server::spawn(&folder, r#"exec "$@" 2>log"#);
    read_until(&mut pipe, "listening on");
    while pipe.write(b"\n").is_ok() {}
    (server, pipe)
}

#[track_caller]
fn read_until(pipe: &mut File, text: &str) {
    let mut log = Vec::new();
    wait_until(&format!("`{text}` in the log"), || {
        // This always fails once the pipe is empty, but keeps what it has read.
        let _ = pipe.read_to_end(&mut log);
        String::from_utf8_lossy(&log).contains(text)
    });
}

#[test]
fn updates_reloads_and_sigterm_go_on_while_nobody_reads_the_log() {
    let http = Http::new();
    let (mut server, _pipe) = with_a_full_log(&http.settings());
    assert_the_other_zone_is_unaffected(&server, &http);
    server.folder.write_zone(SLOW, "www A 192.0.2.2");
    server.command("reload").success();
    assert_eq!(server.client().lookup("www.slow.test.", A), ["192.0.2.2"]);
    server.stop().success();
}

#[test]
fn lines_that_overflow_the_log_queue_are_dropped_and_counted() {
    const QUEUE: usize = 16_384;
    const DROPPED: &str = "log_lines_dropped_total";
    let http = Http::new();
    let (server, mut pipe) = with_a_full_log(&format!("log-queries = true\n{}", http.settings()));
    let request = query("www.slow.test.", A).to_vec().unwrap();
    let ask = |times: usize| {
        for _ in 0..times {
            server.client().udp_raw(&request).expect("an answer while the log is blocked");
        }
    };
    ask(1000);
    assert_eq!(http.metric(DROPPED), 0.0);
    ask(QUEUE);
    // The writer may hold some lines beside those in the queue.
    let dropped = http.metric(DROPPED);
    assert!((1.0..=1010.0).contains(&dropped), "{dropped} lines were dropped");
    assert_the_other_zone_is_unaffected(&server, &http);

    let mut log = Vec::new();
    wait_until("logging to resume", || {
        server.client().ask("resumed.slow.test.", A);
        let _ = pipe.read_to_end(&mut log);
        String::from_utf8_lossy(&log).contains("resumed")
    });
}

#[test]
fn hundreds_of_blocked_files_and_repeated_reloads_hold_up_no_other_zone() {
    let folder = two_zones("");
    for index in 0..200 {
        let name = format!("blocked{index}.test");
        folder.add_zone(&name, "", "");
        folder.make_fifo(&format!("{name}.zone"));
    }
    let mut server = Server::start(&folder, CONFIG);
    // That is more reloads than a zone has reads under way.
    for host in 2..8 {
        folder.write_zone(SLOW, &format!("www A 192.0.2.{host}"));
        server.process.signal(Signal::SIGHUP);
        wait_until("the edit", || {
            server.client().lookup("www.slow.test.", A) == [format!("192.0.2.{host}")]
        });
        change(&server, &[&format!("new{host} 60 IN TXT new")]);
    }
}
