//! Configures and runs each server: by default on core 0, with one worker and ECDSA P-256.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::time::ClockId;
use nix::unistd::{Pid, getpgid};
use tempfile::TempDir;

use crate::kind::{Kind, path_in};
use crate::load::{NETWORK, REVERSE_ORIGIN};
use crate::streams::NEW_CERTIFICATE;
use crate::{Result, load};

pub const ORIGIN: &str = "example.com";
pub const METRICS_ADDRESS: &str = "127.0.0.1:9153";
const START_LIMIT: Duration = Duration::from_secs(600);

/// Writes a zone with the names `host0`, `host1` and so on. All names are relative, so the file
/// can be loaded under any origin.
pub fn write_zone(path: &Path, hosts: u32) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    writeln!(file, "$TTL 3600\n@ SOA ns admin 1 3600 600 604800 300")?;
    writeln!(file, "@ NS ns\nns A 192.0.2.53")?;
    for host in 0..hosts {
        writeln!(file, "host{host} A 198.51.100.{}", host % 256)?;
    }
    Ok(file.flush()?)
}

pub struct Zone {
    pub origin: String,
    pub file: PathBuf,
}

/// A server's settings and keys, which last from one start to the next.
pub struct Setup {
    pub kind: Kind,
    folder: TempDir,
    port: u16,
    arguments: &'static str,
    /// It runs on this many cores, from core 0.
    cores: usize,
}

impl Setup {
    pub fn new(kind: Kind, zone: &Path) -> Result<Self> {
        let mut setup = Self::empty(kind)?;
        let zone = zone.display().to_string();
        setup.arguments = match kind {
            Kind::Knot => setup.knot(&zone)?,
            Kind::PowerDns => setup.powerdns(&zone)?,
            Kind::Nsd => setup.nsd(&zone)?,
            Kind::Bind => setup.bind(&zone)?,
            _ => setup.wetink(&zone, &[ORIGIN.into()])?,
        };
        Ok(setup)
    }

    /// Configures wetink with further `settings`, and to listen for QUIC and HTTPS if `is_encrypted`.
    pub fn with_settings(zone: &Path, settings: &str, is_encrypted: bool) -> Result<Self> {
        let mut setup = Self::empty(Kind::Modified)?;
        let mut text = format!("{}{settings}\n", setup.wetink_server());
        if is_encrypted {
            setup.make_certificate()?;
            let address = setup.encrypted_address();
            text += &format!(
                "[encrypted]\ncertificate = 'live.crt'\nkey = 'live.key'\n\
                 quic = ['{address}']\nhttps = ['{address}']\n"
            );
        }
        text += &format!("[[zone]]\nname = '{ORIGIN}'\nfile = '{}'\n", zone.display());
        setup.write("wetink.toml", text)?;
        setup.arguments = "serve --config wetink.toml";
        Ok(setup)
    }

    /// Configures wetink or Knot with the range [`NETWORK`], and a zone for each of its halves.
    /// wetink also gets `settings`.
    pub fn with_range(kind: Kind, zone: &Path, settings: &str) -> Result<Self> {
        let mut setup = Self::empty(kind)?;
        let zone = zone.display();
        if kind.is_wetink() {
            let zones = format!(
                "[[zone]]\nname = '{ORIGIN}'\nfile = '{zone}'\n\
                 [[zone]]\nname = '{REVERSE_ORIGIN}'\nfile = '{zone}'\ndenial = 'absolute'\n\
                 [[range]]\nnetwork = '{NETWORK}'\ndomain = '{ORIGIN}'\n"
            );
            setup.write("wetink.toml", setup.wetink_server() + settings + &zones)?;
            setup.arguments = "serve --config wetink.toml";
        } else {
            let range = format!("prefix: ip-\n    network: {NETWORK}");
            let zones = format!(
                "mod-synthrecord:\n  - id: forward\n    type: forward\n    {range}\n  \
                 - id: reverse\n    type: reverse\n    origin: {ORIGIN}\n    {range}\n\
                 zone:\n  - domain: {ORIGIN}\n    file: {zone}\n    \
                 module: [mod-synthrecord/forward, mod-onlinesign]\n  \
                 - domain: {REVERSE_ORIGIN}\n    file: {zone}\n    \
                 module: [mod-synthrecord/reverse, mod-onlinesign]\n"
            );
            setup.write("knot.conf", setup.knot_server() + &zones)?;
            setup.arguments = "--config knot.conf";
        }
        Ok(setup)
    }

