//! What can be asked of a running server, whichever way the request has come.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::sleep;
use wetink_core::lifecycle::Cause;
use wetink_core::presigned::{PresignedZone, SigningContext};
use wetink_core::sign::Signer;
use wetink_core::zone::Zone;
use wetink_wire::{Rtype, ZoneName};

use super::ReloadReport;
use super::status::{StatusReport, ZoneReport};
use crate::keys::KeyCommand;
use crate::keys::report::KeysReport;
use crate::telemetry::progress::Progress;
use crate::transport::Transports;
use crate::zones::computed::{ComputedState, MemberCommand, with_default_addresses};
use crate::zones::{Message, PeerCommand, Snapshot, ZonesHandle};
use crate::{background, clock, remote};

/// How long `dump --signed` waits for a zone that is being signed, and how often it looks.
const SIGNING_TIMEOUT: Duration = Duration::from_secs(3600);
const SIGNING_POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Starting,
    Serving,
    Stopping,
}

pub struct ReloadRequest {
    /// Without one, the settings are read too.
    pub zone: Option<ZoneName>,
    pub progress: Arc<Progress>,
    pub reply: oneshot::Sender<Result<ReloadReport>>,
}

pub struct Controller {
    pub zones: ZonesHandle,
    pub transports: Arc<Transports>,
    pub stage: watch::Receiver<Stage>,
    pub reloads: mpsc::Sender<ReloadRequest>,
    pub reload_failed: Arc<AtomicBool>,
    pub has_api: bool,
}

impl Controller {
    /// Fails if only a restart would help.
    pub async fn health(&self) -> Result<()> {
        if *self.stage.borrow() != Stage::Serving {
            return Ok(());
        }
        ensure!(self.zones.manager_is_running(), "the thread that manages the zones has ended");
        ensure!(self.transports.workers_answer().await, "a worker does not answer");
        Ok(())
    }

    /// Fails if questions should go elsewhere. One broken zone is no reason for that.
    pub fn readiness(&self) -> Result<()> {
        match *self.stage.borrow() {
            Stage::Starting => bail!("the zones are loading"),
            Stage::Stopping => bail!("the server is stopping"),
            Stage::Serving => {}
        }
        // A server that waits for its first zone must be reachable for the API.
        let published = self.zones.published();
        let is_new = || self.has_api && published.has_only_catalogs();
        ensure!(published.serves_any_zone() || is_new(), "no zone is in service");
        Ok(())
    }

    /// This takes time in proportion to the zones, but waits for none of them.
    pub fn status(&self) -> StatusReport {
        self.status_of(&self.zones.published().snapshots())
    }

    pub fn zone_status(&self, zone: &ZoneName) -> Result<StatusReport> {
        Ok(self.status_of(&[self.zones.published().snapshot(zone)?]))
    }

    pub async fn reload(
        &self,
        zone: Option<ZoneName>,
        progress: Arc<Progress>,
    ) -> Result<ReloadReport> {
        let (reply, report) = oneshot::channel();
        let sent = self.reloads.send(ReloadRequest { zone, progress, reply }).await;
        sent.ok().context("the server is stopping")?;
        report.await.context("the server is stopping")?
    }

    /// Returns the keys as they are afterwards.
    pub async fn execute_key_command(
        &self,
        zone: ZoneName,
        command: KeyCommand,
    ) -> Result<KeysReport> {
        self.started().await;
        let mut ds = None;
        if command.depends_on_ds() {
            let config = self.zones.published().snapshot(&zone)?.data.config.clone();
            ds = Some(remote::ask_at_once(&config, &config.policy.keys.resolvers, Rtype::DS).await);
        }
        self.zones
            .ask(|reply| Message::KeyCommand { zone: zone.clone(), command, ds, reply })
            .await??;
        let data = &self.zones.published().snapshot(&zone)?.data;
        let report = data.key_situation().map(|keys| keys.report(clock::unix_time()));
        Ok(report.unwrap_or_else(|| KeysReport::awaiting_response(&data.config)))
    }

    /// Returns how many zones it applies to, without waiting for their peers.
    pub async fn execute_peer_command(
        &self,
        zone: Option<ZoneName>,
        command: PeerCommand,
    ) -> Result<usize> {
        self.started().await;
        self.zones.ask(|reply| Message::PeerCommand { zone, command, reply }).await?
    }

