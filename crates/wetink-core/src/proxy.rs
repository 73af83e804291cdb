//! The header of the PROXY protocol, version 2, with which a load balancer names its client.

use std::net::{IpAddr, SocketAddr};

use ppp::v2::{self, Addresses, Command, Protocol};

/// The part of a header that says how long all of it is.
pub const FIXED_LEN: usize = 16;

/// The client that a header names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProxiedClient {
    /// Its address.
    pub address: SocketAddr,
    /// The address that it has asked.
    pub server: SocketAddr,
    /// Whether it has a connection to the proxy, which proves its address.
    pub has_connection: bool,
}

/// What a header says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// None if the proxy speaks for itself, as in a health check.
    pub client: Option<ProxiedClient>,
    /// How many octets it takes.
    pub len: usize,
}

/// Why a request is dropped for its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderFault {
    /// A proxy has sent none.
    #[error("it has no PROXY header, but its sender is in `proxy-protocol-from`")]
    Missing,
    /// A proxy has sent the text form.
    #[error("its PROXY header is of version 1, and must be of version 2")]
    Version1,
    /// A proxy has sent one that cannot be used.
    #[error("its PROXY header is malformed, is cut off, or names no IP address")]
    Malformed,
    /// Someone else has sent one.
    #[error("it has a PROXY header, but its sender is not in `proxy-protocol-from`")]
    NotAllowed,
    /// Anyone has sent one before a handshake for HTTPS.
    #[error("HTTPS takes no PROXY header")]
    OnHttps,
}

impl HeaderFault {
    /// What is wrong with the `octets` of a proxy, from which no header could be read.
    pub fn of(octets: &[u8]) -> Self {
        if has_signature(octets) {
            Self::Malformed
        } else if octets.starts_with(b"PROXY ") {
            Self::Version1
        } else {
            Self::Missing
        }
    }
}

/// Whether `octets` begin as a header does. No DNS request does, with or without its length.
pub fn has_signature(octets: &[u8]) -> bool {
    octets.starts_with(v2::PROTOCOL_PREFIX)
}

/// The length of the header that begins with `fixed`, or None if it is not a header.
pub fn header_len(fixed: &[u8; FIXED_LEN]) -> Option<usize> {
    let [.., high, low] = *fixed;
    has_signature(fixed).then(|| FIXED_LEN + usize::from(u16::from_be_bytes([high, low])))
}

impl Header {
    /// Reads the header at the start of `octets`, unless it is missing or malformed.
    pub fn read(octets: &[u8]) -> Option<Self> {
        let header = v2::Header::try_from(octets).ok()?;
        let len = header.len();
        if header.command == Command::Local {
            return Some(Self { client: None, len });
        }
        // A client without an IP address must not get the rights of the proxy's.
        let (address, server) = match header.addresses {
            Addresses::IPv4(ends) => (
                socket_address(ends.source_address, ends.source_port),
                socket_address(ends.destination_address, ends.destination_port),
            ),
            Addresses::IPv6(ends) => (
                socket_address(ends.source_address, ends.source_port),
                socket_address(ends.destination_address, ends.destination_port),
            ),
            Addresses::Unix(_) | Addresses::Unspecified => return None,
        };
        let has_connection = match header.protocol {
            Protocol::Stream => true,
            Protocol::Datagram => false,
            Protocol::Unspecified => return None,
        };
        let client = Some(ProxiedClient { address, server, has_connection });
        header.tlvs().all(|tlv| tlv.is_ok()).then_some(Self { client, len })
    }
}

/// A proxy with one socket for both families maps IPv4 addresses into IPv6.
fn socket_address(ip: impl Into<IpAddr>, port: u16) -> SocketAddr {
    SocketAddr::new(ip.into().to_canonical(), port)
}
