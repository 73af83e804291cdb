//! A validating Unbound in front of a server, and clients that ask it for new missing names.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Result;
use crate::load::Names;
use crate::server::ORIGIN;

const PORT: u16 = 5053;
const QUESTIONS_PER_SECOND: u32 = 200;
/// How long an answer may take before it counts as lost.
pub const TIMEOUT: Duration = Duration::from_secs(2);

/// Dropping it kills the process.
pub struct Unbound {
    child: Child,
    _folder: TempDir,
}

pub struct Resolved {
    pub questions: u16,
    pub percent_validated: f64,
    /// The delays of the validated answers. They are infinite if none came.
    pub median_milliseconds: f64,
    pub p99_milliseconds: f64,
}

impl Unbound {
    /// It trusts the keys of the server on `port`, and asks from the address `source`.
    pub fn start(port: u16, source: &str) -> Result<Self> {
        let folder = TempDir::new()?;
        let dig = format!("@127.0.0.1 -p {port} +noall +answer {ORIGIN} DNSKEY");
        let keys = Command::new("dig").args(dig.split(' ')).output()?;
        fs::write(folder.path().join("anchor"), keys.stdout)?;
        let home = folder.path().display();
        // Each name is to reach the server, so no proof in the cache may answer for it.
        let settings = format!(
            "server:\n  interface: 127.0.0.1@{PORT}\n  outgoing-interface: {source}\n  do-ip6: no\n  \
             directory: {home}\n  chroot: ''\n  username: ''\n  pidfile: ''\n  use-syslog: no\n  \
             do-not-query-localhost: no\n  trust-anchor-file: anchor\n  \
             aggressive-nsec: no\n  qname-minimisation: no\n\
             remote-control:\n  control-enable: no\n\
             stub-zone:\n  name: {ORIGIN}\n  stub-addr: 127.0.0.1@{port}\n"
        );
        fs::write(folder.path().join("conf"), settings)?;
        let mut command = Command::new("unbound");
        command.args(["-d", "-c"]).arg(folder.path().join("conf")).stderr(Stdio::null());
        let unbound = Self { child: command.spawn()?, _folder: folder };

        let socket = connect()?;
        let deadline = Instant::now() + 5 * TIMEOUT;
        while socket.send(&question(0)).ok().and_then(|_| receive_validated(&socket)).is_none() {
            if Instant::now() > deadline {
                return Err("Unbound validates nothing".into());
            }
            thread::sleep(Duration::from_millis(20));
        }
        Ok(unbound)
    }

    /// Asks at a steady rate for `length`, and then waits for the last answers.
    pub fn ask(&self, length: Duration) -> Result<Resolved> {
        let socket = connect()?;
        let count = (length.as_secs_f64() * f64::from(QUESTIONS_PER_SECOND)) as u16;
        let mut asked_at = Vec::new();
        let mut delays = Vec::new();
        let start = Instant::now();
        while start.elapsed() < length + TIMEOUT && delays.len() < count.into() {
            let id = asked_at.len() as u16;
            if id < count && start.elapsed() >= length * u32::from(id) / u32::from(count) {
                asked_at.push(Instant::now());
                socket.send(&question(id))?;
            } else if let Some(id) = receive_validated(&socket) {
                delays.push(asked_at[usize::from(id)].elapsed());
            }
        }
        delays.retain(|&delay| delay < TIMEOUT);
        delays.sort();
        let percentile = |percent: usize| {
            let delay = delays.get(delays.len() * percent / 100);
            delay.map_or(f64::INFINITY, |delay| delay.as_secs_f64() * 1e3)
        };
        Ok(Resolved {
            questions: count,
            percent_validated: 100.0 * delays.len() as f64 / f64::from(count),
            median_milliseconds: percentile(50),
            p99_milliseconds: percentile(99),
        })
    }
}

impl Drop for Unbound {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn connect() -> Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.connect((Ipv4Addr::LOCALHOST, PORT))?;
    socket.set_read_timeout(Some(Duration::from_millis(1)))?;
    Ok(socket)
}

fn question(id: u16) -> Vec<u8> {
    const RECURSION_DESIRED: u8 = 1;
    let mut message = Names::Missing.question(0);
    message[..2].copy_from_slice(&id.to_be_bytes());
    message[2] |= RECURSION_DESIRED;
    message
}

/// The ID of the next reply, if it comes soon and is a proof that Unbound has accepted.
fn receive_validated(socket: &UdpSocket) -> Option<u16> {
    const AUTHENTIC_DATA: u8 = 0x20;
    let mut header = [0; 12];
    socket.recv(&mut header).ok()?;
    let is_validated = header[3] & AUTHENTIC_DATA != 0 && Names::Missing.is_signed_answer(&header);
    is_validated.then(|| u16::from_be_bytes([header[0], header[1]]))
}
