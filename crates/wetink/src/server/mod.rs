//! The running server: starts the listeners, and acts on signals and commands.

mod errand;
mod keeper;
mod notify;
mod secondary;
mod zone;
mod zones;

use std::sync::{Arc, Mutex};

use anyhow::{Context, Error, Result};
use arc_swap::ArcSwap;
use tokio::signal::unix::{SignalKind, signal};
use wetink_core::respond::Service;

use crate::config::Config;
use crate::control::{self, Claim, Output, Request};
use crate::diagnostic::describe;
use crate::journal::Journal;
use crate::net::{self, Connections, Signers, Sockets};
use crate::{clock, content};
pub use errand::Cargo;
use zone::{Site, lock};
use zones::Zones;

/// What the server's threads share.
pub struct Shared {
    pub service: ArcSwap<Service>,
    pub config: ArcSwap<Config>,
    pub connections: Arc<Connections>,
    pub signers: Signers,
    pub site: Arc<Site>,
    zones: ArcSwap<Zones>,
    /// Held while the set of zones changes.
    rearranging: Mutex<()>,
}

/// Serves until a signal says to stop. `settings` is asked again for each reload.
pub fn run(settings: impl Fn() -> Result<Config>) -> Result<()> {
    let config = settings()?;
    config.require_zones()?;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime =
        runtime.worker_threads(config.workers).thread_name("streams").enable_all().build()?;
    let _inside = runtime.enter();
    // Before the zones load, since an unhandled SIGHUP would end the process.
    let mut hangup = signal(SignalKind::hangup())?;

    let sockets = Sockets::bind(&config.listen, config.workers)?;
    let claim = Claim::take(&config.state_dir)?;
    let commands = claim.listen(&config.state_dir)?;
    let (state_dir, journal) = (config.state_dir.clone(), Journal::new(&config.state_dir));
    journal.compact();
    let site = Arc::new(Site { state_dir, journal, runtime: runtime.handle().clone() });
    let zones = Zones::start(&config, &site)?;
    let (signers, deferred) = Signers::new(config.workers);
    let (service, connections) = (ArcSwap::default(), Arc::new(Connections::new()));
    let shared = Arc::new(Shared {
        service,
        config: ArcSwap::default(),
        connections,
        signers,
        site,
        zones: ArcSwap::default(),
        rearranging: Mutex::default(),
    });
    shared.install(zones, Arc::new(config));

    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    tokio::spawn(keeper::run(shared.clone()));
    let server = shared.clone();
    control::serve(commands, move |request| server.obey(request));
    for (index, (own, deferred)) in sockets.udp.into_iter().zip(deferred).enumerate() {
        net::worker::spawn(index, own, deferred, shared.clone())?;
    }
    for listener in sockets.tcp {
        tracing::info!("listening on {} (UDP and TCP)", listener.local_addr()?);
        tokio::spawn(net::tcp::listen(listener.try_into()?, shared.clone()));
    }

    let mut next_is_reload = async || {
        tokio::select! {
            _ = hangup.recv() => true,
            _ = terminate.recv() => false,
            _ = interrupt.recv() => false,
        }
    };
    while runtime.block_on(next_is_reload()) {
        let errors = settings().map_or_else(|error| vec![error], |config| shared.reload(config));
        for error in &errors {
            tracing::error!("reload failed; the old data stays in service\n{}", describe(error));
        }
        if errors.is_empty() {
            tracing::info!("reloaded");
        }
    }
    tracing::info!("stopping");
    Ok(())
}

impl Shared {
    fn reload(self: &Arc<Self>, config: Config) -> Vec<Error> {
        let _alone = lock(&self.rearranging);
        let (zones, failures) = self.zones.load().reloaded(&config, &self.site);
        self.install(zones, Arc::new(config));
        failures.into_iter().map(Error::from).collect()
    }

    fn follow_catalogs(self: &Arc<Self>) {
        let _alone = lock(&self.rearranging);
        let config = self.config.load_full();
        let (zones, failures) = self.zones.load().with_present_members(&config, &self.site);
        self.install(zones, config);
        failures.into_iter().for_each(|failure| tracing::error!("{}", describe(&failure.into())));
    }

    fn install(self: &Arc<Self>, zones: Zones, config: Arc<Config>) {
        let zones = Arc::new(zones);
        let before = self.zones.swap(zones.clone());
        self.service
            .store(Arc::new(Service { catalog: zones.catalog(), options: config.options.clone() }));
        self.config.store(config);
        zones.take_over_from(&before, self);
    }

    fn obey(&self, request: Request) -> Result<Output> {
        let zones = self.zones.load_full();
        match request {
            Request::Keys { zone, order } => {
                let mut writer = zones.named(&zone)?.writer();
                writer.obey(order)?;
                Ok(control::print(writer.keys()?.report(&writer.config, clock::now()).to_string()))
            }
            Request::Dump { zone: name } => {
                let zone = zones
                    .named(&name)?
                    .writer()
                    .zone
                    .clone()
                    .with_context(|| format!("{name} is not loaded"))?;
                Ok(Box::new(move |out| content::print(&zone, out)))
            }
        }
    }
}
