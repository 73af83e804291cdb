//! Counts what becomes of requests. Each thread has its own counters, which only a scrape adds up.

pub mod by_zone;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use wetink_core::query::{ResponseSummary, Transport, Withheld};
use wetink_core::sign::MemoryAccount;
use wetink_wire::Rtype;
use wetink_wire::message::Rcode;

use crate::mutex::lock;

/// The upper ends of the latency buckets, in microseconds.
pub const LATENCY_BOUNDS: [u64; 8] = [100, 500, 1_000, 5_000, 25_000, 100_000, 250_000, 1_000_000];
/// Question types are counted by their number up to this, which includes ANY and CAA.
const QUESTION_TYPES: usize = 264;

/// The signatures that were made before they were asked for.
pub static WARM_CACHE_MEMORY: LazyLock<MemoryAccount> = LazyLock::new(MemoryAccount::default);

static ALL: Mutex<Vec<Arc<Counters>>> = Mutex::new(Vec::new());

/// Only one thread writes a counter, so it needs no atomic addition.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    fn add(&self, amount: u64) {
        self.0.store(self.0.load(Relaxed).wrapping_add(amount), Relaxed);
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Counters {
    pub questions: [Counter; Transport::ALL.len()],
    pub question_types: QuestionTypes,
    pub responses: [Counter; Rcode::COUNT],
    pub bad_proxy_headers: Counter,
    pub truncated: Counter,
    pub fresh_signatures: Counter,
    pub cached_signatures: Counter,
    pub warmed_signatures: Counter,
    pub shed: Counter,
    pub slipped: Counter,
    pub dropped: Counter,
    /// By bucket. The last counts the responses that are slower than every bound.
    pub latencies: [Counter; LATENCY_BOUNDS.len() + 1],
    pub latency_nanos: Counter,
}

/// By number. The last counts all higher ones.
pub struct QuestionTypes([Counter; QUESTION_TYPES + 1]);

impl Default for QuestionTypes {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Counter::default()))
    }
}

/// The questions of each type that has been asked for, and those of all types without a name.
pub fn questions_by_type() -> (Vec<(Rtype, u64)>, u64) {
    let count = |number: usize| total(|counters| &counters.question_types.0[number]);
    let mut others = count(QUESTION_TYPES);
    let mut named = Vec::new();
    for number in 0..QUESTION_TYPES {
        let rtype = Rtype(number as u16);
        match count(number) {
            0 => {}
            questions if rtype.mnemonic().is_none() => others += questions,
            questions => named.push((rtype, questions)),
        }
    }
    (named, others)
}

/// The sum of one counter over all threads.
pub fn total(counter: impl Fn(&Counters) -> &Counter) -> u64 {
    lock(&ALL).iter().fold(0, |sum, counters| sum.wrapping_add(counter(counters).0.load(Relaxed)))
}

/// One thread's counters. They are never freed, so only long-lived threads should have them.
pub struct ThreadCounters(Arc<Counters>);

impl Default for ThreadCounters {
    fn default() -> Self {
        let counters = Arc::<Counters>::default();
        lock(&ALL).push(counters.clone());
        Self(counters)
    }
}

impl ThreadCounters {
    pub fn question(&mut self, transport: Transport, rtype: Option<Rtype>) {
        self.0.questions[transport as usize].add(1);
        if let Some(rtype) = rtype {
            self.0.question_types.0[usize::from(rtype.0).min(QUESTION_TYPES)].add(1);
        }
    }

    pub fn bad_proxy_header(&self) {
        self.0.bad_proxy_headers.add(1);
    }

    pub fn response(&self, rcode: Rcode) {
        self.0.responses[rcode.index()].add(1);
    }

    pub fn summary(&self, summary: &ResponseSummary) {
        let counters = &self.0;
        self.response(summary.rcode);
        counters.truncated.add(summary.truncated.into());
        counters.fresh_signatures.add(summary.fresh_signatures as u64);
        counters.cached_signatures.add(summary.cached_signatures as u64);
        counters.shed.add((summary.withheld == Some(Withheld::Shed)).into());
        counters.slipped.add((summary.withheld == Some(Withheld::Slipped)).into());
    }

    pub fn dropped(&self) {
        self.0.dropped.add(1);
    }

    pub fn warmed_signatures(&self, count: usize) {
        self.0.warmed_signatures.add(count as u64);
    }

    /// Notes that this many responses were ready so long after their requests were read.
    pub fn latency(&mut self, responses: u64, time: Duration) {
        let nanos = time.as_nanos() as u64;
        self.0.latencies[LATENCY_BOUNDS.partition_point(|&bound| bound * 1000 < nanos)]
            .add(responses);
        self.0.latency_nanos.add(responses * nanos);
    }
}
