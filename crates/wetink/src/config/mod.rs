//! The settings, from a file or from flags. `docs/settings.md` describes each.

mod estate;
mod keys;
mod secrets;
mod table;
pub mod values;
mod zone;

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use wetink_core::respond::{Options, RateLimit};

pub use estate::Peer;
pub use keys::KeyPolicy;
use table::{Document, Table};
use values::number_in;
pub use zone::{Origin, Policy, Role, ZoneConfig};

#[derive(Clone)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub state_dir: PathBuf,
    pub workers: usize,
    pub options: Options,
    pub tcp: TcpLimits,
    pub zones: Vec<ZoneConfig>,
}

/// RFC 7766 §6.2.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TcpLimits {
    pub idle_timeout: Duration,
    pub max_connections: usize,
    pub max_per_client: usize,
}

impl Default for Config {
    fn default() -> Self {
        let idle_timeout = Duration::from_secs(10);
        Self {
            listen: vec![(Ipv4Addr::LOCALHOST, 5300).into()],
            state_dir: "wetink-state".into(),
            workers: std::thread::available_parallelism().map_or(1, usize::from),
            options: Options {
                identity: nix::unistd::gethostname()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into_owned(),
                version: concat!("wetink ", env!("CARGO_PKG_VERSION")).to_owned(),
                cookie_secrets: secrets::own_cookie_secret(),
                ..Options::default()
            },
            tcp: TcpLimits { idle_timeout, max_connections: 2048, max_per_client: 256 },
            zones: Vec::new(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let text = std::fs::read(path);
        let text = text.with_context(|| format!("cannot read {}", path.display()))?;
        let mut config = Self::default();
        config.state_dir = path.with_file_name(config.state_dir);
        Document::read(path, &text, |top| config.read(top))?;
        Ok(config)
    }

    pub fn require_zones(&self) -> Result<()> {
        ensure!(
            !self.zones.is_empty(),
            "there is no zone to serve; add a [[zone]] to the settings"
        );
        Ok(())
    }

    fn read(&mut self, top: &mut Table<'_>) {
        set(&mut self.listen, top.list("listen", values::socket_address));
        set(&mut self.state_dir, top.path("state-dir"));
        set(&mut self.workers, top.parse("workers", values::workers));
        set(&mut self.options.max_udp_size, top.parse("max-udp-size", number_in(512..=4096)));
        set(&mut self.options.identity, top.parse("identity", values::short_text));
        set(&mut self.options.version, top.parse("version", values::short_text));
        set(
            &mut self.options.cookie_secrets,
            top.file("cookie-secret-file", secrets::cookie_secrets),
        );
        top.table("rate-limit", |table| read_rate_limit(&mut self.options.rate_limit, table));
        top.table("tcp", |tcp| self.tcp.read(tcp));

        self.options.tsig_keys = estate::tsig_keys(top);

        let keys = &self.options.tsig_keys;
        let (defaults, mut names) = (Policy::default().read(top, keys), HashSet::new());
        for (section, role) in [("zone", Role::Listed), ("catalog", Role::Catalog)] {
            let zones = top.tables(section, |table| {
                let zone = ZoneConfig::read(table, role.clone(), &defaults, keys)?;
                if !names.insert(zone.name.clone()) {
                    table.refuse(
                        "name",
                        &format!("the zone {} is listed twice", zone.name),
                        "remove one",
                    );
                }
                Some(zone)
            });
            self.zones.extend(zones.into_iter().flatten());
        }
    }
}

impl TcpLimits {
    fn read(&mut self, table: &mut Table<'_>) {
        let idle_timeout = table.parse("idle-timeout", values::period);
        set(
            &mut self.idle_timeout,
            idle_timeout.map(|seconds| Duration::from_secs(seconds.into())),
        );
        set(&mut self.max_connections, table.parse("max-connections", number_in(1..=100_000)));
        set(&mut self.max_per_client, table.parse("max-per-client", number_in(1..=100_000)));
    }
}

fn read_rate_limit(limit: &mut RateLimit, table: &mut Table<'_>) {
    set(&mut limit.per_second, table.parse("responses-per-second", number_in(0..=u32::MAX)));
    set(&mut limit.slip, table.parse("slip", number_in(0..=100)));
    set(&mut limit.exempt, table.list("exempt", values::network));
}

/// Replaces a default with what was given, if anything was.
pub fn set<T>(setting: &mut T, given: Option<T>) {
    if let Some(given) = given {
        *setting = given;
    }
}
