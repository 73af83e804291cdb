//! DNS over TCP (RFC 7766), bare or inside TLS.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;
use wetink_core::query::{Transport, ZoneRequest, ZoneRequestKind};
use wetink_wire::message::Rcode;

use super::connections::Connection;
use super::stream::{self, Answer};
use crate::clock;
use crate::server::{Shared, TransferSource};

/// Responses are gathered up to this size before they are written.
const WRITE_AT: usize = 16 << 10;
const READ_AT_LEAST: usize = 1024;
/// How many requests of one connection may wait for a signature.
const MAX_WAITING: usize = 128;

/// With `tls`, for DNS over TLS.
pub async fn listen(listener: TcpListener, tls: Option<TlsAcceptor>, shared: Arc<Shared>) {
    while let Some((stream, client, connection)) = shared.accept(&listener).await {
        let (shared, tls) = (shared.clone(), tls.clone());
        tokio::spawn(async move {
            let serve = async {
                let Some(tls) = tls else {
                    return Session::new(stream, (client, Transport::Tcp), &shared, &connection)
                        .run()
                        .await;
                };
                let stream =
                    timeout(shared.config.load().tcp.idle_timeout, tls.accept(stream)).await??;
                Box::pin(Session::new(stream, (client, Transport::Tls), &shared, &connection).run())
                    .await
            };
            connection.unless_shed(serve).await;
        });
    }
}

struct Session<'a, S> {
    stream: S,
    client: (IpAddr, Transport),
    shared: &'a Shared,
    connection: &'a Connection,
    outgoing: Vec<u8>,
    response: Vec<u8>,
    waiting: usize,
    /// Only a whole request counts, so a trickle of octets holds nothing open.
    last_progress: Instant,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Session<'a, S> {
    fn new(
        stream: S,
        client: (IpAddr, Transport),
        shared: &'a Shared,
        connection: &'a Connection,
    ) -> Self {
        let (outgoing, response, last_progress) = (Vec::new(), Vec::new(), Instant::now());
        Self { stream, client, shared, connection, outgoing, response, waiting: 0, last_progress }
    }

    /// Responses go out as they are ready, so none waits behind a denial (RFC 7766 §7).
    async fn run(mut self) -> io::Result<()> {
        let (later, mut signed) = mpsc::unbounded_channel::<Vec<u8>>();
        let (mut incoming, mut open) = (Vec::new(), true);
        let mut draining = std::pin::pin!(self.shared.draining());
        while open || self.waiting > 0 {
            incoming.reserve(READ_AT_LEAST);
            let deadline = self.last_progress + self.patience();
            let reading = open && self.waiting < MAX_WAITING;
            tokio::select! {
                // The stop comes last: to close with requests unread would lose them, and the reset
                // could destroy responses that are on their way (RFC 9293 §3.6.1).
                biased;
                Some(first) = signed.recv() => {
                    for response in std::iter::successors(Some(first), |_| signed.try_recv().ok()) {
                        put_message(&mut self.outgoing, &response);
                        self.waiting -= 1;
                    }
                }
                () = sleep_until(deadline) => break,
                read = self.stream.read_buf(&mut incoming), if reading => open = read? > 0,
                () = &mut draining, if reading => open = false,
            }
            let mut rest = &incoming[..];
            while let Some(request) =
                (self.waiting < MAX_WAITING).then(|| take_message(&mut rest)).flatten()
            {
                self.answer(request, &later).await?;
            }
            incoming.drain(..incoming.len() - rest.len());
            self.flush().await?;
        }
        timeout(self.patience(), self.stream.shutdown()).await?
    }

    fn patience(&self) -> Duration {
        self.shared.config.load().tcp.idle_timeout
    }

    async fn answer(&mut self, request: &[u8], later: &UnboundedSender<Vec<u8>>) -> io::Result<()> {
        match stream::answer(self.shared, self.client, request, &mut self.response, later) {
            Answer::Ready => put_message(&mut self.outgoing, &self.response),
            Answer::Later => self.waiting += 1,
            Answer::ZoneRequest(ZoneRequestKind::Transfer, errand) => {
                self.transfer(*errand).await?
            }
            Answer::ZoneRequest(purpose, errand) => {
                self.flush().await?;
                put_message(&mut self.outgoing, &self.shared.carry_out(purpose, *errand).await);
            }
            Answer::Silence => return Ok(()),
        }
        self.made_progress().await
    }

    /// Streams one version of a zone, however it changes meanwhile.
    async fn transfer(&mut self, mut errand: ZoneRequest) -> io::Result<()> {
        let Some(TransferSource { zone, steps }) = self.shared.cargo_for(&errand) else {
            put_message(&mut self.outgoing, &errand.reply(Rcode::SERVFAIL, None, clock::now()));
            return Ok(());
        };
        for message in errand.transfer(&zone, steps.as_deref(), clock::now) {
            put_message(&mut self.outgoing, &message);
            self.made_progress().await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn made_progress(&mut self) -> io::Result<()> {
        if self.outgoing.len() >= WRITE_AT {
            self.flush().await?;
        }
        self.last_progress = Instant::now();
        self.connection.touch();
        Ok(())
    }

    /// A client that does not read its responses is as idle as one that sends nothing.
    async fn flush(&mut self) -> io::Result<()> {
        let patience = self.patience();
        timeout(patience, self.stream.write_all(&self.outgoing)).await??;
        timeout(patience, self.stream.flush()).await??;
        self.outgoing.clear();
        Ok(())
    }
}

/// Takes one whole message, after its length, off the front of a stream (RFC 1035 §4.2.2).
fn take_message<'a>(stream: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (&len, rest) = stream.split_first_chunk()?;
    let message;
    (message, *stream) = rest.split_at_checked(u16::from_be_bytes(len).into())?;
    Some(message)
}

pub fn put_message(stream: &mut Vec<u8>, message: &[u8]) {
    stream.extend((message.len() as u16).to_be_bytes());
    stream.extend_from_slice(message);
}
