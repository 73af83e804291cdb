//! `wetink migrate`, with the old server and wetink side by side.

mod bind;
mod knot;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::peers::SECRET;
use crate::support::*;

const OLD_PORT: u16 = 5301;
const RECORDS: &str =
    "$TTL 300\n@ SOA ns.invalid. hostmaster 1 2h 30m 2w 300\n@ NS ns.invalid.\nwww A 192.0.2.1\n";
/// Each client of the comparisons has one of these addresses, and one of these keys or none.
const CLIENTS: [&str; 4] = ["127.0.0.1", "127.0.1.1", "127.0.1.2", "127.0.2.1"];
const KEYS: [&str; 3] = ["", "transfer", "acme"];

fn old_server() -> SocketAddr {
    ([127, 0, 0, 1], OLD_PORT).into()
}

/// Writes a file of the old server's, in which `HOME` stands for its folder.
fn write_old(folder: &Folder, name: &str, text: &str) {
    let home = folder.path("old").display().to_string();
    let text = text
        .replace("HOME", &home)
        .replace("SECRET", SECRET)
        .replace("PORT", &OLD_PORT.to_string());
    folder.write(format!("old/{name}"), text);
}

/// Migrates into `into`, and returns the report.
fn migrate(folder: &Folder, server: &str, file: &str, into: &str) -> String {
    let output = folder.wetink(&format!("migrate {server} old/{file} --into {into}"));
    assert!(!output.stderr.contains(SECRET) && !output.stdout.contains(SECRET));
    output.success()
}

/// The place of the first line of an old file that has `text`, as the report gives it.
fn place(folder: &Folder, file: &str, text: &str) -> String {
    let index = folder.read(format!("old/{file}")).lines().position(|line| line.contains(text));
    format!("{file}:{}: ", index.unwrap() + 1)
}

fn serve(folder: &Folder) -> Server {
    Server::start(folder, "--config new/wetink.toml")
}

fn key_flag(key: &str) -> String {
    if key.is_empty() { String::new() } else { format!("-y hmac-sha256:{key}:{SECRET}") }
}

fn short(server: SocketAddr, question: &str) -> BTreeSet<String> {
    dig(server, &format!("+short {question}")).lines().map(str::to_owned).collect()
}

fn assert_same_answers(new: &Server, questions: &[&str]) {
    for question in questions {
        let old = short(old_server(), question);
        assert!(!old.is_empty(), "{question}");
        assert_eq!(short(new.address, question), old, "{question}");
    }
}

/// The clients that get a transfer.
fn may_transfer(server: SocketAddr, zone: &str) -> Vec<(&'static str, &'static str)> {
    let clients = CLIENTS.into_iter().flat_map(|client| KEYS.map(|key| (client, key)));
    let gets_it = |(client, key): &(&str, &str)| {
        dig(server, &format!("-b {client} {} {zone} AXFR", key_flag(key))).contains("XFR size")
    };
    clients.filter(gets_it).collect()
}

fn update(server: SocketAddr, key: &str, zone: &str, record: &str) -> bool {
    let folder = Folder::new();
    let (ip, port) = (server.ip(), server.port());
    folder.write("script", format!("server {ip} {port}\nzone {zone}\nadd {record}\nsend\n"));
    folder.run("nsupdate", &format!("{} script", key_flag(key))).status == Some(0)
}

/// The keys, names and types with which an update succeeds.
fn may_update(server: SocketAddr, zone: &str) -> Vec<String> {
    let mut allowed = Vec::new();
    for key in KEYS {
        for name in ["_acme-challenge", "hosts", "a.b.hosts"] {
            for data in ["TXT probe", "A 192.0.2.9"] {
                if update(server, key, zone, &format!("{name}.{zone} 300 {data}")) {
                    allowed.push(format!("{key} {name} {data}"));
                }
            }
        }
    }
    allowed
}

fn assert_same<T: PartialEq + std::fmt::Debug>(new: &Server, probe: impl Fn(SocketAddr) -> Vec<T>) {
    let old = probe(old_server());
    assert!(!old.is_empty());
    assert_eq!(probe(new.address), old);
}

/// Checks that the DS in the report validates both servers' answers.
fn assert_ds_validates(report: &str, new: &Server, zone: &str) {
    let ds = report
        .lines()
        .find(|line| line.trim().starts_with(&format!("{zone}. IN DS")))
        .expect(report);
    for server in [old_server(), new.address] {
        assert_contains(&delv(server, ds, &format!("www.{zone}")), &["; fully validated"]);
    }
}

fn is_refused(new: &Server, zone: &str) -> bool {
    new.client().ask(&format!("{zone}."), RecordType::SOA).response_code == ResponseCode::Refused
}

#[test]
fn a_mistake_in_the_old_settings_is_named_by_its_line_and_nothing_is_written() {
    for (server, text, error) in [
        ("bind", "key a {\n secret \"SECRET\" };", "conf:2: the statement lacks its `;`"),
        ("bind", "\nkey a { secret \"SECRET; };", "conf:2: the quote is never closed"),
        ("bind", "options {\n", "conf:1: this `{` is never closed"),
        ("bind", "\ninclude \"gone\";", "conf:2: cannot include that"),
        ("bind", "include \"conf\";", "conf:1: old/conf includes itself"),
        ("bind", &"{".repeat(100_000), "nested too deeply"),
        ("knot", "key:\n  - id: a\n    SECRET", "conf:3: expected `name: value`"),
        ("knot", "include: conf", "includes itself"),
    ] {
        let folder = Folder::new();
        write_old(&folder, "conf", text);
        let printed = folder.wetink(&format!("migrate {server} old/conf --into new")).failure(1);
        assert_contains(&printed, &[error]);
        assert!(!printed.contains(SECRET) && !folder.path("new").exists(), "{printed}");
    }
}

#[test]
fn a_folder_that_has_files_is_refused() {
    let folder = Folder::new();
    write_old(&folder, "conf", "");
    assert_contains(&folder.wetink("migrate bind old/conf --into old").failure(1), &["not empty"]);
}

#[test]
fn a_killed_migration_leaves_no_program_running_and_the_next_one_says_what_to_do() {
    let folder = Folder::new();
    write_old(&folder, "conf", "zone a.test { type primary; file \"HOME/zone\"; };");
    write_old(&folder, "zone", RECORDS);
    write_old(&folder, "zone.jnl", "");
    let script = "#!/bin/sh\necho $$ > pid.new; /bin/mv pid.new pid; exec /bin/sleep 60\n";
    let tool = folder.write("bin/named-compilezone", script);
    std::fs::set_permissions(tool, PermissionsExt::from_mode(0o755)).unwrap();
    let command = "migrate bind old/conf --into new";
    let mut migration = Command::new(WETINK);
    migration.args(command.split(' ')).current_dir(folder.path("")).env("PATH", folder.path("bin"));
    let mut migration = migration.spawn().unwrap();
    wait_until("the program runs", || folder.path("pid").exists());
    migration.kill().unwrap();
    migration.wait().unwrap();

    // A process that has ended has no `exe`, even before it is reaped.
    let program = format!("/proc/{}/exe", folder.read("pid").trim());
    wait_until("the program has ended", || std::fs::read_link(&program).is_err());
    assert_contains(&folder.wetink(command).failure(1), &["did not finish, remove it"]);
}
