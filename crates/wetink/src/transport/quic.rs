//! DNS over QUIC (RFC 9250).

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    Endpoint, EndpointConfig, Incoming, RecvStream, SendStream, ServerConfig, TokioRuntime,
    TransportConfig, VarInt,
};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use wetink_core::query::{Transport, ZoneRequest};
use wetink_wire::message::{Header, Message, OptionCode};

use super::Transports;
use super::client::Client;
use super::dispatcher::Answer;
use super::memory_quota::{HeldMessage, ONE_MESSAGE};
use super::multiplexed::{CLOSE_TIMEOUT, MAX_STREAMS, OpenStream, Session, WINDOW};

pub const ALPN: [&[u8]; 1] = [b"doq"];
/// The handshakes with addresses that may be forged. Further clients must first prove theirs, which
/// costs them a round trip and the server no memory (RFC 9000 §8.1.2).
const MAX_UNVALIDATED_HANDSHAKES: usize = 64;
/// The first packets that wait to be looked at, and the octets of those that follow them.
const MAX_INCOMING: usize = 1024;
const MAX_INCOMING_OCTETS: u64 = 1 << 20;
/// A request with more parts than this out of order is refused, since the library remembers each
/// gap. The longest request fills about half as many packets.
const MAX_REORDERED_PARTS: usize = 128;
/// How long a client may delay its acknowledgement of the last response, besides the round trips.
const ACK_DELAY: Duration = Duration::from_millis(50);
/// How long the library gets to send a connection's last packet when the server stops.
const LAST_PACKET: Duration = Duration::from_millis(10);

/// The error codes of RFC 9250 §4.3.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ErrorCode {
    NoError = 0,
    InternalError = 1,
    ProtocolError = 2,
    RequestCancelled = 3,
    ExcessiveLoad = 4,
    UnspecifiedError = 5,
}

impl From<ErrorCode> for VarInt {
    fn from(code: ErrorCode) -> Self {
        Self::from_u32(code as u32)
    }
}

pub struct Listener {
    endpoint: Endpoint,
    address: SocketAddr,
    config: ServerConfig,
    transports: Arc<Transports>,
}

impl Listener {
    /// `tls` takes no early data, since that can be replayed (RFC 9250 §4.5).
    pub fn new(
        socket: UdpSocket,
        tls: rustls::ServerConfig,
        transports: Arc<Transports>,
    ) -> Result<Self> {
        let address = socket.local_addr()?;
        let mut config = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
        // Rules and limits go by the address that the handshake has validated.
        config.migration(false);
        config.max_incoming(MAX_INCOMING).incoming_buffer_size_total(MAX_INCOMING_OCTETS);
        let runtime = Arc::new(TokioRuntime);
        let endpoint =
            Endpoint::new(EndpointConfig::default(), Some(config.clone()), socket, runtime)?;
        Ok(Self { endpoint, address, config, transports })
    }

    pub async fn listen(self) {
        let listener = Arc::new(self);
        let Self { endpoint, transports, .. } = &*listener;
        let unvalidated = Arc::new(Semaphore::new(MAX_UNVALIDATED_HANDSHAKES));
        while let Some(Some(incoming)) =
            transports.stop.run_until_cancelled(endpoint.accept()).await
        {
            if incoming.remote_address_validated() {
                tokio::spawn(listener.clone().serve_validated(incoming));
            } else if let Ok(permit) = unvalidated.clone().try_acquire_owned() {
                tokio::spawn(listener.clone().serve_unvalidated(incoming, permit));
            } else {
                let _ = incoming.retry();
            }
        }
        endpoint.set_server_config(None);
    }

    /// Its handshake counts as a connection of its client.
    async fn serve_validated(self: Arc<Self>, incoming: Incoming) {
        let session = self.admit(self.client_of(&incoming));
        if let Some(Ok(quic)) = session.connection.unless_evicted(self.handshake(incoming)).await {
            serve(quic, session).await;
        }
    }

    /// It counts as a connection only after its handshake, or forged packets could evict others.
    async fn serve_unvalidated(self: Arc<Self>, incoming: Incoming, permit: impl Send) {
        let client = self.client_of(&incoming);
        let Ok(quic) = self.handshake(incoming).await else { return };
        drop(permit);
        serve(quic, self.admit(client)).await;
    }

