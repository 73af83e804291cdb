//! BIND's address match lists, and its lists of servers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use crate::migrate::access::{Element, Matcher, Networks};
use crate::migrate::plan::{Peer, key_name};
use crate::migrate::statement::{Block, Item, MAX_DEPTH, Statement};

/// ACLs that each name another several times would otherwise grow without bound.
const MAX_ACL_REFERENCES: usize = 2000;

/// The lists that have names.
pub struct Lists<'a> {
    acls: Vec<&'a Statement>,
    servers: Vec<&'a Statement>,
}

/// What a list of servers hands down to its entries.
#[derive(Clone, Copy)]
pub struct PeerDefaults<'a> {
    pub port: u16,
    pub key: Option<&'a str>,
}

impl<'a> Lists<'a> {
    pub fn new(top: &'a Block) -> Self {
        let servers = ["primaries", "masters", "remote-servers"].map(|keyword| top.all(keyword));
        Self { acls: top.all("acl"), servers: servers.concat() }
    }

    /// The address match list in the statement's block.
    pub fn elements(&self, statement: &Statement) -> Vec<Element> {
        let mut references = MAX_ACL_REFERENCES;
        self.elements_within(statement, 0, &mut references)
    }

    /// `references` is how many more named ACLs may be looked up. Any beyond that count as unknown.
    fn elements_within(
        &self,
        statement: &Statement,
        depth: usize,
        references: &mut usize,
    ) -> Vec<Element> {
        statement.list().iter().map(|entry| self.element(entry, depth + 1, references)).collect()
    }

    fn element(&self, entry: &Statement, depth: usize, references: &mut usize) -> Element {
        let denies = entry.keyword() == "!";
        let first = usize::from(denies);
        let client = |networks: Networks| Matcher::Client { networks, key: None };
        let word = &*entry.word(first).to_ascii_lowercase();
        let acl = self.acls.iter().find(|acl| acl.value().eq_ignore_ascii_case(word));
        let matcher = match (word, acl) {
            _ if matches!(entry.items.get(first), Some(Item::Block(_))) => {
                Matcher::List(self.elements_within(entry, depth, references))
            }
            ("any", _) => client(Networks::all()),
            ("none", _) => return Element { denies: !denies, matcher: client(Networks::all()) },
            ("key", _) => Matcher::Client {
                networks: Networks::all(),
                key: Some(key_name(entry.word(first + 1))),
            },
            ("localhost" | "localnets", _) => {
                let loopback: [IpAddr; 2] =
                    [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
                Matcher::PartlyKnown(Networks::new(loopback.map(IpNet::from)))
            }
            (_, Some(acl)) if depth < MAX_DEPTH && *references > 0 => {
                *references -= 1;
                Matcher::List(self.elements_within(acl, depth, references))
            }
            _ => match network(word) {
                Some(network) => client(Networks::new([network])),
                None => Matcher::PartlyKnown(Networks::default()),
            },
        };
        Element { denies, matcher }
    }

    /// The servers in the statement's block.
    pub fn peers(&self, statement: &Statement, outer: PeerDefaults<'_>) -> Result<Vec<Peer>> {
        self.peers_within(statement, outer, 0)
    }

    fn peers_within(
        &self,
        statement: &Statement,
        outer: PeerDefaults<'_>,
        depth: usize,
    ) -> Result<Vec<Peer>> {
        ensure!(depth < MAX_DEPTH, "{}: the list of servers contains itself", statement.place);
        let port_in =
            |statement: &Statement| statement.argument("port").and_then(|port| port.parse().ok());
        let port = port_in(statement).unwrap_or(outer.port);
        let mut peers = Vec::new();
        for entry in statement.list() {
            ensure!(
                entry.argument("tls").is_none_or(|name| name == "none"),
                "a server is reached over TLS, which needs `tls-name` and `ca-file`"
            );
            let key = entry.argument("key").or(outer.key);
            if let Ok(address) = entry.keyword().parse::<IpAddr>() {
                let address = SocketAddr::new(address, port_in(entry).unwrap_or(port));
                peers.push(Peer { address, key: key.map(key_name) });
                continue;
            }
            let named =
                self.servers.iter().find(|list| list.value().eq_ignore_ascii_case(entry.keyword()));
            let named = named
                .with_context(|| format!("{}: there is no such list of servers", entry.place))?;
            peers.extend(self.peers_within(named, PeerDefaults { port, key }, depth + 1)?);
        }
        Ok(peers)
    }
}

/// BIND lets an IPv4 network leave out its last octets, as in `10/8`.
pub fn network(text: &str) -> Option<IpNet> {
    let Some((address, len)) = text.split_once('/') else {
        return text.parse::<IpAddr>().ok().map(IpNet::from);
    };
    let missing =
        if address.contains(':') { 0 } else { 3usize.saturating_sub(address.matches('.').count()) };
    format!("{address}{}/{len}", ".0".repeat(missing)).parse().ok()
}
