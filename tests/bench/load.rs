//! Asks questions over loopback UDP with the DO bit set, and counts the signed answers.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt::RcvBuf};

use crate::Result;
use crate::server::ORIGIN;

/// The number of host names in the zone that is put under load.
pub const HOSTS: u32 = 1000;
/// A second zone, whose hosts have numbers of six digits.
pub const LARGE_ORIGIN: &str = "large.example";
pub const LARGE_HOSTS: u32 = 200_000;
pub const NETWORK: &str = "2001:db8:1::/48";
pub const REVERSE_ORIGIN: &str = "8.b.d.0.1.0.0.2.ip6.arpa";
pub const FLOOD_RATE: f64 = 70_000.0;
const REAL_RATE: f64 = 1000.0;
/// This many outstanding queries keep a server busy without overloading it.
const IN_FLIGHT: u32 = 64;
/// How long an answer may take before it counts as lost.
const TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub enum Names {
    Missing,
    Real,
    /// The hosts of [`LARGE_ORIGIN`], one after the other.
    Unasked,
    /// New AAAA names of the range [`NETWORK`].
    Forward,
    /// Its new PTR names.
    Reverse,
    /// The pools `pool0`, `pool1` and so on.
    Pool,
    /// The same, each question with a new client subnet in 10.0.0.0/8.
    PoolBySubnet,
}

/// Whether the server gives a signed answer for `name` yet.
pub fn answers(port: u16, name: &str) -> Result<bool> {
    Ok(probe(port, &question(name))?.is_some_and(|reply| reply.signed))
}

/// Whether the server has an address for `name` yet. The query has no DO bit, so that it makes the
/// server sign nothing.
pub fn has_address(port: u16, name: &str) -> Result<bool> {
    let mut query = question(name);
    // DO is in the first octet of the OPT record's flags, and two octets of length follow them.
    let flags = query.len() - 4;
    query[flags] = 0;
    Ok(probe(port, &query)?.is_some_and(|reply| reply.answers > 0))
}

/// Sends one query to a server that may not be listening yet.
fn probe(port: u16, query: &[u8]) -> Result<Option<Reply>> {
    let mut client = Client::new(port, Names::Real)?;
    client.socket.set_read_timeout(Some(Duration::from_millis(20)))?;
    client.socket.send(query)?;
    Ok(client.receive().unwrap_or(None))
}

/// Asks as fast as the server answers, and returns the number of answers, all of them signed.
pub fn saturate(port: u16, names: Names, length: Duration) -> Result<u32> {
    let mut client = Client::new(port, names)?;
    client.socket.set_read_timeout(Some(TIMEOUT * 4))?;
    let start = Instant::now();
    let mut answered = 0;
    loop {
        while client.sent - answered < IN_FLIGHT && start.elapsed() < length {
            client.ask()?;
        }
        if answered == client.sent {
            return Ok(answered);
        }
        match client.receive()? {
            Some(reply) if reply.signed => answered += 1,
            Some(_) => return Err("an answer was truncated or unsigned".into()),
            None => return Err("a question got no answer".into()),
        }
    }
}

pub struct Flood {
    /// Missing names sent each second.
    pub rate: f64,
    pub percent_proved: f64,
    pub percent_real_answered: f64,
    /// The 99th percentile of the delay of answers for real names. It is infinite if none came.
    pub p99_milliseconds: f64,
}

/// Queries missing names and real names, each at a fixed rate, without waiting for answers.
pub fn flood(port: u16, length: Duration) -> Result<Flood> {
    flood_with(port, Names::Missing, FLOOD_RATE, length)
}

