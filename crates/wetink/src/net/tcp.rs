//! DNS over TCP (RFC 7766).

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio::time::{Instant, sleep_until, timeout};
use wetink_core::respond::{Errand, Purpose, Transport};
use wetink_wire::message::Rcode;

use super::connections::Connection;
use super::stream::{self, Answer};
use crate::clock;
use crate::server::{Cargo, Shared};

/// Responses are gathered up to this size before they are written.
const WRITE_AT: usize = 16 << 10;
const READ_AT_LEAST: usize = 1024;
/// How many requests of one connection may wait for a signature.
const MOST_WAITING: usize = 128;

pub async fn listen(listener: TcpListener, shared: Arc<Shared>) {
    loop {
        let accepted = shared.connections.accept(&listener, || shared.config.load().tcp).await;
        let (stream, client, connection) = accepted;
        let shared = shared.clone();
        tokio::spawn(async move {
            let (outgoing, response, last_progress) = (Vec::new(), Vec::new(), Instant::now());
            let (shared, connection) = (&*shared, &connection);
            let session = Session {
                stream,
                client,
                shared,
                connection,
                outgoing,
                response,
                waiting: 0,
                last_progress,
            };
            tokio::select! {
                _ = session.run() => {}
                () = connection.shed() => {}
            }
        });
    }
}

struct Session<'a> {
    stream: TcpStream,
    client: IpAddr,
    shared: &'a Shared,
    connection: &'a Connection,
    outgoing: Vec<u8>,
    response: Vec<u8>,
    waiting: usize,
    /// Only a whole request counts, so a trickle of octets holds nothing open.
    last_progress: Instant,
}

impl Session<'_> {
    /// Responses go out as they are ready, so none waits behind a denial (RFC 7766 §7).
    async fn run(mut self) -> io::Result<()> {
        let (later, mut signed) = mpsc::unbounded_channel::<Vec<u8>>();
        let (mut incoming, mut open) = (Vec::new(), true);
        while open || self.waiting > 0 {
            incoming.reserve(READ_AT_LEAST);
            tokio::select! {
                read = self.stream.read_buf(&mut incoming), if open && self.waiting < MOST_WAITING => open = read? > 0,
                Some(first) = signed.recv() => {
                    for response in std::iter::successors(Some(first), |_| signed.try_recv().ok()) {
                        put_message(&mut self.outgoing, &response);
                        self.waiting -= 1;
                    }
                }
                () = sleep_until(self.last_progress + self.shared.config.load().tcp.idle_timeout) => break,
            }
            let mut rest = &incoming[..];
            while let Some(request) =
                (self.waiting < MOST_WAITING).then(|| take_message(&mut rest)).flatten()
            {
                self.answer(request, &later).await?;
            }
            incoming.drain(..incoming.len() - rest.len());
            self.flush().await?;
        }
        Ok(())
    }

    async fn answer(&mut self, request: &[u8], later: &UnboundedSender<Vec<u8>>) -> io::Result<()> {
        match stream::answer(
            self.shared,
            (self.client, Transport::Tcp),
            request,
            &mut self.response,
            later,
        ) {
            Answer::Ready => put_message(&mut self.outgoing, &self.response),
            Answer::Later => self.waiting += 1,
            Answer::Errand(Purpose::Transfer, errand) => self.transfer(*errand).await?,
            Answer::Errand(purpose, errand) => {
                self.flush().await?;
                put_message(&mut self.outgoing, &self.shared.carry_out(purpose, *errand).await);
            }
            Answer::Silence => return Ok(()),
        }
        self.made_progress().await
    }

    /// Streams one version of a zone, however it changes meanwhile.
    async fn transfer(&mut self, mut errand: Errand) -> io::Result<()> {
        let Some(Cargo { zone, steps }) = self.shared.cargo_for(&errand) else {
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
        let patience = self.shared.config.load().tcp.idle_timeout;
        timeout(patience, self.stream.write_all(&self.outgoing)).await??;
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
