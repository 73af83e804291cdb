//! Starting, reloading and stopping the server, and its status.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::thread;

use serde_json::json;

use crate::support::{RecordType::*, ResponseCode::*, *};

const ONE: (&str, &str) = ("one.test", "www A 192.0.2.1");
const TWO: (&str, &str) = ("two.test", "www A 192.0.2.2");
const BROKEN: &str = "www A 192.0.2.999";

fn www(server: &Server, zone: &str) -> Vec<String> {
    server.client().lookup(&format!("www.{zone}."), A)
}

#[test]
fn reload_prints_the_mistake_in_a_zone_and_fails_until_it_is_mended() {
    let server = Server::with_zones(&[ONE]);
    server.folder.write_zone("one.test", BROKEN);
    assert_contains(&server.command("reload").failure(1), &["one.test.zone:5", "192.0.2.999"]);
    assert_eq!(www(&server, "one.test"), ["192.0.2.1"]);
    assert_eq!(server.status()["reload_failed"], true);

    server.folder.write_zone("one.test", "www A 192.0.2.9");
    assert_eq!(server.command("reload").success(), "reloaded\n");
    assert_eq!(www(&server, "one.test"), ["192.0.2.9"]);
    assert_eq!(server.status()["reload_failed"], false);
}

#[test]
fn reload_prints_the_mistake_in_the_settings_and_fails() {
    let server = Server::with_zones(&[ONE]);
    let settings = server.folder.read("wetink.toml");
    for mistake in ["wrokers = 2", "workers = = 2"] {
        server.folder.write("wetink.toml", format!("{mistake}\n{settings}"));
        assert_contains(&server.command("reload").failure(1), &["wetink.toml:1", mistake]);
        assert_eq!(www(&server, "one.test"), ["192.0.2.1"]);
    }
}

#[test]
fn reload_adds_and_removes_zones_and_names_what_needs_a_restart() {
    let server = Server::with_zones(&[ONE]);
    let settings = Folder::with_zones("log-format = 'json'", &[TWO]).read("wetink.toml");
    server.folder.write("wetink.toml", settings);
    server.folder.write_zone(TWO.0, TWO.1);
    assert_contains(&server.command("reload").success(), &["log-format needs a restart"]);
    assert_eq!(www(&server, "two.test"), ["192.0.2.2"]);
    assert_eq!(server.client().ask("www.one.test.", A).response_code, Refused);
}

#[test]
fn fifty_reloads_under_load_lose_no_query() {
    let folder = Folder::with_zones("", &[ONE]);
    let server = Server::start(&folder, "-c wetink.toml");
    let client = server.client();
    thread::scope(|scope| {
        let reloads = scope.spawn(|| {
            for round in 1..=50 {
                folder.write_zone("one.test", &format!("www A 192.0.2.{round}"));
                folder.wetink("reload -c wetink.toml").success();
                assert_eq!(client.lookup("www.one.test.", A), [format!("192.0.2.{round}")]);
            }
        });
        let mut connection = Connection::open(client.0, 1);
        let mut seen = BTreeSet::new();
        for count in (0..).take_while(|_| !reloads.is_finished()) {
            let missing = query(&format!("missing{count}.one.test."), A);
            connection.write(&framed(&missing.to_vec().unwrap()));
            let addresses = client.lookup("www.one.test.", A);
            assert_eq!(addresses.len(), 1);
            seen.extend(addresses);
            assert_eq!(connection.receive().response_code, NXDomain);
            assert_eq!(client.udp(&missing).response_code, NXDomain);
        }
        assert!(seen.len() > 1, "the load did not overlap the reloads");
    });
}

#[test]
fn status_shows_a_zone_that_was_broken_at_the_start_beside_one_in_service() {
    let server = Server::with_zones(&[ONE, ("two.test", BROKEN)]);
    assert_eq!(www(&server, "one.test"), ["192.0.2.1"]);
    assert_eq!(server.command("health").success(), "ok\n");

    let zones = server.status()["zones"].take();
    let one = &zones[0];
    let two = &zones[1];
    assert_eq!(json!([one["state"], one["serial"], one["error"]]), json!(["serving", 1, null]));
    assert_eq!(json!([two["state"], two["serial"]]), json!(["not loaded", null]));
    assert_contains(two["error"].as_str().unwrap(), &["192.0.2.999"]);
    let keys = server.client().ask("one.test.", SOA).answers;
    let tag = keys::signers_of(&keys).pop_first().unwrap();
    assert!(one["keys"].as_array().unwrap().iter().any(|key| key["tag"] == tag), "{one}");

    let tag = tag.to_string();
    let denial = one["denial"].as_str().unwrap();
    let parts = ["one.test. serving", "serial   1", "one.test.zone", denial, &tag, "192.0.2.999"];
    assert_contains(&server.command("status").success(), &parts);
}

#[test]
fn commands_fail_once_the_server_is_gone() {
    let mut server = Server::with_zones(&[ONE]);
    server.process.signal(Signal::SIGKILL);
    server.process.wait();
    for command in ["health", "status", "reload"] {
        assert_contains(&server.command(command).failure(1), &["no server is running"]);
    }
}

