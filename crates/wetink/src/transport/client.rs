//! Who has sent a request, and how.

use std::io;
use std::net::SocketAddr;

use tokio::net::TcpStream;
use wetink_core::UnixTime;
use wetink_core::proxy::ProxiedClient;
use wetink_core::query::{Request, SignPolicy, Transport};

#[derive(Clone, Copy)]
pub struct Client {
    pub address: SocketAddr,
    /// The address that it has asked.
    pub server: SocketAddr,
    pub transport: Transport,
    pub is_tls13_with_alpn: bool,
    /// See [`Request::is_verified_by_proxy`].
    pub is_verified_by_proxy: bool,
}

impl Client {
    pub fn new(address: SocketAddr, server: SocketAddr, transport: Transport) -> Self {
        Self { address, server, transport, is_tls13_with_alpn: false, is_verified_by_proxy: false }
    }

    pub fn of_stream(stream: &TcpStream, transport: Transport) -> io::Result<Self> {
        Ok(Self::new(stream.peer_addr()?, stream.local_addr()?, transport))
    }

    /// The real client behind this proxy, or the proxy itself if its header names none.
    pub fn proxied_client(self, client: Option<ProxiedClient>) -> Self {
        let Some(ProxiedClient { address, server, has_connection }) = client else { return self };
        // A datagram may be forged however it was relayed, and so has all the limits of UDP.
        let transport = if has_connection { self.transport } else { Transport::Udp };
        Self { is_verified_by_proxy: has_connection, ..Self::new(address, server, transport) }
    }

    pub fn request<'o>(
        &self,
        octets: &'o [u8],
        now: UnixTime,
        sign_policy: SignPolicy,
    ) -> Request<'o> {
        Request {
            octets,
            client: self.address.ip(),
            transport: self.transport,
            is_tls13_with_alpn: self.is_tls13_with_alpn,
            is_verified_by_proxy: self.is_verified_by_proxy,
            now,
            sign_policy,
            overloaded: false,
        }
    }
}
