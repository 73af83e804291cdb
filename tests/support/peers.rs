//! Other name servers, as primaries and secondaries. They run only [`in_private_network`], where
//! the ports are the test's own and no address in a zone can be reached.
//!
//! [`in_private_network`]: super::in_private_network

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use super::{Client, Folder, Process, RecordType, Server, dig, ip, query, wait_until};

/// The secret of the key `fleet`, which every server here has.
pub const SECRET: &str = "YSBzZWNyZXQgZm9yIHRlc3RzIGFuZCBubyBvdGhlcnM=";
/// Where peers find a [`signer`].
pub const SIGNER: SocketAddr = local(5300);
pub const EVERY_TYPE: &str = include_str!("../zones/every-type.zone");

const fn local(port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), port)
}

/// A folder whose `wetink.toml` has `settings` and the key `fleet`.
pub fn folder_with_tsig(settings: &str) -> Folder {
    let folder = Folder::new();
    folder.write("fleet.secret", SECRET);
    folder
        .write("wetink.toml", format!("{settings}\n[tsig.fleet]\nsecret-file = 'fleet.secret'\n"));
    folder
}

/// Serves a [`folder_with_tsig`] at [`SIGNER`].
pub fn signer(folder: &Folder) -> Server {
    Server::start(folder, &format!("-c wetink.toml --listen {SIGNER}"))
}

/// Enough records for a transfer of many messages.
pub fn many_records() -> String {
    (0..3000).map(|n| format!("host{n} TXT \"one of a great many records: {n}\"\n")).collect()
}

/// What dig prints for a request that is signed with `fleet`.
pub fn signed_dig(server: SocketAddr, args: &str) -> String {
    let text = dig(server, &format!("-y hmac-sha256:fleet:{SECRET} {args}"));
    assert!(!text.contains("verify") && !text.contains("failed"), "{text}");
    text
}

/// Asserts that two servers transfer the same octets for each record of `zone`.
#[track_caller]
pub fn assert_same_zone(zone: &str, servers: [SocketAddr; 2]) {
    let [one, other] = servers.map(|server| {
        let text = signed_dig(server, &format!("{zone} AXFR +noall +answer +unknownformat"));
        text.lines().map(str::to_owned).collect::<BTreeSet<_>>()
    });
    let different: Vec<_> = one.symmetric_difference(&other).collect();
    assert!(one.len() > 2 && different.is_empty(), "{different:#?}");
}

/// Sends one update of `zone`, signed with `fleet`.
pub fn update(server: SocketAddr, zone: &str, commands: &str) {
    let folder = Folder::new();
    let ip = server.ip();
    let port = server.port();
    folder.write("script", format!("server {ip} {port}\nzone {zone}\n{commands}\nsend\n"));
    folder.run("nsupdate", &format!("-y hmac-sha256:fleet:{SECRET} script")).success();
}

#[track_caller]
pub fn wait_for_serial(server: SocketAddr, zone: &str, serial: u32) {
    let question = query(zone, RecordType::SOA).to_vec().unwrap();
    wait_until(&format!("{server} to have serial {serial} of {zone}"), || {
        Client(server).tcp_raw(&question).is_ok()
            && Client(server)
                .lookup(zone, RecordType::SOA)
                .iter()
                .any(|soa| soa.split(' ').nth(2) == Some(&serial.to_string()))
    });
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Bind,
    Knot,
    Nsd,
}

/// A zone's name, and its file. Without a file, the peer takes the zone from [`SIGNER`].
pub type PeerZone<'a> = (&'a str, Option<&'a str>);

impl Program {
    pub const ALL: [Self; 3] = [Self::Bind, Self::Knot, Self::Nsd];

    pub fn address(self) -> SocketAddr {
        local(5301 + self as u16)
    }

    /// Its entry in `primaries` or `notify`.
    pub fn setting(self) -> String {
        format!("{{ address = '{}', tsig = 'fleet' }}", self.address())
    }

