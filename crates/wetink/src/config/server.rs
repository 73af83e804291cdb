//! The settings for listeners, the log and dnstap.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use tracing::Level;

use super::set;
use super::table::Table;
use super::values::{self, Choices, number_in};

/// RFC 7766 §6.2.
#[derive(Clone, Copy)]
pub struct TcpLimits {
    pub idle_timeout: Duration,
    pub max_connections: usize,
    pub max_per_client: usize,
}

impl Default for TcpLimits {
    fn default() -> Self {
        Self { idle_timeout: Duration::from_secs(10), max_connections: 2048, max_per_client: 256 }
    }
}

impl TcpLimits {
    pub(super) fn read(&mut self, table: &mut Table<'_>) {
        let idle_timeout = table.parse("idle-timeout", values::period).map(u64::from);
        set(&mut self.idle_timeout, idle_timeout.map(Duration::from_secs));
        set(&mut self.max_connections, table.parse("max-connections", number_in(1..=100_000)));
        set(&mut self.max_per_client, table.parse("max-per-client", number_in(1..=100_000)));
    }
}

#[derive(Clone, Default)]
pub struct Encrypted {
    pub certificate: Option<Arc<CertifiedKey>>,
    pub tls: Vec<SocketAddr>,
    pub quic: Vec<SocketAddr>,
    pub https: Vec<SocketAddr>,
}

impl Encrypted {
    pub(super) fn read(&mut self, table: &mut Table<'_>) {
        table.require("certificate", "name a PEM file with the certificate and its chain");
        table.require("key", "name a PEM file with the certificate's private key");
        self.certificate = certified_key(table, "certificate", "key");
        for (key, addresses, port) in [
            ("tls", &mut self.tls, 853),
            ("quic", &mut self.quic, 853),
            ("https", &mut self.https, 443),
        ] {
            set(addresses, table.list(key, |text| values::address_or_port(text, port)));
        }
    }
}

/// The certificate and its private key, from the files that two settings name.
pub(super) fn certified_key(
    table: &mut Table<'_>,
    certificate_setting: &'static str,
    key_setting: &'static str,
) -> Option<Arc<CertifiedKey>> {
    let chain = table.file(certificate_setting, certificates);
    let key = table.file(key_setting, private_key);
    let (chain, key) = chain.zip(key)?;
    let pair = any_supported_type(&key).map(|key| CertifiedKey::new(chain, key));
    let pair = pair.and_then(|pair| pair.keys_match().map(|()| Arc::new(pair)));
    let message = "the key cannot be used with the certificate";
    pair.map_err(|cause| table.refuse(key_setting, message, &cause.to_string())).ok()
}

pub(super) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let chain =
        CertificateDer::pem_slice_iter(&std::fs::read(path)?).collect::<Result<Vec<_>, _>>();
    chain.ok().filter(|chain| !chain.is_empty()).context("it holds no certificate in PEM form")
}

/// The parser's own message could quote the key.
fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let text = zeroize::Zeroizing::new(std::fs::read(path)?);
    PrivateKeyDer::from_pem_slice(&text)
        .ok()
        .context("it holds no unencrypted private key in PEM form")
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

pub const LOG_FORMATS: Choices<LogFormat> =
    Choices(&[("text", LogFormat::Text), ("json", LogFormat::Json)]);
pub const LOG_LEVELS: Choices<Level> =
    Choices(&[("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO)]);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LogConfig {
    pub format: LogFormat,
    pub level: Level,
}

impl Default for LogConfig {
    fn default() -> Self {
        Self { format: LogFormat::Text, level: Level::INFO }
    }
}

/// Where dnstap is written.
#[derive(Clone, PartialEq, Eq)]
pub enum DnstapTarget {
    File(PathBuf),
    Socket(PathBuf),
}

impl DnstapTarget {
    pub(super) fn read(table: &mut Table<'_>) -> Option<Self> {
        if !table.has("socket") {
            table.require("file", "name a `file` or a `socket`");
        } else if table.has("file") {
            table.refuse("socket", "dnstap goes to a file or to a socket", "remove one of them");
        }
        let file = table.path("file").map(Self::File);
        table.path("socket").map(Self::Socket).or(file)
    }
}

impl fmt::Display for DnstapTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => write!(f, "the file {}", path.display()),
            Self::Socket(path) => write!(f, "the socket {}", path.display()),
        }
    }
}
