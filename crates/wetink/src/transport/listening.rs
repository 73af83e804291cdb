//! Starts and stops the listeners, and holds what they share.

use std::net::{IpAddr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::{ArcSwap, ArcSwapOption};
use rustls::sign::CertifiedKey;
use tokio::net::TcpStream;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::connections::{Connection, Connections};
use super::encrypted::EncryptedSockets;
use super::worker_handles::{WorkerHandles, WorkerMessage};
use super::{Dispatcher, tcp, worker};
use crate::config::{Config, TcpLimits};
use crate::zones::ZonesHandle;

/// How long connections, and then workers, have to finish what they have begun.
const CONNECTION_DRAIN_TIMEOUT: Duration = Duration::from_secs(3);
const WORKER_DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// A worker that has not looked at its messages for this long is stuck.
const WORKER_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Transports {
    pub(super) dispatcher: Arc<Dispatcher>,
    pub(super) certificate: ArcSwapOption<CertifiedKey>,
    pub(super) stop: CancellationToken,
    connections: Arc<Connections>,
    limits: ArcSwap<TcpLimits>,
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
    worker_messages: Vec<UnboundedReceiver<WorkerMessage>>,
}

impl IdleTransports {
    pub fn new(listeners: Listeners, zones: ZonesHandle, config: &Config) -> Self {
        let (workers, worker_messages) = WorkerHandles::new(listeners.udp.len());
        let transports = Arc::new(Transports {
            dispatcher: Arc::new(Dispatcher::new(zones, workers)),
            certificate: ArcSwapOption::empty(),
            stop: CancellationToken::new(),
            connections: Arc::new(Connections::new()),
            limits: ArcSwap::default(),
        });
        transports.configure(config);
        Self { transports, listeners, worker_messages }
    }

    pub fn transports(&self) -> Arc<Transports> {
        self.transports.clone()
    }

    /// Begins to answer. Returns each address and its protocols, for the log.
    pub fn start(self) -> Result<Vec<String>> {
        let Self { transports, listeners, worker_messages } = self;
        for (index, (sockets, messages)) in
            listeners.udp.into_iter().zip(worker_messages).enumerate()
        {
            worker::spawn(index, sockets, messages, transports.dispatcher.clone())?;
        }
        let mut addresses = listeners.encrypted.start(&transports)?;
        for listener in listeners.tcp {
            addresses.push(format!("{} (UDP and TCP)", listener.local_addr()?));
            tokio::spawn(tcp::listen(listener.try_into()?, None, transports.clone()));
        }
        Ok(addresses)
    }
}

impl Transports {
    /// Applies the settings that a reload can change.
    pub fn configure(&self, config: &Config) {
        self.limits.store(Arc::new(config.tcp));
        self.certificate.store(config.encrypted.certificate.clone());
        self.dispatcher.set_log_queries(config.log_queries);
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
        let _ = timeout(CONNECTION_DRAIN_TIMEOUT, self.connections.all_closed()).await;
        let _ = timeout(WORKER_DRAIN_TIMEOUT, self.dispatcher.workers.stop()).await;
    }

    pub(super) fn limits(&self) -> TcpLimits {
        **self.limits.load()
    }

    /// The next connection, until the server stops.
    pub(super) async fn accept(
        &self,
        listener: &tokio::net::TcpListener,
    ) -> Option<(TcpStream, IpAddr, Connection)> {
        self.stop.run_until_cancelled(self.connections.accept(listener, || self.limits())).await
    }
}
