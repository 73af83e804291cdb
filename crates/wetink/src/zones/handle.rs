//! How other threads reach the zones.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot};
use wetink_core::query::ZoneRequest;
use wetink_core::zone::{Diff, Zone};
use wetink_core::zone_table::ZoneStatus;
use wetink_wire::ZoneName;

use super::{Message, Published};

/// How many messages may wait for the manager. It does no I/O, so they never wait long.
const MAX_QUEUED_MESSAGES: usize = 4096;
const STOPPING: &str = "the server is stopping";

#[derive(Clone)]
pub struct ZonesHandle {
    published: Arc<Published>,
    messages: mpsc::Sender<Message>,
}

/// What a transfer sends: one version of a zone, or the changes that lead to it.
pub struct TransferSource {
    pub zone: Arc<Zone>,
    pub diffs: Option<Vec<Arc<Diff>>>,
}

impl ZonesHandle {
    /// Also returns the receiver of the manager's messages.
    pub fn new(published: Arc<Published>) -> (Self, mpsc::Receiver<Message>) {
        let (messages, receiver) = mpsc::channel(MAX_QUEUED_MESSAGES);
        (Self { published, messages }, receiver)
    }

    pub fn published(&self) -> &Published {
        &self.published
    }

    pub fn manager_is_running(&self) -> bool {
        !self.messages.is_closed()
    }

    pub async fn send(&self, message: Message) -> Result<()> {
        self.messages.send(message).await.ok().context(STOPPING)
    }

    /// Sends from a thread that may block. Says whether the manager is still running.
    pub fn blocking_send(&self, message: Message) -> bool {
        self.messages.blocking_send(message).is_ok()
    }

    /// Sends the message that `make` builds around a reply channel, and waits for the reply.
    pub async fn ask<T>(&self, make: impl FnOnce(oneshot::Sender<T>) -> Message) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.send(make(reply)).await?;
        result.await.context("the zone was removed, or the server is stopping")
    }

    /// Passes a NOTIFY on without waiting. Says whether there was room for it.
    pub fn notify(&self, zone: ZoneName) -> bool {
        self.messages.try_send(Message::Notify(zone)).is_ok()
    }

    /// Finds what to send for a transfer request, unless the zone has just gone out of service.
    pub fn transfer_source(&self, request: &ZoneRequest) -> Option<TransferSource> {
        let service = self.published.service();
        let slot = service.zones.get(&request.zone)?;
        let ZoneStatus::Serving(signed) = &**slot.load() else { return None };
        let diffs = request.diffs(&signed.zone, &slot.history());
        // A client that is up to date gets only the SOA, which is not worth a line.
        if diffs.as_ref().is_none_or(|diffs| !diffs.is_empty()) {
            let how = if diffs.is_some() { "IXFR" } else { "AXFR" };
            tracing::info!(
                zone = %request.zone, serial = signed.zone.soa().serial,
                "sending {how} to {}", request.requester.address
            );
        }
        Some(TransferSource { zone: signed.zone.clone(), diffs })
    }
}
