//! DNS over HTTPS (RFC 8484), by HTTP/2 or HTTP/1.1.

use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use data_encoding::BASE64URL_NOPAD;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{ACCEPT, ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderMap, HeaderValue};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use wetink_core::proxy::HeaderFault;
use wetink_core::query::Transport;
use wetink_wire::message::{Header, MAX_LEN, Message, Opcode};

use super::client::Client;
use super::dispatcher::Answer;
use super::memory_quota::HeldMessage;
use super::multiplexed::{CLOSE_TIMEOUT, MAX_STREAMS, OpenStream, Session, WINDOW};
use super::{Transports, proxy};
use crate::mutex::lock;

const HTTP2: &[u8] = b"h2";
pub const ALPN: [&[u8]; 2] = [HTTP2, b"http/1.1"];
const PATH: &str = "/dns-query";
const MEDIA_TYPE: &str = "application/dns-message";
/// The most octets of a request's headers. A GET has its message in them.
const MAX_HEADERS_LEN: u32 = 16 << 10;
/// How long the rest of a refused request is read.
const SKIP_BODY_TIMEOUT: Duration = Duration::from_secs(1);

type Body = Full<Bytes>;

/// A response that hyper has not sent yet.
struct Unsent {
    message: HeldMessage,
    _stream: OpenStream,
    _token: Arc<()>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        self.message.as_ref()
    }
}

/// Notices a response that its client does not read, for which hyper has no timeout. A response
/// holds the present token until it is sent, and the token is replaced after each idle timeout. So
/// if an earlier token is still held one timeout later, a response has stalled.
#[derive(Default)]
struct StallDetector(Mutex<Arc<()>>);

impl StallDetector {
    fn present_token(&self) -> Arc<()> {
        lock(&self.0).clone()
    }

    /// Completes once a response has been unsent for at least the idle timeout.
    async fn until_stalled(&self, session: &Session) {
        loop {
            let earlier_token = std::mem::take(&mut *lock(&self.0));
            sleep(session.idle_timeout()).await;
            if Arc::strong_count(&earlier_token) > 1 {
                return;
            }
        }
    }
}

pub async fn listen(listener: TcpListener, tls: TlsAcceptor, transports: Arc<Transports>) {
    while let Some((stream, connection)) = transports.accept(&listener, |_| false).await {
        let Ok(client) = Client::of_stream(&stream, Transport::Https) else { continue };
        let session = Session::new(client, transports.clone(), connection);
        let tls = tls.clone();
        tokio::spawn(async move {
            session.connection.unless_evicted(serve(stream, tls, &session)).await;
        });
    }
}

async fn serve(stream: TcpStream, tls: TlsAcceptor, session: &Arc<Session>) -> io::Result<()> {
    let transports = &session.transports;
    if transports.during_setup(proxy::starts_with_header(&stream)).await? {
        return Err(proxy::refuse(&session.client, HeaderFault::OnHttps));
    }
    let stream = transports.during_setup(tls.accept(stream)).await?;
    // RFC 9113 §3.2 has a client choose HTTP/2 by ALPN.
    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(HTTP2);
    let stream = TokioIo::new(stream);
    let detector = Arc::new(StallDetector::default());
    let service = service_fn(|request| {
        let (session, detector) = (session.clone(), detector.clone());
        async move {
            Ok::<_, Infallible>(respond(request, &session, &detector).await.unwrap_or_else(error))
        }
    });
    if is_http2 {
        let mut http = http2::Builder::new(TokioExecutor::new());
        http.max_concurrent_streams(MAX_STREAMS)
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .max_header_list_size(MAX_HEADERS_LEN)
            .initial_stream_window_size(WINDOW / 2)
            .initial_connection_window_size(WINDOW)
            .max_send_buf_size(WINDOW as usize);
        let connection = pin!(http.serve_connection(stream, service));
        run(connection, http2::Connection::graceful_shutdown, session, &detector).await;
    } else {
        let mut http = http1::Builder::new();
        http.max_buf_size(MAX_HEADERS_LEN as usize);
        let connection = pin!(http.serve_connection(stream, service));
        run(connection, http1::Connection::graceful_shutdown, session, &detector).await;
    }
    Ok(())
}

/// Drives a connection until it ends. Before it closes, it finishes the requests it has begun.
async fn run<C: Future>(
    mut connection: Pin<&mut C>,
    shut_down: fn(Pin<&mut C>),
    session: &Session,
    detector: &StallDetector,
) {
    let mut stalled = pin!(detector.until_stalled(session));
    tokio::select! {
        _ = &mut connection => return,
        () = &mut stalled => return,
        () = session.until_closing() => shut_down(connection.as_mut()),
    }
    let last_streams = async {
        // Until a client acknowledges GOAWAY, it can open more streams.
        let _ = timeout(session.idle_timeout(), session.until_streams_end()).await;
        sleep(CLOSE_TIMEOUT).await;
    };
    tokio::select! {
        _ = connection => {}
        () = last_streams => {}
    }
}