    fn client_of(&self, incoming: &Incoming) -> Client {
        let asked = incoming.local_ip().unwrap_or(self.address.ip());
        let server = SocketAddr::new(asked, self.address.port());
        Client::new(incoming.remote_address(), server, Transport::Quic)
    }

    fn admit(&self, client: Client) -> Arc<Session> {
        Session::new(client, self.transports.clone(), self.transports.admit(client.address.ip()))
    }

    async fn handshake(&self, incoming: Incoming) -> io::Result<quinn::Connection> {
        let mut config = self.config.clone();
        config.transport_config(Arc::new(transport_config(self.transports.limits().idle_timeout)));
        let connecting = incoming.accept_with(Arc::new(config))?;
        self.transports.during_setup(async { Ok(connecting.await?) }).await
    }
}

fn transport_config(idle_timeout: Duration) -> TransportConfig {
    let mut config = TransportConfig::default();
    config
        .max_idle_timeout(idle_timeout.try_into().ok())
        // The session ends an idle connection. This keeps QUIC from ending one that waits for us.
        .keep_alive_interval(Some(idle_timeout / 2))
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        // One is allowed, so that it can be answered with a protocol error.
        .max_concurrent_uni_streams(1u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window((WINDOW / 2).into())
        .receive_window(WINDOW.into())
        .send_window(WINDOW.into())
        // This hides the size of a response even if its client has not padded (RFC 9250 §5.4).
        .pad_to_mtu(true);
    config
}

async fn serve(quic: quinn::Connection, session: Arc<Session>) {
    // These outlive the close, since a stream that is dropped earlier would seem to be whole.
    let mut streams = JoinSet::new();
    let code =
        session.connection.unless_evicted(serve_streams(&quic, &session, &mut streams)).await;
    quic.close(code.unwrap_or(ErrorCode::ExcessiveLoad).into(), b"");
    if session.transports.stop.is_cancelled() {
        tokio::time::sleep(LAST_PACKET).await;
    }
}

/// Returns the code to close the connection with.
async fn serve_streams(
    quic: &quinn::Connection,
    session: &Arc<Session>,
    streams: &mut JoinSet<()>,
) -> ErrorCode {
    let mut closing = std::pin::pin!(session.until_closing());
    let mut unidirectional = std::pin::pin!(quic.accept_uni());
    loop {
        tokio::select! {
            biased;
            Some(_) = streams.join_next() => {}
            accepted = quic.accept_bi() => {
                let Ok((send, receive)) = accepted else { return ErrorCode::NoError };
                let open = session.open_stream();
                streams.spawn(serve_stream(send, receive, quic.clone(), session.clone(), open));
            }
            // RFC 9250 §4.3.3.
            _ = &mut unidirectional => return ErrorCode::ProtocolError,
            () = &mut closing => break,
        }
    }
    // There is no GOAWAY in DoQ, so a reset tells the client to ask elsewhere.
    let refuse_new_streams = async {
        while let Ok((mut send, _)) = quic.accept_bi().await {
            let _ = send.reset(ErrorCode::UnspecifiedError.into());
        }
    };
    let last_streams = async {
        session.until_streams_end().await;
        // Closing discards the responses that are not acknowledged yet.
        tokio::time::sleep((3 * quic.rtt() + ACK_DELAY).min(CLOSE_TIMEOUT)).await;
    };
    tokio::select! {
        () = refuse_new_streams => {}
        () = last_streams => {}
    }
    ErrorCode::NoError
}

async fn serve_stream(
    mut send: SendStream,
    mut receive: RecvStream,
    quic: quinn::Connection,
    session: Arc<Session>,
    _open: OpenStream,
) {
    match exchange(&mut send, &mut receive, &session).await {
        Ok(()) => _ = send.finish(),
        // A protocol error closes the connection (RFC 9250 §4.3.3). Others reset the stream.
        Err(code @ ErrorCode::ProtocolError) => quic.close(code.into(), b""),
        Err(code) => {
            let _ = receive.stop(code.into());
            let _ = send.reset(code.into());
        }
    }
}

async fn exchange(
    send: &mut SendStream,
    receive: &mut RecvStream,
    session: &Session,
) -> Result<(), ErrorCode> {
    let stream = timeout(session.idle_timeout(), read_stream(receive, session)).await;
    let stream = stream.or(Err(ErrorCode::UnspecifiedError))??;
    // A stream has one request after its length, and then ends (RFC 9250 §4.2).
    if announced_len(stream.as_ref()) != Some(stream.as_ref().len()) {
        return Err(ErrorCode::ProtocolError);
    }
    let request = &stream.as_ref()[2..];
    check_request(request)?;
    let answer = session.answer(request).await.ok_or(ErrorCode::ExcessiveLoad)?;
    drop(stream);
    match answer {
        Answer::Response(octets) => write_message(send, octets, session).await,
        Answer::Transfer(request) => transfer(send, request, session).await,
        Answer::Ignored => Err(ErrorCode::ProtocolError),
        Answer::Failed => Err(ErrorCode::InternalError),
    }
}

/// Takes the parts as they arrive. To put them in order, the library would keep the whole packet of
/// each, and count that against no limit.
async fn read_stream(
    receive: &mut RecvStream,
    session: &Session,
) -> Result<HeldMessage, ErrorCode> {
    let mut stream = session.new_request();
    let mut reordered_parts = 0;
    // A client that resets its stream has cancelled the request (RFC 9250 §4.3.1).
    while let Some(part) =
        receive.read_chunk(ONE_MESSAGE, false).await.or(Err(ErrorCode::RequestCancelled))?
    {
        let offset = usize::try_from(part.offset).unwrap_or(ONE_MESSAGE);
        reordered_parts += usize::from(offset != stream.as_ref().len());
        if offset + part.bytes.len() > ONE_MESSAGE {
            return Err(ErrorCode::ProtocolError);
        }
        if reordered_parts > MAX_REORDERED_PARTS || !stream.try_write(offset, &part.bytes) {
            return Err(ErrorCode::ExcessiveLoad);
        }
        let is_too_long = |announced: usize| stream.as_ref().len() > announced;
        if reordered_parts == 0 && announced_len(stream.as_ref()).is_some_and(is_too_long) {
            return Err(ErrorCode::ProtocolError);
        }
    }
    Ok(stream)
}

/// How long a stream is to be, by its first two octets.
fn announced_len(stream: &[u8]) -> Option<usize> {
    stream.first_chunk().map(|&length| 2 + usize::from(u16::from_be_bytes(length)))
}

/// The ID must be zero (RFC 9250 §4.2.1), and QUIC has its own idle timeout (§5.5.2).
fn check_request(request: &[u8]) -> Result<(), ErrorCode> {
    let has_id = Header::read(request).is_some_and(|header| header.id != 0);
    let edns = Message::read(request).ok().and_then(|message| message.edns);
    if has_id || edns.is_some_and(|edns| edns.option(OptionCode::TCP_KEEPALIVE).is_some()) {
        return Err(ErrorCode::ProtocolError);
    }
    Ok(())
}

/// All messages of a transfer go on the stream of its request (RFC 9250 §5.7).
async fn transfer(
    send: &mut SendStream,
    request: Box<ZoneRequest>,
    session: &Session,
) -> Result<(), ErrorCode> {
    let started = {
        let _busy = session.connection.busy();
        session.transports.dispatcher.transfer(session.client, request).await
    };
    let mut transfer = match started {
        Ok(transfer) => transfer,
        Err(response) => return write_message(send, response, session).await,
    };
    let mut messages = transfer.messages();
    while session.wait_for_room().await {
        let Some(message) = messages.next() else { return Ok(()) };
        write_message(send, message, session).await?;
        session.connection.touch();
        tokio::task::yield_now().await;
    }
    Err(ErrorCode::ExcessiveLoad)
}

async fn write_message(
    send: &mut SendStream,
    message: Vec<u8>,
    session: &Session,
) -> Result<(), ErrorCode> {
    let length = (message.len() as u16).to_be_bytes();
    let message = session.hold_response(message);
    let write = async {
        send.write_all(&length).await?;
        send.write_all(message.as_ref()).await
    };
    let written = timeout(session.idle_timeout(), write).await;
    written.or(Err(ErrorCode::UnspecifiedError))?.or(Err(ErrorCode::RequestCancelled))
}
