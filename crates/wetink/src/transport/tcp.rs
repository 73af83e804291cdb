//! DNS over TCP (RFC 7766), bare or inside TLS.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::ProtocolVersion;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;
use wetink_core::proxy::{HeaderFault, has_signature};
use wetink_core::query::{Transport, ZoneRequest, ZoneRequestKind};

use super::client::Client;
use super::connections::Connection;
use super::dispatcher::Dispatched;
use super::{Transports, proxy};

pub const ALPN: [&[u8]; 1] = [b"dot"];
/// Responses are gathered up to this size before they are written.
const WRITE_THRESHOLD: usize = 16 << 10;
const MIN_READ_LEN: usize = 1024;
/// How many responses of one connection may wait for a signature, and how much memory they may take.
const MAX_DEFERRED: usize = 128;
const MAX_DEFERRED_LEN: usize = 384 << 10;
/// After so many requests that have come together, the other connections get a turn.
const REQUESTS_PER_TURN: usize = 16;

/// With `tls`, for DNS over TLS.
pub async fn listen(listener: TcpListener, tls: Option<TlsAcceptor>, transports: Arc<Transports>) {
    let is_proxy = |address: IpAddr| transports.dispatcher.is_proxy(address);
    while let Some((stream, connection)) = transports.accept(&listener, is_proxy).await {
        let transports = transports.clone();
        let tls = tls.clone();
        tokio::spawn(async move {
            match tls {
                None => connection.unless_evicted(serve(stream, &transports, &connection)).await,
                Some(tls) => {
                    // A TLS session is large, and plain connections should not pay for its size.
                    let session = Box::pin(serve_tls(stream, tls, &transports, &connection));
                    connection.unless_evicted(session).await
                }
            }
        });
    }
}

async fn serve(
    mut stream: TcpStream,
    transports: &Transports,
    connection: &Connection,
) -> io::Result<()> {
    let mut client = Client::of_stream(&stream, Transport::Tcp)?;
    if transports.dispatcher.is_proxy(client.address.ip()) {
        client = read_proxy_header(&mut stream, client, transports, connection).await?;
    }
    Session::new(stream, client, transports, connection).run().await
}

/// HAProxy sends its header before the handshake, and dnsdist after it.
async fn serve_tls(
    mut stream: TcpStream,
    tls: TlsAcceptor,
    transports: &Transports,
    connection: &Connection,
) -> io::Result<()> {
    let mut client = Client::of_stream(&stream, Transport::Tls)?;
    let mut expects_header = transports.dispatcher.is_proxy(client.address.ip());
    if transports.during_setup(proxy::starts_with_header(&stream)).await? {
        if !expects_header {
            return Err(proxy::refuse(&client, HeaderFault::NotAllowed));
        }
        client = read_proxy_header(&mut stream, client, transports, connection).await?;
        expects_header = false;
    }
    let mut stream = transports.during_setup(tls.accept(stream)).await?;
    let (_, session) = stream.get_ref();
    // The listener offers no protocol but `dot`. A datagram that was relayed stays one.
    client.is_tls13_with_alpn = client.transport == Transport::Tls
        && session.protocol_version() == Some(ProtocolVersion::TLSv1_3)
        && session.alpn_protocol().is_some();
    if expects_header {
        // The handshake was the proxy's, so it says nothing about the client that this names.
        client = read_proxy_header(&mut stream, client, transports, connection).await?;
    }
    Session::new(stream, client, transports, connection).run().await
}

async fn read_proxy_header(
    stream: &mut (impl AsyncRead + Unpin),
    proxy: Client,
    transports: &Transports,
    connection: &Connection,
) -> io::Result<Client> {
    let client = proxy::read_header(stream, proxy, transports).await?;
    // An address that may be forged must not evict the connections of its real owner.
    if client.is_verified_by_proxy {
        connection.reassign(client.address.ip(), transports.limits());
    }
    Ok(client)
}

