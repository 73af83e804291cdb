//! When a zone's keys are looked at, and when the parent's DS and the other servers' keys are.

use std::time::Duration;

use super::Now;
use super::event::{Action, KeyStatus, Outbox, RequestId};
use super::poll::{Poll, Round};
use super::time::backoff;
use crate::keys::RemoteRrset;

/// The longest pause before keys that have an error are tried again.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(600);
/// Keeps a deadline that has passed without effect from being retried in a tight loop.
const MIN_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct KeyTimers {
    can_sign: bool,
    wait_not_started: bool,
    awaits_secondaries: bool,
    next_check: Option<Duration>,
    /// How many checks in a row have failed.
    failures: u32,
    ds: Option<Box<Poll>>,
    /// Each server has a poll of its own, so that a silent one delays no news of the others.
    name_servers: Vec<Poll>,
}

impl KeyTimers {
    pub(super) fn can_sign(&self) -> bool {
        self.can_sign
    }

    pub(super) fn awaits_secondaries(&self) -> bool {
        self.awaits_secondaries
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        let polls = self.ds.as_deref().into_iter().chain(&self.name_servers);
        polls.filter_map(Poll::next_start).chain(self.next_check).min()
    }

    pub(super) fn check_soon(&mut self, now: Now) {
        self.next_check = Some(now.monotonic);
    }

    pub(super) fn checked(&mut self, keys: KeyStatus, failed: bool, jitter: u32, now: Now) {
        self.can_sign = keys.can_sign;
        self.wait_not_started = keys.wait_not_started && !failed;
        self.awaits_secondaries = keys.awaits_secondaries;
        self.failures = if failed { self.failures.saturating_add(1) } else { 0 };

        let retry = failed.then(|| now.monotonic + backoff(self.failures, MAX_RETRY_PAUSE));
        let event = keys
            .next_event
            // An event that is overdue because of the error waits for the retry.
            .filter(|&time| !failed || time > now.unix())
            .map(|time| now.monotonic_at(time).max(now.monotonic + MIN_PAUSE));
        let poll = keys.poll_interval.map(|interval| next_poll(interval, jitter, now));
        self.next_check = [retry, event, poll].into_iter().flatten().min();

        match keys.ds_poll {
            Some(plan) => self.ds.get_or_insert_default().set_plan(plan, now),
            None => self.ds = None,
        }
        if keys.changed {
            // Answers from before the change say nothing about it.
            self.name_servers.clear();
        }
        self.name_servers.resize_with(keys.name_server_polls.len(), Poll::default);
        for (poll, plan) in self.name_servers.iter_mut().zip(keys.name_server_polls) {
            poll.set_plan(plan, now);
        }
    }

    pub(super) fn run_timers(&mut self, in_service: bool, now: Now, out: &mut Outbox) {
        let is_due = |time: Option<Duration>| time.is_some_and(|time| time <= now.monotonic);
        if is_due(self.next_check) || (in_service && self.wait_not_started) {
            self.next_check = None;
            self.wait_not_started = false;
            out.push(Action::CheckKeys);
        }
        self.visit_polls(out, |poll, out| poll.run_timer(now, out));
    }

    pub(super) fn answered(
        &mut self,
        id: RequestId,
        answer: &Option<RemoteRrset>,
        out: &mut Outbox,
    ) {
        self.visit_polls(out, |poll, _| poll.answered(id, answer));
    }

    /// Gives each poll to `visit`, and reports the rounds that end by that.
    fn visit_polls(
        &mut self,
        out: &mut Outbox,
        visit: impl Fn(&mut Poll, &mut Outbox) -> Option<Round>,
    ) {
        if let Some(Round { started, answers }) = self.ds.as_mut().and_then(|ds| visit(ds, out)) {
            out.push(Action::CompareDs { answers, started });
        }
        for poll in &mut self.name_servers {
            if let Some(Round { answers, .. }) = visit(poll, out)
                && let Some(question) = poll.plan().questions.first()
            {
                out.push(Action::CompareNameServer { server: question.server, answers });
            }
        }
    }
}

/// Each zone is polled in a second of its own within the interval. The polls of one second then
/// share one wake-up, and no second has many more than the others.
fn next_poll(interval: Duration, jitter: u32, now: Now) -> Duration {
    let interval = interval.as_secs().max(1);
    let second = now.monotonic.as_secs();
    Duration::from_secs(second + interval - (second + u64::from(jitter)) % interval)
}
