//! Asks another server.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hickory_proto::op::{self, Query};
use hickory_proto::rr::{self, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;
use wetink_core::tsig::Session;
use wetink_wire::Name;
use wetink_wire::message::{Flags, MAX_LEN, Message, Rcode};

use super::tcp::put_message;
use crate::clock;
use crate::config::Peer;

/// The seconds to wait for the response to each datagram.
const UDP_WAITS: [u64; 3] = [1, 2, 3];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a connection may stay silent.
const TCP_TIMEOUT: Duration = Duration::from_secs(30);

/// A query with a random ID.
pub fn query(name: Name<'_>, rtype: RecordType) -> Result<op::Message> {
    let mut message = op::Message::query();
    message.add_query(Query::query(rr::Name::from_labels(name.labels())?, rtype));
    Ok(message)
}

/// A request, signed if the peer has a key. Its responses must be authentic and say NOERROR.
pub struct Request {
    server: SocketAddr,
    octets: Vec<u8>,
    session: Option<Session>,
}

impl Request {
    pub fn new(message: &op::Message, peer: &Peer) -> Result<Self> {
        let (mut octets, mut session) = (message.to_vec()?, peer.key.clone().map(Session::new));
        session.iter_mut().for_each(|session| session.sign(&mut octets, clock::now()));
        Ok(Self { server: peer.address, octets, session })
    }

    /// Sends it over UDP, and again over TCP if the response is truncated.
    pub async fn ask(mut self) -> Result<Vec<u8>> {
        let any = if self.server.is_ipv4() {
            SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0))
        } else {
            (Ipv6Addr::UNSPECIFIED, 0).into()
        };
        let socket = UdpSocket::bind(any).await?;
        socket.connect(self.server).await?;
        for seconds in UDP_WAITS {
            socket.send(&self.octets).await?;
            let Ok(response) = timeout(Duration::from_secs(seconds), self.receive(&socket)).await
            else {
                continue;
            };
            return match response? {
                (flags, _) if flags.has(Flags::TC) => self.connect().await?.next().await,
                (_, response) => self.check(&response).map(|()| response),
            };
        }
        bail!("it does not answer")
    }

    /// Sends it over TCP.
    pub async fn connect(self) -> Result<Responses> {
        let start = async {
            let (mut stream, mut framed) = (TcpStream::connect(self.server).await?, Vec::new());
            put_message(&mut framed, &self.octets);
            stream.write_all(&framed).await.map(|()| stream)
        };
        let stream =
            timeout(CONNECT_TIMEOUT, start).await.context("it does not accept a connection")??;
        Ok(Responses { stream, request: self })
    }

    async fn receive(&self, socket: &UdpSocket) -> Result<(Flags, Vec<u8>)> {
        let mut response = Vec::with_capacity(MAX_LEN);
        loop {
            response.clear();
            socket.recv_buf(&mut response).await?;
            if let Some(flags) = self.read(&response).map(|message| message.header.flags) {
                return Ok((flags, response));
            }
        }
    }

    /// RFC 5452 §9.1. An error, and a later message of a transfer, need not repeat the question.
    fn read<'r>(&self, response: &'r [u8]) -> Option<Message<'r>> {
        let (response, request) =
            (Message::read(response).ok()?, Message::read(&self.octets).ok()?);
        let same_question =
            response.question.is_none_or(|question| Some(question) == request.question);
        (response.header.flags.has(Flags::QR)
            && response.header.id == request.header.id
            && same_question)
            .then_some(response)
    }

    fn check(&mut self, response: &[u8]) -> Result<()> {
        let message = self.read(response).context("it sent something other than a response")?;
        let rcode = message.header.flags.rcode();
        // An error's TSIG may say more than its code does.
        if let Some(session) =
            self.session.as_mut().filter(|_| rcode == Rcode::NOERROR || message.tsig.is_some())
        {
            session.verify(&message, clock::now())?;
        }
        ensure!(rcode == Rcode::NOERROR, "it answers {rcode}");
        Ok(())
    }
}

pub struct Responses {
    stream: TcpStream,
    request: Request,
}

impl Responses {
    pub async fn next(&mut self) -> Result<Vec<u8>> {
        let read = async {
            let mut response = vec![0; self.stream.read_u16().await?.into()];
            self.stream.read_exact(&mut response).await.map(|_| response)
        };
        let response = timeout(TCP_TIMEOUT, read).await.context("it has gone silent")?;
        let response = response.context("the connection was cut off")?;
        self.request.check(&response).map(|()| response)
    }

    /// Until this succeeds, the latest responses may be forged.
    pub fn close(self) -> Result<()> {
        Ok(self.request.session.map_or(Ok(()), |session| session.close())?)
    }
}
