//! How other threads reach the zones.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use wetink_core::UnixTime;
use wetink_core::query::ZoneRequest;
use wetink_core::transfer::TransferSource;
use wetink_core::zone_table::ZoneStatus;
use wetink_wire::ZoneName;

use super::{Message, Published};

/// How many messages may wait for the manager. It does no I/O, so they never wait long.
const MAX_QUEUED_MESSAGES: usize = 4096;
const MAX_WAIT_FOR_RECOMPUTE: Duration = Duration::from_secs(1);
const STOPPING: &str = "the server is stopping";

#[derive(Clone)]
pub struct ZonesHandle {
    published: Arc<Published>,
    messages: mpsc::Sender<Message>,
}

/// Why a transfer that is allowed cannot begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoTransfer {
    OutOfService,
    /// The zone's first signing, checks or resolving are not done, or its signatures have expired.
    NotSignedYet,
    SerialNotStored,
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

    /// Gives the aliases a moment to follow the zones that have just been loaded.
    pub async fn wait_for_recompute(&self) {
        let _ = timeout(MAX_WAIT_FOR_RECOMPUTE, self.ask(Message::WaitForRecompute)).await;
    }

    /// Passes a NOTIFY on without waiting. Says whether there was room for it.
    pub fn notify(&self, zone: ZoneName) -> bool {
        self.messages.try_send(Message::Notify(zone)).is_ok()
    }

    /// Finds what to send for a transfer request.
    pub fn transfer_source(
        &self,
        request: &ZoneRequest,
        now: UnixTime,
    ) -> Result<TransferSource, NoTransfer> {
        let service = self.published.service();
        let slot = service.zones.get(&request.zone).ok_or(NoTransfer::OutOfService)?;
        let status = slot.load();
        let ZoneStatus::Serving(signed) = &**status else { return Err(NoTransfer::OutOfService) };
        if !signed.may_transfer {
            return Err(NoTransfer::SerialNotStored);
        }
        let client = request.transfer_client();
        let presigned = signed.presigned.clone().filter(|_| client.signed);
        if client.signed && presigned.as_ref().is_none_or(|zone| zone.may_have_expired(now)) {
            return Err(NoTransfer::NotSignedYet);
        }
        if client.signed && signed.awaits_first_results {
            return Err(NoTransfer::NotSignedYet);
        }
        let serial = signed.zone.soa().serial;
        let diffs = slot.histories().start_transfer(&client, serial);
        // A client that is up to date gets only the SOA, which is not worth a line.
        if diffs.as_ref().is_none_or(|diffs| !diffs.is_empty()) {
            let kind = if client.signed { "signed " } else { "" };
            let how = if diffs.is_some() { "IXFR" } else { "AXFR" };
            let tsig = client.key.as_ref().map(tracing::field::display);
            let tls = request.requester.is_tls13_with_alpn.then_some(true);
            tracing::info!(zone = %request.zone, serial, tsig, tls, "sending {kind}{how} to {}", client.address);
        }
        if client.serial != Some(serial) {
            // If there is no room for this, the client's next request makes up for it.
            let zone = request.zone.clone();
            let _ = self.messages.try_send(Message::TransferStarted { zone, client });
        }
        Ok(TransferSource { zone: signed.written.clone(), presigned, diffs })
    }
}
