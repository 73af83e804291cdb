//! Acknowledged updates survive crashes, a full disk and edits of the zone file.

use std::process::Command;
use std::sync::Mutex;
use std::sync::mpsc::{TryRecvError, channel};
use std::time::Duration;
use std::{env, fs, thread};

use crate::support::updates::{
    CONFIG, FROM_LOOPBACK, ZONE, change, dump, open_server, serial, served, try_update, update,
    zone_folder,
};
use crate::support::{
    Process, RecordType, ResponseCode, Server, assert_contains, journal, wait_until, zone,
};

const FILE: &str = "example.test.zone";
const JOURNAL: &str = "wetink-state/journal.redb";
const UPDATES: &str = "wetink-state/journal/example.test.updates";
const RECORDS: &str = "www A 192.0.2.1\nold TXT old";

#[test]
fn updates_survive_a_restart_and_the_file_is_never_rewritten() {
    let mut server = open_server(RECORDS);
    change(&server, &["New 60 IN TXT new", "old 0 ANY ANY", "www 9 IN A 192.0.2.2"]);
    change(&server, &["@ 60 IN SOA 50", "sub 60 IN NS ns.sub", "ns.sub 60 IN A 192.0.2.3"]);
    let live = dump(&server.folder);
    assert_contains(&live, &["New.example.test.\t60\tIN\tTXT\t\"new\"", "\t9\tIN\tA\t192.0.2.1"]);
    assert!(!live.contains("old"), "{live}");

    server.reload().unwrap();
    assert_eq!(dump(&server.folder), live);
    server.restart();
    assert_eq!((serial(&server), dump(&server.folder)), (50, live.clone()));
    server.stop().success();
    assert_eq!(dump(&server.folder), live, "without a server");
    assert_eq!(server.folder.read(FILE), zone(ZONE, RECORDS));
}

#[test]
fn an_edited_file_is_merged_with_the_updates_under_a_higher_serial() {
    let mut server = open_server(RECORDS);
    change(&server, &["new 60 IN TXT new", "old 0 ANY ANY"]);
    server.folder.write_zone(ZONE, "www A 192.0.2.7\nold TXT old");
    server.reload().unwrap();
    server.wait_for_log(&["the file was edited", "changes=2"]);
    assert_eq!(served(&server, "www", RecordType::A), ["192.0.2.7"]);
    assert_eq!(served(&server, "new", RecordType::TXT), ["new"]);
    assert!(served(&server, "old", RecordType::TXT).is_empty());
    assert_eq!(serial(&server), 3);

    server.folder.write(FILE, server.folder.read(FILE) + "; only a comment\n");
    server.restart();
    assert_eq!(serial(&server), 3);
    server.folder.write(FILE, server.folder.read(FILE).replace("hostmaster 1 ", "hostmaster 90 "));
    server.crash_and_restart();
    assert_eq!(serial(&server), 90);
    assert_eq!(served(&server, "new", RecordType::TXT), ["new"]);
}

#[test]
fn an_edit_that_conflicts_with_an_update_is_refused_until_one_gives_way() {
    let mut server = open_server(RECORDS);
    change(&server, &["new 60 IN TXT new"]);
    server.folder.write_zone(ZONE, "new CNAME target.invalid.");
    let error = server.reload().unwrap_err();
    assert_contains(&error, &["conflicts with a dynamic update", "new.example.test."]);
    assert_eq!(served(&server, "new", RecordType::TXT), ["new"]);
    assert_eq!(served(&server, "www", RecordType::A), ["192.0.2.1"]);

    change(&server, &["new 0 ANY TXT"]);
    server.reload().unwrap();
    assert_eq!(served(&server, "new", RecordType::CNAME), ["target.invalid."]);
    assert_eq!(serial(&server), 4);
}