/// The same with other `names` in the place of the missing ones, and `rate` of them a second.
pub fn flood_with(port: u16, names: Names, rate: f64, length: Duration) -> Result<Flood> {
    let mut missing = Client::new(port, names)?;
    let mut real = Client::new(port, Names::Real)?;
    missing.socket.set_nonblocking(true)?;
    real.socket.set_nonblocking(true)?;
    let mut asked_at = vec![None; 1 << 16];
    let mut proved = 0;
    let mut delays = Vec::new();
    let start = Instant::now();
    while start.elapsed() < length + TIMEOUT {
        let now = start.elapsed();
        if now < length {
            // Bursts are bounded, so that catching up does not delay the reading of answers.
            let due = (now.as_secs_f64() * rate) as u32;
            for _ in 0..(due - missing.sent).min(32) {
                missing.ask()?;
            }
            if f64::from(real.sent) < now.as_secs_f64() * REAL_RATE {
                let time = Instant::now();
                asked_at[usize::from(real.ask()?)] = Some(time);
            }
        }
        while let Some(reply) = real.receive()? {
            let delay = asked_at[usize::from(reply.id)].take().map(|t| t.elapsed());
            delays.extend(delay.filter(|&delay| reply.signed && delay < TIMEOUT));
        }
        while let Some(reply) = missing.receive()? {
            proved += u32::from(reply.signed);
        }
    }
    delays.sort();
    Ok(Flood {
        rate: f64::from(missing.sent) / length.as_secs_f64(),
        percent_proved: 100.0 * f64::from(proved) / f64::from(missing.sent),
        percent_real_answered: 100.0 * delays.len() as f64 / f64::from(real.sent),
        p99_milliseconds: delays
            .get(delays.len() * 99 / 100)
            .map_or(f64::INFINITY, |delay| delay.as_secs_f64() * 1e3),
    })
}

struct Client {
    socket: UdpSocket,
    names: Names,
    questions: Vec<Vec<u8>>,
    sent: u32,
}

struct Reply {
    id: u16,
    answers: u8,
    signed: bool,
}

impl Client {
    fn new(port: u16, names: Names) -> Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.connect((Ipv4Addr::LOCALHOST, port))?;
        setsockopt(&socket, RcvBuf, &(4 << 20))?;
        Ok(Self { socket, names, questions: Vec::new(), sent: 0 })
    }

    /// Sends the next question, and returns its ID.
    fn ask(&mut self) -> Result<u16> {
        let index = match self.names {
            Names::Missing | Names::Unasked | Names::Forward | Names::Reverse => 0,
            Names::Real | Names::Pool | Names::PoolBySubnet => (self.sent % HOSTS) as usize,
        };
        if index == self.questions.len() {
            self.questions.push(self.names.question(self.sent));
        }
        let message = &mut self.questions[index];
        self.names.make_new(message, self.sent);
        let id = self.sent as u16;
        message[..2].copy_from_slice(&id.to_be_bytes());
        self.socket.send(message)?;
        self.sent += 1;
        Ok(id)
    }

    /// Reads only a reply's header (RFC 1035 §4.1.1), because parsing the rest would slow the load.
    fn receive(&mut self) -> Result<Option<Reply>> {
        let mut header = [0; HEADER];
        match self.socket.recv(&mut header) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            result => result?,
        };
        Ok(Some(Reply {
            id: u16::from_be_bytes([header[0], header[1]]),
            answers: header[7],
            signed: self.names.is_signed_answer(&header),
        }))
    }
}

impl Names {
    /// The question with this number, and the ID zero.
    pub fn question(self, number: u32) -> Vec<u8> {
        const AAAA: u8 = 28;
        const PTR: u8 = 12;
        let mut message = match self {
            Self::Real => question(&format!("host{}.{ORIGIN}", number % HOSTS)),
            Self::Unasked => question(&format!("000000.{LARGE_ORIGIN}")),
            Self::Missing => question(&format!("{}.{ORIGIN}", "x".repeat(RANDOM_LABEL))),
            Self::Forward => {
                question_for(&format!("{FORWARD_START}{}.{ORIGIN}", "-1000".repeat(5)), AAAA)
            }
            Self::Reverse => {
                question_for(&format!("{}1.0.0.0.{REVERSE_ORIGIN}", "0.".repeat(20)), PTR)
            }
            Self::Pool | Self::PoolBySubnet => {
                question(&format!("pool{}.{ORIGIN}", number % HOSTS))
            }
        };
        if let Self::PoolBySubnet = self {
            // The length of the options, and one for 10.0.0.0/24 (RFC 7871 §6).
            message.pop();
            message.extend([11, 0, 8, 0, 7, 0, 1, 24, 0, 10, 0, 0]);
        }
        self.make_new(&mut message, number);
        message
    }

