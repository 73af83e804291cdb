//! A pool's `check`.

use std::sync::Arc;
use std::time::Duration;

use hyper::Uri;
use rustls::pki_types::{CertificateDer, ServerName};
use wetink_core::computed::Thresholds;

use super::table::Table;
use super::values::{self, number_in};
use super::{PeerTls, server};

/// In seconds.
const DEFAULT_INTERVAL: u32 = 5;
const DEFAULT_TIMEOUT: u32 = 3;
const MAX_TIMEOUT: u32 = 60;

#[derive(PartialEq, Eq)]
pub struct HealthCheck {
    pub port: u16,
    /// Without this, a connection is enough.
    pub http: Option<HttpCheck>,
    /// From the start of one check of a member to that of the next.
    pub interval: Duration,
    pub timeout: Duration,
    pub thresholds: Thresholds,
}

#[derive(PartialEq, Eq)]
pub struct HttpCheck {
    /// Its host is named in the request, but it is the member that is connected to.
    pub url: Uri,
    pub tls: Option<PeerTls>,
}

/// The system's CAs, which are read when the first check needs them.
#[derive(Default)]
pub(super) struct SystemCertificates(Option<Arc<[CertificateDer<'static>]>>);

impl SystemCertificates {
    fn get(&mut self) -> Arc<[CertificateDer<'static>]> {
        self.0.get_or_insert_with(|| rustls_native_certs::load_native_certs().certs.into()).clone()
    }
}

impl HealthCheck {
    /// Whether both ask a member the same, however often.
    pub fn has_same_target_as(&self, other: &Self) -> bool {
        self.port == other.port && self.http == other.http
    }

    pub(super) fn read(table: &mut Table<'_>, system: &mut SystemCertificates) -> Option<Self> {
        if !table.has("http") {
            table.require("tcp", "add a port as `tcp = 443`, or a URL as `http = \"https://…\"`");
        } else if table.has("tcp") {
            table.refuse("tcp", "a check is by `tcp` or by `http`", "put the port into the URL");
        }
        let tcp = table.parse("tcp", number_in(1..=u16::MAX));
        let http = HttpCheck::read(table, system);
        let interval = table.parse("interval", values::period).unwrap_or(DEFAULT_INTERVAL);
        let timeout = table.parse("timeout", values::period);
        if timeout.is_some_and(|timeout| timeout > MAX_TIMEOUT) {
            table.refuse("timeout", "the timeout is too long", "give at most a minute");
        }
        let thresholds = Thresholds {
            fall: table.parse("fall", number_in(1..=1000)).unwrap_or(3),
            rise: table.parse("rise", number_in(1..=1000)).unwrap_or(2),
        };
        Some(Self {
            port: http.as_ref().map(HttpCheck::port).or(tcp)?,
            http,
            interval: Duration::from_secs(interval.into()),
            timeout: Duration::from_secs(timeout.unwrap_or(interval.min(DEFAULT_TIMEOUT)).into()),
            thresholds,
        })
    }
}

impl HttpCheck {
    fn read(table: &mut Table<'_>, system: &mut SystemCertificates) -> Option<Self> {
        let url = table.parse("http", parse_url);
        let trusted = table.file("ca-file", server::certificates);
        let is_https = url.as_ref().is_some_and(|url| url.scheme_str() == Some("https"));
        if table.has("ca-file") && !is_https && (url.is_some() || !table.has("http")) {
            table.refuse("ca-file", "only a check of an https URL has a `ca-file`", "remove it");
        }
        let url = url?;
        if !is_https {
            return Some(Self { url, tls: None });
        }
        let trusted = trusted.map_or_else(|| system.get(), Arc::from);
        if trusted.is_empty() && !table.has("ca-file") {
            let hint = "name a PEM file with the members' CA, or their certificate, as `ca-file`";
            table.refuse("http", "this system has no CA certificates", hint);
        }
        Some(Self { tls: Some(PeerTls { name: server_name(&url)?, trusted }), url })
    }

    fn port(&self) -> u16 {
        self.url.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 })
    }
}

fn parse_url(text: &str) -> Result<Uri, &'static str> {
    const EXPECTED: &str = "expected a URL, such as \"https://www.example.com/up\"";
    let url: Uri = text.parse().or(Err(EXPECTED))?;
    let authority = url.authority().ok_or(EXPECTED)?;
    if !matches!(url.scheme_str(), Some("http" | "https")) || server_name(&url).is_none() {
        return Err(EXPECTED);
    }
    if authority.as_str().contains('@') {
        return Err("a check sends no user name or password");
    }
    let has_port = authority.as_str() != authority.host();
    if has_port && url.port_u16().is_none_or(|port| port == 0) {
        return Err("expected a port from 1 to 65535");
    }
    Ok(url)
}

fn server_name(url: &Uri) -> Option<ServerName<'static>> {
    ServerName::try_from(url.host()?.trim_matches(['[', ']']).to_owned()).ok()
}