    pub async fn discard_updates(&self, zone: ZoneName) -> Result<String> {
        self.started().await;
        let message =
            self.zones.ask(|reply| Message::DiscardUpdates { zone: zone.clone(), reply }).await??;
        tracing::info!("{message}");
        self.reload(Some(zone), Arc::default())
            .await
            .with_context(|| format!("{message}, but it cannot be loaded"))?;
        Ok(message)
    }

    /// Returns what to tell the operator, once the answers have changed.
    pub async fn execute_member_command(&self, command: MemberCommand) -> Result<String> {
        self.started().await;
        let pool = &command.member.pool;
        let has_pool = |zone: &ZoneName| {
            let snapshot = self.zones.published().snapshot(zone);
            snapshot.is_ok_and(|snapshot| snapshot.data.config.pool(pool).is_some())
        };
        let zone = pool.as_name().ancestors().map(ZoneName::from).find(has_pool);
        let zone = zone.with_context(|| {
            format!(
                "the server has no pool {pool}; if it is new in the settings, run `wetink reload`"
            )
        })?;
        let message =
            self.zones.ask(|reply| Message::MemberCommand { zone, command, reply }).await??;
        self.zones.wait_for_recompute().await;
        Ok(message)
    }

    /// The zone's present version, whether or not it is in service, and what it computes.
    pub async fn loaded_zone(
        &self,
        zone: &ZoneName,
    ) -> Result<(Arc<Zone>, Option<Arc<ComputedState>>)> {
        self.started().await;
        let snapshot = self.zones.published().snapshot(zone)?;
        let zone = snapshot.data.zone().with_context(|| not_loaded(&snapshot))?;
        Ok((zone.clone(), snapshot.data.computed.clone()))
    }

    /// What a signed transfer gets, once that has the present keys. A zone without signed transfers
    /// is signed for the occasion.
    pub async fn presigned_zone(&self, zone: &ZoneName) -> Result<Arc<PresignedZone>> {
        self.started().await;
        let deadline = Instant::now() + SIGNING_TIMEOUT;
        loop {
            let snapshot = self.zones.published().snapshot(zone)?;
            let data = &snapshot.data;
            let signed = data.signed.clone().with_context(|| not_loaded(&snapshot))?;
            if !data.config.has_signed_transfers() {
                let zone = with_default_addresses(&signed.written, data.computed.as_deref(), None)?;
                return sign_in_background(zone, signed.signer).await;
            }
            if let Some(presigned) =
                signed.presigned.filter(|_| data.is_presigned_with_present_keys())
            {
                return Ok(presigned);
            }
            if let Some(error) = snapshot.errors.get(Cause::Signing) {
                bail!("{error}");
            }
            ensure!(Instant::now() < deadline, "{zone} is still being signed");
            sleep(SIGNING_POLL).await;
        }
    }

    pub(super) async fn started(&self) {
        let _ = self.stage.clone().wait_for(|&stage| stage != Stage::Starting).await;
    }

    pub(super) fn status_of(&self, snapshots: &[Arc<Snapshot>]) -> StatusReport {
        let now = clock::unix_time();
        let mut zones: Vec<_> =
            snapshots.iter().map(|snapshot| ZoneReport::of(snapshot, now)).collect();
        zones.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        StatusReport {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            connections: self.transports.connection_count(),
            reload_failed: self.reload_failed.load(Ordering::Relaxed),
            zones,
        }
    }
}

fn not_loaded(snapshot: &Snapshot) -> String {
    let problem = snapshot.problem().unwrap_or_default();
    format!(
        "{} is not loaded: {}",
        snapshot.data.config.name,
        problem.trim_start_matches("error: ")
    )
}

async fn sign_in_background(zone: Arc<Zone>, signer: Arc<Signer>) -> Result<Arc<PresignedZone>> {
    let (reply, result) = oneshot::channel();
    let context = SigningContext { now: clock::unix_time(), threads: background::cores() };
    background::spawn(move || _ = reply.send(PresignedZone::sign(zone, signer, context)))?;
    Ok(Arc::new(result.await?.context("the zone cannot be signed as a whole")?))
}
