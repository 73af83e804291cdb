//! Opens the sockets.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};

use anyhow::{Result, anyhow};
use nix::sys::socket::{setsockopt, sockopt};
use rustix::net::sockopt::{
    Ipv4PathMtuDiscovery, Ipv6PathMtuDiscovery, set_ip_mtu_discover, set_ipv6_mtu_discover,
};
use socket2::{Domain, Socket, Type};

use super::encrypted::EncryptedSockets;
use super::listening::Listeners;
use crate::config::Config;

/// Holds a burst of some thousand datagrams.
const UDP_BUFFER: usize = 4 << 20;
/// What the kernel takes for a connection beyond what is in flight. Without this, a client that does
/// not read holds megabytes of its memory.
const MAX_UNSENT: u32 = 128 << 10;
const BACKLOG: i32 = 1024;
/// With port 0 the system picks a port that is free for TCP, but perhaps not for UDP.
const MAX_PORT_ATTEMPTS: usize = 16;

pub struct Sockets {
    pub dns: Listeners,
    pub http: Vec<TcpListener>,
    pub api: Vec<TcpListener>,
}

impl Sockets {
    pub fn bind(config: &Config) -> Result<Self> {
        let streams = |addresses| usable(addresses).map(bind_tcp).collect::<Result<Vec<_>>>();
        let bind_quic =
            |address| bind_udp(address, false).map_err(|error| explain(error, "QUIC", address));
        let encrypted = EncryptedSockets {
            quic: usable(&config.encrypted.quic).map(bind_quic).collect::<Result<_>>()?,
            tls: streams(&config.encrypted.tls)?,
            https: streams(&config.encrypted.https)?,
        };
        let http = streams(&config.http)?;
        let api = streams(&config.api.listen)?;
        let udp = (0..config.workers).map(|_| Vec::new()).collect();
        let mut dns = Listeners { tcp: Vec::new(), udp, encrypted };
        for address in usable(&config.listen) {
            let attempts = if address.port() == 0 { MAX_PORT_ATTEMPTS } else { 1 };
            let mut bound = bind_both(address, config.workers);
            for _ in 1..attempts {
                bound = bound.or_else(|_| bind_both(address, config.workers));
            }
            let (listener, sockets) = bound?;
            dns.tcp.push(listener);
            for (of_worker, socket) in dns.udp.iter_mut().zip(sockets) {
                of_worker.push(socket);
            }
        }
        Ok(Self { dns, http, api })
    }
}

fn bind_both(address: SocketAddr, workers: usize) -> Result<(TcpListener, Vec<UdpSocket>)> {
    // TCP first: it does not share its port, so it notices another server there.
    let listener = bind_tcp(address)?;
    let address = listener.local_addr()?;
    let udp: io::Result<_> = (0..workers).map(|_| bind_dns(address, workers > 1)).collect();
    Ok((listener, udp.map_err(|error| explain(error, "UDP", address))?))
}

pub fn bind_tcp(address: SocketAddr) -> Result<TcpListener> {
    let bind = || {
        let socket = open(address, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        // Sandboxes that imitate Linux may lack this option.
        let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT);
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    bind().map_err(|error| explain(error, "TCP", address))
}

/// A kernel without IPv6 has no `[::]`, and "everywhere" is then IPv4 alone.
fn usable(addresses: &[SocketAddr]) -> impl Iterator<Item = SocketAddr> {
    addresses.iter().copied().filter(|&address| {
        let unsupported = |error: io::Error| error.raw_os_error() == Some(libc::EAFNOSUPPORT);
        let absent =
            address.ip().is_unspecified() && open(address, Type::DGRAM).is_err_and(unsupported);
        if absent {
            tracing::warn!("not listening on {address}: this system has no IPv6");
        }
        !absent
    })
}

/// Routers fragment the responses, and the kernel ignores what ICMP says of a path's MTU. So the
/// first large response on a narrow path is not lost, and forged ICMP cannot force fragments.
fn bind_dns(address: SocketAddr, shared: bool) -> io::Result<UdpSocket> {
    let socket = bind_udp(address, shared)?;
    let omitted = match address {
        SocketAddr::V4(_) => set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::OMIT),
        SocketAddr::V6(_) => set_ipv6_mtu_discover(&socket, Ipv6PathMtuDiscovery::OMIT),
    };
    // Sandboxes that imitate Linux may lack this option.
    if let Err(error) = omitted {
        tracing::warn!("cannot turn path MTU discovery off on {address}: {error}");
    }
    Ok(socket)
}

fn bind_udp(address: SocketAddr, shared: bool) -> io::Result<UdpSocket> {
    let socket = open(address, Type::DGRAM)?;
    socket.set_reuse_port(shared)?;
    // Only a privileged process may go past the system's limit.
    if setsockopt(&socket, sockopt::RcvBufForce, &UDP_BUFFER).is_err() {
        socket.set_recv_buffer_size(UDP_BUFFER)?;
    }
    socket.set_send_buffer_size(UDP_BUFFER)?;
    // A reply must come from the address that was asked (RFC 2181 §4.1).
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn open(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

fn explain(error: io::Error, protocol: &str, address: SocketAddr) -> anyhow::Error {
    let remedy = match error.kind() {
        io::ErrorKind::AddrInUse => format!(
            "stop the program that has it (`ss -lntup sport = :{}` names it), or listen elsewhere",
            address.port()
        ),
        io::ErrorKind::PermissionDenied => {
            "a port below 1024 needs root or CAP_NET_BIND_SERVICE; grant that, or use a higher port"
                .into()
        }
        _ => "check that this machine has the address (`ip address`), or listen elsewhere".into(),
    };
    anyhow!("cannot listen on {address} ({protocol}): {error}; {remedy}")
}