struct Session<'a, S> {
    stream: S,
    client: Client,
    transports: &'a Transports,
    connection: &'a Connection,
    outgoing: Vec<u8>,
    response: Vec<u8>,
    /// How many requests wait for a signature.
    deferred: usize,
    /// The memory of the largest response that has waited since none did.
    max_deferred_len: usize,
    /// Only a whole request counts, so a trickle of octets holds nothing open.
    last_progress: Instant,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Session<'a, S> {
    fn new(
        stream: S,
        client: Client,
        transports: &'a Transports,
        connection: &'a Connection,
    ) -> Self {
        Self {
            stream,
            client,
            transports,
            connection,
            outgoing: Vec::new(),
            response: Vec::new(),
            deferred: 0,
            max_deferred_len: 0,
            last_progress: Instant::now(),
        }
    }

    /// Responses go out as they are ready, so none waits behind a denial (RFC 7766 §7).
    async fn run(mut self) -> io::Result<()> {
        let (deferred_to, mut signed) = mpsc::unbounded_channel::<Vec<u8>>();
        let mut incoming = Vec::new();
        let mut open = true;
        let mut stop = std::pin::pin!(self.transports.last_reads_done());
        while open || self.deferred > 0 {
            incoming.reserve(MIN_READ_LEN);
            let deadline = self.last_progress + self.idle_timeout();
            let reading = open && self.may_defer();
            tokio::select! {
                // The stop comes last: to close with requests unread would lose them, and the reset
                // could destroy responses that are on their way (RFC 9293 §3.6.1).
                biased;
                Some(first) = signed.recv() => {
                    for response in std::iter::successors(Some(first), |_| signed.try_recv().ok()) {
                        put_message(&mut self.outgoing, &response);
                        self.deferred -= 1;
                    }
                }
                () = sleep_until(deadline) => break,
                read = self.stream.read_buf(&mut incoming), if reading => open = read? > 0,
                () = &mut stop, if reading => open = false,
            }
            if has_signature(&incoming) {
                return Err(proxy::refuse(&self.client, HeaderFault::NotAllowed));
            }
            let mut rest = &incoming[..];
            let mut requests = 0;
            while self.may_defer()
                && let Some(request) = take_message(&mut rest)
            {
                self.answer(request, &deferred_to).await?;
                requests += 1;
                if requests % REQUESTS_PER_TURN == 0 {
                    tokio::task::yield_now().await;
                }
            }
            incoming.drain(..incoming.len() - rest.len());
            self.flush().await?;
        }
        timeout(self.idle_timeout(), self.stream.shutdown()).await?
    }

    fn may_defer(&self) -> bool {
        self.deferred < MAX_DEFERRED && self.deferred * self.max_deferred_len < MAX_DEFERRED_LEN
    }

    fn idle_timeout(&self) -> Duration {
        self.transports.limits().idle_timeout
    }

    async fn answer(
        &mut self,
        request: &[u8],
        deferred_to: &UnboundedSender<Vec<u8>>,
    ) -> io::Result<()> {
        let dispatcher = &self.transports.dispatcher;
        match dispatcher.dispatch(self.client, request, &mut self.response, || deferred_to.clone())
        {
            Dispatched::Ready => put_message(&mut self.outgoing, &self.response),
            Dispatched::Deferred { len } => {
                let earlier = if self.deferred == 0 { 0 } else { self.max_deferred_len };
                self.max_deferred_len = earlier.max(len);
                self.deferred += 1;
            }
            Dispatched::ZoneRequest(request) if request.kind == ZoneRequestKind::Transfer => {
                self.transfer(request).await?;
            }
            Dispatched::ZoneRequest(request) => {
                self.flush().await?;
                let response = dispatcher
                    .execute(self.client, request)
                    .await
                    .ok_or(io::ErrorKind::TimedOut)?;
                put_message(&mut self.outgoing, &response);
            }
            Dispatched::Ignored | Dispatched::Failed => return Ok(()),
        }
        self.made_progress().await
    }

    /// Streams one version of a zone, however it changes meanwhile.
    async fn transfer(&mut self, request: Box<ZoneRequest>) -> io::Result<()> {
        match self.transports.dispatcher.transfer(self.client, request).await {
            Ok(mut transfer) => {
                for message in transfer.messages() {
                    put_message(&mut self.outgoing, &message);
                    self.made_progress().await?;
                    tokio::task::yield_now().await;
                }
            }
            Err(response) => put_message(&mut self.outgoing, &response),
        }
        Ok(())
    }

    async fn made_progress(&mut self) -> io::Result<()> {
        if self.outgoing.len() >= WRITE_THRESHOLD {
            self.flush().await?;
        }
        self.last_progress = Instant::now();
        self.connection.touch();
        Ok(())
    }

    /// A client that does not read its responses is as idle as one that sends nothing.
    async fn flush(&mut self) -> io::Result<()> {
        let idle_timeout = self.idle_timeout();
        timeout(idle_timeout, self.stream.write_all(&self.outgoing)).await??;
        timeout(idle_timeout, self.stream.flush()).await??;
        self.outgoing.clear();
        Ok(())
    }
}

/// Takes one whole message, after its length, off the front of a stream (RFC 1035 §4.2.2).
fn take_message<'a>(stream: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (&len, rest) = stream.split_first_chunk()?;
    let (message, rest) = rest.split_at_checked(u16::from_be_bytes(len).into())?;
    *stream = rest;
    Some(message)
}

fn put_message(stream: &mut Vec<u8>, message: &[u8]) {
    stream.extend((message.len() as u16).to_be_bytes());
    stream.extend_from_slice(message);
}