/// Every DNS response has the status 200, whatever its code (RFC 8484 §4.2.1).
async fn respond(
    mut request: Request<Incoming>,
    session: &Arc<Session>,
    detector: &StallDetector,
) -> Result<Response<Body>, StatusCode> {
    let stream = session.open_stream();
    let message = read_message(&mut request, session).await;
    if message.is_err() {
        let _ = timeout(SKIP_BODY_TIMEOUT, skip_body(request.into_body())).await;
    }
    let message = message?;
    let octets =
        match session.answer(message.as_ref()).await.ok_or(StatusCode::TOO_MANY_REQUESTS)? {
            Answer::Response(octets) => octets,
            Answer::Ignored => return Err(StatusCode::BAD_REQUEST),
            // The responder itself answers a request for a transfer that comes by HTTPS.
            Answer::Failed | Answer::Transfer(_) => return Err(StatusCode::SERVICE_UNAVAILABLE),
        };
    let cache_control = format!("max-age={}", freshness_lifetime(&octets));
    let message = session.hold_response(octets);
    let unsent = Unsent { message, _stream: stream, _token: detector.present_token() };
    Response::builder()
        .header(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE))
        .header(CACHE_CONTROL, cache_control)
        .body(Full::new(Bytes::from_owner(unsent)))
        .or(Err(StatusCode::INTERNAL_SERVER_ERROR))
}

fn error(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.status_mut() = status;
    if status == StatusCode::METHOD_NOT_ALLOWED {
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, POST"));
    }
    response
}

/// The DNS message of a request (RFC 8484 §4.1).
async fn read_message(
    request: &mut Request<Incoming>,
    session: &Session,
) -> Result<HeldMessage, StatusCode> {
    check_head(request)?;
    let mut message = session.new_request();
    if request.method() == Method::GET {
        let octets = request.uri().query().and_then(decode_query).ok_or(StatusCode::BAD_REQUEST)?;
        // A GET must change nothing (RFC 9110 §9.2.1): any web page can make a browser send one.
        if Header::read(&octets).is_some_and(|header| header.flags.opcode() != Opcode::QUERY) {
            return Err(StatusCode::METHOD_NOT_ALLOWED);
        }
        append(&mut message, &octets)?;
        return Ok(message);
    }
    let body = request.body_mut();
    let read = async {
        while let Some(frame) = body.frame().await {
            if let Some(data) = frame.or(Err(StatusCode::BAD_REQUEST))?.data_ref() {
                append(&mut message, data)?;
            }
        }
        Ok(message)
    };
    timeout(session.idle_timeout(), read).await.unwrap_or(Err(StatusCode::REQUEST_TIMEOUT))
}

/// HTTP/2 resets a stream that is answered before its body has ended (RFC 9113 §8.1), and curl 7
/// then shows that instead of the status.
async fn skip_body(mut body: Incoming) {
    while let Some(Ok(_)) = body.frame().await {}
}

fn check_head(request: &Request<Incoming>) -> Result<(), StatusCode> {
    if request.uri().path() != PATH {
        return Err(StatusCode::NOT_FOUND);
    }
    let content_type = request.headers().get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    match *request.method() {
        Method::GET => {}
        Method::POST if content_type.is_some_and(|text| is_media_type(text, MEDIA_TYPE)) => {}
        Method::POST => return Err(StatusCode::UNSUPPORTED_MEDIA_TYPE),
        _ => return Err(StatusCode::METHOD_NOT_ALLOWED),
    }
    if !accepts_dns_messages(request.headers()) {
        return Err(StatusCode::NOT_ACCEPTABLE);
    }
    Ok(())
}

/// A request without `Accept` takes anything (RFC 9110 §12.5.1).
fn accepts_dns_messages(headers: &HeaderMap) -> bool {
    let lists = headers.get_all(ACCEPT).into_iter().filter_map(|value| value.to_str().ok());
    let mut ranges = lists.flat_map(|list| list.split(',')).peekable();
    let covers = |range: &str| {
        [MEDIA_TYPE, "application/*", "*/*"].iter().any(|wanted| is_media_type(range, wanted))
            && !range.split(';').any(is_zero_weight)
    };
    ranges.peek().is_none() || ranges.any(covers)
}

/// That marks a type as not acceptable (RFC 9110 §12.4.2).
fn is_zero_weight(parameter: &str) -> bool {
    let weight = parameter.trim().strip_prefix(['q', 'Q']).and_then(|rest| rest.strip_prefix('='));
    weight.is_some_and(|weight| weight.parse() == Ok(0.0f32))
}

/// Case and parameters make no difference (RFC 9110 §8.3.1).
fn is_media_type(text: &str, wanted: &str) -> bool {
    text.split(';').next().is_some_and(|name| name.trim().eq_ignore_ascii_case(wanted))
}

fn decode_query(query: &str) -> Option<Vec<u8>> {
    let encoded = query.split('&').find_map(|parameter| parameter.strip_prefix("dns="))?;
    BASE64URL_NOPAD.decode(encoded.as_bytes()).ok()
}

fn append(message: &mut HeldMessage, more: &[u8]) -> Result<(), StatusCode> {
    let offset = message.as_ref().len();
    if offset + more.len() > MAX_LEN {
        return Err(StatusCode::PAYLOAD_TOO_LARGE);
    }
    message.try_write(offset, more).then_some(()).ok_or(StatusCode::TOO_MANY_REQUESTS)
}

/// The smallest TTL of the response (RFC 8484 §5.1). In a denial, the SOA's is already no more than
/// its minimum. An error has no records, and one with a TSIG is for one client.
fn freshness_lifetime(response: &[u8]) -> u32 {
    let Some(message) = Message::read(response).ok().filter(|message| message.tsig.is_none())
    else {
        return 0;
    };
    let records = message.records().filter(|record| !record.rtype.is_meta());
    records.map(|record| record.ttl).min().unwrap_or(0)
}
