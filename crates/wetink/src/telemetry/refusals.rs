//! Logs the requests that are turned down for their TSIG or by an ACL. Anyone can send those, so
//! the lines are rationed.

use std::net::IpAddr;
use std::sync::Mutex;

use wetink_core::UnixTime;
use wetink_core::query::Refusal;
use wetink_wire::Rtype;
use wetink_wire::message::{Message, Opcode};

/// At most this many lines are written in each period of this many seconds.
const MAX_LINES: u32 = 20;
const PERIOD: u64 = 10;

static BUDGET: Mutex<Budget> = Mutex::new(Budget { period: 0, lines: 0, left_out: 0 });

struct Budget {
    period: u64,
    lines: u32,
    /// How many refusals have had no line since the last that had one.
    left_out: u64,
}

impl Budget {
    /// If a line may be written now, how many were left out before it.
    fn take(&mut self, now: UnixTime) -> Option<u64> {
        if self.period != now / PERIOD {
            self.period = now / PERIOD;
            self.lines = 0;
        }
        if self.lines == MAX_LINES {
            self.left_out += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.left_out))
    }
}

/// Names print as ASCII with escapes, so a client cannot forge a line.
#[cold]
pub fn log(request: &[u8], client: IpAddr, why: Refusal, now: UnixTime) {
    // A worker must never wait for another, so a refusal that meets one goes without a line.
    let Some(left_out) = BUDGET.try_lock().ok().and_then(|mut budget| budget.take(now)) else {
        return;
    };
    let Ok(message) = Message::read(request) else { return };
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
    let left_out = Some(left_out).filter(|&count| count > 0);
    tracing::warn!(%client, name, key, left_out, "{what} is refused: {why}");
}
