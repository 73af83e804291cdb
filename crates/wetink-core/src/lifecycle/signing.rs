//! The timers of a zone that has a served serial: when it is signed for its secondaries, and when
//! its serial moves above one of theirs.

use std::time::Duration;

use super::Now;
use super::event::{Action, Outbox, SigningStatus};
use super::time::backoff;
use crate::zone::Soa;

/// The longest pause before signing that has failed is tried again.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(60);
/// Another signer with a served serial of its own moves above ours in turn. So the pause between
/// two raises doubles, up to this.
const MAX_RAISE_PAUSE: Duration = Duration::from_secs(3600);

pub(super) struct Signing {
    status: SigningStatus,
    is_running: bool,
    next_run: Option<Duration>,
    /// How many runs in a row have failed, and the earliest time for the next.
    failures: u32,
    retry: Duration,
    /// The highest serial that the served one has yet to move above.
    foreign_serial: Option<u32>,
    /// How many raises there have been without a long pause, and the earliest time for the next.
    raises: u32,
    next_raise: Duration,
}

impl Signing {
    pub(super) fn new(status: SigningStatus) -> Self {
        Self {
            status,
            is_running: false,
            next_run: None,
            failures: 0,
            retry: Duration::ZERO,
            foreign_serial: None,
            raises: 0,
            next_raise: Duration::ZERO,
        }
    }

    pub(super) fn status(&self) -> &SigningStatus {
        &self.status
    }

    pub(super) fn set_status(&mut self, status: SigningStatus) {
        self.status = status;
    }

    /// A secondary that is told of the zone before its first signing could not transfer it.
    pub(super) fn delays_notify(&self) -> bool {
        self.status.awaits_first_signing && self.failures == 0
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        let next_raise = self.foreign_serial.map(|_| self.next_raise);
        self.next_run.into_iter().chain(next_raise).min()
    }

    pub(super) fn ended(&mut self, failed: bool, now: Now) {
        self.is_running = false;
        self.failures = if failed { self.failures.saturating_add(1) } else { 0 };
        if failed {
            self.retry = now.monotonic + backoff(self.failures, MAX_RETRY_PAUSE);
        }
    }

    pub(super) fn foreign_serial_seen(&mut self, serial: u32) {
        if self.foreign_serial.is_none_or(|highest| Soa::is_newer(serial, highest)) {
            self.foreign_serial = Some(serial);
        }
    }

    pub(super) fn run_timers(&mut self, now: Now, out: &mut Outbox) {
        if let Some(serial) = self.foreign_serial.take_if(|_| self.next_raise <= now.monotonic) {
            let has_paused = now.monotonic >= self.next_raise + 2 * MAX_RAISE_PAUSE;
            self.raises = if has_paused { 1 } else { self.raises.saturating_add(1) };
            self.next_raise = now.monotonic + backoff(self.raises, MAX_RAISE_PAUSE);
            out.push(Action::RaiseSerial { above: serial });
        }
        self.next_run = self.due(now);
        if self.next_run.take_if(|time| *time <= now.monotonic).is_some() {
            self.is_running = true;
            out.push(Action::Sign);
        }
    }

    fn due(&self, now: Now) -> Option<Duration> {
        let fresh = self.status.fresh_period.as_ref().filter(|_| !self.is_running)?;
        let due =
            if fresh.contains(&now.unix()) { now.monotonic_at(fresh.end) } else { now.monotonic };
        Some(due.max(self.retry))
    }
}
