//! The settings for a zone's keys.

use std::net::SocketAddr;
use std::path::PathBuf;

use wetink_core::keys::{KeyType, Margins};
use wetink_core::sign::{Algorithm, Dnskey};
use wetink_wire::Rtype;

use super::set;
use super::table::Table;
use super::values::{self, Choices};
use crate::record_text;

const HOUR: u32 = 3600;
const DAY: u32 = 24 * HOUR;

#[derive(Clone, PartialEq, Eq)]
pub struct KeyPolicy {
    /// The keys to follow, if they are not this server's own.
    pub folder: Option<PathBuf>,
    pub generate: Option<bool>,
    /// By number. Empty if the operator has not said.
    pub algorithms: Vec<u8>,
    pub split: bool,
    pub dnskey_ttl: u32,
    pub zsk_lifetime: Option<u32>,
    pub ksk_lifetime: Option<u32>,
    pub margins: Margins,
    pub always_cds: bool,
    pub extra_dnskeys: Vec<Dnskey>,
    pub resolvers: Vec<SocketAddr>,
    pub ds_check_interval: u32,
    /// The zone's other servers.
    pub name_servers: Vec<SocketAddr>,
}

impl Default for KeyPolicy {
    fn default() -> Self {
        Self {
            folder: None,
            generate: None,
            algorithms: Vec::new(),
            split: false,
            dnskey_ttl: HOUR,
            zsk_lifetime: Some(90 * DAY),
            ksk_lifetime: None,
            margins: Margins { propagation: 300, parent_ds_ttl: DAY },
            always_cds: false,
            extra_dnskeys: Vec::new(),
            resolvers: Vec::new(),
            ds_check_interval: HOUR,
            name_servers: Vec::new(),
        }
    }
}

impl KeyPolicy {
    /// The type of each key that the zone should have.
    pub fn wanted(&self) -> Vec<KeyType> {
        let mut algorithms = self.algorithms.clone();
        if algorithms.is_empty() {
            algorithms.push(Algorithm::default() as u8);
        }
        algorithms.sort_unstable();
        algorithms.dedup();
        let kinds: &[bool] = if self.split { &[true, false] } else { &[true] };
        let types = |algorithm: u8| kinds.iter().map(move |&sep| KeyType { algorithm, sep });
        algorithms.into_iter().flat_map(types).collect()
    }

    pub(super) fn read(&mut self, table: &mut Table<'_>) {
        const CDS: Choices<bool> = Choices(&[("rollover", false), ("always", true)]);
        self.folder = table.path("keys").or(self.folder.take());
        self.generate = table.get("generate-keys").or(self.generate);
        set(&mut self.algorithms, table.list("algorithm", values::algorithm));
        set(&mut self.split, table.get("split-keys"));
        set(&mut self.dnskey_ttl, table.parse("dnskey-ttl", values::period));
        set(&mut self.zsk_lifetime, table.parse("zsk-lifetime", lifetime));
        set(&mut self.ksk_lifetime, table.parse("ksk-lifetime", lifetime));
        set(&mut self.margins.propagation, table.parse("propagation-delay", values::seconds));
        set(&mut self.margins.parent_ds_ttl, table.parse("parent-ds-ttl", values::seconds));
        set(&mut self.always_cds, table.parse("publish-cds", |text| CDS.parse(text)));
        set(&mut self.extra_dnskeys, table.list("extra-dnskeys", dnskey));
        set(&mut self.resolvers, table.list("resolvers", values::socket_address));
        set(&mut self.ds_check_interval, table.parse("ds-check-interval", values::period));
        set(&mut self.name_servers, table.list("name-servers", values::socket_address));
        self.name_servers.sort_unstable();
        self.name_servers.dedup();
    }
}

fn lifetime(text: &str) -> Result<Option<u32>, String> {
    let time = (text != "unlimited").then(|| values::period(text));
    time.transpose().map_err(|cause| format!("{cause}, or \"unlimited\""))
}

/// A DNSKEY record, or its data alone.
fn dnskey(text: &str) -> Result<Dnskey, String> {
    let whole = text.split_whitespace().any(|word| word.eq_ignore_ascii_case("DNSKEY"));
    let record =
        record_text::parse(&if whole { text.to_owned() } else { format!(". DNSKEY {text}") })?;
    let key = Dnskey::read(record.rdata()).filter(|_| record.rtype() == Rtype::DNSKEY);
    key.ok_or_else(|| "expected a DNSKEY, such as \"256 3 13 <base64>\"".to_owned())
}