#[test]
fn a_dump_that_becomes_the_file_takes_the_updates_over() {
    let mut server = open_server(RECORDS);
    change(&server, &["a 60 IN TXT a", "b 60 IN TXT b", "old 0 ANY ANY", "@ 60 IN SOA 5"]);
    server.folder.write(FILE, dump(&server.folder));
    server.reload().unwrap();

    change(&server, &["a 0 ANY ANY"]);
    let edited = server.folder.read(FILE).replace("\"b\"", "\"edited\"");
    server.folder.write(FILE, edited + "old.example.test. 60 TXT old\n");
    server.restart();
    assert!(served(&server, "a", RecordType::TXT).is_empty());
    assert_eq!(served(&server, "b", RecordType::TXT), ["edited"]);
    assert_eq!(served(&server, "old", RecordType::TXT), ["old"]);
}

#[test]
fn a_dump_that_updates_have_overtaken_gets_a_warning() {
    let mut server = open_server(RECORDS);
    change(&server, &["a 60 IN TXT a"]);
    server.folder.write(FILE, dump(&server.folder));
    change(&server, &["a 0 ANY ANY"]);
    server.reload().unwrap();
    server.wait_for_log(&["serial is behind the updates"]);
}

#[test]
fn dumping_an_edit_that_is_then_undone_loses_nothing() {
    let mut server = open_server(RECORDS);
    change(&server, &["new 60 IN TXT new"]);
    server.stop().success();
    let live = dump(&server.folder);
    server.folder.write(FILE, live.clone() + "extra.example.test. 60 TXT extra\n");
    assert_contains(&dump(&server.folder), &["\"new\"", "\"extra\""]);
    server.folder.write_zone(ZONE, RECORDS);
    assert_eq!(dump(&server.folder), live);
}

#[test]
fn no_acknowledged_update_is_lost_in_a_hundred_crashes() {
    let mut server = open_server("");
    let client = server.client();
    let acknowledged = &Mutex::new(Vec::new());
    let count = || acknowledged.lock().unwrap().len();
    thread::scope(|scope| {
        let (_until_dropped, crashing) = channel::<()>();
        scope.spawn(move || {
            for nth in (0..).take_while(|_| crashing.try_recv() == Err(TryRecvError::Empty)) {
                let [a, b] = ["a", "b"].map(|half| format!("{half}{nth} 60 IN TXT {half}"));
                match try_update(client, &[], &[&a, &b]) {
                    Ok(ResponseCode::NoError) => acknowledged.lock().unwrap().push(nth),
                    _ => thread::sleep(Duration::from_millis(2)),
                }
            }
        });
        let mut random = 2136_u32;
        for _ in 0..100 {
            let before = count();
            wait_until("an update to be acknowledged", || count() > before);
            random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            thread::sleep(Duration::from_micros((random >> 19).into()));
            server.crash_and_restart();
        }
    });
    let live = dump(&server.folder);
    for nth in acknowledged.lock().unwrap().iter() {
        assert!(live.contains(&format!("\na{nth}.")), "update {nth} is lost");
    }
    let [a, b] = ["\"a\"", "\"b\""].map(|half| live.matches(half).count());
    assert_eq!((b, serial(&server) as usize), (a, 1 + a), "an update is all or nothing");
}

#[test]
#[ignore = "needs unshare and mount"]
fn a_full_disk_refuses_updates_until_there_is_room() {
    with_private_mounts(|| {
        let folder = zone_folder(FROM_LOOPBACK, RECORDS);
        fs::create_dir(folder.path("wetink-state")).unwrap();
        folder.run("mount", "-t tmpfs -o size=4m,mode=700 tmpfs wetink-state").success();
        let mut server = Server::start(&folder, CONFIG);
        let ballast = "wetink-state/ballast";
        let mut stored = 0;
        // First with no journal yet, then with one.
        for _ in 0..2 {
            fs::write(folder.path(ballast), vec![1; 4 << 20]).unwrap_err();
            let add = |server: &Server, nth| {
                update(server, &[], &[&format!("n{nth} 60 IN TXT {}", "x".repeat(250))])
            };
            while add(&server, stored) == ResponseCode::NoError {
                stored += 1;
            }
            assert_eq!(add(&server, stored), ResponseCode::ServFail);
            server.wait_for_log(&["an update failed", "No space left"]);
            assert!(served(&server, &format!("n{stored}"), RecordType::TXT).is_empty());
            assert_eq!(served(&server, "www", RecordType::A), ["192.0.2.1"]);

            fs::remove_file(folder.path(ballast)).unwrap();
            assert_eq!(add(&server, stored), ResponseCode::NoError);
            stored += 1;
            server.crash_and_restart();
            assert_eq!(dump(&folder).matches("\"xx").count(), stored);
        }
        drop(server);
        folder.run("umount", "wetink-state").success();
    });
}

