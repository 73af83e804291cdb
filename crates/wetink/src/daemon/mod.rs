//! The running server, from its start to its stop. This is the only module that wires the others
//! together.

mod check_runner;
mod driver;
mod jobs;
mod loading;
mod memory;
pub mod privileges;
mod reload;
mod warming;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use loading::PendingBatch;
use reload::Reloader;
pub use reload::SettingsReader;
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, watch};
use wetink_core::sign::Batching;

use crate::config::{Config, LogFormat};
use crate::control::api::Api;
use crate::control::{self, Controller, Stage};
use crate::diagnostic::Diagnostics;
use crate::storage::StateLock;
use crate::storage::created_zones::CreatedZones;
use crate::telemetry::log;
use crate::telemetry::progress::{Progress, ProgressDisplay};
use crate::transport::{IdleTransports, Sockets};
use crate::zones::{CreatedListing, Environment, LoadSummary, ZonesHandle};

/// How long a write that is under way may go on after the transports have stopped.
const LAST_WRITES_TIMEOUT: Duration = Duration::from_secs(2);
/// After this long, the zones that are loaded are answered for while the others still load. Until
/// then questions wait in the sockets, which spares them a SERVFAIL in a start that is quick.
const PARTIAL_SERVICE_DELAY: Duration = Duration::from_secs(1);
/// The server is ready without the zones whose files have delivered nothing for this long.
const BLOCKED_START_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_QUEUED_RELOADS: usize = 16;

/// Serves until a signal says to stop. `read_settings` is called for each reload.
pub fn run(config: Config, read_settings: SettingsReader) -> Result<()> {
    CreatedZones::as_far_as_readable(&config).check_settings(&config)?;
    config.check_listeners()?;
    memory::configure_allocator();
    log_batching();
    let sockets = Sockets::bind(&config)?;
    if let Some(user) = &config.user {
        privileges::drop_to(user, &config.state_dir)?;
    }
    let lock = StateLock::take(&config.state_dir)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(config.workers)
        .max_blocking_threads(jobs::MAX_THREADS_IN_ALL)
        .thread_name("streams")
        .enable_all()
        .build()?;
    let result = runtime.block_on(serve(config, read_settings, sockets, &lock));
    runtime.shutdown_timeout(LAST_WRITES_TIMEOUT);
    // A write that is stuck may still end, so the lock is held until the process does.
    std::mem::forget(lock);
    result
}

async fn serve(
    mut config: Config,
    read_settings: SettingsReader,
    sockets: Sockets,
    lock: &StateLock,
) -> Result<()> {
    let hangup = signal(SignalKind::hangup())?;
    let mut stop = std::pin::pin!(stop_signal()?);
    let env = Arc::new(Environment::real(config.state_dir.clone()));
    let created = CreatedListing::make(&env)?;
    let driver = driver::start(env.clone())?;
    let idle_transports = IdleTransports::new(sockets.dns, driver.zones.clone(), &config);
    let transports = idle_transports.transports();

    // These come before the zones load, so that a slow start can be observed.
    let (stage, stage_receiver) = watch::channel(Stage::Starting);
    let (reloads, reload_requests) = mpsc::channel(MAX_QUEUED_RELOADS);
    let controller = Arc::new(Controller {
        zones: driver.zones.clone(),
        transports: transports.clone(),
        stage: stage_receiver,
        reloads,
        reload_failed: Arc::default(),
        has_api: config.api.is_on(),
    });
    tokio::spawn(control::socket::serve(control::socket::bind(lock)?, controller.clone()));
    for listener in sockets.http {
        tracing::info!("serving metrics and health at http://{}", listener.local_addr()?);
        tokio::spawn(control::http::listen(listener.try_into()?, controller.clone()));
    }
    let api = Arc::new(Api::new(controller.clone(), &config.api)?);
    for listener in sockets.api {
        tracing::info!("serving the API at {}://{}", api.scheme(), listener.local_addr()?);
        tokio::spawn(api.clone().listen(listener.try_into()?));
    }
    tokio::spawn(log::report_losses());

    let addresses = tokio::select! {
        started = start(&mut config, created, &driver.zones, idle_transports) => started?,
        () = &mut stop => return Ok(()),
    };
    let reloader = Reloader::new(config, read_settings, env, &controller, api);
    tokio::spawn(reloader.run(reload_requests));
    tokio::spawn(reload_on_signal(hangup, controller));
    stage.send_replace(Stage::Serving);
    for address in addresses {
        tracing::info!("listening on {address}");
    }
    tell_systemd(NotifyState::Ready);

    stop.await;
    tracing::info!("stopping");
    tell_systemd(NotifyState::Stopping);
    stage.send_replace(Stage::Stopping);
    transports.drain().await;
    Ok(())
}

