//! Applies the settings, zones and keys as they are now. Whatever is broken stays as it was.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Error, Result};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use wetink_wire::ZoneName;

use super::loading::PendingBatch;
use super::memory;
use crate::config::Config;
use crate::control::api::Api;
use crate::control::{Controller, ReloadReport, ReloadRequest};
use crate::diagnostic::{Diagnostics, describe};
use crate::mutex::lock;
use crate::telemetry::progress::{Progress, ProgressDisplay};
use crate::transport::Transports;
use crate::zones::{CreatedListing, Environment, LoadSummary, ZonesHandle, preview};

/// Full reloads take turns. One that makes no progress for this long lets the next go ahead.
pub const TURN_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a reload waits for a file that delivers nothing, before it reports that.
const BLOCKED_FILE_TIMEOUT: Duration = Duration::from_secs(30);
/// Further requests wait until one of these has ended.
const MAX_RELOADS: usize = 64;
const FAILED: &str = "reload failed; the old data stays in service";
const FAILED_IN_PART: &str =
    "reload failed for these zones, whose old data stays in service; all else is applied";

/// Reads the settings anew.
pub type SettingsReader = Arc<dyn Fn() -> Result<Config> + Send + Sync>;

pub struct Reloader {
    /// The settings in effect, without their zones. A full reload holds the lock for its turn.
    running: tokio::sync::Mutex<Config>,
    read_settings: SettingsReader,
    env: Arc<Environment>,
    zones: ZonesHandle,
    transports: Arc<Transports>,
    api: Arc<Api>,
    failures: Mutex<Failures>,
    reload_failed: Arc<AtomicBool>,
}

/// What has failed to reload, and has not been reloaded since.
#[derive(Default)]
struct Failures {
    settings: bool,
    zones: BTreeSet<ZoneName>,
}

impl Reloader {
    pub fn new(
        running: Config,
        read_settings: SettingsReader,
        env: Arc<Environment>,
        controller: &Controller,
        api: Arc<Api>,
    ) -> Self {
        Self {
            running: running.into(),
            read_settings,
            env,
            zones: controller.zones.clone(),
            transports: controller.transports.clone(),
            api,
            failures: Mutex::default(),
            reload_failed: controller.reload_failed.clone(),
        }
    }

    pub async fn run(self, mut requests: mpsc::Receiver<ReloadRequest>) {
        let reloader = Arc::new(self);
        let permits = Arc::new(Semaphore::new(MAX_RELOADS));
        while let Some(ReloadRequest { zone, progress, reply }) = requests.recv().await {
            let permit = permits.clone().acquire_owned().await;
            let reloader = reloader.clone();
            tokio::spawn(async move {
                let result = match zone {
                    Some(zone) => reloader.reload_zone(zone, progress).await,
                    None => reloader.reload_all(progress).await,
                };
                let _ = reply.send(result);
                drop(permit);
            });
        }
    }

    async fn reload_all(&self, progress: Arc<Progress>) -> Result<ReloadReport> {
        let mut running = self.running.lock().await;
        let read = self.read_settings().await.and_then(|(mut config, created)| {
            // The settings must be fit for the next start, and for the front end that runs now.
            config.check_listeners()?;
            let needs_restart = config.keep_what_needs_a_restart(&running);
            config.check_frontend().map(|()| (config, created, needs_restart))
        });
        let (mut config, created, needs_restart) = match read {
            Ok(read) => read,
            Err(error) => {
                self.note_failures(|failures| failures.settings = true);
                return Err(failed(FAILED, vec![describe(&error)]));
            }
        };
        if let Some(warning) = &needs_restart {
            tracing::warn!("{warning}");
        }
        self.transports.configure(&config);
        self.api.configure(&config.api);
        self.env.listings.clear();
        let display = ProgressDisplay::log_lines(&progress);
        let mut load = PendingBatch::configure(&self.zones, &mut config, created, progress).await?;
        *running = config;

        let summary = load.finished_or_paused(TURN_TIMEOUT).await?;
        drop(running);
        let summary = match summary {
            Some(summary) => summary,
            None => wait_unless_blocked(load).await?,
        };
        drop(display);
        self.zones.wait_for_recompute().await;
        memory::release().await;
        self.note_failures(|failures| {
            *failures = Failures { settings: false, zones: failed_zones(&summary).collect() };
        });
        report(summary).map(|notes| ReloadReport { needs_restart, notes })
    }

    async fn reload_zone(&self, zone: ZoneName, progress: Arc<Progress>) -> Result<ReloadReport> {
        // A mistyped name is no failure of the server.
        self.zones.published().snapshot(&zone)?;
        let summary =
            wait_unless_blocked(PendingBatch::one_zone(&self.zones, zone.clone(), progress).await?)
                .await?;
        self.zones.wait_for_recompute().await;
        self.note_failures(|failures| {
            failures.zones.remove(&zone);
            failures.zones.extend(failed_zones(&summary));
        });
        report(summary).map(|notes| ReloadReport { needs_restart: None, notes })
    }

    async fn read_settings(&self) -> Result<(Config, CreatedListing)> {
        let read_settings = self.read_settings.clone();
        let env = self.env.clone();
        let zones = self.zones.clone();
        let read_and_check = move || {
            let config = read_settings()?;
            let created = CreatedListing::make(&env)?;
            created.zones.check_settings(&config)?;
            let all_zones = [config.zones.clone(), created.zones.configs(&config)].concat();
            preview::check_new_computed(&env, &all_zones, zones.published())?;
            anyhow::Ok((config, created))
        };
        let read = timeout(BLOCKED_FILE_TIMEOUT, spawn_blocking(read_and_check)).await;
        read.ok().context("the settings, or a file that they name, take too long to read")??
    }

    fn note_failures(&self, update: impl FnOnce(&mut Failures)) {
        let mut failures = lock(&self.failures);
        update(&mut failures);
        self.reload_failed
            .store(failures.settings || !failures.zones.is_empty(), Ordering::Relaxed);
    }
}

async fn wait_unless_blocked(mut load: PendingBatch) -> Result<LoadSummary> {
    match load.finished_or_stalled(BLOCKED_FILE_TIMEOUT).await? {
        Some(summary) => Ok(summary),
        None => load.stop_waiting().await,
    }
}

fn failed_zones(summary: &LoadSummary) -> impl Iterator<Item = ZoneName> {
    summary.errors.keys().chain(&summary.unfinished).cloned()
}

/// Logs the outcome of a reload, and returns its notes.
fn report(summary: LoadSummary) -> Result<Vec<String>> {
    let LoadSummary { zones, changed, removed, errors, notes, unfinished } = summary;
    for note in &notes {
        tracing::warn!("{note}");
    }
    let mut errors: Vec<_> = errors.into_values().collect();
    errors.extend(unfinished.iter().map(|zone| {
        format!("error: the files of {zone} are blocked; it is loaded once they can be read")
    }));
    if !errors.is_empty() {
        errors.extend(notes.iter().map(|note| format!("warning: {note}")));
        return Err(failed(FAILED_IN_PART, errors));
    }
    tracing::info!(zones, changed, removed, "reloaded");
    Ok(notes)
}

fn failed(summary: &'static str, errors: Vec<String>) -> Error {
    let errors = Diagnostics(errors);
    tracing::error!("{summary}\n{errors}");
    Error::from(errors).context(summary)
}
