//! Asks another server.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use hickory_proto::op::{self, Query};
use hickory_proto::rr::{self, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;
use wetink_wire::Name;
use wetink_wire::message::{Flags, MAX_LEN, Message};

use super::tcp::put_message;

/// The seconds to wait for the response to each datagram.
const UDP_WAITS: [u64; 3] = [1, 2, 3];
/// How long a connection may stay silent.
const TCP_PATIENCE: Duration = Duration::from_secs(30);

/// A query with a random ID.
pub fn query(name: Name<'_>, rtype: RecordType) -> Result<op::Message> {
    let mut message = op::Message::query();
    message.add_query(Query::query(rr::Name::from_labels(name.labels())?, rtype));
    Ok(message)
}

/// Sends `request` over UDP, and again over TCP if the response is truncated.
pub async fn exchange(server: SocketAddr, request: &[u8]) -> Result<Vec<u8>> {
    let any = if server.is_ipv4() {
        SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0))
    } else {
        (Ipv6Addr::UNSPECIFIED, 0).into()
    };
    let socket = UdpSocket::bind(any).await?;
    socket.connect(server).await?;
    for seconds in UDP_WAITS {
        socket.send(request).await?;
        let Ok(response) = timeout(Duration::from_secs(seconds), receive(&socket, request)).await
        else {
            continue;
        };
        return match response? {
            (flags, _) if flags.has(Flags::TC) => {
                Exchange::start(server, request).await?.next().await
            }
            (_, response) => Ok(response),
        };
    }
    bail!("it does not answer")
}

async fn receive(socket: &UdpSocket, request: &[u8]) -> Result<(Flags, Vec<u8>)> {
    let mut response = Vec::with_capacity(MAX_LEN);
    loop {
        response.clear();
        socket.recv_buf(&mut response).await?;
        if let Some(flags) = flags_if_it_answers(&response, request) {
            return Ok((flags, response));
        }
    }
}

/// One request over TCP, and its responses.
pub struct Exchange<'r> {
    stream: TcpStream,
    request: &'r [u8],
}

impl<'r> Exchange<'r> {
    pub async fn start(server: SocketAddr, request: &'r [u8]) -> Result<Self> {
        let start = async {
            let (mut stream, mut framed) = (TcpStream::connect(server).await?, Vec::new());
            put_message(&mut framed, request);
            stream.write_all(&framed).await.map(|()| stream)
        };
        let stream =
            timeout(TCP_PATIENCE / 6, start).await.context("it does not accept a connection")??;
        Ok(Self { stream, request })
    }

    pub async fn next(&mut self) -> Result<Vec<u8>> {
        let read = async {
            let mut response = vec![0; self.stream.read_u16().await?.into()];
            self.stream.read_exact(&mut response).await.map(|_| response)
        };
        let response = timeout(TCP_PATIENCE, read).await.context("it has gone silent")?;
        let response = response.context("the connection was cut off")?;
        flags_if_it_answers(&response, self.request)
            .context("it sent something other than a response")?;
        Ok(response)
    }
}

/// RFC 5452 §9.1. An error, and a later message of a transfer, need not repeat the question.
fn flags_if_it_answers(response: &[u8], request: &[u8]) -> Option<Flags> {
    let (response, request) = (Message::read(response).ok()?, Message::read(request).ok()?);
    let (flags, same_question) =
        (response.header.flags, response.question.is_none_or(|q| Some(q) == request.question));
    (flags.has(Flags::QR) && response.header.id == request.header.id && same_question)
        .then_some(flags)
}
