//! Logs the requests that are turned down for their TSIG, their PROXY header, their API key or by
//! an ACL. Anyone can send those, so the log is rate-limited.

use std::net::IpAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use wetink_core::UnixTime;
use wetink_core::proxy::HeaderFault;
use wetink_core::query::{Refusal, Request, Transport};
use wetink_wire::Rtype;
use wetink_wire::message::{Message, Opcode};

/// At most this many lines are written in each period of this many seconds.
const MAX_LINES: u32 = 20;
const PERIOD: u64 = 10;

static BUDGET: Mutex<Budget> = Mutex::new(Budget { period: 0, lines: 0 });
/// How many refusals have had no line since the last that had one.
static LEFT_OUT: AtomicU64 = AtomicU64::new(0);

struct Budget {
    period: u64,
    lines: u32,
}

impl Budget {
    /// Counts a line, if one may be written now.
    fn take(&mut self, now: UnixTime) -> bool {
        if self.period != now / PERIOD {
            *self = Self { period: now / PERIOD, lines: 0 };
        }
        let has_room = self.lines < MAX_LINES;
        self.lines += u32::from(has_room);
        has_room
    }
}

/// Names print as ASCII with escapes, so a client cannot forge a line.
#[cold]
pub fn log(request: Request<'_>, why: Refusal) {
    let Request { octets, client, transport, now, .. } = request;
    if !may_log(now) {
        return;
    }
    let Ok(message) = Message::read(octets) else { return };
    let what = match (message.header.flags.opcode(), message.question.map(|q| q.rtype)) {
        (Opcode::UPDATE, _) => "an UPDATE",
        (Opcode::NOTIFY, _) => "a NOTIFY",
        (_, Some(Rtype::AXFR)) => "an AXFR",
        (_, Some(Rtype::IXFR)) => "an IXFR",
        _ => "a query",
    };
    let name = message.question.map(|question| tracing::field::display(question.name));
    let key = message.tsig.as_ref().and_then(|tsig| message.owner(tsig).ok());
    let key = key.map(tracing::field::display);
    let left_out = take_left_out();
    tracing::warn!(%client, transport = %transport.name(), name, key, left_out, "{what} is refused: {why}");
}

#[cold]
pub fn log_bad_proxy_header(
    client: IpAddr,
    transport: Transport,
    fault: HeaderFault,
    now: UnixTime,
) {
    if may_log(now) {
        let left_out = take_left_out();
        tracing::warn!(%client, transport = %transport.name(), left_out, "a request is dropped: {fault}");
    }
}

#[cold]
pub fn log_bad_api_key(client: IpAddr, cause: &str, now: UnixTime) {
    if may_log(now) {
        let left_out = take_left_out();
        tracing::warn!(%client, left_out, "a request to the API is refused: {cause}");
    }
}

/// A worker must never wait for another, so a refusal that meets one goes without a line.
fn may_log(now: UnixTime) -> bool {
    let has_room = BUDGET.try_lock().is_ok_and(|mut budget| budget.take(now));
    if !has_room {
        LEFT_OUT.fetch_add(1, Ordering::Relaxed);
    }
    has_room
}

fn take_left_out() -> Option<u64> {
    Some(LEFT_OUT.swap(0, Ordering::Relaxed)).filter(|&count| count > 0)
}
