//! What HTTPS and QUIC have in common: a connection with a stream for each request.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::Transports;
use super::allowance::{Allowance, HeldMessage, Reservation};
use super::client::Client;
use super::connections::Connection;
use super::dispatcher::Answer;

/// The streams that a client may have open on one connection (RFC 9113 §6.5.2).
pub const MAX_STREAMS: u32 = 100;
/// The octets of one connection that the library may have received and not passed on, and those
/// that it may have taken and not sent.
pub const WINDOW: u32 = 128 << 10;
/// How long a connection that is closing waits for its client, after the last response.
pub const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Session {
    pub client: Client,
    pub transports: Arc<Transports>,
    pub connection: Connection,
    /// These are apart, so that requests which wait for room cannot keep their responses from it.
    requests: Arc<Allowance>,
    responses: Arc<Allowance>,
}

impl Session {
    pub fn new(client: Client, transports: Arc<Transports>, connection: Connection) -> Arc<Self> {
        let (requests, responses) = Default::default();
        Arc::new(Self { client, transports, connection, requests, responses })
    }

    pub fn idle_timeout(&self) -> Duration {
        self.transports.limits().idle_timeout
    }

    /// A buffer to read a request into.
    pub fn new_request(&self) -> HeldMessage {
        HeldMessage::new(Vec::new(), self.requests.empty_reservation())
    }

    /// Answers once there is room for the response. That fails if the client has not read its
    /// earlier responses for the idle time.
    pub async fn answer(&self, request: HeldMessage) -> Option<(Answer, Reservation)> {
        let room = timeout(self.idle_timeout(), self.responses.reserve_one_message()).await.ok()?;
        let _busy = self.connection.busy();
        Some((self.transports.dispatcher.answer(self.client, request.as_ref()).await, room))
    }

    /// Completes when the connection is to take no more requests.
    pub async fn should_close(&self) {
        tokio::select! {
            () = self.connection.idle_for(|| self.idle_timeout()) => {}
            () = self.transports.last_reads_done() => {}
        }
    }
}