    /// Starts it. It transfers and takes updates only with `fleet`, and notifies [`SIGNER`].
    pub fn start(self, zones: &[PeerZone<'_>]) -> Peer {
        self.start_with(zones, |settings| settings)
    }

    /// `edit` changes its settings first.
    pub fn start_with(self, zones: &[PeerZone<'_>], edit: impl FnOnce(String) -> String) -> Peer {
        // This fails unless the network is private.
        ip("link set lo up");
        let folder = Folder::new();
        for (index, (_, file)) in zones.iter().enumerate() {
            file.inspect(|file| _ = folder.write(format!("{index}.db"), file));
        }
        let home = folder.path("").display().to_string();
        let port = self.address().port();
        let (name, args, settings, ready) = match self {
            Self::Bind => ("named", "-g -4 -n 1", bind(&home, port, zones), "running\n"),
            Self::Knot => ("knotd", "", knot(&home, port, zones), "server started"),
            Self::Nsd => ("nsd", "-d", nsd(&home, port, zones), "nsd started"),
        };
        let settings = folder.write("settings", edit(settings));
        // Debian leaves sbin out of an ordinary user's PATH.
        let path = format!("/usr/sbin/{name}");
        let program = if Path::new(&path).exists() { &path } else { name };
        let mut process = folder.spawn(program, &format!("{args} -c {}", settings.display()));
        process.wait_for_log(ready, 1);
        Peer { process, address: self.address(), _folder: folder }
    }
}

pub struct Peer {
    pub process: Process,
    pub address: SocketAddr,
    _folder: Folder,
}

fn bind(home: &str, port: u16, zones: &[PeerZone<'_>]) -> String {
    let signer = format!("{{ 127.0.0.1 port {} key fleet; }}", SIGNER.port());
    let mut settings = format!(
        r#"key fleet {{ algorithm hmac-sha256; secret "{SECRET}"; }};
        controls {{ }};
        options {{
            directory "{home}"; pid-file none; session-keyfile none;
            listen-on port {port} {{ 127.0.0.1; }};
            recursion no; dnssec-validation no; check-names primary ignore;
            notify explicit; notify-delay 0; allow-transfer {{ key fleet; }};
            max-ixfr-ratio unlimited;
        }};
        "#
    );
    for (index, (name, file)) in zones.iter().enumerate() {
        let role = match file {
            Some(_) => format!("primary; allow-update {{ key fleet; }}; also-notify {signer}"),
            None => format!("secondary; primaries {signer}"),
        };
        settings += &format!("zone \"{name}\" {{ file \"{index}.db\"; type {role}; }};\n");
    }
    settings
}

fn knot(home: &str, port: u16, zones: &[PeerZone<'_>]) -> String {
    let mut settings = format!(
        "server:\n  rundir: {home}\n  listen: 127.0.0.1@{port}\n  \
           udp-workers: 1\n  tcp-workers: 1\n  background-workers: 1\n\
         log:\n  - target: stderr\n    any: info\n\
         database:\n  storage: {home}\n\
         key:\n  - id: fleet\n    algorithm: hmac-sha256\n    secret: {SECRET}\n\
         remote:\n  - id: signer\n    address: 127.0.0.1@{}\n    key: fleet\n\
         acl:\n  - id: fleet\n    key: fleet\n    action: [transfer, update, notify]\n\
         zone:\n",
        SIGNER.port()
    );
    for (index, (name, file)) in zones.iter().enumerate() {
        let role = if file.is_some() { "notify" } else { "master" };
        settings += &format!(
            "  - domain: {name}\n    file: {home}{index}.db\n    acl: fleet\n    {role}: signer\n"
        );
    }
    settings
}

/// NSD takes no updates.
fn nsd(home: &str, port: u16, zones: &[PeerZone<'_>]) -> String {
    let mut settings = format!(
        r#"server:
            ip-address: 127.0.0.1@{port}
            username: ""
            database: ""
            pidfile: ""
            zonesdir: "{home}"
            xfrdir: "{home}"
            xfrdfile: "xfrd"
            xfrd-reload-timeout: 0
            zonelistfile: "list"
        remote-control:
            control-enable: no
        key:
            name: fleet
            algorithm: hmac-sha256
            secret: "{SECRET}"
        "#
    );
    for (index, (name, file)) in zones.iter().enumerate() {
        settings += &format!(
            "zone:\n name: {name}\n zonefile: {index}.db\n provide-xfr: 127.0.0.1 fleet\n"
        );
        if file.is_none() {
            let signer = format!("127.0.0.1@{} fleet", SIGNER.port());
            settings += &format!(" request-xfr: {signer}\n allow-notify: 127.0.0.1 fleet\n");
        }
    }
    settings
}
