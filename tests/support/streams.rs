//! Clients for TLS, HTTP/2 and QUIC that a test drives stream by stream. The benchmark uses them too.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use hyper::Request;
use hyper::http::request::Builder;
use quinn::crypto::rustls::QuicClientConfig;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const SERVER_NAME: &str = "ns.example";
/// The arguments with which openssl makes a certificate that these clients accept.
pub const NEW_CERTIFICATE: &str = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
    -days 2 -addext subjectAltName=DNS:ns.example -addext basicConstraints=CA:FALSE \
    -keyout live.key -out live.crt";

fn tls_config(trusted: &Path, protocol: &str) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(trusted)?)?;
    #[expect(deprecated, reason = "the server has no other provider")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    Ok(config)
}

pub async fn tls(
    stream: TcpStream,
    trusted: &Path,
    protocol: &str,
) -> Result<TlsStream<TcpStream>> {
    stream.set_nodelay(true)?;
    let connector = TlsConnector::from(Arc::new(tls_config(trusted, protocol)?));
    Ok(connector.connect(SERVER_NAME.try_into()?, stream).await?)
}

#[derive(Clone)]
pub struct Doh(SendRequest<Bytes>);

impl Doh {
    /// `window` is how much of each response it takes before it reads.
    pub async fn connect(server: SocketAddr, trusted: &Path, window: u32) -> Result<Self> {
        let stream = tls(TcpStream::connect(server).await?, trusted, "h2").await?;
        let (sender, connection) =
            h2::client::Builder::new().initial_window_size(window).handshake(stream).await?;
        tokio::spawn(connection);
        Ok(Self(sender))
    }

    /// Sends the headers of a POST.
    pub async fn open(&self) -> Result<(ResponseFuture, h2::SendStream<Bytes>)> {
        self.open_with(Self::post()).await
    }

    fn post() -> Builder {
        let request = Request::post(format!("https://{SERVER_NAME}/dns-query"));
        request.header("content-type", "application/dns-message")
    }

    async fn open_with(&self, request: Builder) -> Result<(ResponseFuture, h2::SendStream<Bytes>)> {
        let request = request.body(())?;
        Ok(self.0.clone().ready().await?.send_request(request, false)?)
    }

    pub async fn ask(&self, message: &[u8]) -> Result<Vec<u8>> {
        // BIND insists on the length.
        let head = Self::post().header("content-length", message.len());
        let (response, mut request) = self.open_with(head).await?;
        request.send_data(Bytes::copy_from_slice(message), true)?;
        Self::body(response).await
    }

    pub async fn body(response: ResponseFuture) -> Result<Vec<u8>> {
        let response = response.await?;
        if !response.status().is_success() {
            return Err(response.status().as_str().into());
        }
        let mut body = response.into_body();
        let mut octets = Vec::new();
        while let Some(data) = body.data().await.transpose()? {
            body.flow_control().release_capacity(data.len())?;
            octets.extend(data);
        }
        Ok(octets)
    }
}

#[derive(Clone)]
pub struct Doq(pub quinn::Connection);

impl Doq {
    pub async fn connect(server: SocketAddr, trusted: &Path) -> Result<Self> {
        let crypto = QuicClientConfig::try_from(tls_config(trusted, "doq")?)?;
        let endpoint = quinn::Endpoint::client((Ipv4Addr::LOCALHOST, 0).into())?;
        let config = quinn::ClientConfig::new(Arc::new(crypto));
        Ok(Self(endpoint.connect_with(config, server, SERVER_NAME)?.await?))
    }

    /// Sends octets on a stream of their own, and returns all that comes back on it.
    pub async fn exchange(&self, octets: &[u8]) -> Result<Vec<u8>> {
        let (mut send, mut receive) = self.0.open_bi().await?;
        send.write_all(octets).await?;
        send.finish()?;
        Ok(receive.read_to_end(usize::MAX).await?)
    }

    pub async fn ask(&self, message: &[u8]) -> Result<Vec<u8>> {
        let length = u16::try_from(message.len())?.to_be_bytes();
        let response = self.exchange(&[&length, message].concat()).await?;
        match response.split_first_chunk() {
            Some((&length, rest)) if usize::from(u16::from_be_bytes(length)) == rest.len() => {
                Ok(rest.to_vec())
            }
            _ => Err("the stream does not hold one message".into()),
        }
    }
}
