//! The way from other threads to the workers, which make all fresh signatures.

use std::time::Instant;

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::oneshot;
use wetink_core::query::network::NetworkHasher;

use super::client::Client;

pub enum WorkerMessage {
    Sign(Deferred),
    /// The worker replies at once, which shows that it is alive.
    Ping(oneshot::Sender<()>),
    /// The worker ends when it has nothing left to do.
    Stop,
}

/// A request from a connection that needs a fresh signature.
pub struct Deferred {
    pub octets: Vec<u8>,
    pub client: Client,
    /// Whether the client's address is known not to be forged.
    pub verified: bool,
    pub arrival: Instant,
    pub respond_to: UnboundedSender<Vec<u8>>,
}

/// The channels need no bound of their own: each connection has few requests waiting, and a worker
/// empties its channel into its bounded signing queue before each batch.
pub struct WorkerHandles {
    workers: Vec<UnboundedSender<WorkerMessage>>,
    hasher: NetworkHasher,
}

impl WorkerHandles {
    /// Also returns the receivers, one for each worker.
    pub fn new(workers: usize) -> (Self, Vec<UnboundedReceiver<WorkerMessage>>) {
        let (workers, receivers) = (0..workers).map(|_| mpsc::unbounded_channel()).unzip();
        (Self { workers, hasher: NetworkHasher::default() }, receivers)
    }

    /// Says whether a worker took the request. A client network always gets the same worker, so
    /// that more connections do not get it a larger share of the signatures.
    pub fn submit(&self, request: Deferred) -> bool {
        let worker =
            &self.workers[self.hasher.index(request.client.address.ip(), self.workers.len())];
        worker.send(WorkerMessage::Sign(request)).is_ok()
    }

    pub async fn all_answer(&self) -> bool {
        for worker in &self.workers {
            let (ping, pong) = oneshot::channel();
            if worker.send(WorkerMessage::Ping(ping)).is_err() || pong.await.is_err() {
                return false;
            }
        }
        true
    }

    pub async fn stop(&self) {
        for worker in &self.workers {
            let _ = worker.send(WorkerMessage::Stop);
        }
        for worker in &self.workers {
            worker.closed().await;
        }
    }
}