#[test]
fn the_journal_does_not_grow_as_records_come_and_go() {
    let server = open_server(RECORDS);
    let size_after = |rounds: std::ops::Range<u32>| {
        for round in rounds {
            let add = |nth| format!("n{round} 60 IN TXT {nth}{}", "x".repeat(250));
            let added: Vec<_> = (0..100).map(add).collect();
            change(&server, &added.iter().map(String::as_str).collect::<Vec<_>>());
            change(&server, &[&format!("n{round} 0 ANY ANY")]);
        }
        let file = journal::file(&server.folder, "example.test.updates");
        fs::metadata(server.folder.path(file)).unwrap().len()
    };
    // The file grows in steps, and the later rounds would need megabytes if they left a trace.
    let early = size_after(0..5);
    let late = size_after(5..50);
    assert!(late <= early.max(1 << 20) + (1 << 19), "from {early} to {late} octets");
}

#[test]
fn a_journal_of_a_newer_version_is_refused_and_kept() {
    let mut server = open_server(RECORDS);
    change(&server, &["new 60 IN TXT new"]);
    server.stop().success();
    let path = server.folder.path(UPDATES);
    let set_version = |version: u32| {
        let mut octets = fs::read(&path).unwrap();
        octets[8..12].copy_from_slice(&version.to_be_bytes());
        let checksum = crc32fast::hash(&octets[..44]);
        octets[44..48].copy_from_slice(&checksum.to_be_bytes());
        fs::write(&path, octets).unwrap();
    };
    set_version(3);
    for command in ["dump".into(), format!("serve --listen {}", server.address)] {
        let error = server.folder.wetink(&format!("{command} {CONFIG}")).failure(1);
        assert_contains(&error, &[UPDATES, "version 3", "newer wetink"]);
    }
    set_version(2);
    assert_contains(&dump(&server.folder), &["\"new\""]);
}

#[test]
fn a_journal_of_version_1_still_opens_whole() {
    // It holds updates to the one zone, and a whole and an incremental transfer of the other.
    let copy = "[[zone]]\nname = \"copy.test\"\nprimaries = [{ address = \"127.0.0.1:1\" }]";
    let folder = zone_folder(copy, RECORDS);
    folder.write(JOURNAL, include_bytes!("../samples/journal-1.redb"));
    let dump = |zone| folder.wetink(&format!("dump {CONFIG} --origin {zone}")).success();
    assert_eq!(dump(ZONE) + &dump("copy.test"), include_str!("../samples/journal-1.txt"));
}

#[test]
fn a_journal_of_version_2_still_opens_whole() {
    let copy = "[[zone]]\nname = \"copy.test\"\nprimaries = [{ address = \"127.0.0.1:1\" }]";
    let folder = zone_folder(copy, RECORDS);
    folder.write(UPDATES, include_bytes!("../samples/journal-2.updates"));
    folder
        .write("wetink-state/journal/copy.test.copy", include_bytes!("../samples/journal-2.copy"));
    let dump = |zone| folder.wetink(&format!("dump {CONFIG} --origin {zone}")).success();
    assert_eq!(dump(ZONE) + &dump("copy.test"), include_str!("../samples/journal-2.txt"));
}

/// Runs the calling test again in a mount namespace, and `test` there.
fn with_private_mounts(test: impl FnOnce()) {
    const INSIDE: &str = "WETINK_TEST_WITH_PRIVATE_MOUNTS";
    if env::var_os(INSIDE).is_some() {
        return test();
    }
    let mut again = Command::new("unshare");
    again.args(["--map-root-user", "--mount", "--pid", "--kill-child"]).env(INSIDE, "1");
    again.arg(env::current_exe().unwrap()).args(["--include-ignored", "--exact", "--nocapture"]);
    again.arg(thread::current().name().expect("a test's thread has its name"));
    assert_contains(&Process::spawn(&mut again).wait().success(), &[" 1 passed"]);
}
