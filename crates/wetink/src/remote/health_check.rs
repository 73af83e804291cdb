//! Checks one member of a pool, by TCP, HTTP or HTTPS.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use http_body_util::Empty;
use hyper::client::conn::http1;
use hyper::{Request, Uri, header};
use hyper_util::rt::TokioIo;
use rustls::Error::{InvalidCertificate, InvalidMessage};
use rustls::client::Resumption;
use rustls::pki_types::CertificateDer;
use rustls::{CertificateError, ClientConfig};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpSocket;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::tls;
use crate::config::{HealthCheck, HttpCheck};
use crate::mutex::lock;

/// The most octets of a response that are read. Only its status matters.
const MAX_RESPONSE_LEN: usize = 64 << 10;
const USER_AGENT: &str = concat!("wetink/", env!("CARGO_PKG_VERSION"), " health check");

/// One check of one member.
pub struct CheckRequest {
    pub check: Arc<HealthCheck>,
    pub member: IpAddr,
    /// The address to connect from, unless the system is to choose.
    pub source: Option<IpAddr>,
}

pub enum CheckResult {
    Passed,
    Failed(String),
    /// This machine could not make a socket, which says nothing about the member.
    NotRun(String),
}

type Certificates = Arc<[CertificateDer<'static>]>;

#[derive(Default)]
pub struct HealthChecker {
    /// The TLS settings for each list of trusted certificates, which take long to make.
    tls_configs: Mutex<Vec<(Certificates, Arc<ClientConfig>)>>,
}

impl HealthChecker {
    pub async fn run(&self, request: &CheckRequest) -> CheckResult {
        let socket = match new_socket(request) {
            Ok(socket) => socket,
            Err(error) => return CheckResult::NotRun(format!("{error:#}")),
        };
        match timeout(request.check.timeout, self.check(socket, request)).await {
            Ok(Ok(())) => CheckResult::Passed,
            Ok(Err(error)) => CheckResult::Failed(format!("{error:#}")),
            Err(_) => CheckResult::Failed(format!(
                "no answer within {} s",
                request.check.timeout.as_secs()
            )),
        }
    }

    async fn check(&self, socket: TcpSocket, request: &CheckRequest) -> Result<()> {
        let port = request.check.port;
        let connected = socket.connect(SocketAddr::new(request.member, port)).await;
        let stream = connected.with_context(|| format!("cannot connect to port {port}"))?;
        match &request.check.http {
            None => Ok(()),
            Some(HttpCheck { url, tls: None }) => get(stream, url).await,
            Some(HttpCheck { url, tls: Some(tls) }) => {
                let connector = TlsConnector::from(self.tls_config(&tls.trusted)?);
                let stream = connector.connect(tls.name.clone(), stream).await;
                get(stream.map_err(describe_tls_error)?, url).await
            }
        }
    }

    fn tls_config(&self, trusted: &Certificates) -> Result<Arc<ClientConfig>> {
        /// A reload makes new lists, and the old ones must not add up.
        const MAX_CONFIGS: usize = 256;
        let mut configs = lock(&self.tls_configs);
        if let Some((_, config)) =
            configs.iter().find(|(known, _)| Arc::ptr_eq(known, trusted) || known == trusted)
        {
            return Ok(config.clone());
        }
        let mut config = tls::verifying_config(trusted, rustls::DEFAULT_VERSIONS)?;
        // A resumed session would not show that the member's certificate has expired.
        config.resumption = Resumption::disabled();
        let config = Arc::new(config);
        if configs.len() == MAX_CONFIGS {
            configs.clear();
        }
        configs.push((trusted.clone(), config.clone()));
        Ok(config)
    }
}

fn describe_tls_error(error: io::Error) -> anyhow::Error {
    let hint = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::Other(_))) => {
            "; if the certificate is your own, give it or its CA as `ca-file`"
        }
        Some(InvalidMessage(_)) => "; is that port for plain HTTP?",
        _ => "",
    };
    anyhow!("TLS has failed: {error}{hint}")
}

fn new_socket(request: &CheckRequest) -> Result<TcpSocket> {
    let socket = if request.member.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Closing with a reset leaves nothing in TIME-WAIT, where frequent checks would use up the ports.
    socket.set_zero_linger()?;
    if let Some(source) = request.source {
        socket
            .bind(SocketAddr::new(source, 0))
            .with_context(|| format!("cannot use the `source` {source}"))?;
    }
    Ok(socket)
}

/// Passes with a status of 2xx or 3xx. A redirect is not followed, since it leads to another server.
async fn get(stream: impl AsyncRead + AsyncWrite + Unpin, url: &Uri) -> Result<()> {
    let request = Request::get(url.path_and_query().map_or("/", |path| path.as_str()))
        .header(header::HOST, url.authority().map_or("", |authority| authority.as_str()))
        .header(header::USER_AGENT, USER_AGENT)
        .header(header::CONNECTION, "close")
        .body(Empty::<Bytes>::new())?;
    let mut builder = http1::Builder::new();
    builder.max_buf_size(MAX_RESPONSE_LEN).title_case_headers(true);
    let (mut sender, connection) = builder.handshake(TokioIo::new(stream)).await?;
    let mut response = std::pin::pin!(sender.send_request(request));
    let response = tokio::select! {
        response = &mut response => response,
        // The connection has passed on its response or its error before it ends.
        _ = connection => response.await,
    };
    let status = response.map_err(|error| anyhow!("HTTP has failed: {error}"))?.status();
    ensure!(status.is_success() || status.is_redirection(), "the HTTP status is {status}");
    Ok(())
}
