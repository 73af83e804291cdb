//! A serial that has stood for two versions of a zone is no starting point for IXFR.

use hickory_proto::op::Message;

use crate::support::mock_primary::soa;
use crate::support::peers::{Program, SIGNER, assert_same_zone, folder_with_tsig, signer};
use crate::support::updates::{CONFIG, change, zone_folder};
use crate::support::{
    Folder, RecordType, Server, assert_contains, in_private_network, peers, query, zone,
};

const APEX: &str = "example.test.";

fn write_version(folder: &Folder, serial: u32, text: &str) {
    let file = zone("example.test", &format!("www TXT {text}"));
    folder
        .write("example.test.zone", file.replace("hostmaster 1", &format!("hostmaster {serial}")));
}

fn reload_version(server: &mut Server, serial: u32, text: &str) {
    write_version(&server.folder, serial, text);
    server.reload().unwrap();
}

fn serve_version(serial: u32) -> Server {
    let folder = zone_folder("allow-transfer = ['127.0.0.0/8']", "");
    write_version(&folder, serial, "first");
    Server::start(&folder, CONFIG)
}

/// Whether a secondary with `serial` gets changes, rather than the whole zone.
fn gets_changes(server: &Server, serial: u32) -> bool {
    let mut request: Message = query(APEX, RecordType::IXFR);
    request.add_authority(soa(APEX, serial, 0, 0));
    server.client().tcp(&request).answers[1].record_type() == RecordType::SOA
}

#[test]
fn an_edit_without_a_new_serial_makes_the_next_transfer_whole() {
    let mut server = serve_version(1);
    reload_version(&mut server, 1, "edited");
    reload_version(&mut server, 2, "edited");
    assert!(!gets_changes(&server, 1));
    reload_version(&mut server, 3, "again");
    assert_eq!([1, 2].map(|serial| gets_changes(&server, serial)), [false, true]);
}

#[test]
fn a_restart_before_or_after_the_edit_does_not_hide_it() {
    for reloads_first in [false, true] {
        let mut server = serve_version(1);
        write_version(&server.folder, 1, "edited");
        if reloads_first {
            server.reload().unwrap();
        }
        server.crash_and_restart();
        server.restart();
        reload_version(&mut server, 2, "edited");
        assert!(!gets_changes(&server, 1));
    }
}

#[test]
fn a_restart_without_an_edit_costs_no_whole_transfer() {
    let mut server = serve_version(1);
    reload_version(&mut server, 2, "second");
    server.restart();
    reload_version(&mut server, 3, "third");
    assert!(gets_changes(&server, 2));
}

#[test]
fn no_serial_is_trusted_that_was_served_before_it_went_back() {
    let mut server = serve_version(5);
    reload_version(&mut server, 6, "second");
    reload_version(&mut server, 4, "restored");
    server.restart();
    for serial in 5..=8 {
        reload_version(&mut server, serial, &format!("new{serial}"));
    }
    assert_eq!([5, 6, 7].map(|serial| gets_changes(&server, serial)), [false, false, true]);
}

#[test]
fn a_damaged_log_of_serials_costs_one_whole_transfer() {
    let mut server = serve_version(1);
    server.folder.write("wetink-state/serials/example.test.toml", "version = 1\nserved = [");
    server.restart();
    server.wait_for_log(&["serials/example.test.toml"]);
    reload_version(&mut server, 2, "second");
    reload_version(&mut server, 3, "third");
    assert_eq!([1, 2].map(|serial| gets_changes(&server, serial)), [false, true]);
}

#[test]
#[ignore = "needs unshare, ip and BIND"]
fn bind_gets_an_edit_once_the_serial_is_raised() {
    in_private_network(|| {
        let folder = folder_with_tsig(&format!(
            "[[zone]]\nname = '{APEX}'\nfile = 'example.test.zone'\n\
             allow-transfer = [{{ tsig = 'fleet' }}]\nnotify = [{}]",
            Program::Bind.setting()
        ));
        write_version(&folder, 1, "first");
        let mut server = signer(&folder);
        let bind = Program::Bind.start(&[(APEX, None)]);
        peers::wait_for_serial(bind.address, APEX, 1);
        reload_version(&mut server, 1, "edited");
        reload_version(&mut server, 2, "edited");
        peers::wait_for_serial(bind.address, APEX, 2);
        assert_same_zone(APEX, [SIGNER, bind.address]);
    });
}

#[test]
fn a_lost_log_of_serials_does_not_hide_an_edit() {
    let mut server = serve_version(1);
    server.stop();
    std::fs::remove_dir_all(server.folder.path("wetink-state/serials")).unwrap();
    write_version(&server.folder, 1, "edited");
    server.start_again();
    reload_version(&mut server, 2, "edited");
    assert!(!gets_changes(&server, 1));
}

#[test]
fn the_serials_of_lost_updates_are_not_trusted() {
    let rules = "allow-transfer = ['127.0.0.0/8']\nallow-update = ['127.0.0.0/8']";
    let mut server = Server::start(&zone_folder(rules, ""), CONFIG);
    let add_five = |server: &Server, text: &str| {
        for n in 0..5 {
            change(server, &[&format!("host{n} 60 IN TXT {text}")]);
        }
    };
    add_five(&server, "first");
    server.restart();
    add_five(&server, "second");
    assert!(gets_changes(&server, 6));

    server.stop();
    std::fs::remove_dir_all(server.folder.path("wetink-state/journal")).unwrap();
    server.start_again();
    server.wait_for_log(&["the serial has gone back"]);
    for text in ["third", "fourth", "fifth"] {
        add_five(&server, text);
    }
    assert!(!gets_changes(&server, 11));
}

#[test]
fn the_operator_is_told_of_a_forgotten_serial() {
    let mut server = serve_version(1);
    write_version(&server.folder, 1, "edited");
    assert_contains(&server.command("reload").success(), &["the serial has not changed"]);
    write_version(&server.folder, 1, "again");
    server.restart();
    server.wait_for_log(&["the serial has not changed"]);
}
