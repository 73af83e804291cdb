//! What the server's threads share, and how it changes: by reloads, catalogs and the stop.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Error, Result, bail, ensure};
use arc_swap::ArcSwap;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use wetink_core::query::Service;
use wetink_core::zone_table::ZoneStatus;

use super::zone::Site;
use super::zones::Zones;
use crate::config::Config;
use crate::diagnostic::{Diagnostics, describe};
use crate::journal::Journal;
use crate::lock;
use crate::transport::{Connection, Connections, WorkerHandles};

/// How long connections, and then workers, have to finish what they have begun.
const DRAIN_CONNECTIONS: Duration = Duration::from_secs(3);
const DRAIN_WORKERS: Duration = Duration::from_secs(1);
/// A worker that has not looked at its queue for this long is stuck.
const WORKER_TIMEOUT: Duration = Duration::from_secs(2);

/// Reads the settings anew.
pub type Settings = Box<dyn Fn() -> Result<Config> + Send + Sync>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Starting,
    Serving,
    Draining,
}

pub struct Shared {
    pub service: ArcSwap<Service>,
    pub config: ArcSwap<Config>,
    pub connections: Arc<Connections>,
    pub signers: WorkerHandles,
    pub site: Arc<Site>,
    pub(super) zones: ArcSwap<Zones>,
    pub(super) reload_failed: AtomicBool,
    settings: Settings,
    /// Held while the set of zones changes.
    rearranging: Mutex<()>,
    stage: watch::Sender<Stage>,
}

impl Shared {
    pub(super) fn new(config: Config, settings: Settings, signers: WorkerHandles) -> Self {
        let (state_dir, journal) = (config.state_dir.clone(), Journal::new(&config.state_dir));
        Self {
            service: ArcSwap::default(),
            config: ArcSwap::from_pointee(config),
            connections: Arc::new(Connections::new()),
            signers,
            site: Arc::new(Site { state_dir, journal, runtime: Handle::current() }),
            zones: ArcSwap::default(),
            reload_failed: AtomicBool::new(false),
            settings,
            rearranging: Mutex::default(),
            stage: watch::Sender::new(Stage::Starting),
        }
    }

    pub(super) fn load_zones(self: &Arc<Self>) -> Result<()> {
        let (_alone, config) = (lock(&self.rearranging), self.config.load_full());
        self.site.journal.compact();
        self.install(Zones::start(&config, &self.site)?, config);
        Ok(())
    }

    /// Applies the settings, zones and keys as they are now. Whatever is broken stays as it was.
    /// Returns a warning if some of the settings need a restart.
    pub(super) fn reload(self: &Arc<Self>) -> Result<Option<String>> {
        let _alone = lock(&self.rearranging);
        let mut warning = None;
        let errors =
            match (self.settings)().and_then(|config| config.require_zones().map(|()| config)) {
                Ok(mut config) => {
                    warning = config.keep_what_needs_a_restart(&self.config.load());
                    let (zones, failures) = self.zones.load_full().reloaded(&config, &self.site);
                    self.install(zones, Arc::new(config));
                    failures.into_iter().map(Error::from).collect()
                }
                Err(error) => vec![error],
            };
        self.reload_failed.store(!errors.is_empty(), Ordering::Relaxed);
        warning.iter().for_each(|warning| tracing::warn!("{warning}"));
        if errors.is_empty() {
            tracing::info!("reloaded");
            return Ok(warning);
        }
        let mistakes = Diagnostics(errors.iter().map(describe).collect());
        tracing::error!("reload failed; the old data stays in service\n{mistakes}");
        Err(Error::from(mistakes).context("reload failed; the old data stays in service"))
    }

    pub(super) fn follow_catalogs(self: &Arc<Self>) {
        let (_alone, config) = (lock(&self.rearranging), self.config.load_full());
        let (zones, failures) = self.zones.load_full().with_present_members(&config, &self.site);
        self.install(zones, config);
        failures.into_iter().for_each(|failure| tracing::error!("{}", describe(&failure.into())));
    }

    fn install(self: &Arc<Self>, zones: Zones, config: Arc<Config>) {
        let zones = Arc::new(zones);
        let before = self.zones.swap(zones.clone());
        self.service
            .store(Arc::new(Service { zones: zones.catalog(), options: config.options.clone() }));
        self.config.store(config);
        zones.take_over_from(&before, self);
    }

    pub(super) fn start_serving(&self) {
        self.stage.send_replace(Stage::Serving);
    }

    /// Fails if only a restart would help.
    pub async fn health(&self) -> Result<()> {
        let serving = *self.stage.borrow() == Stage::Serving;
        let alive =
            !serving || timeout(WORKER_TIMEOUT, self.signers.all_answer()).await == Ok(true);
        ensure!(alive, "a worker does not answer");
        Ok(())
    }

    /// Fails if questions should go elsewhere. One broken zone is no reason for that.
    pub fn readiness(&self) -> Result<()> {
        match *self.stage.borrow() {
            Stage::Starting => bail!("the zones are loading"),
            Stage::Draining => bail!("the server is stopping"),
            Stage::Serving => {}
        }
        let any = self
            .zones
            .load()
            .all()
            .any(|zone| matches!(**zone.slot.load(), ZoneStatus::Serving(_)));
        ensure!(any, "no zone is in service");
        Ok(())
    }

    /// The next connection, until the server stops.
    pub async fn accept(&self, listener: &TcpListener) -> Option<(TcpStream, IpAddr, Connection)> {
        let limits = || self.config.load().tcp;
        tokio::select! {
            accepted = self.connections.accept(listener, limits) => Some(accepted),
            () = self.draining() => None,
        }
    }

    /// Completes once the server is stopping.
    pub async fn draining(&self) {
        let _ = self.stage.subscribe().wait_for(|&stage| stage == Stage::Draining).await;
    }

    /// Takes no new connection, and answers the requests that have been read.
    pub(super) async fn drain(&self) {
        self.stage.send_replace(Stage::Draining);
        let _ = timeout(DRAIN_CONNECTIONS, self.connections.all_closed()).await;
        let _ = timeout(DRAIN_WORKERS, self.signers.stop()).await;
    }
}
