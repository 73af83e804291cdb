//! The way from other threads to the workers, which make all fresh signatures.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::oneshot;
use wetink_core::query::DeferredResponse;
use wetink_core::query::network::NetworkHasher;

use super::client::Client;

pub enum WorkerMessage {
    Sign(Deferred),
    /// The worker replies at once, which shows that it is alive.
    Ping(oneshot::Sender<()>),
    /// The worker ends when it has nothing left to do.
    Stop,
}

/// The response to a request from a connection, which needs a fresh signature.
pub struct Deferred {
    pub response: Box<DeferredResponse>,
    pub client: Client,
    pub arrival: Instant,
    pub respond_to: UnboundedSender<Vec<u8>>,
}

/// The channels need no bound of their own: each connection has few requests waiting, and a worker
/// empties its channel into its bounded signing queue before each batch.
pub struct WorkerHandles {
    workers: Vec<UnboundedSender<WorkerMessage>>,
    hasher: NetworkHasher,
    /// What the times of the signing queues count from.
    pub started: Instant,
    /// Until when any worker is overloaded, in tenths of a second.
    overloaded_until: AtomicU64,
}

impl WorkerHandles {
    /// Also returns the receivers, one for each worker.
    pub fn new(workers: usize) -> (Self, Vec<UnboundedReceiver<WorkerMessage>>) {
        let (workers, receivers) = (0..workers).map(|_| mpsc::unbounded_channel()).unzip();
        let handles = Self {
            workers,
            hasher: NetworkHasher::default(),
            started: Instant::now(),
            overloaded_until: AtomicU64::new(0),
        };
        (handles, receivers)
    }

    /// Lets the threads that serve connections use coarse denial too. The time is rounded, so that
    /// the workers rarely write what they share.
    pub fn note_overload(&self, until: Duration) {
        if tenths(until) > self.overloaded_until.load(Ordering::Relaxed) {
            self.overloaded_until.fetch_max(tenths(until), Ordering::Relaxed);
        }
    }

    pub fn is_overloaded(&self, time: Instant) -> bool {
        tenths(time - self.started) < self.overloaded_until.load(Ordering::Relaxed)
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

fn tenths(time: Duration) -> u64 {
    time.as_millis() as u64 / 100
}
