//! A validating resolver that can reach nothing but loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use super::{Client, Folder, Loopback, Process};

const SETTINGS: &str = r#"
server:
    username: ""
    chroot: ""
    directory: ""
    pidfile: ""
    use-syslog: no
    so-reuseport: no
    module-config: "validator iterator"
    val-log-level: 2
    aggressive-nsec: yes
    trust-anchor-signaling: no
    local-zone: "test." nodefault
    local-zone: "8.b.d.0.1.0.0.2.ip6.arpa." nodefault
    do-ip6: no
    outgoing-interface: 127.0.0.1
    do-not-query-localhost: no
    do-not-query-address: ::/0
"#;

pub struct Unbound {
    _process: Process,
    _folder: Folder,
    loopback: Loopback,
}

impl Unbound {
    /// Trusts the DS records in `anchors`, one a line, and asks each zone of `stubs` at its
    /// address. Questions about any other name go to the first of them.
    pub fn start(anchors: &str, stubs: &[(&str, SocketAddr)]) -> Self {
        let folder = Folder::new();
        let loopback = Loopback::new();
        let mut settings = format!("{SETTINGS}    interface: {}\n", spell(loopback.dns()));
        for network in all_but_loopback() {
            settings += &format!("    do-not-query-address: {network}\n");
        }
        for anchor in anchors.lines() {
            settings += &format!("    trust-anchor: \"{anchor}\"\n");
        }
        let root = stubs.iter().all(|&(zone, _)| zone != ".").then_some((".", stubs[0].1));
        for &(zone, address) in stubs.iter().chain(&root) {
            assert!(address.ip().is_loopback(), "{address} is not on loopback");
            let address = spell(address);
            settings += &format!("stub-zone:\n    name: \"{zone}\"\n    stub-addr: {address}\n");
        }
        folder.write("unbound.conf", settings);
        // Debian leaves sbin out of an ordinary user's PATH.
        let program = Some("/usr/sbin/unbound").filter(|path| Path::new(path).exists());
        let mut process = folder.spawn(program.unwrap_or("unbound"), "-d -c unbound.conf");
        process.wait_for_log("start of service", 1);
        Self { _process: process, _folder: folder, loopback }
    }

    pub fn client(&self) -> Client {
        Client(self.loopback.dns())
    }
}

fn spell(address: SocketAddr) -> String {
    format!("{}@{}", address.ip(), address.port())
}

/// Each network that first differs from 127.0.0.0/8 in one of those eight bits.
fn all_but_loopback() -> impl Iterator<Item = String> {
    (0..8).map(|rest| {
        let first = ((127 >> rest) ^ 1) << rest;
        format!("{}/{}", Ipv4Addr::new(first, 0, 0, 0), 8 - rest)
    })
}