    /// Changes the part of a question that is new each time.
    fn make_new(self, message: &mut [u8], number: u32) {
        const HEX: &[u8] = b"0123456789abcdef";
        let name = &mut message[HEADER + 1..];
        match self {
            Self::Real | Self::Pool => {}
            Self::Unasked => {
                let mut number = number % LARGE_HOSTS;
                for digit in name[..6].iter_mut().rev() {
                    *digit = b'0' + (number % 10) as u8;
                    number /= 10;
                }
            }
            Self::Missing => {
                write_new(name[..RANDOM_LABEL].iter_mut(), b"abcdefghijklmnopqrstuvwxyz012345")
            }
            Self::Forward => {
                // Each group keeps its first digit, so that the label stays the address's only one.
                let groups = name[FORWARD_START.len()..].chunks_mut("-1000".len()).take(5);
                write_new(groups.flat_map(|group| &mut group[2..]), HEX);
            }
            Self::Reverse => write_new(name.iter_mut().step_by(2).take(15), HEX),
            Self::PoolBySubnet => {
                let end = message.len();
                message[end - 2..].copy_from_slice(&new_bits().to_be_bytes()[..2]);
            }
        }
    }

    /// Goes by the header alone.
    pub fn is_signed_answer(self, reply: &[u8]) -> bool {
        let Some(header) = reply.first_chunk::<HEADER>() else { return false };
        let truncated = header[2] & 2 != 0;
        let rcode = header[3] & 15;
        let answers = header[7];
        let authorities = header[9];
        let complete = match self {
            // The SOA, a denial and their signatures. Compact denial says NOERROR (RFC 9824).
            Self::Missing => matches!(rcode, 0 | 3) && answers == 0 && authorities >= 4,
            // A record and its signature.
            _ => rcode == 0 && answers >= 2,
        };
        complete && !truncated
    }
}

const HEADER: usize = 12;
const RANDOM_LABEL: usize = 12;
const FORWARD_START: &str = "ip-2001-db8-1";

fn question(name: &str) -> Vec<u8> {
    const A: u8 = 1;
    question_for(name, A)
}

fn question_for(name: &str, rtype: u8) -> Vec<u8> {
    let mut message = vec![0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1];
    for label in name.split('.') {
        message.push(label.len() as u8);
        message.extend(label.as_bytes());
    }
    // The root, the type, class IN.
    message.extend([0, 0, rtype, 0, 1]);
    // OPT, with room for 1232 octets and DO (RFC 6891 §6.1.2).
    message.extend([0, 0, 41, 4, 208, 0, 0, 128, 0, 0, 0]);
    message
}

/// The top 60 bits look random and never repeat: multiplying a counter by an odd number permutes
/// them.
fn new_bits() -> u64 {
    static COUNT: AtomicU64 = AtomicU64::new(1);
    COUNT.fetch_add(1, Ordering::Relaxed).wrapping_mul(0x9e37_79b9_7f4a_7c15) << 4
}

/// Spells [`new_bits`] with `digits`, whose number is a power of two.
fn write_new<'m>(octets: impl Iterator<Item = &'m mut u8>, digits: &[u8]) {
    let bits_per_digit = digits.len().ilog2();
    let mut bits = new_bits();
    for octet in octets {
        *octet = digits[(bits >> (64 - bits_per_digit)) as usize];
        bits <<= bits_per_digit;
    }
}
