//! The settings about other servers and clients: TSIG keys, peers and ACL rules.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, ServerName};
use wetink_core::acl::Rule;
use wetink_core::tsig::{self, TsigKey, TsigKeys};
use wetink_wire::{Name, NameBuf, Rtype};

use super::table::Table;
use super::{server, tsig_file, values};

/// The port of DNS over TLS, which transfers use too (RFC 9103 §7.3).
const TLS_PORT: u16 = 853;

/// Another server.
#[derive(Clone, PartialEq, Eq)]
pub struct Peer {
    pub address: SocketAddr,
    pub key: Option<Arc<TsigKey>>,
    /// With this, all requests to it go over TLS.
    pub tls: Option<Arc<PeerTls>>,
}

/// A server in `notify`.
#[derive(Clone, PartialEq, Eq)]
pub struct NotifyTarget {
    pub peer: Peer,
    /// Whether it is asked for its SOA. Some providers take NOTIFY at an address that answers no
    /// questions.
    pub checks_serial: bool,
}

/// What a peer's certificate is checked against.
#[derive(PartialEq, Eq)]
pub struct PeerTls {
    pub name: ServerName<'static>,
    /// The certificates of the CAs that may issue its certificate, or that certificate itself.
    pub trusted: Arc<[CertificateDer<'static>]>,
}

impl Peer {
    pub fn at(address: SocketAddr) -> Self {
        Self { address, key: None, tls: None }
    }

