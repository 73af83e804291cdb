//! DNS over TCP (RFC 7766).

use std::cell::RefCell;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, timeout, timeout_at};
use wetink_core::respond::{Leave, Outcome, Request, Responder, Transport};

use super::connections::Connection;
use crate::clock;
use crate::server::Shared;

/// Responses are gathered up to this size before they are written.
const WRITE_AT: usize = 16 << 10;
const READ_AT_LEAST: usize = 1024;

thread_local! {
    static RESPONDER: RefCell<(Responder, Vec<u8>)> = RefCell::default();
}

pub async fn listen(listener: TcpListener, shared: Arc<Shared>) {
    loop {
        let accepted = shared.connections.accept(&listener, || **shared.tcp.load()).await;
        let (stream, client, connection) = accepted;
        let shared = shared.clone();
        tokio::spawn(async move {
            let session = Session { stream, client, shared: &shared, outgoing: Vec::new() };
            tokio::select! {
                _ = session.run(&connection) => {}
                () = connection.shed() => {}
            }
        });
    }
}

struct Session<'a> {
    stream: TcpStream,
    client: IpAddr,
    shared: &'a Shared,
    outgoing: Vec<u8>,
}

impl Session<'_> {
    async fn run(mut self, connection: &Connection) -> io::Result<()> {
        let (mut incoming, mut last_request) = (Vec::new(), Instant::now());
        loop {
            incoming.reserve(READ_AT_LEAST);
            // Only a whole request counts as progress, so a trickle of octets holds nothing open.
            let deadline = last_request + self.shared.tcp.load().idle_timeout;
            if timeout_at(deadline, self.stream.read_buf(&mut incoming)).await?? == 0 {
                return Ok(());
            }
            let mut rest = &incoming[..];
            while let Some(request) = take_message(&mut rest) {
                self.answer(request)?;
                if self.outgoing.len() >= WRITE_AT {
                    self.flush().await?;
                }
            }
            if rest.len() < incoming.len() {
                incoming.drain(..incoming.len() - rest.len());
                self.flush().await?;
                last_request = Instant::now();
                connection.touch();
            }
        }
    }

    fn answer(&mut self, octets: &[u8]) -> io::Result<()> {
        let (client, transport) = (self.client, Transport::Tcp);
        let request = Request { octets, client, transport, now: clock::now(), leave: Leave::Sign };
        RESPONDER.with_borrow_mut(|(responder, response)| {
            if let Outcome::Responded(_) =
                responder.respond(&self.shared.service.load(), request, response)
            {
                self.outgoing.extend((response.len() as u16).to_be_bytes());
                self.outgoing.extend_from_slice(response);
            }
        });
        Ok(())
    }

    /// A client that does not read its responses is as idle as one that sends nothing.
    async fn flush(&mut self) -> io::Result<()> {
        let patience = self.shared.tcp.load().idle_timeout;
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