    /// Makes wetink serve its metrics.
    pub fn enable_metrics(&self) -> Result<()> {
        let settings = fs::read_to_string(self.folder.path().join("wetink.toml"))?;
        self.write("wetink.toml", format!("{settings}[http]\nlisten = ['{METRICS_ADDRESS}']\n"))
    }

    /// For both QUIC and HTTPS.
    pub fn encrypted_address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port + 1000).into()
    }

    pub fn certificate(&self) -> PathBuf {
        self.folder.path().join("live.crt")
    }

    fn make_certificate(&self) -> Result<()> {
        let arguments = NEW_CERTIFICATE.split_whitespace().chain(["-subj", "/CN=benchmark"]);
        self.tool("openssl", &arguments.collect::<Vec<_>>()).map(drop)
    }

    /// Configures wetink to serve the same file under many origins.
    pub fn with_origins(zone: &Path, origins: &[String]) -> Result<Self> {
        let mut setup = Self::empty(Kind::Modified)?;
        setup.arguments = setup.wetink(&zone.display().to_string(), origins)?;
        Ok(setup)
    }

    /// Configures wetink or Knot with a file for each zone. Knot serves them unsigned. wetink
    /// follows the folder `keys` if there is one, and otherwise makes keys.
    pub fn with_zones(kind: Kind, zones: &[Zone], keys: Option<&Path>) -> Result<Self> {
        let mut setup = Self::empty(kind)?;
        if kind.is_wetink() {
            let mut settings = setup.wetink_server();
            if let Some(keys) = keys {
                settings += &format!("keys = '{}'\n", keys.display());
            }
            for Zone { origin, file } in zones {
                settings += &format!("[[zone]]\nname = '{origin}'\nfile = '{}'\n", file.display());
            }
            setup.write("wetink.toml", settings)?;
            setup.arguments = "serve --config wetink.toml";
        } else {
            // Knot logs at the level that wetink has by default.
            let mut settings =
                setup.knot_server() + "log:\n  - target: stderr\n    any: info\nzone:\n";
            for Zone { origin, file } in zones {
                settings += &format!("  - domain: {origin}\n    file: {}\n", file.display());
            }
            setup.write("knot.conf", settings)?;
            setup.arguments = "--config knot.conf";
        }
        Ok(setup)
    }

    /// Configures wetink or Knot to sign the whole zone with NSEC3, and to take updates. Knot
    /// stores nothing, which only helps it.
    pub fn with_signed_transfers(kind: Kind, zone: &Path, cores: usize) -> Result<Self> {
        let mut setup = Self { cores, ..Self::empty(kind)? };
        let zone = zone.display();
        if kind.is_wetink() {
            let settings = format!(
                "[[zone]]\nname = '{ORIGIN}'\nfile = '{zone}'\nallow-update = ['127.0.0.1']\n\
                 allow-transfer = [{{ address = '127.0.0.1', signed = true }}]\n"
            );
            setup.write("wetink.toml", setup.wetink_server() + &settings)?;
            setup.arguments = "serve --config wetink.toml";
        } else {
            let settings = format!(
                "acl:\n  - id: local\n    address: 127.0.0.1\n    action: [transfer, update]\n\
                 policy:\n  - id: nsec3\n    single-type-signing: on\n    nsec3: on\n    \
                 nsec3-iterations: 0\n    nsec3-salt-length: 0\n    signing-threads: {cores}\n\
                 zone:\n  - domain: {ORIGIN}\n    file: {zone}\n    acl: local\n    \
                 dnssec-signing: on\n    dnssec-policy: nsec3\n    zonefile-sync: -1\n    \
                 journal-content: none\n"
            );
            setup.write("knot.conf", setup.knot_server() + &settings)?;
            setup.arguments = "--config knot.conf";
        }
        Ok(setup)
    }

    /// The command that controls a running wetink or Knot.
    pub fn control(&self, arguments: &[&str]) -> Command {
        let mut command;
        if self.kind.is_wetink() {
            command = Command::new(self.kind.program());
            command.args(arguments).args(["-c", "wetink.toml"]);
        } else {
            command = Command::new("knotc");
            command.args(["--socket", "knot.sock"]).args(arguments);
        }
        command.current_dir(&self.folder);
        command
    }

    /// Where wetink keeps its own keys, in a folder for each zone.
    pub fn key_folder(&self) -> PathBuf {
        self.folder.path().join("wetink-state/keys")
    }

    /// What the server has logged since its latest start.
    pub fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.folder.path().join("log"))?)
    }

    /// Returns once the server gives a signed answer for `name`.
    pub fn start(&self, name: &str) -> Result<Server> {
        self.start_until(|port| load::answers(port, name))
    }

    /// Returns once the server has an address for each of `names`.
    pub fn start_with_addresses(&self, mut names: Vec<String>) -> Result<Server> {
        self.start_until(|port| {
            while let Some(name) = names.last() {
                if !load::has_address(port, name)? {
                    return Ok(false);
                }
                names.pop();
            }
            Ok(true)
        })
    }

    /// Returns once `is_ready` holds for the server's port.
    pub fn start_until(&self, mut is_ready: impl FnMut(u16) -> Result<bool>) -> Result<Server> {
        let log = self.folder.path().join("log");
        let output = File::create(log)?;
        let started = Instant::now();
        let child = Command::new("taskset")
            .args(["-c", &format!("0-{}", self.cores - 1)])
            .arg(self.kind.program())
            .args(self.arguments.split(' '))
            .current_dir(&self.folder)
            .stdout(output.try_clone()?)
            .stderr(output)
            .process_group(0)
            .spawn()?;
        let mut server = Server { child, port: self.port, start_time: Duration::ZERO };
        while !is_ready(self.port)? {
            if server.child.try_wait()?.is_some() || started.elapsed() > START_LIMIT {
                let log = self.log()?;
                return Err(format!("{} did not start:\n{log}", self.kind.name()).into());
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        server.start_time = started.elapsed();
        Ok(server)
    }

    fn empty(kind: Kind) -> Result<Self> {
        static NEXT_PORT: AtomicU16 = AtomicU16::new(5300);
        Ok(Self {
            kind,
            folder: TempDir::new()?,
            port: NEXT_PORT.fetch_add(1, Ordering::Relaxed),
            arguments: "",
            cores: 1,
        })
    }

    /// wetink's settings without any zone.
    fn wetink_server(&self) -> String {
        format!("listen = ['127.0.0.1:{}']\nworkers = 1\n{}", self.port, self.kind.settings())
    }

    fn wetink(&self, zone: &str, origins: &[String]) -> Result<&'static str> {
        let mut settings = self.wetink_server();
        for origin in origins {
            settings += &format!("[[zone]]\nname = '{origin}'\nfile = '{zone}'\n");
        }
        self.write("wetink.toml", settings)?;
        Ok("serve --config wetink.toml")
    }

    /// Knot's settings without any zone.
    fn knot_server(&self) -> String {
        let folder = self.folder.path().display();
        let port = self.port;
        format!(
            "server:\n  rundir: {folder}\n  listen: 127.0.0.1@{port}\n  \
             background-workers: 1\n  tcp-workers: 1\n  udp-workers: 1\n\
             database:\n  storage: {folder}\n"
        )
    }

    fn knot(&self, zone: &str) -> Result<&'static str> {
        let mut settings = self.knot_server();
        settings +=
            &format!("zone:\n  - domain: {ORIGIN}\n    module: mod-onlinesign\n    file: {zone}\n");
        self.write("knot.conf", settings)?;
        Ok("--config knot.conf")
    }

    fn powerdns(&self, zone: &str) -> Result<&'static str> {
        let folder = self.folder.path().display();
        let port = self.port;
        let mut settings = format!(
            "local-address=127.0.0.1:{port}\nsocket-dir={folder}\nsecurity-poll-suffix=\n\
             distributor-threads=1\nreceiver-threads=1\n\
             launch=bind\nbind-config={folder}/named.conf\nbind-dnssec-db={folder}/dnssec.db\n"
        );
        if let Some(modules) = path_in("PDNS_MODULES") {
            settings += &format!("module-dir={}\n", modules.display());
        }
        self.write("pdns.conf", settings)?;
        let zones = format!("zone \"{ORIGIN}\" {{ file \"{zone}\"; type native; }};\n");
        self.write("named.conf", zones)?;
        for step in [
            &["create-bind-db", "dnssec.db"][..],
            &["add-zone-key", ORIGIN, "ksk", "active", "ecdsa256"],
            &["set-nsec3", ORIGIN, "1 0 0 -", "narrow"],
        ] {
            self.tool("pdnsutil", &[&["--config-dir=."], step].concat())?;
        }
        Ok("--config-dir=.")
    }

    fn bind(&self, zone: &str) -> Result<&'static str> {
        self.sign_ahead(zone)?;
        self.make_certificate()?;
        let (port, https) = (self.port, self.encrypted_address().port());
        let settings = format!(
            r#"tls own {{ key-file "live.key"; cert-file "live.crt"; }};
            controls {{ }};
            options {{
                pid-file none; session-keyfile none; notify no;
                recursion no; dnssec-validation no; minimal-responses yes;
                listen-on port {port} {{ 127.0.0.1; }};
                listen-on port {https} tls own http default {{ 127.0.0.1; }};
            }};
            zone "{ORIGIN}" {{ type primary; file "signed"; }};"#
        );
        self.write("named.conf", settings)?;
        Ok("-g -4 -n 1 -c named.conf")
    }

    /// Makes the file `signed`.
    fn sign_ahead(&self, zone: &str) -> Result<()> {
        let key = self.tool("ldns-keygen", &["-k", "-a", "ECDSAP256SHA256", ORIGIN])?;
        let signing = ["-f", "signed", "-o", ORIGIN, zone, key.trim()];
        self.tool("ldns-signzone", &signing).map(drop)
    }

    fn nsd(&self, zone: &str) -> Result<&'static str> {
        self.sign_ahead(zone)?;
        let folder = self.folder.path().display();
        let port = self.port;
        let settings = format!(
            "server:\n  interface: 127.0.0.1@{port}\n  server-count: 1\n  \
             rrl-ratelimit: 0\n  minimal-responses: yes\n  username: \"\"\n  database: \"\"\n  \
             zonesdir: {folder}\n  xfrdir: {folder}\n  pidfile: pid\n  \
             xfrdfile: transfers\n  zonelistfile: zones\n\
             remote-control:\n  control-enable: no\n\
             zone:\n  name: {ORIGIN}\n  zonefile: signed\n"
        );
        self.write("nsd.conf", settings)?;
        Ok("-d -c nsd.conf")
    }

    fn write(&self, name: &str, text: String) -> Result<()> {
        Ok(fs::write(self.folder.path().join(name), text)?)
    }

    fn tool(&self, program: &str, arguments: &[&str]) -> Result<String> {
        let output = Command::new(program).args(arguments).current_dir(&self.folder).output()?;
        if !output.status.success() {
            let cause = String::from_utf8_lossy(&output.stderr);
            return Err(format!("{program} {} failed: {cause}", arguments.join(" ")).into());
        }
        Ok(String::from_utf8(output.stdout)?)
    }
}

