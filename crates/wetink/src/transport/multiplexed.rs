//! What HTTPS and QUIC have in common: a connection with a stream for each request.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Transports;
use super::client::Client;
use super::connections::Connection;
use super::dispatcher::Answer;
use super::memory_quota::{HeldMessage, MemoryQuota};

/// The streams that a client may have open on one connection (RFC 9113 §6.5.2).
pub const MAX_STREAMS: u32 = 100;
/// The octets of one connection that the library may have received and not passed on, and those
/// that it may have taken and not sent.
pub const WINDOW: u32 = 128 << 10;
/// How long a connection that is closing waits for its client, after its last stream.
pub const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// How often it looks whether that stream has ended.
const CLOSE_POLL: Duration = Duration::from_millis(20);
/// A response of up to this length is kept even without room. An update's is never longer,
/// so no update is applied twice.
const MAX_SMALL_RESPONSE: usize = 1500;

pub struct Session {
    pub client: Client,
    pub transports: Arc<Transports>,
    pub connection: Connection,
    /// Separate, so that waiting requests cannot use up the room for responses.
    requests: Arc<MemoryQuota>,
    responses: Arc<MemoryQuota>,
    open_streams: AtomicUsize,
}

/// Counts a stream as open until it is dropped.
pub struct OpenStream(Arc<Session>);

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.0.open_streams.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Session {
    pub fn new(client: Client, transports: Arc<Transports>, connection: Connection) -> Arc<Self> {
        let (requests, responses, open_streams) = Default::default();
        Arc::new(Self { client, transports, connection, requests, responses, open_streams })
    }

    pub fn idle_timeout(&self) -> Duration {
        self.transports.limits().idle_timeout
    }

    pub fn open_stream(self: &Arc<Self>) -> OpenStream {
        self.open_streams.fetch_add(1, Ordering::Relaxed);
        OpenStream(self.clone())
    }

    /// A buffer to read a request into.
    pub fn new_request(&self) -> HeldMessage {
        self.requests.hold(Vec::new())
    }

    /// Says whether the client has read enough of its responses within the idle time.
    pub async fn wait_for_room(&self) -> bool {
        timeout(self.idle_timeout(), self.responses.wait_for_room()).await.is_ok()
    }

    pub fn hold_response(&self, octets: Vec<u8>) -> HeldMessage {
        self.responses.hold(octets)
    }

    /// Answers once there is [room](Self::wait_for_room), unless there is none in time.
    pub async fn answer(&self, request: &[u8]) -> Option<Answer> {
        while self.wait_for_room().await {
            let _busy = self.connection.busy();
            match self.transports.dispatcher.answer(self.client, request).await {
                // Other responses have taken the room meanwhile. To keep this one while it waits
                // would break the bound, so it is made again.
                Answer::Response(octets)
                    if octets.len() > MAX_SMALL_RESPONSE && self.responses.room() == 0 => {}
                answer => return Some(answer),
            }
        }
        None
    }

    /// Completes when the connection is to take no more requests.
    pub async fn until_closing(&self) {
        tokio::select! {
            () = self.connection.idle_for(|| self.idle_timeout()) => {}
            () = self.transports.last_reads_done() => {}
        }
    }

    /// Completes when the streams that have begun have ended. Each has timeouts of its own.
    pub async fn until_streams_end(&self) {
        while self.open_streams.load(Ordering::Relaxed) > 0 {
            sleep(CLOSE_POLL).await;
        }
    }
}
