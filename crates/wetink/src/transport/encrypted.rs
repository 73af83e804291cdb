//! Starts the listeners for TLS (RFC 7858), QUIC (RFC 9250) and HTTPS (RFC 8484), which share one
//! certificate.

use std::net::{TcpListener, UdpSocket};
use std::sync::Arc;

use anyhow::Result;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::{Transports, https, quic, tcp};

pub struct EncryptedSockets {
    pub tls: Vec<TcpListener>,
    pub quic: Vec<UdpSocket>,
    pub https: Vec<TcpListener>,
}

impl EncryptedSockets {
    /// Begins to answer. Returns each address and its protocol, for the log.
    pub fn start(self, transports: &Arc<Transports>) -> Result<Vec<String>> {
        let mut addresses = Vec::new();
        for listener in self.tls {
            addresses.push(format!("{} (TLS)", listener.local_addr()?));
            let tls = TlsAcceptor::from(Arc::new(tls_config(&tcp::ALPN, transports)?));
            tokio::spawn(tcp::listen(listener.try_into()?, Some(tls), transports.clone()));
        }
        for socket in self.quic {
            addresses.push(format!("{} (QUIC)", socket.local_addr()?));
            let tls = tls_config(&quic::ALPN, transports)?;
            tokio::spawn(quic::Listener::new(socket, tls, transports.clone())?.listen());
        }
        for listener in self.https {
            addresses.push(format!("{} (HTTPS)", listener.local_addr()?));
            let tls = TlsAcceptor::from(Arc::new(tls_config(&https::ALPN, transports)?));
            tokio::spawn(https::listen(listener.try_into()?, tls, transports.clone()));
        }
        Ok(addresses)
    }
}

fn tls_config(protocols: &[&[u8]], transports: &Arc<Transports>) -> Result<ServerConfig> {
    #[expect(
        deprecated,
        reason = "it lacks only post-quantum key exchange, which makes a handshake larger"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(Certificate(transports.clone())));
    config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
    Ok(config)
}

/// Gives each handshake the certificate of the latest reload.
struct Certificate(Arc<Transports>);

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.certificate.load_full()
    }
}

impl std::fmt::Debug for Certificate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Certificate").finish_non_exhaustive()
    }
}
