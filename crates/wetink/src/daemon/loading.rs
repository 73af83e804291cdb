//! Has the manager load zones, and waits for that as long as it makes progress.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};
use wetink_wire::ZoneName;

use crate::config::Config;
use crate::telemetry::progress::Progress;
use crate::zones::{BatchId, CreatedListing, LoadRequest, LoadSummary, Message, ZonesHandle};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A load that is not waiting for a zone file may be building a huge zone, which shows no progress
/// either. So it gets this long before it counts as stalled.
const MAX_TIME_WITHOUT_PROGRESS: Duration = Duration::from_secs(120);

pub struct PendingBatch {
    zones: ZonesHandle,
    id: BatchId,
    progress: Arc<Progress>,
    summary: oneshot::Receiver<LoadSummary>,
}

impl PendingBatch {
    /// Makes the zones of `config` the server's. They are taken out of `config`.
    pub async fn configure(
        zones: &ZonesHandle,
        config: &mut Config,
        created: CreatedListing,
        progress: Arc<Progress>,
    ) -> Result<Self> {
        let options = Box::new(config.options.clone());
        let configs = std::mem::take(&mut config.zones);
        Self::start(zones, progress, |request| Message::Configure {
            zones: configs,
            defaults: config.zone_defaults.clone(),
            created,
            options,
            request,
        })
        .await
    }

    pub async fn one_zone(
        zones: &ZonesHandle,
        zone: ZoneName,
        progress: Arc<Progress>,
    ) -> Result<Self> {
        Self::start(zones, progress, |request| Message::Reload { zone, request }).await
    }

    async fn start(
        zones: &ZonesHandle,
        progress: Arc<Progress>,
        message: impl FnOnce(LoadRequest) -> Message,
    ) -> Result<Self> {
        let (request, summary) = LoadRequest::new(progress.clone());
        let id = request.id;
        zones.send(message(request)).await?;
        Ok(Self { zones: zones.clone(), id, progress, summary })
    }

    pub async fn finished(&mut self) -> Result<LoadSummary> {
        (&mut self.summary).await.context("the server is stopping")
    }

    /// Returns nothing once all zones that are left have waited this long for their files.
    pub async fn finished_or_stalled(
        &mut self,
        blocked_timeout: Duration,
    ) -> Result<Option<LoadSummary>> {
        self.wait(blocked_timeout, MAX_TIME_WITHOUT_PROGRESS).await
    }

    async fn wait(
        &mut self,
        blocked_timeout: Duration,
        busy_timeout: Duration,
    ) -> Result<Option<LoadSummary>> {
        let mut last_report = self.progress.report();
        let mut last_progress = Instant::now();
        loop {
            if let Ok(summary) = timeout(POLL_INTERVAL, self.finished()).await {
                return summary.map(Some);
            }
            let report = self.progress.report();
            if report != last_report {
                last_report = report;
                last_progress = Instant::now();
            }
            let limit =
                if self.progress.all_wait_for_files() { blocked_timeout } else { busy_timeout };
            if last_progress.elapsed() >= limit {
                return Ok(None);
            }
        }
    }

    /// Returns nothing once there has been no progress for this long, whatever the reason.
    pub async fn finished_or_paused(&mut self, pause: Duration) -> Result<Option<LoadSummary>> {
        self.wait(pause, pause).await
    }

    /// The summary so far. The zones that are left go on loading.
    pub async fn stop_waiting(&mut self) -> Result<LoadSummary> {
        self.zones.send(Message::StopWaiting(self.id)).await?;
        self.finished().await
    }
}
