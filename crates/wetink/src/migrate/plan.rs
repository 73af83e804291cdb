//! What is to be carried over, in wetink's terms, and what is not.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use data_encoding::BASE64;
use toml::{Table, Value};
use wetink_wire::NameBuf;
use zeroize::Zeroizing;

use super::access::Rule;
use super::statement::{Place, Statement};
use crate::config::{ZoneFile, values};
use crate::keys::import::ImportedFile;

#[derive(Default)]
pub struct Plan {
    pub listen: Vec<SocketAddr>,
    /// The other settings of the server.
    pub settings: Settings,
    /// By their names, as [`key_name`] spells them.
    pub tsig_keys: BTreeMap<String, TsigKey>,
    pub zones: Vec<ZonePlan>,
    /// What is not carried over, or only in part.
    pub omissions: BTreeSet<(Place, String)>,
}

/// Settings in the order in which they are to be written.
#[derive(Default)]
pub struct Settings(pub Vec<(&'static str, Value)>);

pub struct TsigKey {
    pub algorithm: &'static str,
    /// In base64.
    pub secret: Zeroizing<String>,
}

pub struct ZonePlan {
    pub name: NameBuf,
    pub place: Place,
    pub kind: ZoneKind,
    /// Its latest records. For a secondary that is the old server's copy, if there is one.
    pub records: Option<ZoneFile>,
    /// Whether the old server signs it.
    pub is_signed_here: bool,
    /// The files of its private keys.
    pub keys: Vec<ImportedFile>,
    pub settings: Settings,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ZoneKind {
    Primary,
    Secondary,
    Catalog,
}

/// A primary, or a server that gets NOTIFY.
pub struct Peer {
    pub address: SocketAddr,
    pub key: Option<String>,
}

/// The one spelling of a TSIG key's name.
pub fn key_name(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}

impl Plan {
    pub fn omit(&mut self, statement: &Statement, what: impl Into<String>) {
        self.omissions.insert((statement.place.clone(), what.into()));
    }

    /// Adds a listener, unless a wildcard has it. The two could not both be bound.
    pub fn listen_on(&mut self, address: SocketAddr) {
        let covers = |one: SocketAddr, other: SocketAddr| {
            let is_alike = one.port() == other.port() && one.is_ipv4() == other.is_ipv4();
            one == other || (is_alike && one.ip().is_unspecified())
        };
        if !self.listen.iter().any(|&present| covers(present, address)) {
            self.listen.retain(|&present| !covers(address, present));
            self.listen.push(address);
        }
    }

    /// Sets `identity` or `version`.
    pub fn set_text(&mut self, statement: &Statement, setting: &'static str, text: &str) {
        match values::short_text(text) {
            Ok(text) => self.settings.set(setting, text),
            Err(why) => self.omit(statement, format!("{}: {why}", statement.description())),
        }
    }

    /// Takes the result of translating the zone `name`, which `statement` defines.
    pub fn add_zone(&mut self, statement: &Statement, name: &str, zone: anyhow::Result<ZonePlan>) {
        match zone {
            Ok(zone) => self.zones.push(zone),
            Err(why) => {
                statement.mark_settings_read();
                self.omit(statement, format!("the zone {name}: {why:#}"));
            }
        }
    }

    pub fn add_tsig_key(
        &mut self,
        statement: &Statement,
        name: &str,
        algorithm: &str,
        secret: &str,
    ) {
        // What else it has may be a misplaced secret.
        statement.mark_settings_read();
        let secret: Zeroizing<String> = Zeroizing::new(secret.split_whitespace().collect());
        let is_base64 = BASE64
            .decode(secret.as_bytes())
            .map(Zeroizing::new)
            .is_ok_and(|octets| !octets.is_empty());
        let why = match values::tsig_algorithm(algorithm) {
            Ok(_) if !is_base64 => "its secret is not in base64",
            Ok(_) if values::zone_name(name).is_err() => "its name is not one that wetink takes",
            Ok(algorithm) => {
                self.tsig_keys.insert(key_name(name), TsigKey { algorithm, secret });
                return;
            }
            Err(_) => "wetink lacks its algorithm",
        };
        self.omit(statement, format!("the TSIG key {name}, and each rule with it: {why}"));
    }

    /// The rules as a setting's value, but for those whose key is not carried over.
    pub fn usable_rules(&self, rules: Vec<Rule>) -> Vec<Table> {
        let has_key =
            |rule: &Rule| rule.key.as_ref().is_none_or(|key| self.tsig_keys.contains_key(key));
        rules.into_iter().filter(has_key).map(Rule::into_table).collect()
    }

    /// The same for transfers. The old server's secondaries hold no keys, so they get the zone signed.
    pub fn transfer_rules(&self, rules: Vec<Rule>) -> Vec<Table> {
        let mut tables = self.usable_rules(rules);
        for table in &mut tables {
            table.insert("signed".to_owned(), true.into());
        }
        tables
    }

    /// The peers that `statement` lists, as a setting's value.
    pub fn usable_peers(&mut self, statement: &Statement, peers: Vec<Peer>) -> Vec<Value> {
        let mut usable = Vec::new();
        for Peer { address, key } in peers {
            let value = match key {
                None => address.to_string().into(),
                Some(key) if self.tsig_keys.contains_key(&key) => {
                    BTreeMap::from([("address", address.to_string()), ("tsig", key)]).into()
                }
                Some(key) => {
                    self.omit(
                        statement,
                        format!("the server {address}, for lack of its key {key}"),
                    );
                    continue;
                }
            };
            if !usable.contains(&value) {
                usable.push(value);
            }
        }
        usable
    }
}

impl Settings {
    pub fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        self.0.retain(|(other, _)| *other != key);
        self.0.push((key, value.into()));
    }

    /// An empty list is the default of each, and is left out.
    pub fn set_list(&mut self, key: &'static str, items: Vec<impl Into<Value>>) {
        if !items.is_empty() {
            self.set(key, items);
        }
    }

    /// Writes the time in the largest unit that it is a multiple of.
    pub fn set_time(&mut self, key: &'static str, seconds: u32) {
        let units = [(86_400, "d"), (3600, "h"), (60, "m")];
        match units.iter().find(|&&(unit, _)| seconds > 0 && seconds.is_multiple_of(unit)) {
            Some((unit, letter)) => self.set(key, format!("{}{letter}", seconds / unit)),
            None => self.set(key, seconds),
        }
    }

    /// For both old servers, zero means that the key is never rolled.
    pub fn set_lifetime(&mut self, key: &'static str, seconds: u32) {
        if seconds == 0 { self.set(key, "unlimited") } else { self.set_time(key, seconds) }
    }

    /// Both old servers renew a signature when `refresh` of its `validity` is left.
    pub fn set_signature_times(&mut self, validity: Option<u32>, refresh: Option<u32>) {
        const DEFAULT_VALIDITY: u32 = 14 * 86_400;
        if let Some(validity) = validity {
            self.set_time("signature-validity", validity);
        }
        let validity = validity.unwrap_or(DEFAULT_VALIDITY);
        if let Some(refresh) = refresh.filter(|refresh| (1..validity).contains(refresh)) {
            self.set_time("signature-renewal", validity - refresh);
        }
    }
}
