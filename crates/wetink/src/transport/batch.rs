//! Many datagrams in one system call: `recvmmsg` and `sendmmsg`.

#![expect(unsafe_code, reason = "no crate offers both calls with a source address per datagram")]

use std::io;
use std::mem::{size_of, zeroed};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::ptr::null_mut;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use wetink_wire::message::MAX_LEN;

/// The most datagrams in one call.
pub const BATCH: usize = 64;
/// Not a power of two, or the starts of all buffers would compete for one set of the cache.
const STRIDE: usize = MAX_LEN + 1 + 128;

/// Has the runtime watch `socket` for datagrams. tokio's own `UdpSocket` would also wake the
/// thread whenever a reply has left.
pub fn watch(socket: UdpSocket) -> io::Result<AsyncFd<Arc<UdpSocket>>> {
    // SAFETY: the socket owns its descriptor, and nothing takes it out of the `AsyncFd`.
    Ok(unsafe { AsyncFd::register_with_interest(Arc::new(socket), Interest::READABLE) }?)
}

/// Both ends of a datagram, in the kernel's own form, so that a reply can go back the same way.
#[derive(Clone, Copy)]
pub struct Route {
    remote: Address,
    remote_len: libc::socklen_t,
    local: PacketInfo,
    local_len: usize,
}

/// A `sockaddr_in` or `sockaddr_in6`.
#[derive(Clone, Copy)]
#[repr(C, align(4))]
struct Address([u8; size_of::<libc::sockaddr_in6>()]);

/// A control message with an `in_pktinfo` or `in6_pktinfo`.
#[derive(Clone, Copy)]
#[repr(C)]
struct PacketInfo {
    header: libc::cmsghdr,
    data: [u8; 24],
}

impl Route {
    pub fn client(&self) -> SocketAddr {
        let octets = &self.remote.0;
        let is_ipv4 = self.remote_len as usize == size_of::<libc::sockaddr_in>();
        let ip = if is_ipv4 { ip_at::<4>(octets, 4) } else { ip_at::<16>(octets, 8) };
        SocketAddr::new(ip, u16::from_be_bytes([octets[2], octets[3]]))
    }

    /// The address that was asked, on a socket that is `bound` to this one.
    pub fn server(&self, bound: SocketAddr) -> SocketAddr {
        let data = &self.local.data;
        match bound {
            _ if self.local_len == 0 => bound,
            SocketAddr::V4(_) => SocketAddr::new(ip_at::<4>(data, 8), bound.port()),
            SocketAddr::V6(_) => SocketAddr::new(ip_at::<16>(data, 0), bound.port()),
        }
    }

    /// The reply must leave from the address that was asked, but the routing table picks the
    /// interface.
    fn clear_interface(&mut self) {
        let index = if self.local.header.cmsg_level == libc::IPPROTO_IP { 0..4 } else { 16..20 };
        self.local.data[index].fill(0);
    }
}

fn ip_at<const LEN: usize>(octets: &[u8], start: usize) -> IpAddr
where
    IpAddr: From<[u8; LEN]>,
{
    IpAddr::from(std::array::from_fn(|at| octets[start + at]))
}

/// The kernel's view of a batch. Its pointers are set anew for each call.
struct Headers {
    routes: [Route; BATCH],
    vectors: [libc::iovec; BATCH],
    messages: [libc::mmsghdr; BATCH],
}

impl Headers {
    fn new() -> Box<Self> {
        // SAFETY: every field is a number, an array of numbers or a raw pointer, so zero is valid.
        Box::new(unsafe { zeroed() })
    }

    fn point(&mut self, index: usize, buffer: &mut [u8]) {
        let route = &mut self.routes[index];
        let vector = &mut self.vectors[index];
        *vector = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        let header = &mut self.messages[index].msg_hdr;
        header.msg_name = (&raw mut route.remote).cast();
        header.msg_namelen = route.remote_len;
        header.msg_iov = vector;
        header.msg_iovlen = 1;
        header.msg_control =
            if route.local_len > 0 { (&raw mut route.local).cast() } else { null_mut() };
        header.msg_controllen = route.local_len as _;
    }
}

/// Datagrams that have come in.
pub struct Inbox {
    headers: Box<Headers>,
    /// Only the pages that datagrams have reached take memory.
    buffers: Vec<u8>,
    /// How many headers the last call changed.
    used: usize,
}

impl Inbox {
    pub fn new() -> Self {
        Self { headers: Headers::new(), buffers: vec![0; BATCH * STRIDE], used: BATCH }
    }

    /// Takes the datagrams that are waiting, up to a batch.
    pub fn receive(
        &mut self,
        socket: &UdpSocket,
    ) -> io::Result<impl ExactSizeIterator<Item = (&[u8], Route)>> {
        for (index, buffer) in self.buffers.chunks_exact_mut(STRIDE).enumerate().take(self.used) {
            let route = &mut self.headers.routes[index];
            route.remote_len = size_of::<Address>() as _;
            route.local_len = size_of::<PacketInfo>();
            self.headers.point(index, buffer);
        }
        self.used = 0;
        let messages = self.headers.messages.as_mut_ptr();
        // SAFETY: all `BATCH` headers point to buffers of the sizes that they state. Those are on
        // the heap, never move, and are borrowed by nothing else while `self` is borrowed here.
        let count =
            unsafe { libc::recvmmsg(socket.as_raw_fd(), messages, BATCH as _, 0, null_mut()) };
        self.used = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        Ok((0..self.used).map(|index| {
            let message = &self.headers.messages[index];
            let mut route = self.headers.routes[index];
            route.remote_len = message.msg_hdr.msg_namelen;
            route.local_len = message.msg_hdr.msg_controllen as _;
            route.clear_interface();
            (&self.buffers[index * STRIDE..][..message.msg_len as usize], route)
        }))
    }
}

/// Datagrams that are about to go out of one socket.
pub struct Outbox<'s> {
    socket: &'s UdpSocket,
    headers: Box<Headers>,
    buffers: [Vec<u8>; BATCH],
    len: usize,
}

impl<'s> Outbox<'s> {
    pub fn new(socket: &'s UdpSocket) -> Self {
        Self { socket, headers: Headers::new(), buffers: [const { Vec::new() }; BATCH], len: 0 }
    }

    /// Where to write the next datagram.
    pub fn next_buffer(&mut self) -> &mut Vec<u8> {
        &mut self.buffers[self.len]
    }

    /// Adds what is in the [next buffer](Self::next_buffer). A full batch goes out at once.
    pub fn commit(&mut self, route: Route) {
        self.headers.routes[self.len] = route;
        self.len += 1;
        if self.len == BATCH {
            self.flush();
        }
    }

    /// Sends what has been added. What the kernel will not take is lost, as on any network.
    pub fn flush(&mut self) {
        let len = std::mem::take(&mut self.len);
        for (index, buffer) in self.buffers[..len].iter_mut().enumerate() {
            self.headers.point(index, buffer);
        }
        let mut done = 0;
        while done < len {
            let rest = &mut self.headers.messages[done..len];
            // SAFETY: the headers in `rest` were just pointed to live buffers of the stated sizes.
            let sent = unsafe {
                libc::sendmmsg(self.socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0)
            };
            // An error is about the first datagram alone: one bad address must not stop the others.
            done += usize::try_from(sent).unwrap_or(0).max(1);
        }
    }
}
