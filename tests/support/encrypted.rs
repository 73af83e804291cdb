//! A server that listens for TLS, QUIC and HTTPS too.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::peers::folder_with_tsig;
use super::streams::{Doh, Doq, NEW_CERTIFICATE};
use super::{Folder, Loopback, Output, RecordType, Server, TIMEOUT, query, zone};

pub const TLS: u16 = 10853;
pub const HTTPS: u16 = 10443;
/// kdig's option for each transport, and its port.
pub const TRANSPORTS: [(&str, u16); 4] =
    [("+tls", TLS), ("+quic", TLS), ("+https", HTTPS), ("+https-get", HTTPS)];

pub struct Encrypted {
    pub server: Server,
    pub loopback: Loopback,
}

impl Encrypted {
    /// Serves `example.` from `file`, with the certificate `first`. `settings` follow the zone's.
    pub fn start(file: &str, settings: &str) -> Self {
        Self::start_with("", file, settings)
    }

    /// `first` are settings that come before all tables.
    pub fn start_with(first: &str, file: &str, settings: &str) -> Self {
        let loopback = Loopback::new();
        let tls = loopback.port(TLS);
        let https = loopback.port(HTTPS);
        let folder = folder_with_tsig(&format!(
            "{first}\n[encrypted]\ncertificate = 'live.crt'\nkey = 'live.key'\n\
             tls = ['{tls}']\nquic = ['{tls}']\nhttps = ['{https}']\n\
             [[zone]]\nname = 'example'\nfile = 'example.zone'\n{settings}"
        ));
        folder.write("example.zone", file);
        issue(&folder, "first");
        Self { server: Server::start(&folder, "-c wetink.toml --workers 1"), loopback }
    }

    pub fn small(settings: &str) -> Self {
        Self::start(&zone("example", "www A 192.0.2.1"), settings)
    }

    pub async fn doh(&self) -> Doh {
        self.doh_with_window(1 << 20).await
    }

    pub async fn doh_with_window(&self, window: u32) -> Doh {
        Doh::connect(self.loopback.port(HTTPS), &self.trusted(), window).await.unwrap()
    }

    pub async fn doq(&self) -> Doq {
        Doq::connect(self.loopback.port(TLS), &self.trusted()).await.unwrap()
    }

    pub fn trusted(&self) -> PathBuf {
        self.server.folder.path("first.crt")
    }

    pub fn kdig(&self, address: SocketAddr, args: &str) -> Output {
        let ip = address.ip();
        let port = address.port();
        self.server.folder.run("kdig", &format!("@{ip} -p {port} +timeout=20 +retry=0 {args}"))
    }

    pub fn trusting(&self, certificate: &str, (option, port): (&str, u16), args: &str) -> Output {
        let trust = format!("+tls-ca={certificate}.crt +tls-hostname=ns.example");
        self.kdig(self.loopback.port(port), &format!("{trust} {option} {args}"))
    }

    #[track_caller]
    pub fn ask(&self, transport: (&str, u16), args: &str) -> String {
        let output = self.trusting("first", transport, args);
        // kdig only warns of a bad TSIG.
        assert_eq!(output.stderr.trim(), "", "{transport:?}: {}", output.stdout);
        output.success()
    }
}

/// Makes a certificate, and puts it where the server looks.
pub fn issue(folder: &Folder, name: &str) {
    folder.run("openssl", &format!("{NEW_CERTIFICATE} -subj /CN={name}")).success();
    folder.write(format!("{name}.crt"), folder.read("live.crt"));
}

/// A query with the ID zero, as QUIC needs it.
pub fn question(name: &str, rtype: RecordType) -> Vec<u8> {
    let mut message = query(name, rtype);
    message.metadata.id = 0;
    message.to_vec().unwrap()
}

/// Runs a test of streams. The runtime has a thread of its own, so the test may also block.
pub fn run(test: impl Future<Output = ()>) {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    runtime.unwrap().block_on(async { tokio::time::timeout(2 * TIMEOUT, test).await.unwrap() });
}
