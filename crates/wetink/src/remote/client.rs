//! Carries an [`Exchange`] over UDP, TCP and TLS.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream, UdpSocket};
use tokio::time::timeout;
use wetink_core::keys::RemoteRrset;
use wetink_wire::Rtype;

use super::{Answer, Exchange, Failure, Query, QueryKind, Step, tls};
use crate::clock;
use crate::config::{Peer, PeerTls, ZoneConfig};

/// How many seconds to wait for the response, each time that the datagram is sent.
const UDP_TIMEOUTS: [u64; 3] = [1, 2, 3];
/// More than any request offers to take over UDP.
const MAX_DATAGRAM_LEN: usize = 4096;
/// How long a command waits for a server. That allows for one lost datagram.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a primary that does not answer over UDP has to give its serial over TCP.
const FALLBACK_TIMEOUT: Duration = Duration::from_secs(3);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long one message over TCP may take.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long all of them may take, so that a primary that trickles cannot go on for ever.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(3600);
/// How long any other request may take over TCP or TLS, in all its forms.
const TCP_QUERY_TIMEOUT: Duration = Duration::from_secs(15);

/// A transfer up to this size goes on however large the others are.
const SMALL_TRANSFER_LEN: u64 = 16 << 20;

/// The octets of the records that all transfers have received so far.
static TRANSFER_OCTETS: AtomicU64 = AtomicU64::new(0);

/// One transfer's part of [`TRANSFER_OCTETS`].
#[derive(Default)]
struct TransferShare(u64);

impl TransferShare {
    /// `max-transfer-size` bounds all transfers together, or several endless ones would take
    /// several times the memory.
    fn grow_to(&mut self, octets: u64, max_octets: u64) -> Result<(), Failure> {
        let growth = octets - std::mem::replace(&mut self.0, octets);
        let total = TRANSFER_OCTETS.fetch_add(growth, Ordering::Relaxed) + growth;
        if octets > SMALL_TRANSFER_LEN && total > max_octets {
            let cause = "together with the others under way, it is larger than `max-transfer-size`";
            return Err(Failure::BadAnswer(cause.to_owned()));
        }
        Ok(())
    }
}

impl Drop for TransferShare {
    fn drop(&mut self) {
        TRANSFER_OCTETS.fetch_sub(self.0, Ordering::Relaxed);
    }
}

pub async fn send(query: Query) -> Result<Answer, Failure> {
    let asks_serial = matches!(query.kind, QueryKind::Soa { .. });
    let mut exchange = Exchange::new(query, clock::unix_time())?;
    if !exchange.is_transfer() && exchange.query().peer.tls.is_none() {
        match over_udp(&mut exchange).await {
            Ok(Step::Done(answer)) => return Ok(answer),
            Ok(_) => {}
            // A primary needs only TCP, and a firewall may let nothing else through.
            Err(failure @ (Failure::TimedOut(_) | Failure::Unreachable(_))) if asks_serial => {
                return match timeout(FALLBACK_TIMEOUT, over_tcp(&mut exchange)).await {
                    Ok(result @ (Ok(_) | Err(Failure::BadAnswer(_)))) => result,
                    _ => Err(failure),
                };
            }
            Err(failure) => return Err(failure),
        }
    }
    let limit = if exchange.is_transfer() { TRANSFER_TIMEOUT } else { TCP_QUERY_TIMEOUT };
    let result = timeout(limit, over_tcp(&mut exchange)).await;
    match (result.unwrap_or(Err(Failure::TimedOut("it takes too long"))), exchange.earlier_error())
    {
        (Err(failure @ (Failure::TimedOut(_) | Failure::Unreachable(_))), Some(rcode)) => {
            Err(Failure::BadAnswer(format!("it answers {rcode}, and then over TCP: {failure}")))
        }
        (result, _) => result,
    }
}

/// Asks all `servers` for an RRset at the zone's apex, for an operator who waits. One that has not
/// answered within [`COMMAND_TIMEOUT`] has no result.
pub async fn ask_at_once(
    zone: &ZoneConfig,
    servers: &[SocketAddr],
    rtype: Rtype,
) -> Vec<Option<RemoteRrset>> {
    let ask = |&server: &SocketAddr| {
        let query = Query::new(zone, Peer::at(server), QueryKind::Apex(rtype));
        tokio::spawn(timeout(COMMAND_TIMEOUT, send(query)))
    };
    let requests: Vec<_> = servers.iter().map(ask).collect();
    let mut answers = Vec::new();
    for request in requests {
        answers.push(match request.await {
            Ok(Ok(Ok(Answer::Apex(rrset)))) => Some(rrset),
            _ => None,
        });
    }
    answers
}

