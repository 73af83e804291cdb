//! Starts the listeners for TLS (RFC 7858), QUIC (RFC 9250) and HTTPS (RFC 8484), which share one
//! certificate.

use std::net::{TcpListener, UdpSocket};
use std::sync::Arc;

use anyhow::Result;
use tokio_rustls::TlsAcceptor;

use super::tls::tls_config;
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
            let tls = TlsAcceptor::from(Arc::new(tls_config(&tcp::ALPN, &transports.certificate)?));
            tokio::spawn(tcp::listen(listener.try_into()?, Some(tls), transports.clone()));
        }
        for socket in self.quic {
            addresses.push(format!("{} (QUIC)", socket.local_addr()?));
            let tls = tls_config(&quic::ALPN, &transports.certificate)?;
            tokio::spawn(quic::Listener::new(socket, tls, transports.clone())?.listen());
        }
        for listener in self.https {
            addresses.push(format!("{} (HTTPS)", listener.local_addr()?));
            let tls =
                TlsAcceptor::from(Arc::new(tls_config(&https::ALPN, &transports.certificate)?));
            tokio::spawn(https::listen(listener.try_into()?, tls, transports.clone()));
        }
        Ok(addresses)
    }
}