    /// NOTIFY only prompts a check, so a primary's address or its key is enough.
    pub fn notify_rules(&self) -> impl Iterator<Item = Rule> {
        let by_key =
            self.key.as_ref().map(|key| Rule { key: Some(key.name().clone()), ..Rule::default() });
        by_key
            .into_iter()
            .chain([Rule { networks: vec![self.address.ip().into()], ..Rule::default() }])
    }
}

pub(super) fn tsig_keys(top: &mut Table<'_>) -> TsigKeys {
    let keys = top.named_tables("tsig", values::zone_name, |name, table| {
        table.require(
            "secret-file",
            "name a file with the secret; `openssl rand -base64 32` or `tsig-keygen` makes one",
        );
        let setting = table.parse("algorithm", values::tsig_algorithm);
        table.refuse_secret("secret", "put it into a file, and name that in `secret-file`");
        let file = table.file("secret-file", |path| tsig_file::read(path, &name))?;
        if let Some((setting, in_file)) = setting.zip(file.algorithm)
            && setting != in_file
        {
            let message = format!("the key's file says that it is for {in_file}");
            table.refuse("algorithm", &message, "remove `algorithm`");
        }
        let algorithm = file.algorithm.or(setting).unwrap_or(tsig::ALGORITHMS[0].0);
        let key = TsigKey::new(name.as_name(), algorithm, &file.secret)?;
        Some((name, Arc::new(key)))
    });
    keys.into_iter().collect()
}

pub(super) fn primaries(table: &mut Table<'_>, keys: &TsigKeys) -> Option<Vec<Peer>> {
    table.tables_or_short("primaries", "address", |table| peer(table, keys))
}

pub(super) fn notify_targets(table: &mut Table<'_>, keys: &TsigKeys) -> Option<Vec<NotifyTarget>> {
    table.tables_or_short("notify", "address", |table| {
        let checks_serial = table.get("check-serial").unwrap_or(true);
        Some(NotifyTarget { peer: peer(table, keys)?, checks_serial })
    })
}

fn peer(table: &mut Table<'_>, keys: &TsigKeys) -> Option<Peer> {
    table.require("address", "add the server's address, such as `address = \"192.0.2.1\"`");
    let tls = peer_tls(table).map(Arc::new);
    let address = match tls {
        Some(_) => table.parse("address", |text| values::address_or_port(text, TLS_PORT)),
        None => table.parse("address", values::socket_address),
    };
    let key = key(table, keys);
    Some(Peer { address: address?, key, tls })
}

fn peer_tls(peer: &mut Table<'_>) -> Option<PeerTls> {
    if peer.has("tls-name") || peer.has("ca-file") {
        peer.require("tls-name", "add the name in the server's certificate");
        peer.require("ca-file", "add a PEM file with that certificate, or with its CA's");
    }
    let name = peer.parse("tls-name", |text| {
        ServerName::try_from(text.to_owned()).map_err(|_| "expected a host name or an IP address")
    });
    let trusted = peer.file("ca-file", server::certificates);
    Some(PeerTls { name: name?, trusted: trusted?.into() })
}

/// The addresses that requests are sent from.
pub(super) fn sources(table: &mut Table<'_>) -> Option<Vec<IpAddr>> {
    let sources = table.list("source", values::address)?;
    let ipv4 = sources.iter().filter(|source| source.is_ipv4()).count();
    if ipv4 > 1 || sources.len() - ipv4 > 1 {
        let hint = "give one IPv4 address, one IPv6 address, or one of each";
        table.refuse("source", "`source` has two addresses of one family", hint);
    }
    Some(sources)
}

pub(super) fn transfer_rules(table: &mut Table<'_>, keys: &TsigKeys) -> Option<Vec<Rule>> {
    table.refuse_misplaced("signed", "it belongs in a rule of `allow-transfer`");
    table.tables_or_short("allow-transfer", "address", |table| {
        let rule = client_rule(table, keys);
        Some(Rule { signed: table.get("signed").unwrap_or(false), ..rule })
    })
}

pub(super) fn notify_rules(table: &mut Table<'_>, keys: &TsigKeys) -> Option<Vec<Rule>> {
    table.tables_or_short("allow-notify", "address", |table| Some(client_rule(table, keys)))
}

pub(super) fn update_rules(
    table: &mut Table<'_>,
    keys: &TsigKeys,
    apex: Name<'_>,
) -> Option<Vec<Rule>> {
    table.tables_or_short("allow-update", "address", |table| {
        let rule = client_rule(table, keys);
        let names = condition(table, "names", |text| name_in(text, apex));
        Some(Rule { names, types: condition(table, "types", data_type), ..rule })
    })
}

/// The conditions that every kind of rule can have.
fn client_rule(table: &mut Table<'_>, keys: &TsigKeys) -> Rule {
    if !table.has("tsig") {
        table.require("address", "a rule needs `tsig`, `address` or both");
    }
    Rule {
        key: key(table, keys).map(|key| key.name().clone()),
        networks: condition(table, "address", values::network),
        needs_tls: table.get("tls").unwrap_or(false),
        ..Rule::default()
    }
}

/// One condition of a rule. An empty list is refused, since it looks as if it allowed nothing but
/// would allow everything.
fn condition<T, E: std::fmt::Display>(
    table: &mut Table<'_>,
    key: &'static str,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Vec<T> {
    if table.is_empty_list(key) {
        table.refuse(key, &format!("`{key}` is empty"), "remove the rule, or list what it allows");
    }
    table.list(key, parse).unwrap_or_default()
}

fn key(table: &mut Table<'_>, keys: &TsigKeys) -> Option<Arc<TsigKey>> {
    table.parse("tsig", |text| {
        let known = keys.get(&values::zone_name(text)?).cloned();
        known.ok_or_else(|| format!("there is no usable [tsig.\"{}\"]", text.escape_debug()))
    })
}

/// A name in the zone, in full or relative to it.
fn name_in(text: &str, apex: Name<'_>) -> Result<NameBuf, String> {
    let spelled = |origin| NameBuf::from_text(text.as_bytes(), Some(origin)).ok();
    let mut readings = [Name::ROOT, apex].into_iter().filter_map(spelled);
    readings
        .find(|name| name.as_name().is_within(apex))
        .ok_or_else(|| format!("expected a name in {apex}"))
}

fn data_type(text: &str) -> Result<Rtype, &'static str> {
    text.parse()
        .ok()
        .filter(|rtype: &Rtype| !rtype.is_meta())
        .ok_or("expected a type of record, such as TXT")
}
