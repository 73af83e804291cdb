//! dnstap, as BIND's reader and a Frame Streams receiver see it.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixListener;

use crate::support::RecordType::{A, TXT};
use crate::support::peers::many_records;
use crate::support::updates::{CONFIG, FROM_LOOPBACK, ZONE, change};
use crate::support::*;

fn start(target: &str, settings: &str) -> Server {
    let folder = Folder::new();
    folder.write("wetink.toml", format!("identity = 'tested'\n{settings}\n[dnstap]\n{target}\n"));
    let rules = format!("allow-transfer = ['127.0.0.0/8']\n{FROM_LOOPBACK}");
    let big: String = (0..230).map(|n| format!("big TXT {n:0>250}\n")).collect();
    folder.add_zone(ZONE, &(many_records() + &big), &rules);
    Server::start(&folder, CONFIG)
}

fn ask(server: &Server, label: &str) {
    server.client().ask(&format!("{label}.{ZONE}."), A);
}

fn read(server: &Server, file: &str) -> String {
    server.folder.run("dnstap-read", file).success()
}

/// How many lines have all of `parts`.
fn count(text: &str, parts: &[&str]) -> usize {
    text.lines().filter(|line| parts.iter().all(|part| line.contains(part))).count()
}

#[test]
#[ignore = "needs dig and dnstap-read"]
fn the_file_has_every_request_and_response() {
    let mut server = start("file = 'tap'", "");
    ask(&server, "host1");
    server.client().tcp(&query("missing.example.test.", A));
    change(&server, &["new 60 IN TXT text"]);
    let transfer = dig(server.address, &format!("{ZONE} AXFR"));
    let messages = transfer.split("(messages ").nth(1).unwrap().split(',').next().unwrap();
    server.stop();
    let text = read(&server, "tap");
    let here = server.address.to_string();
    for kind in [" AQ ", " AR "] {
        assert_eq!(count(&text, &[kind, &here, " UDP ", "host1.example.test/IN/A"]), 1, "{text}");
        assert_eq!(count(&text, &[kind, &here, " TCP ", "missing.example.test"]), 1, "{text}");
    }
    assert_eq!([" UQ ", " UR "].map(|kind| count(&text, &[kind])), [1, 1]);
    assert_eq!(count(&text, &[" AQ ", "AXFR"]), 1);
    assert_eq!(count(&text, &[" AR ", "AXFR"]).to_string(), messages);
    assert_contains(&read(&server, "-y tap"), &["identity: tested", "NXDOMAIN", "response_time"]);
}

#[test]
#[ignore = "needs dnstap-read"]
fn one_stream_goes_on_through_reloads_restarts_crashes_and_rotation() {
    let mut server = start("file = 'tap'", "");
    let tap = server.folder.path("tap");
    let ask_and_wait = |server: &Server, label: &str| {
        ask(server, label);
        let seen = || server.folder.run("dnstap-read", "tap").stdout;
        wait_until(label, || count(&seen(), &[label]) == 2);
    };
    ask_and_wait(&server, "first");
    server.reload().unwrap();
    ask_and_wait(&server, "reloaded");
    server.restart();
    ask_and_wait(&server, "restarted");
    fs::File::options().append(true).open(&tap).unwrap().write_all(b"\0\0\0\x70cut off").unwrap();
    server.crash_and_restart();
    ask_and_wait(&server, "crashed");
    fs::rename(&tap, server.folder.path("rotated")).unwrap();
    server.reload().unwrap();
    wait_until("a new file", || tap.exists());
    ask_and_wait(&server, "moved");
    assert_eq!(read(&server, "rotated").lines().count(), 8);
    fs::write(&tap, "").unwrap();
    ask_and_wait(&server, "emptied");
    fs::remove_file(&tap).unwrap();
    ask_and_wait(&server, "removed");
}

#[test]
fn a_file_that_holds_something_else_is_left_alone() {
    let http = Http::new();
    let server = start("file = 'example.test.zone'", &http.settings());
    wait_until("the failure", || http.metric("dnstap_failing") == 1.0);
    server.wait_for_log(&["cannot write dnstap to the file", "something other than one dnstap"]);
    assert!(server.folder.read("example.test.zone").starts_with("$ORIGIN"));
}

#[test]
#[ignore = "needs fstrm_capture and dnstap-read"]
fn a_receiver_that_comes_late_or_restarts_misses_nothing() {
    let server = start("socket = 'tap.sock'", "");
    server.wait_for_log(&["cannot write dnstap to the socket"]);
    for label in ["late", "restarted"] {
        ask(&server, label);
        let args = format!("-t protobuf:dnstap.Dnstap -u tap.sock -w {label}");
        let mut receiver = server.folder.spawn("fstrm_capture", &args);
        wait_until(label, || {
            if receiver.log().contains("accepted") || server.folder.path(label).exists() {
                // It writes its buffer out at this signal.
                receiver.signal(Signal::SIGHUP);
            }
            count(&server.folder.run("dnstap-read", label).stdout, &[label]) == 2
        });
    }
}

#[test]
fn a_stalled_receiver_costs_messages_but_no_answer() {
    let http = Http::new();
    let mut server = start("socket = 'tap.sock'", &http.settings());
    let listener = UnixListener::bind(server.folder.path("tap.sock")).unwrap();
    let (mut receiver, _) = listener.accept().unwrap();
    receiver.read_exact(&mut [0; 42]).unwrap();
    receiver.write_all(&[0, 0, 0, 0, 0, 0, 0, 4, 0, 0, 0, 1]).unwrap();
    let request = query("big.example.test.", TXT).to_vec().unwrap();
    for _ in 0..400 {
        assert!(server.client().tcp_raw(&request).unwrap().len() > 60_000);
    }
    assert!(http.metric("dnstap_dropped_total") > 100.0);
    server.stop().success();
}

#[test]
fn the_table_needs_one_target() {
    for (table, cause) in
        [("", "name a `file` or a `socket`"), ("file = 'a'\nsocket = 'b'", "remove one")]
    {
        let folder = Folder::with_zones(&format!("[dnstap]\n{table}"), &[(ZONE, "")]);
        assert_contains(&folder.wetink(&format!("check {CONFIG}")).failure(1), &[cause]);
    }
}
