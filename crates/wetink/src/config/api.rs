//! The settings of the HTTP API, and its keys.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use rustls::sign::CertifiedKey;
use wetink_wire::{NameBuf, ZoneName};

use super::server::certified_key;
use super::table::Table;
use super::{secrets, values};

const DEFAULT_PORT: u16 = 8081;
/// What the log calls the key of `[api]` itself.
const MAIN_KEY: &str = "main";
const MIN_SAFE_KEY_LEN: usize = 16;
const MAKE_KEY: &str = "`openssl rand -hex 24` makes a key";

#[derive(Clone, Default)]
pub struct ApiConfig {
    pub listen: Vec<SocketAddr>,
    pub keys: Vec<Arc<ApiKey>>,
    pub certificate: Option<Arc<CertifiedKey>>,
    /// The name servers of a zone that is created without any.
    pub default_ns: Vec<NameBuf>,
}

pub struct ApiKey {
    pub name: Arc<str>,
    /// The zones that it may use. `None` means all.
    zones: Option<HashSet<ZoneName>>,
    pub is_read_only: bool,
    secret: KeySecret,
}

struct KeySecret {
    /// Comparing hashes takes the same time whatever the length of the key.
    hash: Digest,
    is_short: bool,
}

impl ApiKey {
    /// A zone in the list does not bring those below it, since a child would hide its records.
    pub fn allows_zone(&self, zone: &ZoneName) -> bool {
        self.zones.as_ref().is_none_or(|zones| zones.contains(zone))
    }

    fn has_hash(&self, hash: &Digest) -> bool {
        verify_slices_are_equal(self.secret.hash.as_ref(), hash.as_ref()).is_ok()
    }
}

impl ApiConfig {
    pub fn is_on(&self) -> bool {
        !self.listen.is_empty()
    }

    /// The index of the key that a client has given. Each key is compared, in constant time.
    pub fn find_key(&self, given: &[u8]) -> Option<usize> {
        let hash = digest(&SHA256, given);
        let keys = self.keys.iter().enumerate();
        keys.fold(None, |found, (index, key)| if key.has_hash(&hash) { Some(index) } else { found })
    }

    /// Warnings with their remedies, if keys could be read on the way or be guessed.
    pub fn risks(&self) -> Vec<String> {
        let mut risks = Vec::new();
        let Some(address) = self.listen.iter().find(|address| !address.ip().is_loopback()) else {
            return risks;
        };
        if self.certificate.is_none() {
            risks.push(format!(
                "the API listens on {address} without TLS, so its keys can be read on the way; set \
                 `tls-certificate` and `tls-key`, or listen on loopback"
            ));
        }
        for key in self.keys.iter().filter(|key| key.secret.is_short) {
            risks.push(format!("the API key {} is short enough to guess; {MAKE_KEY}", key.name));
        }
        risks
    }

    pub(super) fn read(top: &mut Table<'_>) -> Self {
        let needs_main_key = !top.has("api-key");
        let mut config = top.table("api", |table| Self::read_listener(table, needs_main_key));
        let mut keys = config.as_ref().map(|config| config.keys.clone()).unwrap_or_default();
        top.named_tables("api-key", key_name, |name, table| {
            let key = read_named_key(name, table)?;
            if let Some(other) = keys.iter().find(|other| other.has_hash(&key.secret.hash)) {
                let message = format!("the API keys {} and {} are the same", other.name, key.name);
                table.refuse("key-file", &message, MAKE_KEY);
            }
            keys.push(Arc::new(key));
            Some(())
        });
        // Without `[api]` no key counts, so that a reload which removes it locks everybody out.
        if let Some(config) = &mut config {
            config.keys = keys;
        }
        config.unwrap_or_default()
    }

    fn read_listener(table: &mut Table<'_>, needs_main_key: bool) -> Self {
        table.require("listen", "add an address, such as `listen = \"127.0.0.1:8081\"`");
        if table.is_empty_list("listen") {
            table.refuse("listen", "there is no address", "add one, or remove [api]");
        }
        let listen = table.list("listen", |text| values::address_or_port(text, DEFAULT_PORT));
        let main_key = read_secret(table, needs_main_key).map(|secret| ApiKey {
            name: MAIN_KEY.into(),
            zones: None,
            is_read_only: false,
            secret,
        });
        if table.has("tls-certificate") || table.has("tls-key") {
            table.require("tls-certificate", "name a PEM file with the certificate and its chain");
            table.require("tls-key", "name a PEM file with the certificate's private key");
        }
        Self {
            listen: listen.unwrap_or_default(),
            keys: main_key.into_iter().map(Arc::new).collect(),
            certificate: certified_key(table, "tls-certificate", "tls-key"),
            default_ns: table.list("default-ns", values::zone_name).unwrap_or_default(),
        }
    }
}

fn key_name(text: &str) -> Result<Arc<str>, String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.@".contains(c);
    if text == MAIN_KEY {
        Err(format!("`{MAIN_KEY}` is the name of the key in [api]; choose another"))
    } else if text.is_empty() || !text.chars().all(is_plain) {
        Err("a key's name has letters, digits, `-`, `_`, `.` and `@`".to_owned())
    } else {
        Ok(text.into())
    }
}

fn read_named_key(name: Arc<str>, table: &mut Table<'_>) -> Option<ApiKey> {
    let secret = read_secret(table, true);
    if table.is_empty_list("zones") {
        table.refuse("zones", "there is no zone", "name some, or leave `zones` out for all");
    }
    let zones = table.list("zones", |text| {
        if text.starts_with('*') {
            return Err("write each zone's own name, since `*` matches no other".to_owned());
        }
        values::zone_name(text).map(ZoneName::from).map_err(|cause| cause.to_string())
    });
    let is_read_only = table.get("read-only").unwrap_or(false);
    Some(ApiKey { name, zones: zones.map(HashSet::from_iter), is_read_only, secret: secret? })
}

fn read_secret(table: &mut Table<'_>, is_required: bool) -> Option<KeySecret> {
    if is_required && !table.has("key") {
        table.require("key-file", &format!("name a file with the key; {MAKE_KEY}"));
    }
    table.refuse_secret("key", "put the key into a file, and name that with `key-file`");
    table.file("key-file", read_key_file)
}

fn read_key_file(path: &Path) -> Result<KeySecret> {
    let text = secrets::read(path)?;
    let key = text.trim();
    ensure!(!key.is_empty(), "it is empty; {MAKE_KEY}");
    ensure!(
        key.bytes().all(|octet| octet == b' ' || octet.is_ascii_graphic()),
        "it must hold the key alone, on one line and in ASCII; {MAKE_KEY}"
    );
    Ok(KeySecret { hash: digest(&SHA256, key.as_bytes()), is_short: key.len() < MIN_SAFE_KEY_LEN })
}
