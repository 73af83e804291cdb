//! Keeps a zone in step with its primaries (RFC 1034 §4.3.5).

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{self, RData, RecordType};
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};
use wetink_core::transfer::{self, Received, TransferReceiver};
use wetink_core::zone::{Diff, Soa, Zone};
use wetink_wire::message::{Flags, Message, Section};

use super::Shared;
use super::zone::{ManagedZone, Writer};
use crate::clock;
use crate::config::{Peer, Role, ZoneConfig};
use crate::journal::{Account, Head};
use crate::transport::client;

/// Between two checks, however many NOTIFYs come.
const MIN_PAUSE: Duration = Duration::from_millis(100);
/// The longest pause after a failure while there is no SOA to say.
const DEFAULT_RETRY: u32 = 60;
/// A primary that trickles must not hold its turn for ever.
const MAX_TRANSFER_TIME: Duration = Duration::from_secs(3600);
static CHECKS_AT_ONCE: Semaphore = Semaphore::const_new(128);
static TRANSFERS_AT_ONCE: Semaphore = Semaphore::const_new(8);

pub async fn follow(zone: Arc<ManagedZone>, shared: Arc<Shared>) {
    let mut failures = 0;
    loop {
        let result = refresh(&zone, &shared).await;
        failures = if result.is_ok() { 0 } else { failures + 1 };
        let Ok(soa) = zone.with_writer(|writer| writer.note_refresh(result)).await else { return };
        let seconds = match failures {
            0 => soa.map_or(DEFAULT_RETRY, |soa| soa.refresh.min(soa.expire / 2)),
            _ => soa.map_or(DEFAULT_RETRY, |soa| soa.retry).min(2u32.saturating_pow(failures - 1)),
        };
        // A little early by chance, so that many zones drift apart.
        let pause = Duration::from_secs(seconds.max(1).into())
            .mul_f64(1.0 - f64::from(clock::noise()) / 2560.0);
        sleep(MIN_PAUSE).await;
        let _ = timeout(pause - MIN_PAUSE, zone.refresh.notified()).await;
    }
}

/// Asks all primaries at once, so that neither a dead nor a stale one holds up the others.
async fn refresh(zone: &Arc<ManagedZone>, shared: &Arc<Shared>) -> Result<()> {
    let state = |writer: &mut Writer| (writer.config.clone(), writer.zone.clone(), writer.expired);
    let (config, base, mut expired) = zone.with_writer(state).await?;
    let ask = |peer: &Peer| {
        let (config, peer) = (config.clone(), peer.clone());
        async move { (serial_at(&config, &peer).await, peer) }
    };
    let mut answers: JoinSet<_> = config.primaries().iter().map(ask).collect();
    let (mut level, mut faults) = (Vec::new(), Vec::new());
    let (mut confirmed, mut missed) = (false, false);
    loop {
        let (serial, peer) = tokio::select! {
            biased;
            answer = answers.join_next() => match answer {
                Some(answer) => answer?,
                None => break,
            },
            // News must not wait for a silent primary to time out.
            () = zone.refresh.notified(), if !level.is_empty() => {
                sleep(MIN_PAUSE).await;
                level.drain(..).for_each(|peer| _ = answers.spawn(ask(&peer)));
                continue;
            }
        };
        let result = match (serial, base.as_ref().map(|base| base.soa().serial)) {
            (Ok(theirs), Some(ours)) if theirs == ours => Ok(false),
            (Ok(theirs), Some(ours)) if !Soa::is_newer(theirs, ours) => match expired {
                // RFC 1034 §4.3.5: an expired copy is obsolete, so any version replaces it.
                true => fetch(zone, &config, &peer, None).await,
                false => Err(anyhow!("its serial {theirs} is behind {ours}")),
            },
            (Ok(_), _) => {
                fetch(zone, &config, &peer, base.clone()).await.inspect_err(|_| missed = true)
            }
            (Err(error), _) => Err(error),
        };
        match result {
            Ok(true) if config.role == Role::Catalog => {
                let shared = shared.clone();
                return Ok(spawn_blocking(move || shared.follow_catalogs()).await?);
            }
            Ok(true) => return Ok(()),
            Ok(false) => {
                if !confirmed {
                    zone.with_writer(Writer::confirm).await??;
                }
                (confirmed, expired) = (true, false);
                level.push(peer);
            }
            Err(error) => faults.push(format!("{}: {error:#}", peer.address)),
        }
    }
    // A stale primary must not hide that a newer version failed to come.
    ensure!(confirmed && !missed, "{}", faults.join("; "));
    Ok(())
}

async fn serial_at(config: &ZoneConfig, peer: &Peer) -> Result<u32> {
    let _turn = CHECKS_AT_ONCE.acquire().await;
    let response =
        client::Request::new(&client::query(config.name.as_name(), RecordType::SOA)?, peer)?
            .ask()
            .await?;
    let message = Message::read(&response)?;
    let answers = message
        .records()
        .filter(|raw| raw.section == Section::Answer && message.header.flags.has(Flags::AA));
    let mut records = answers.filter_map(|raw| transfer::read_record(&message, &raw).ok());
    records
        .find_map(|record| record.serial().filter(|_| record.owner() == config.name.as_name()))
        .context("it is not authoritative for the zone")
}

