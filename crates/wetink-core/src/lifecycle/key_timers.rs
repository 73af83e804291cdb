//! When a zone's keys are looked at, and when the parent's DS is.

use std::time::Duration;

use super::Now;
use super::event::{Action, KeyStatus, Outbox, Request, RequestId};
use super::time::backoff;
use crate::keys::DsSet;

/// The longest pause before keys that have an error are tried again.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(600);
/// Keeps a deadline that has passed without effect from being retried in a tight loop.
const MIN_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct KeyTimers {
    can_sign: bool,
    wait_not_started: bool,
    next_check: Option<Duration>,
    /// How many checks in a row have failed.
    failures: u32,
    /// Only a zone with keys and resolvers has this.
    ds: Option<Box<DsChecks>>,
}

#[derive(Default)]
struct DsChecks {
    resolvers: usize,
    interval: Duration,
    last_start: Option<Duration>,
    /// How many resolvers the check that is under way has asked, and the requests still open.
    asked: usize,
    waiting: Vec<RequestId>,
    seen: Vec<DsSet>,
}

impl KeyTimers {
    pub(super) fn can_sign(&self) -> bool {
        self.can_sign
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        let ds = self.ds.as_ref().and_then(|ds| ds.next_start());
        ds.into_iter().chain(self.next_check).min()
    }

    pub(super) fn check_soon(&mut self, now: Now) {
        self.next_check = Some(now.monotonic);
    }

    pub(super) fn checked(&mut self, keys: &KeyStatus, failed: bool, jitter: u32, now: Now) {
        self.can_sign = keys.can_sign;
        self.wait_not_started = keys.wait_not_started && !failed;
        self.failures = if failed { self.failures.saturating_add(1) } else { 0 };

        let retry = failed.then(|| now.monotonic + backoff(self.failures, MAX_RETRY_PAUSE));
        let event = keys
            .next_event
            // An event that is overdue because of the error waits for the retry.
            .filter(|&time| !failed || time > now.unix())
            .map(|time| now.monotonic_at(time).max(now.monotonic + MIN_PAUSE));
        let poll = keys.poll_interval.map(|interval| next_poll(interval, jitter, now));
        self.next_check = [retry, event, poll].into_iter().flatten().min();

        if keys.can_sign && keys.resolvers > 0 {
            let ds = self.ds.get_or_insert_default();
            ds.resolvers = keys.resolvers;
            ds.interval = keys.ds_check_interval;
        } else {
            self.ds = None;
        }
    }

    pub(super) fn run_timers(&mut self, in_service: bool, now: Now, out: &mut Outbox) {
        let is_due = |time: Option<Duration>| time.is_some_and(|time| time <= now.monotonic);
        if is_due(self.next_check) || (in_service && self.wait_not_started) {
            self.next_check = None;
            self.wait_not_started = false;
            out.push(Action::CheckKeys);
        }
        if let Some(ds) = self.ds.as_mut().filter(|ds| is_due(ds.next_start())) {
            ds.last_start = Some(now.monotonic);
            ds.asked = ds.resolvers;
            ds.waiting =
                (0..ds.resolvers).map(|resolver| out.send(Request::Ds(resolver))).collect();
        }
    }

    pub(super) fn ds_received(&mut self, id: RequestId, set: Option<DsSet>, out: &mut Outbox) {
        let Some(ds) = self.ds.as_mut().filter(|ds| ds.waiting.contains(&id)) else { return };
        ds.waiting.retain(|&other| other != id);
        ds.seen.extend(set);
        if ds.waiting.is_empty() && !ds.seen.is_empty() {
            let seen = std::mem::take(&mut ds.seen);
            out.push(Action::CompareDs { complete: seen.len() == ds.asked, seen });
        }
    }
}

impl DsChecks {
    fn next_start(&self) -> Option<Duration> {
        if !self.waiting.is_empty() {
            return None;
        }
        Some(self.last_start.map_or(Duration::ZERO, |last| last + self.interval))
    }
}

/// Each zone is polled in a second of its own within the interval. The polls of one second then
/// share one wake-up, and no second has many more than the others.
fn next_poll(interval: Duration, jitter: u32, now: Now) -> Duration {
    let interval = interval.as_secs().max(1);
    let second = now.monotonic.as_secs();
    Duration::from_secs(second + interval - (second + u64::from(jitter)) % interval)
}
