//! The settings, from a file or from flags. `docs/settings.md` describes each.

mod api;
mod computed;
mod document;
mod frontend;
mod geo_database;
mod health_check;
mod include;
mod keys;
mod listeners;
mod policy;
mod pool;
mod range;
mod remotes;
mod secrets;
mod server;
mod state_dir;
mod table;
mod tsig_file;
pub mod values;
mod zone;

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use wetink_core::query::{Options, RateLimit};

pub use api::{ApiConfig, ApiKey};
pub use computed::{ComputedConfig, ComputedIndex};
use document::Document;
pub use frontend::{FRONTENDS, Frontend};
pub use health_check::{HealthCheck, HttpCheck};
pub use include::expand as expand_include;
pub use keys::{KSK_STORES, KeyPolicy, KskStore, TokenConfig};
pub use policy::Policy;
pub use pool::PoolConfig;
pub use range::RangeConfig;
pub use remotes::{Peer, PeerTls};
pub use server::{
    DnstapTarget, Encrypted, LOG_FORMATS, LOG_LEVELS, LogConfig, LogFormat, TcpLimits,
};
pub use state_dir::state_dir_in;
use table::Table;
use values::number_in;
pub use zone::{Membership, Role, ZoneConfig, ZoneDefaults, ZoneFile, ZoneSource};

pub const DEFAULT_STATE_DIR: &str = "wetink-state";

