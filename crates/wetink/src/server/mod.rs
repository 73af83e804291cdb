//! The running server, from its start to its stop.

mod commands;
mod errand;
mod keeper;
mod load;
mod members;
mod notify;
mod secondary;
mod shared;
mod status;
mod zone;
mod zones;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
pub use errand::TransferSource;
use sd_notify::NotifyState;
pub use shared::{Settings, Shared};
pub use status::{Status, ZoneReport};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;

use crate::config::Config;
use crate::control::{self, StateLock};
use crate::privileges;
use crate::telemetry::{http, log};
use crate::transport::{self, Sockets, WorkerHandles};

/// How long a write that is under way may go on after the drain.
const LAST_WRITES: Duration = Duration::from_secs(2);

/// Serves until a signal says to stop. `settings` is asked again for each reload.
pub fn run(config: Config, settings: Settings) -> Result<()> {
    config.require_zones()?;
    let sockets = Sockets::bind(&config)?;
    if let Some(user) = &config.user {
        privileges::drop_to(user, &config.state_dir)?;
    }
    let claim = StateLock::take(&config.state_dir)?;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime =
        runtime.worker_threads(config.workers).thread_name("streams").enable_all().build()?;
    let result = runtime.block_on(serve(config, settings, sockets, &claim));
    runtime.shutdown_timeout(LAST_WRITES);
    result
}

async fn serve(
    config: Config,
    settings: Settings,
    sockets: Sockets,
    claim: &StateLock,
) -> Result<()> {
    let (mut hangup, mut terminate, mut interrupt) = (
        signal(SignalKind::hangup())?,
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let mut stop = std::pin::pin!(async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    });
    let commands = claim.listen(&config.state_dir)?;
    let (signers, deferred) = WorkerHandles::new(config.workers);
    let shared = Arc::new(Shared::new(config, settings, signers));
    let Sockets { udp, tcp, encrypted, http } = sockets;
    // Before the zones load, so that a slow start is alive but not ready.
    for listener in http {
        tracing::info!("serving metrics and health at http://{}", listener.local_addr()?);
        tokio::spawn(http::listen(listener.try_into()?, shared.clone()));
    }
    let server = shared.clone();
    tokio::select! {
        loaded = spawn_blocking(move || server.load_zones()) => loaded??,
        () = &mut stop => return Ok(()),
    }

    for (index, (own, deferred)) in udp.into_iter().zip(deferred).enumerate() {
        transport::udp::spawn(index, own, deferred, shared.clone())?;
    }
    let server = shared.clone();
    control::serve(commands, move |request| server.obey(request));
    tokio::spawn(keeper::run(shared.clone()));
    tokio::spawn(log::report_floods());
    shared.start_serving();
    encrypted.start(&shared)?;
    for listener in tcp {
        tracing::info!("listening on {} (UDP and TCP)", listener.local_addr()?);
        tokio::spawn(transport::tcp::listen(listener.try_into()?, None, shared.clone()));
    }
    tell_systemd(NotifyState::Ready);

    let reloads = async {
        while hangup.recv().await.is_some() {
            let server = shared.clone();
            // It logs its own outcome.
            let _ = spawn_blocking(move || server.reload()).await;
        }
    };
    tokio::select! {
        () = reloads => {}
        () = stop => {}
    }
    tracing::info!("stopping");
    tell_systemd(NotifyState::Stopping);
    shared.drain().await;
    Ok(())
}

/// This does nothing unless systemd has started the server.
fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}