async fn over_udp(exchange: &mut Exchange) -> Result<Step, Failure> {
    let server = exchange.query().peer.address;
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let source = exchange.query().source.unwrap_or(any);
    let socket = UdpSocket::bind((source, 0)).await.map_err(|error| cannot_bind(source, &error))?;
    socket.connect(server).await?;
    for seconds in UDP_TIMEOUTS {
        socket.send(exchange.request()).await?;
        if let Ok(step) = timeout(Duration::from_secs(seconds), receive(exchange, &socket)).await {
            return step;
        }
    }
    Err(Failure::NO_ANSWER)
}

async fn receive(exchange: &mut Exchange, socket: &UdpSocket) -> Result<Step, Failure> {
    let mut datagram = Vec::with_capacity(MAX_DATAGRAM_LEN);
    loop {
        datagram.clear();
        socket.recv_buf(&mut datagram).await?;
        match exchange.take_datagram(&datagram, clock::unix_time())? {
            Step::Continue => {}
            step => return Ok(step),
        }
    }
}

async fn over_tcp(exchange: &mut Exchange) -> Result<Answer, Failure> {
    loop {
        let stream = timeout(CONNECT_TIMEOUT, connect(exchange.query())).await;
        let stream = stream.map_err(|_| Failure::TimedOut("it does not accept a connection"))??;
        let step = match exchange.query().peer.tls.clone() {
            // A TLS session is large, and other requests should not pay for its size.
            Some(peer) => Box::pin(over_tls(exchange, stream, &peer)).await?,
            None => over_stream(exchange, stream).await?,
        };
        if let Step::Done(answer) = step {
            return Ok(answer);
        }
    }
}

async fn over_tls(
    exchange: &mut Exchange,
    stream: TcpStream,
    peer: &PeerTls,
) -> Result<Step, Failure> {
    let stream = timeout(CONNECT_TIMEOUT, tls::handshake(stream, peer)).await;
    let stream =
        stream.map_err(|_| Failure::TimedOut("it does not finish the TLS handshake"))??;
    over_stream(exchange, stream).await
}

async fn connect(query: &Query) -> Result<TcpStream, Failure> {
    let server = query.peer.address;
    let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(source) = query.source {
        socket.bind((source, 0).into()).map_err(|error| cannot_bind(source, &error))?;
    }
    Ok(socket.connect(server).await?)
}

fn cannot_bind(source: IpAddr, error: &std::io::Error) -> Failure {
    Failure::Unreachable(format!("cannot send from {source}: {error}"))
}

/// Each message comes after its length in two octets (RFC 1035 §4.2.2).
async fn over_stream(
    exchange: &mut Exchange,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
) -> Result<Step, Failure> {
    let request = exchange.request();
    // A new connection has room for so short a message, so this does not wait.
    stream.write_all(&[&(request.len() as u16).to_be_bytes(), request].concat()).await?;
    stream.flush().await?;
    let mut message = Vec::new();
    let mut share = TransferShare::default();
    loop {
        let read = async {
            message.resize(stream.read_u16().await?.into(), 0);
            stream.read_exact(&mut message).await
        };
        let read = timeout(MESSAGE_TIMEOUT, read)
            .await
            .map_err(|_| Failure::TimedOut("it has gone silent"))?;
        read.map_err(|error| Failure::Unreachable(format!("the connection was cut off: {error}")))?;
        match exchange.take_tcp_message(&message, clock::unix_time())? {
            Step::Continue => {}
            step => return Ok(step),
        }
        if let Some((octets, max_octets)) = exchange.transfer_size() {
            share.grow_to(octets, max_octets)?;
        }
        // A fast primary must not keep this thread from its other connections.
        tokio::task::yield_now().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_transfers_share_one_limit_that_small_ones_may_exceed() {
        const LIMIT: u64 = 4 * SMALL_TRANSFER_LEN;
        let [mut first, mut second, mut small] = <[TransferShare; 3]>::default();
        assert!(first.grow_to(3 * SMALL_TRANSFER_LEN, LIMIT).is_ok());
        assert!(second.grow_to(2 * SMALL_TRANSFER_LEN, LIMIT).is_err());
        assert!(small.grow_to(SMALL_TRANSFER_LEN, LIMIT).is_ok());
        drop((second, small));
        assert!(first.grow_to(LIMIT, LIMIT).is_ok());
    }
}
