//! The running server: starts the listeners, and acts on signals.

mod zone;
mod zones;

use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
use tokio::signal::unix::{SignalKind, signal};
use wetink_core::respond::Service;

use crate::config::{Config, TcpLimits};
use crate::diagnostic::describe;
use crate::net::{self, Connections, Signers, Sockets};
use zones::Zones;

/// What the listeners share.
pub struct Shared {
    pub service: ArcSwap<Service>,
    pub tcp: ArcSwap<TcpLimits>,
    pub connections: Arc<Connections>,
    pub signers: Signers,
}

/// Serves until a signal says to stop. `settings` is asked again for each reload.
pub fn run(settings: impl Fn() -> Result<Config>) -> Result<()> {
    let config = settings()?;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime =
        runtime.worker_threads(config.workers).thread_name("streams").enable_all().build()?;
    let _inside = runtime.enter();
    // Before the zones load, since an unhandled SIGHUP would end the process.
    let mut hangup = signal(SignalKind::hangup())?;

    let sockets = Sockets::bind(&config.listen, config.workers)?;
    let mut zones = Zones::start(&config)?;
    let (signers, deferred) = Signers::new(config.workers);
    let shared = Arc::new(Shared {
        signers,
        service: ArcSwap::from_pointee(zones.service(&config)),
        tcp: ArcSwap::from_pointee(config.tcp),
        connections: Arc::new(Connections::new()),
    });
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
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
        let errors = settings().map_or_else(
            |error| vec![error],
            |config| {
                let errors = zones.reload(&config);
                shared.service.store(Arc::new(zones.service(&config)));
                shared.tcp.store(Arc::new(config.tcp));
                errors
            },
        );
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