/// Says whether a new version is in service.
async fn fetch(
    zone: &Arc<ManagedZone>,
    config: &Arc<ZoneConfig>,
    peer: &Peer,
    base: Option<Arc<Zone>>,
) -> Result<bool> {
    let _turn = TRANSFERS_AT_ONCE.acquire().await;
    let attempt = async |base| {
        timeout(MAX_TRANSFER_TIME, receive(config, peer, base))
            .await
            .context("it takes too long")?
    };
    let received = match (attempt(base.clone()).await, base) {
        (Err(error), Some(_)) => {
            tracing::info!(
                zone = %config.name,
                "IXFR from {} failed, so AXFR follows: {error:#}", peer.address
            );
            attempt(None).await
        }
        (received, _) => received,
    };
    let (received, from) = (received.context("the transfer failed")?, peer.address);
    zone.with_writer(move |writer| writer.take_transfer(received, from)).await?
}

async fn receive(config: &ZoneConfig, peer: &Peer, base: Option<Arc<Zone>>) -> Result<Received> {
    let apex = config.name.as_name();
    let mut query =
        client::query(apex, if base.is_some() { RecordType::IXFR } else { RecordType::AXFR })?;
    if let Some(base) = &base {
        // RFC 1995 §3: only the serial matters.
        let soa = SOA::new(rr::Name::root(), rr::Name::root(), base.soa().serial, 0, 0, 0, 0);
        query.add_authority(rr::Record::from_rdata(
            rr::Name::from_labels(apex.labels())?,
            0,
            RData::SOA(soa),
        ));
    }
    let mut inbound = TransferReceiver::new(apex, base, config.policy.max_transfer_size);
    let mut responses = client::Request::new(&query, peer)?.connect().await?;
    while !inbound.read(&Message::read(&responses.next().await?)?)? {}
    responses.close()?;
    Ok(spawn_blocking(|| inbound.finish()).await??)
}

impl ManagedZone {
    /// Does `work` on a thread that may wait for the writer and the disk.
    pub async fn with_writer<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Writer) -> T + Send + 'static,
    ) -> Result<T> {
        let zone = self.clone();
        Ok(spawn_blocking(move || work(&mut zone.writer())).await?)
    }
}

impl Writer {
    /// Takes the zone out of service once its primaries have been silent for too long.
    pub fn expire_if_due(&mut self) -> Result<()> {
        let due = self.config.is_secondary()
            && self.zone.as_ref().is_some_and(|zone| self.has_expired(zone, &self.head));
        if !due || self.expired {
            return Ok(());
        }
        tracing::error!(
            zone = %self.config.name,
            "the zone has expired, and answers SERVFAIL until a primary is back"
        );
        self.expired = true;
        self.republish()
    }

    fn take_transfer(&mut self, received: Received, from: std::net::SocketAddr) -> Result<bool> {
        ensure!(self.follower.is_some(), "the zone is no longer a secondary");
        let (zone, diff) = match received {
            Received::UpToDate => return Ok(false),
            Received::Whole(zone) => (Arc::new(zone), None),
            Received::Changed(zone, diff) => (Arc::new(zone), Some(diff)),
        };
        let (account, serial) = (Account::copy(zone.apex()), zone.soa().serial);
        let newer = self.zone.as_ref().is_none_or(|ours| Soa::is_newer(serial, ours.soa().serial));
        ensure!(newer || self.expired, "the transfer has the serial {serial}, which is not newer");
        if self.config.role == Role::Catalog {
            wetink_core::catalog::members(&zone)?;
        }
        let (head, was_expired) = (
            Head { serial, refreshed: clock::now(), ..Head::default() },
            std::mem::take(&mut self.expired),
        );
        let committed =
            self.commit(zone.clone(), head, diff.clone(), |journal, head| match &diff {
                Some(diff) => journal.append(&account, head, diff),
                None => journal.restart(&account, head, Some(&zone), &Diff::default()),
            });
        committed.inspect_err(|_| self.expired = was_expired)?;
        let how = if diff.is_some() { "IXFR" } else { "AXFR" };
        tracing::info!(
            zone = %zone.apex(), serial, records = zone.statistics().records,
            "transferred by {how} from {from}"
        );
        Ok(true)
    }

    /// A primary has the same version.
    fn confirm(&mut self) -> Result<()> {
        ensure!(
            self.follower.is_some() && self.zone.is_some(),
            "the zone is no longer a secondary"
        );
        self.head.refreshed = clock::now();
        if std::mem::take(&mut self.expired) {
            self.republish()?;
        }
        self.site.journal.append(
            &Account::copy(self.config.name.as_name()),
            &self.head,
            &Diff::default(),
        )
    }

    fn note_refresh(&mut self, result: Result<()>) -> Option<Soa> {
        let fault = result.err().map(|error| format!("{error:#}"));
        if let Some(new) = fault.as_ref().filter(|_| fault != self.fault) {
            tracing::warn!(zone = %self.config.name, "cannot refresh the zone: {new}");
        }
        self.fault = fault;
        self.zone.as_ref().map(|zone| zone.soa())
    }
}
