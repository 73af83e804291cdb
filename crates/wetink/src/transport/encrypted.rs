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
use super::{socket, tcp};
use crate::lock;
use crate::server::Shared;

const HTTPS_PATH: &str = "/dns-query";

/// hickory-server drops what is in flight when it stops. No request waits as long as this.
const LAST_RESPONSES: Duration = Duration::from_millis(400);

pub struct Listeners {
    pub tls: Vec<TcpListener>,
    pub quic: Vec<UdpSocket>,
    pub https: Vec<TcpListener>,
}

impl Listeners {
    pub fn start(self, shared: &Arc<Shared>) -> Result<()> {
        let certificate = |quota| Arc::new(Certificate { shared: shared.clone(), quota });
        for listener in self.tls {
            tracing::info!("listening on {} (TLS)", listener.local_addr()?);
            let acceptor =
                TlsAcceptor::from(Arc::new(default_tls_server_config(b"dot", certificate(None))?));
            tokio::spawn(tcp::listen(listener.try_into()?, Some(acceptor), shared.clone()));
        }

        let (relay, patience) = (Arc::new(Relay::default()), shared.config.load().tcp.idle_timeout);
        let mut server = Server::new(Handler { shared: shared.clone(), relay: relay.clone() });
        for socket in self.quic {
            tracing::info!("listening on {} (QUIC)", socket.local_addr()?);
            let quota = Mutex::new((Instant::now(), 0));
            server.register_quic_listener(
                socket.try_into()?,
                patience,
                certificate(Some(quota)),
            )?;
        }
        for listener in self.https {
            tracing::info!("listening on {} (HTTPS)", listener.local_addr()?);
            let inner = socket::bind_tcp((Ipv4Addr::LOCALHOST, 0).into())?;
            tokio::spawn(relay.clone().listen(
                listener.try_into()?,
                inner.local_addr()?,
                shared.clone(),
            ));
            server.register_https_listener(
                inner.try_into()?,
                patience,
                certificate(None),
                None,
                HTTPS_PATH.to_owned(),
            )?;
        }
        let shared = shared.clone();
        tokio::spawn(async move {
            shared.draining().await;
            tokio::time::sleep(LAST_RESPONSES).await;
            let _ = server.shutdown_gracefully().await;
        });
        Ok(())
    }
}

/// Gives each handshake the certificate of the latest reload.
struct Certificate {
    shared: Arc<Shared>,
    /// For QUIC: when the present idle period began, and the handshakes in it. hickory-server does
    /// not say when a connection ends, so refusing a certificate is the only bound there is.
    quota: Option<Mutex<(Instant, usize)>>,
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let config = self.shared.config.load();
        if let Some(mut quota) = self.quota.as_ref().map(lock) {
            let (start, count) = *quota;
            *quota = if start.elapsed() < config.tcp.idle_timeout {
                (start, count + 1)
            } else {
                (Instant::now(), 1)
            };
            (quota.1 <= config.tcp.max_connections).then_some(())?;
        }
        config.encrypted.certificate.clone()
    }
}

impl std::fmt::Debug for Certificate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Certificate").finish_non_exhaustive()
    }
}
