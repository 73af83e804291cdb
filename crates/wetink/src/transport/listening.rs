//! Starts and stops the listeners, and holds what they share.

use std::io;
use std::net::{IpAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use tokio::net::TcpStream;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::connections::{Connection, Connections};
use super::encrypted::EncryptedSockets;
use super::tls::Certificate;
use super::worker_handles::{WorkerHandles, WorkerMessage};
use super::{Dispatcher, hickory, tcp, worker};
use crate::config::{Config, Frontend, TcpLimits};
use crate::mutex::lock;
use crate::zones::ZonesHandle;

/// How long connections, and then workers, have to finish what they have begun.
const CONNECTION_DRAIN_TIMEOUT: Duration = Duration::from_secs(3);
const WORKER_DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// How long reading goes on once the server stops. The runtime may learn of the stop before it
/// learns of requests that had arrived by then.
const LAST_READS: Duration = Duration::from_millis(50);
/// A worker that has not looked at its messages for this long is stuck.
const WORKER_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Transports {
    pub(super) dispatcher: Arc<Dispatcher>,
    pub(super) certificate: Arc<Certificate>,
    pub(super) stop: CancellationToken,
    connections: Arc<Connections>,
    limits: ArcSwap<TcpLimits>,
    /// The task of hickory-server, if that is the front end.
    hickory: Mutex<Option<JoinHandle<()>>>,
}

/// The sockets for DNS, which are bound but not yet read.
pub struct Listeners {
    pub(super) tcp: Vec<TcpListener>,
    /// For each worker, a socket on each address.
    pub(super) udp: Vec<Vec<UdpSocket>>,
    pub(super) encrypted: EncryptedSockets,
}

/// The transports before they answer.
pub struct IdleTransports {
    transports: Arc<Transports>,
    listeners: Listeners,
    frontend: Frontend,
    worker_messages: Vec<UnboundedReceiver<WorkerMessage>>,
}

impl IdleTransports {
    pub fn new(listeners: Listeners, zones: ZonesHandle, config: &Config) -> Self {
        let (workers, worker_messages) = WorkerHandles::new(listeners.udp.len());
        let transports = Arc::new(Transports {
            dispatcher: Arc::new(Dispatcher::new(zones, workers)),
            certificate: Arc::default(),
            stop: CancellationToken::new(),
            connections: Arc::new(Connections::new()),
            limits: ArcSwap::default(),
            hickory: Mutex::default(),
        });
        transports.configure(config);
        Self { transports, listeners, frontend: config.frontend, worker_messages }
    }

    pub fn transports(&self) -> Arc<Transports> {
        self.transports.clone()
    }

    /// Begins to answer. Returns each address and its protocols, for the log.
    pub fn start(self) -> Result<Vec<String>> {
        let Self { transports, listeners, frontend, worker_messages } = self;
        let Listeners { tcp, mut udp, encrypted } = listeners;
        let mut addresses = encrypted.start(&transports)?;
        for listener in &tcp {
            addresses.push(format!("{} (UDP and TCP)", listener.local_addr()?));
        }
        match frontend {
            Frontend::Native => {
                for listener in tcp {
                    tokio::spawn(tcp::listen(listener.try_into()?, None, transports.clone()));
                }
            }
            Frontend::Hickory => {
                // The workers are left with nothing to do but sign.
                let sockets = udp.iter_mut().flat_map(std::mem::take).collect();
                *lock(&transports.hickory) = Some(hickory::start(sockets, tcp, &transports)?);
            }
        }
        for (index, (sockets, messages)) in udp.into_iter().zip(worker_messages).enumerate() {
            worker::spawn(index, sockets, messages, transports.dispatcher.clone())?;
        }
        Ok(addresses)
    }
}

impl Transports {
    /// Applies the settings that a reload can change.
    pub fn configure(&self, config: &Config) {
        self.limits.store(Arc::new(config.tcp));
        self.certificate.set(config.encrypted.certificate.clone());
        self.dispatcher.configure(config);
    }

    pub fn connection_count(&self) -> usize {
        self.connections.count()
    }

    pub async fn workers_answer(&self) -> bool {
        timeout(WORKER_TIMEOUT, self.dispatcher.workers.all_answer()).await == Ok(true)
    }

    /// Takes no new connection, and answers the requests that have been read.
    pub async fn drain(&self) {
        self.stop.cancel();
        let hickory = lock(&self.hickory).take();
        let all_closed = async {
            if let Some(hickory) = hickory {
                let _ = hickory.await;
            }
            self.connections.all_closed().await;
        };
        let _ = timeout(CONNECTION_DRAIN_TIMEOUT, all_closed).await;
        let _ = timeout(WORKER_DRAIN_TIMEOUT, self.dispatcher.workers.stop()).await;
        self.dispatcher.dnstap.close().await;
    }

    pub(super) fn limits(&self) -> TcpLimits {
        **self.limits.load()
    }

    /// The next connection, until the server stops. `max-per-client` does not apply to a proxy.
    pub(super) async fn accept(
        &self,
        listener: &tokio::net::TcpListener,
        is_proxy: impl Fn(IpAddr) -> bool,
    ) -> Option<(TcpStream, Connection)> {
        let limits_for = |client: IpAddr| {
            let limits = self.limits();
            if is_proxy(client) {
                TcpLimits { max_per_client: usize::MAX, ..limits }
            } else {
                limits
            }
        };
        self.stop.run_until_cancelled(self.connections.accept(listener, limits_for)).await
    }

    /// Counts a connection that has no socket of its own.
    pub(super) fn admit(&self, client: IpAddr) -> Connection {
        self.connections.admit(client, self.limits())
    }

    /// Does a handshake or reads a PROXY header, within the idle time and until the server stops.
    pub(super) async fn during_setup<T>(
        &self,
        step: impl Future<Output = io::Result<T>>,
    ) -> io::Result<T> {
        tokio::select! {
            result = timeout(self.limits().idle_timeout, step) => result?,
            () = self.last_reads_done() => Err(io::ErrorKind::Interrupted.into()),
        }
    }

    /// Completes a moment after the server has begun to stop.
    pub(super) async fn last_reads_done(&self) {
        self.stop.cancelled().await;
        tokio::time::sleep(LAST_READS).await;
    }
}