/// Loads the zones, which it takes out of `config`, and starts the transports. Returns the
/// addresses that are answered on.
async fn start(
    config: &mut Config,
    created: CreatedListing,
    zones: &ZonesHandle,
    transports: IdleTransports,
) -> Result<Vec<String>> {
    let progress = Arc::<Progress>::default();
    let bar =
        if config.log.format == LogFormat::Text { ProgressDisplay::bar(&progress) } else { None };
    let display = bar.unwrap_or_else(|| ProgressDisplay::log_lines(&progress));
    let mut load = PendingBatch::configure(zones, config, created, progress).await?;

    let quick = tokio::time::timeout(PARTIAL_SERVICE_DELAY, load.finished()).await;
    let (summary, addresses) = match quick {
        Ok(summary) => {
            let summary = report_start(summary?, config)?;
            zones.wait_for_recompute().await;
            (summary, transports.start()?)
        }
        Err(_) => {
            // Until the manager has migrated an old journal, every zone would be refused.
            while !zones.published().is_configured() && zones.manager_is_running() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            let addresses = transports.start()?;
            let summary = report_start(wait_for_slow_start(load, zones).await?, config)?;
            zones.wait_for_recompute().await;
            (summary, addresses)
        }
    };
    drop(display);
    memory::release().await;
    let loaded = summary.zones - summary.errors.len() - summary.unfinished.len();
    tracing::info!("started with {loaded} of {} zones", summary.zones);
    Ok(addresses)
}

/// Stops waiting for zones whose files are blocked, unless there is nothing else to serve.
async fn wait_for_slow_start(mut load: PendingBatch, zones: &ZonesHandle) -> Result<LoadSummary> {
    loop {
        if let Some(summary) = load.finished_or_stalled(BLOCKED_START_TIMEOUT).await? {
            return Ok(summary);
        }
        if zones.published().serves_any_zone() {
            return load.stop_waiting().await;
        }
    }
}

/// Logs the zones that are out of service. If all are, the start fails with the last one's error,
/// unless the API can still delete or add some.
fn report_start(mut summary: LoadSummary, config: &Config) -> Result<LoadSummary> {
    let none_left = summary.errors.len() == summary.zones && !config.api.is_on();
    let fatal = if none_left { summary.errors.pop_last() } else { None };
    for (zone, error) in &summary.errors {
        tracing::error!(%zone, "a zone is out of service\n{error}");
    }
    for zone in &summary.unfinished {
        tracing::warn!(%zone, "the zone is still loading, and answers SERVFAIL until it is done");
    }
    match fatal {
        Some((_, error)) => Err(Diagnostics(vec![error]).into()),
        None => Ok(summary),
    }
}

fn log_batching() {
    match Batching::get() {
        Batching::NotBuilt => {}
        Batching::On => tracing::info!("P-256 signatures are made up to eight at once"),
        Batching::Unsupported => {
            tracing::info!("signatures are made one by one, since the processor lacks AVX-512 IFMA")
        }
        Batching::FailedSelfTest => {
            tracing::error!("signatures are made one by one, since crypto_mb has failed its test")
        }
    }
}

/// Completes at SIGTERM or SIGINT.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Signals that come during a reload are merged into one, which follows it.
async fn reload_on_signal(mut hangup: Signal, controller: Arc<Controller>) {
    while hangup.recv().await.is_some() {
        let progress = Arc::<Progress>::default();
        // The reload logs its own outcome.
        let mut reload = std::pin::pin!(controller.reload(None, progress.clone()));
        // One that is blocked on a file must not hold up the next.
        while tokio::time::timeout(reload::TURN_TIMEOUT, &mut reload).await.is_err()
            && !progress.all_wait_for_files()
        {}
    }
}

/// This does nothing unless systemd has started the server.
fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}
