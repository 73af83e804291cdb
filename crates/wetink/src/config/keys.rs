//! The settings for a zone's keys.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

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
    split: bool,
    /// Where new KSKs are made.
    pub ksk_store: KskStore,
    /// Whether a KSK in a file lies in the folder that followers copy.
    pub share_ksk: bool,
    /// The label of the KSK in the token, if it is not the zone's name.
    pub ksk_label: Option<String>,
    pub token: Option<Arc<TokenConfig>>,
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KskStore {
    File,
    Pkcs11,
    Offline,
}

pub const KSK_STORES: Choices<KskStore> = Choices(&[
    ("file", KskStore::File),
    ("pkcs11", KskStore::Pkcs11),
    ("offline", KskStore::Offline),
]);

/// A PKCS#11 token, and how to log in to it.
#[derive(Clone, PartialEq, Eq)]
pub struct TokenConfig {
    pub module: PathBuf,
    pub label: String,
    /// It is read for each login, so that the PIN is not kept in memory.
    pub pin_file: PathBuf,
}

impl TokenConfig {
    pub(super) fn read(table: &mut Table<'_>) -> Option<Self> {
        table.require("module", "name the token's PKCS#11 library");
        table.require("token", "give the token's label");
        table.require("pin-file", "name a file that holds the user PIN");
        table.refuse_secret("pin", "put the PIN into a file, and name that in `pin-file`");
        let module = table.path("module");
        let label = table.parse("token", values::label);
        let pin_file = table.path("pin-file");
        Some(Self { module: module?, label: label?, pin_file: pin_file? })
    }
}

impl Default for KeyPolicy {
    fn default() -> Self {
        Self {
            folder: None,
            generate: None,
            algorithms: Vec::new(),
            split: false,
            ksk_store: KskStore::File,
            share_ksk: true,
            ksk_label: None,
            token: None,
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
    /// Whether the servers that answer are to do without a KSK, which takes separate ZSKs.
    pub fn keeps_ksk_apart(&self) -> bool {
        self.ksk_store != KskStore::File || !self.share_ksk
    }

    /// The type of each key that the zone should have.
    pub fn wanted(&self) -> Vec<KeyType> {
        let mut algorithms = self.algorithms.clone();
        if algorithms.is_empty() {
            algorithms.push(Algorithm::default() as u8);
        }
        algorithms.sort_unstable();
        algorithms.dedup();
        let is_split = self.split || self.keeps_ksk_apart();
        let kinds: &[bool] = if is_split { &[true, false] } else { &[true] };
        let types = |algorithm: u8| kinds.iter().map(move |&sep| KeyType { algorithm, sep });
        algorithms.into_iter().flat_map(types).collect()
    }

    pub(super) fn read(&mut self, table: &mut Table<'_>) {
        const CDS: Choices<bool> = Choices(&[("rollover", false), ("always", true)]);
        self.folder = table.path("keys").or(self.folder.take());
        self.generate = table.get("generate-keys").or(self.generate);
        set(&mut self.algorithms, table.list("algorithm", values::algorithm));
        set(&mut self.split, table.get("split-keys"));
        let ksk_store = table.parse("ksk-store", |text| KSK_STORES.parse(text));
        if ksk_store == Some(KskStore::Pkcs11) && self.token.is_none() {
            let hint = "add a [pkcs11] table with `module`, `token` and `pin-file`";
            table.refuse("ksk-store", "there is no token", hint);
        }
        set(&mut self.ksk_store, ksk_store);
        set(&mut self.share_ksk, table.get("share-ksk"));
        self.ksk_label = table.parse("ksk-label", values::label).or(self.ksk_label.take());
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