/// A running server. Dropping it kills the process.
pub struct Server {
    child: Child,
    pub port: u16,
    pub start_time: Duration,
}

impl Server {
    /// User and kernel time of all threads in the process group, since NSD forks its worker.
    /// A process's CPU clock also counts its threads that have ended, which `/proc/PID/task` omits.
    pub fn processor_time(&self) -> Result<Duration> {
        let mut total = Duration::ZERO;
        for process in fs::read_dir("/proc")? {
            let process = process?;
            let Ok(id) = process.file_name().to_string_lossy().parse() else {
                continue;
            };
            if getpgid(Some(Pid::from_raw(id))) != Ok(self.group()) {
                continue;
            }
            total += Duration::from(ClockId::pid_cpu_clock_id(Pid::from_raw(id))?.now()?);
        }
        Ok(total)
    }

    pub fn resident_megabytes(&self) -> Result<f64> {
        self.megabytes("VmRSS:")
    }

    pub fn peak_megabytes(&self) -> Result<f64> {
        self.megabytes("VmHWM:")
    }

    fn megabytes(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let kibibytes = status
            .lines()
            .find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"))
            .ok_or("the server has ended")?;
        Ok(kibibytes.trim().parse::<f64>()? * 1024.0 / 1e6)
    }

    fn group(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = killpg(self.group(), Signal::SIGKILL);
        let _ = self.child.wait();
    }
}
