//! DNS over TLS (RFC 7858), QUIC (RFC 9250) and HTTPS (RFC 8484).
//!
//! hickory-server speaks QUIC and HTTPS. TLS is plain TCP inside a handshake, so it uses the same
//! sessions, and with them their bounds and their transfers.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use hickory_server::Server;
use hickory_server::server::default_tls_server_config;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::handler::Handler;
use super::relay::Relay;
use super::{Transports, socket, tcp};
use crate::config::TcpLimits;
use crate::mutex::lock;

const HTTPS_PATH: &str = "/dns-query";

/// hickory-server drops what is in flight when it stops, so it is stopped this much later. That is
/// longer than a request can wait for a signature.
const LAST_RESPONSES: Duration = Duration::from_millis(400);

pub struct EncryptedSockets {
    pub tls: Vec<TcpListener>,
    pub quic: Vec<UdpSocket>,
    pub https: Vec<TcpListener>,
}

impl EncryptedSockets {
    /// Begins to answer. Returns each address and its protocol, for the log.
    pub fn start(self, transports: &Arc<Transports>) -> Result<Vec<String>> {
        let certificate = |quota| Arc::new(Certificate { transports: transports.clone(), quota });
        let mut addresses = Vec::new();
        for listener in self.tls {
            addresses.push(format!("{} (TLS)", listener.local_addr()?));
            let acceptor =
                TlsAcceptor::from(Arc::new(default_tls_server_config(b"dot", certificate(None))?));
            tokio::spawn(tcp::listen(listener.try_into()?, Some(acceptor), transports.clone()));
        }

        let relay = Arc::new(Relay::default());
        let idle_timeout = transports.limits().idle_timeout;
        let mut server = Server::new(Handler {
            dispatcher: transports.dispatcher.clone(),
            relay: relay.clone(),
        });
        for socket in self.quic {
            addresses.push(format!("{} (QUIC)", socket.local_addr()?));
            let quota = Mutex::new(HandshakeQuota { period_start: Instant::now(), used: 0 });
            server.register_quic_listener(
                socket.try_into()?,
                idle_timeout,
                certificate(Some(quota)),
            )?;
        }
        for listener in self.https {
            addresses.push(format!("{} (HTTPS)", listener.local_addr()?));
            let inner = socket::bind_tcp((Ipv4Addr::LOCALHOST, 0).into())?;
            tokio::spawn(relay.clone().listen(
                listener.try_into()?,
                inner.local_addr()?,
                transports.clone(),
            ));
            server.register_https_listener(
                inner.try_into()?,
                idle_timeout,
                certificate(None),
                None,
                HTTPS_PATH.to_owned(),
            )?;
        }
        let stop = transports.stop.clone();
        tokio::spawn(async move {
            stop.cancelled().await;
            tokio::time::sleep(LAST_RESPONSES).await;
            let _ = server.shutdown_gracefully().await;
        });
        Ok(addresses)
    }
}

/// Gives each handshake the certificate of the latest reload.
struct Certificate {
    transports: Arc<Transports>,
    /// Only QUIC has this. hickory-server does not say when a connection ends, so the only way to
    /// bound them is to refuse the certificate to further handshakes.
    quota: Option<Mutex<HandshakeQuota>>,
}

/// Allows `max-connections` handshakes in each `idle-timeout`.
struct HandshakeQuota {
    period_start: Instant,
    used: usize,
}

impl HandshakeQuota {
    /// Counts a handshake, and says whether it is allowed.
    fn take(&mut self, limits: TcpLimits) -> bool {
        if self.period_start.elapsed() >= limits.idle_timeout {
            *self = Self { period_start: Instant::now(), used: 0 };
        }
        self.used += 1;
        self.used <= limits.max_connections
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if self.quota.as_ref().is_some_and(|quota| !lock(quota).take(self.transports.limits())) {
            return None;
        }
        self.transports.certificate.load_full()
    }
}

impl std::fmt::Debug for Certificate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Certificate").finish_non_exhaustive()
    }
}