#[test]
fn sigterm_answers_the_denials_that_have_arrived_and_exits_with_0() {
    const COUNT: usize = 300;
    let mut server = Server::with_zones(&[ONE]);
    let mut connection = Connection::open(server.address, 1);
    let request = |n| framed(&query(&format!("missing{n}.one.test."), A).to_vec().unwrap());
    connection.write(&request(COUNT));
    connection.receive();
    // The server is paused so that it sees the requests and the signal at the same moment.
    server.process.signal(Signal::SIGSTOP);
    connection.write(&(0..COUNT).flat_map(request).collect::<Vec<_>>());
    server.process.signal(Signal::SIGTERM);
    server.process.signal(Signal::SIGCONT);
    for _ in 0..COUNT {
        assert_eq!(connection.receive().response_code, NXDomain);
    }
    connection.assert_closed();
    server.process.wait().success();
}

#[test]
fn two_servers_cannot_share_a_state_folder() {
    let server = Server::with_zones(&[ONE]);
    let other = Loopback::new();
    let error = server.command(&format!("serve --listen {}", other.dns())).failure(1);
    assert_contains(&error, &["in use by another wetink", "state-dir"]);
    server.command("health").success();
}

#[test]
fn a_port_in_use_says_what_to_do() {
    let folder = Folder::with_zones("", &[ONE]);
    let loopback = Loopback::new();
    let tcp = loopback.port(10001);
    let udp = loopback.port(10002);
    let _taken = (TcpListener::bind(tcp).unwrap(), UdpSocket::bind(udp).unwrap());
    for address in [tcp, udp] {
        let error = folder.wetink(&format!("serve -c wetink.toml --listen {address}")).failure(1);
        assert_contains(&error, &[&address.to_string(), "stop the program that has it"]);
    }
}

#[test]
#[ignore = "needs root"]
fn privileges_are_dropped_after_a_low_port_is_bound() {
    const NOBODY: u32 = 65534;
    assert_root();
    let folder = Folder::with_zones("", &[ONE]);
    let loopback = Loopback::new();
    fs::set_permissions(folder.path(""), Permissions::from_mode(0o755)).unwrap();
    let flags = format!("-c wetink.toml --user {NOBODY} --listen {}", loopback.port(53));
    let server = Server::start(&folder, &flags);
    assert_eq!(Client(loopback.port(53)).lookup("www.one.test.", A), ["192.0.2.1"]);
    for task in fs::read_dir(format!("/proc/{}/task", server.process.id())).unwrap() {
        let Ok(status) = fs::read_to_string(task.unwrap().path().join("status")) else { continue };
        let ids = format!("\t{NOBODY}").repeat(4);
        let lines = [&format!("Uid:{ids}"), &format!("Gid:{ids}"), "CapPrm:\t0000000000000000"];
        assert_contains(&status, &lines);
    }
    assert_eq!(folder.path(keys::STORE).parent().unwrap().metadata().unwrap().uid(), NOBODY);
    server.command("reload").success();
}

#[test]
#[ignore = "needs unshare"]
fn only_root_can_become_another_user() {
    let folder = Folder::with_zones("", &[ONE]);
    let loopback = Loopback::new();
    // In a user namespace without a UID map, the server has no privileges whoever runs the test.
    let mut command = Command::new("unshare");
    command.args(["--user", WETINK, "serve", "-c", "wetink.toml", "--user", "1", "--listen"]);
    command.arg(loopback.dns().to_string()).current_dir(folder.path(""));
    assert_contains(&Process::spawn(&mut command).wait().failure(1), &["start as root"]);
}

#[test]
fn systemd_is_told_when_the_server_is_ready_and_when_it_stops() {
    let folder = Folder::with_zones("", &[ONE]);
    let loopback = Loopback::new();
    let systemd = UnixDatagram::bind(folder.path("notify")).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let next_message = || {
        let mut buffer = [0; 256];
        let length = systemd.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    };
    let mut command = Command::new(WETINK);
    command.args(["serve", "-c", "wetink.toml", "--listen", &loopback.dns().to_string()]);
    command.current_dir(folder.path("")).env("NOTIFY_SOCKET", folder.path("notify"));
    let mut process = Process::spawn(&mut command);
    assert_contains(&next_message(), &["READY=1"]);
    folder.wetink("health -c wetink.toml").success();
    process.signal(Signal::SIGTERM);
    assert_contains(&next_message(), &["STOPPING=1"]);
    process.wait().success();
}

#[test]
fn completions_and_man_pages_describe_the_commands() {
    let folder = Folder::new();
    for shell in ["bash", "zsh", "fish"] {
        let script = folder.wetink(&format!("completions {shell}")).success();
        assert_contains(&script, &["reload", "log-queries"]);
    }
    assert_contains(&folder.wetink("man").success(), &[".TH wetink 1", "reload"]);
    folder.wetink("man --into .").success();
    assert_contains(&folder.read("wetink-serve.1"), &[r"\-\-listen"]);
}
