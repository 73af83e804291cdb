//! The way from other threads to the workers, which make all fresh signatures.

use std::net::IpAddr;
use std::time::Instant;

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::oneshot;
use wetink_core::query::Transport;
use wetink_core::query::network::NetworkHasher;

pub enum Job {
    Sign(Deferred),
    /// Is answered at once.
    Ping(oneshot::Sender<()>),
    /// The worker ends when it has nothing left to do.
    Stop,
}

/// A request from a connection that needs a fresh signature.
pub struct Deferred {
    pub octets: Vec<u8>,
    pub client: IpAddr,
    pub transport: Transport,
    pub arrival: Instant,
    pub respond_to: UnboundedSender<Vec<u8>>,
}

pub struct WorkerHandles {
    workers: Vec<UnboundedSender<Job>>,
    hasher: NetworkHasher,
}

impl WorkerHandles {
    /// Also returns each worker's end. It empties that into its budget at every turn, which bounds
    /// it.
    pub fn new(workers: usize) -> (Self, Vec<UnboundedReceiver<Job>>) {
        let (workers, ends) = (0..workers).map(|_| mpsc::unbounded_channel()).unzip();
        (Self { workers, hasher: NetworkHasher::default() }, ends)
    }

    /// Says whether a worker took the request. A network always gets the same one, so that more
    /// connections do not buy it more turns.
    pub fn submit(&self, request: Deferred) -> bool {
        let worker = &self.workers[self.hasher.index(request.client, self.workers.len())];
        worker.send(Job::Sign(request)).is_ok()
    }

    pub async fn all_answer(&self) -> bool {
        for worker in &self.workers {
            let (ping, pong) = oneshot::channel();
            if worker.send(Job::Ping(ping)).is_err() || pong.await.is_err() {
                return false;
            }
        }
        true
    }

    pub async fn stop(&self) {
        self.workers.iter().for_each(|worker| _ = worker.send(Job::Stop));
        for worker in &self.workers {
            worker.closed().await;
        }
    }
}
