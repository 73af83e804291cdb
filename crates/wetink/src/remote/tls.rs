//! TLS to another server, as zone transfers need it (RFC 9103 §7.1, §7.2 and §9.3.2).

use std::io::ErrorKind;
use std::sync::Arc;

use anyhow::Result;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme, SupportedProtocolVersion,
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::Failure;
use crate::config::PeerTls;

const ALPN: &[u8] = b"dot";

pub async fn handshake(stream: TcpStream, peer: &PeerTls) -> Result<TlsStream<TcpStream>, Failure> {
    let connector = TlsConnector::from(Arc::new(client_config(peer)?));
    let stream = connector.connect(peer.name.clone(), stream).await.map_err(|error| {
        let message = format!("TLS has failed: {error}");
        // A connection that is cut off is worth another try, unlike a wrong certificate.
        match error.kind() {
            ErrorKind::InvalidData => Failure::BadAnswer(message),
            _ => Failure::Unreachable(message),
        }
    })?;
    let (_, connection) = stream.get_ref();
    if connection.alpn_protocol() != Some(ALPN) {
        let message = "it does not agree to the ALPN `dot`, which RFC 9103 requires; upgrade it";
        return Err(Failure::BadAnswer(message.to_owned()));
    }
    Ok(stream)
}

fn client_config(peer: &PeerTls) -> Result<ClientConfig> {
    let mut config = verifying_config(&peer.trusted, &[&rustls::version::TLS13])?;
    config.alpn_protocols = vec![ALPN.to_vec()];
    Ok(config)
}

/// The settings of a client that accepts the `trusted` certificates, and those that they issue.
pub(super) fn verifying_config(
    trusted: &Arc<[CertificateDer<'static>]>,
    versions: &[&'static SupportedProtocolVersion],
) -> Result<ClientConfig> {
    #[expect(deprecated, reason = "the listeners use ring too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    let verifier = Verifier {
        by_issuer: WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone())
            .build()?,
        trusted: trusted.clone(),
    };
    Ok(ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(versions)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth())
}

/// The usual checks, except that a certificate which is itself trusted needs only the right name.
/// `openssl req -x509` marks a server's own certificate as a CA's, which they would refuse.
#[derive(Debug)]
struct Verifier {
    by_issuer: Arc<WebPkiServerVerifier>,
    trusted: Arc<[CertificateDer<'static>]>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if !self.trusted.contains(certificate) {
            return self.by_issuer.verify_server_cert(certificate, intermediates, name, ocsp, now);
        }
        verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.by_issuer.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.by_issuer.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_issuer.supported_verify_schemes()
    }
}