#[derive(Clone)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub state_dir: PathBuf,
    pub workers: usize,
    pub options: Options,
    pub frontend: Frontend,
    pub tcp: TcpLimits,
    /// The names of the limits on connections that the settings file gives.
    pub written_connection_limits: Vec<&'static str>,
    pub encrypted: Encrypted,
    pub http: Vec<SocketAddr>,
    pub api: ApiConfig,
    pub user: Option<String>,
    pub log: LogConfig,
    pub log_queries: bool,
    pub dnstap: Option<DnstapTarget>,
    /// Whether requests and responses are counted for each zone.
    pub zone_counters: bool,
    pub zones: Vec<Arc<ZoneConfig>>,
    /// The settings of the zones that are created through the API. `None` means that none is served.
    pub zone_defaults: Option<Arc<ZoneDefaults>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: vec![(Ipv4Addr::LOCALHOST, 5300).into()],
            state_dir: DEFAULT_STATE_DIR.into(),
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
            frontend: Frontend::default(),
            tcp: TcpLimits::default(),
            written_connection_limits: Vec::new(),
            encrypted: Encrypted::default(),
            http: Vec::new(),
            api: ApiConfig::default(),
            user: None,
            log: LogConfig::default(),
            log_queries: false,
            dnstap: None,
            zone_counters: false,
            zones: Vec::new(),
            zone_defaults: None,
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let text = std::fs::read(path);
        let text = text.with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(path, &text)
    }

    /// Reads settings that came from the file at `path`.
    pub fn parse(path: &Path, text: &[u8]) -> Result<Self> {
        let mut config =
            Self { state_dir: path.with_file_name(DEFAULT_STATE_DIR), ..Self::default() };
        Document::read(path, text, |top| config.read(top))?;
        Ok(config)
    }

    /// Puts back the settings of the `running` server that a reload cannot change, and names them.
    pub fn keep_what_needs_a_restart(&mut self, running: &Self) -> Option<String> {
        fn keep<'n, T: Clone + PartialEq>(name: &'n str, new: &mut T, old: &T) -> Option<&'n str> {
            let changed = new != old;
            new.clone_from(old);
            changed.then_some(name)
        }
        let new = &mut self.encrypted;
        let old = &running.encrypted;
        new.certificate = new.certificate.take().or_else(|| old.certificate.clone());
        let changed = [
            keep("listen", &mut self.listen, &running.listen),
            keep("state-dir", &mut self.state_dir, &running.state_dir),
            keep("workers", &mut self.workers, &running.workers),
            keep("frontend", &mut self.frontend, &running.frontend),
            if running.frontend == Frontend::Hickory {
                keep("tcp.idle-timeout", &mut self.tcp.idle_timeout, &running.tcp.idle_timeout)
            } else {
                None
            },
            keep("user", &mut self.user, &running.user),
            keep("log-format", &mut self.log.format, &running.log.format),
            keep("log-level", &mut self.log.level, &running.log.level),
            keep("http.listen", &mut self.http, &running.http),
            keep("api.listen", &mut self.api.listen, &running.api.listen),
            keep("encrypted.tls", &mut new.tls, &old.tls),
            keep("encrypted.quic", &mut new.quic, &old.quic),
            keep("encrypted.https", &mut new.https, &old.https),
        ];
        let changed: Vec<_> = changed.into_iter().flatten().collect();
        (!changed.is_empty()).then(|| format!("a change to {} needs a restart", changed.join(", ")))
    }

    pub fn require_zones(&self, has_created_zones: bool) -> Result<()> {
        let has_zones = self.zones.iter().any(|zone| !zone.is_produced_catalog());
        ensure!(
            has_zones || has_created_zones || self.api.is_on(),
            "there is no zone to serve; add a [[zone]] to the settings"
        );
        Ok(())
    }

    fn read(&mut self, top: &mut Table<'_>) {
        top.skip(include::KEY);
        set(&mut self.listen, top.list("listen", values::socket_address));
        set(&mut self.state_dir, top.path("state-dir"));
        set(&mut self.workers, top.parse("workers", values::workers));
        set(&mut self.frontend, top.parse("frontend", |text| FRONTENDS.parse(text)));
        set(&mut self.options.max_udp_size, top.parse("max-udp-size", number_in(512..=4096)));
        set(&mut self.options.warm_cache_size, top.parse("warm-cache-size", values::cache_size));
        set(&mut self.options.identity, top.parse("identity", values::short_text));
        set(&mut self.options.version, top.parse("version", values::short_text));
        set(
            &mut self.options.cookie_secrets,
            top.file("cookie-secret-file", secrets::cookie_secrets),
        );
        top.table("rate-limit", |table| read_rate_limit(&mut self.options.rate_limit, table));
        self.user = top.parse("user", values::short_text);
        set(&mut self.log.format, top.parse("log-format", |text| LOG_FORMATS.parse(text)));
        set(&mut self.log.level, top.parse("log-level", |text| LOG_LEVELS.parse(text)));
        set(&mut self.log_queries, top.get("log-queries"));
        set(&mut self.options.proxies, top.list("proxy-protocol-from", values::network));
        self.dnstap = top.table("dnstap", DnstapTarget::read).flatten();
        top.table("encrypted", |table| self.encrypted.read(table));
        top.table("http", |table| {
            table.require("listen", "add an address, such as `listen = \"127.0.0.1:9153\"`");
            set(&mut self.http, table.list("listen", |text| values::address_or_port(text, 9153)));
            set(&mut self.zone_counters, table.get("zone-counters"));
        });
        self.api = ApiConfig::read(top);
        top.table("tcp", |tcp| {
            self.tcp.read(tcp);
            let limits = ["max-connections", "max-per-client"].into_iter();
            self.written_connection_limits = limits.filter(|limit| tcp.has(limit)).collect();
        });

        self.options.tsig_keys = remotes::tsig_keys(top);

        let keys = &self.options.tsig_keys;
        let mut defaults = Policy::default();
        defaults.keys.token = top.table("pkcs11", TokenConfig::read).flatten().map(Arc::new);
        let defaults = defaults.read(top, keys);
        let mut names = HashSet::new();
        let mut previous: Option<Arc<ZoneConfig>> = None;
        for (section, role) in [("zone", Role::Listed), ("catalog", Role::FollowedCatalog)] {
            let zones = top.tables(section, |table| {
                let mut zone = ZoneConfig::read(table, role.clone(), &defaults, keys)?;
                if !names.insert(zone.name.clone()) {
                    table.refuse(
                        "name",
                        &format!("the zone {} is listed twice", zone.name),
                        "remove one",
                    );
                }
                if let Some(previous) = &previous {
                    zone.share_with(previous);
                }
                previous = Some(Arc::new(zone));
                previous.clone()
            });
            self.zones.extend(zones.into_iter().flatten());
        }
        let catalog = top.table("produce-catalog", |table| {
            let catalog = ZoneConfig::read_produced_catalog(table, &defaults, keys)?;
            if names.contains(&catalog.name) {
                let message = format!("the settings have another zone {}", catalog.name);
                table.refuse("name", &message, "give the catalog a name of its own");
            }
            Some(Arc::new(catalog))
        });
        let index = self.read_computed(top);
        self.zones.extend(catalog.flatten());
        self.zone_defaults = Some(Arc::new(ZoneDefaults::new(defaults, index)));
    }

    /// Gives the zones their ranges and pools, and returns all of those, if there are any.
    fn read_computed(&mut self, top: &mut Table<'_>) -> Option<Arc<ComputedIndex>> {
        let listed = self.zones.iter().filter(|zone| !zone.is_catalog());
        let listed = listed.map(|zone| zone.name.clone()).collect();
        let index = Arc::new(ComputedIndex::read(top, &listed));
        if index.is_empty() {
            return None;
        }
        for zone in &mut self.zones {
            let zone = Arc::make_mut(zone);
            if zone.is_catalog() {
                zone.computed_for_members = Some(index.clone());
                continue;
            }
            zone.computed = index.for_zone(zone.apex());
            for (line, message) in zone.ranges_beside_signed_transfers() {
                top.refuse_at(line, &message, ZoneConfig::INSTEAD_OF_A_RANGE);
            }
        }
        // A catalog or the API may yet add the zone that one lies in.
        if !self.api.is_on() && self.zones.iter().all(|zone| !zone.is_catalog()) {
            for (line, message) in
                index.unserved(self.zones.iter().filter_map(|zone| zone.computed.as_deref()))
            {
                top.refuse_at(
                    line,
                    &message,
                    "check the spelling, or add a [[zone]] that holds it",
                );
            }
        }
        Some(index)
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
