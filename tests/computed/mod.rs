mod aliases;
mod checks;
mod mistakes;
mod pools;
mod ranges;
mod resolvers;
mod transfers;

use crate::support::updates::{CONFIG, ZONE, served};
use crate::support::{Folder, RecordType, Server, wait_until};

/// A folder with the zone of `records`. `first` are settings before its table, and `last` after it.
fn folder(first: &str, records: &str, last: &str) -> Folder {
    let folder = Folder::with_zones(first, &[(ZONE, records)]);
    folder.append("wetink.toml", last);
    folder
}

fn serve(first: &str, records: &str, last: &str) -> Server {
    Server::start(&folder(first, records, last), CONFIG)
}

/// A server that can have 8 checks under way, and 2 names being resolved.
fn serve_with_few_descriptors(folder: &Folder) -> Server {
    let server = Server::spawn(folder, r#"ulimit -n 256 && exec "$@" --workers 1"#);
    wait_until("the server", || server.command("status").status == Some(0));
    server
}

#[track_caller]
fn wait_for_addresses(server: &Server, name: &str, expected: &[&str]) {
    wait_until(&format!("{expected:?} at {name}"), || {
        served(server, name, RecordType::A) == expected
    });
}

fn replace_in_settings(server: &Server, old: &str, new: &str) {
    let settings = server.folder.read("wetink.toml");
    assert!(settings.contains(old), "{settings}");
    server.folder.write("wetink.toml", settings.replace(old, new));
}
