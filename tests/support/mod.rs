//! The test harness. Files are removed and processes killed when their values are dropped. A test
//! that fails prints the logs of its processes.

mod client;
mod connection;
pub mod docker;
pub mod encrypted;
mod folder;
mod geo;
mod http;
pub mod journal;
pub mod keys;
mod loopback;
pub mod mock_primary;
mod namespace;
pub mod peers;
mod process;
mod server;
mod signatures;
pub mod streams;
mod tools;
mod udp_peer;
mod unbound;
pub mod updates;

use std::thread;
use std::time::{Duration, Instant};

pub use client::{Client, query, texts};
pub use connection::{Connection, framed};
pub use folder::Folder;
pub use geo::geo_database;
pub use hickory_proto::op::ResponseCode;
pub use hickory_proto::rr::RecordType;
pub use http::Http;
pub use loopback::Loopback;
pub use namespace::{in_private_network, ip};
pub use nix::sys::signal::Signal;
pub use process::{Output, Process};
pub use server::{Server, WETINK};
pub use signatures::{assert_signed, assert_verifies};
pub use tools::{delv, dig};
pub use udp_peer::UdpPeer;
pub use unbound::Unbound;

/// Only a failing test waits this long, so it can allow for a very busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// Waits for `probe` to find something. `what` completes "gave up waiting for".
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is not in:\n{text}");
    }
}

#[track_caller]
pub fn assert_root() {
    assert!(nix::unistd::Uid::effective().is_root(), "this test must be run as root");
}

/// A zone file: an SOA, a name server outside the zone, and `records`, which start on line 5.
pub fn zone(name: &str, records: &str) -> String {
    format!(
        "$ORIGIN {name}.\n$TTL 1h\n@ SOA ns.invalid. hostmaster 1 2h 30m 2w 5m\n\
         @ NS ns.invalid.\n{records}\n"
    )
}
