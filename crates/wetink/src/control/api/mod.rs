//! The HTTP API: the part of PowerDNS's version 1 that its clients use. `docs/api.md` describes it.
//!
//! This file has the connections and the keys. A connection carries one request. Until its key has
//! been checked, it has a short time and may have to make room for another.

mod changes;
mod content;
mod error;
mod input;
mod output;
mod routes;
mod stream;

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::{self, AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::Controller;
use crate::clock;
use crate::config::{ApiConfig, TcpLimits};
use crate::telemetry::refusals;
use crate::transport::tls::{Certificate, tls_config};
use crate::transport::{Connection, Connections};
use error::ApiError;
use routes::Client;

/// For the connections that have not shown a valid key yet, or wait for their turn.
const LIMITS_BEFORE_KEY: TcpLimits =
    TcpLimits { idle_timeout: Duration::from_secs(20), max_connections: 256, max_per_client: 128 };
const MAX_HEADER_LEN: usize = 16 << 10;
/// How many requests are worked on at once, and how long a further one waits for its turn.
const MAX_REQUESTS_PER_KEY: usize = 8;
const MAX_REQUESTS: usize = 64;
const TURN_TIMEOUT: Duration = Duration::from_secs(15);
/// From the check of the key to the end of the response.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(300);
/// How long the rest of a refused request is read, since closing with unread data would make the
/// client lose the response (RFC 9112 §9.6).
const LINGER_TIME: Duration = Duration::from_secs(2);

pub struct Api {
    controller: Arc<Controller>,
    settings: ArcSwap<Settings>,
    certificate: Arc<Certificate>,
    tls: TlsAcceptor,
    connections: Arc<Connections>,
    requests: Arc<Semaphore>,
}

#[derive(Default)]
struct Settings {
    config: ApiConfig,
    /// One for each of the keys.
    requests_by_key: Vec<Arc<Semaphore>>,
}

/// A request's place among those of its key, and among all.
type Turn = [OwnedSemaphorePermit; 2];

impl Api {
    pub fn new(controller: Arc<Controller>, config: &ApiConfig) -> Result<Self> {
        let certificate = Arc::<Certificate>::default();
        let api = Self {
            controller,
            settings: ArcSwap::default(),
            tls: Arc::new(tls_config(&[b"http/1.1"], &certificate)?).into(),
            certificate,
            connections: Arc::new(Connections::new()),
            requests: Arc::new(Semaphore::new(MAX_REQUESTS)),
        };
        api.configure(config);
        Ok(api)
    }

    /// Applies the settings that a reload can change.
    pub fn configure(&self, config: &ApiConfig) {
        config.risks().iter().for_each(|risk| tracing::warn!("{risk}"));
        let semaphore = |_| Arc::new(Semaphore::new(MAX_REQUESTS_PER_KEY));
        let requests_by_key = config.keys.iter().map(semaphore).collect();
        self.certificate.set(config.certificate.clone());
        self.settings.store(Arc::new(Settings { config: config.clone(), requests_by_key }));
    }

    pub fn scheme(&self) -> &'static str {
        if self.uses_tls() { "https" } else { "http" }
    }

    fn uses_tls(&self) -> bool {
        self.settings.load().config.certificate.is_some()
    }

    pub async fn listen(self: Arc<Self>, listener: TcpListener) {
        loop {
            let (stream, connection) =
                self.connections.accept(&listener, |_| LIMITS_BEFORE_KEY).await;
            tokio::spawn(self.clone().serve_within_limits(stream, connection));
        }
    }

    async fn serve_within_limits(self: Arc<Self>, stream: TcpStream, connection: Connection) {
        let (turn_sender, mut turn_receiver) = mpsc::channel(1);
        let mut exchange = pin!(self.serve(stream, &turn_sender));
        let until_turn = async {
            tokio::select! {
                _ = &mut exchange => None,
                turn = turn_receiver.recv() => turn,
            }
        };
        let limited = timeout(LIMITS_BEFORE_KEY.idle_timeout, until_turn);
        let Some(Ok(Some(_turn))) = connection.unless_evicted(limited).await else { return };
        // From here on, no flood of connections without a key can cut the request short.
        drop(connection);
        let _ = timeout(REQUEST_TIMEOUT, exchange).await;
    }

    async fn serve(&self, stream: TcpStream, turn_sender: &mpsc::Sender<Turn>) -> io::Result<()> {
        let client = stream.peer_addr()?.ip();
        if self.uses_tls() {
            self.serve_http(self.tls.accept(stream).await?, client, turn_sender).await
        } else {
            self.serve_http(stream, client, turn_sender).await
        }
    }

    async fn serve_http(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        client: IpAddr,
        turn_sender: &mpsc::Sender<Turn>,
    ) -> io::Result<()> {
        let service = service_fn(|request: Request<Incoming>| async move {
            Ok::<_, Infallible>(self.respond(request, client, turn_sender).await.into_response())
        });
        let mut http = http1::Builder::new();
        http.keep_alive(false).title_case_headers(true).max_buf_size(MAX_HEADER_LEN);
        http.serve_connection(TokioIo::new(&mut stream), service)
            .await
            .map_err(io::Error::other)?;
        timeout(LINGER_TIME, io::copy(&mut stream, &mut io::sink())).await??;
        Ok(())
    }

    /// No body is read before the key has been checked.
    async fn respond(
        &self,
        request: Request<Incoming>,
        address: IpAddr,
        turn_sender: &mpsc::Sender<Turn>,
    ) -> Result<Response, ApiError> {
        let settings = self.settings.load_full();
        let given = request.headers().get("x-api-key");
        let Some(index) = given.and_then(|given| settings.config.find_key(given.as_bytes())) else {
            let cause =
                if given.is_some() { "its X-API-Key is wrong" } else { "it has no X-API-Key" };
            refusals::log_bad_api_key(address, cause, clock::unix_time());
            return Err(ApiError::new(StatusCode::UNAUTHORIZED, "Unauthorized"));
        };
        // The connection keeps the turn until the response has been written.
        let _ = turn_sender.try_send(self.wait_for_turn(&settings.requests_by_key[index]).await?);
        let client = Client {
            controller: &self.controller,
            default_ns: &settings.config.default_ns,
            key: &settings.config.keys[index],
            address,
        };
        client.route(request).await
    }

    async fn wait_for_turn(&self, of_key: &Arc<Semaphore>) -> Result<Turn, ApiError> {
        let acquire = async {
            let of_key = of_key.clone().acquire_owned().await.ok()?;
            Some([of_key, self.requests.clone().acquire_owned().await.ok()?])
        };
        let turn = timeout(TURN_TIMEOUT, acquire).await.ok().flatten();
        turn.ok_or_else(|| ApiError::unavailable("too many requests are under way"))
    }
}
