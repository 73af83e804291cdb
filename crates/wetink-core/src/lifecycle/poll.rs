//! Asks other servers the same questions again and again, one round at a time.

use std::time::Duration;

use super::Now;
use super::event::{Outbox, PollPlan, Request, RequestId};
use crate::keys::RemoteRrset;

/// Keeps a time that stays due from causing rounds in a tight loop.
const MIN_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Poll {
    plan: PollPlan,
    /// [`PollPlan::due`] on the monotonic clock.
    due: Option<Duration>,
    last_start: Option<Duration>,
    /// For each question of the round that is under way, its request while that is open.
    open: Vec<Option<RequestId>>,
    answers: Vec<Option<RemoteRrset>>,
}

/// A round that has ended.
pub(super) struct Round {
    /// The monotonic time of its start.
    pub(super) started: Duration,
    /// In the order of the questions. A request that has failed has none.
    pub(super) answers: Vec<Option<RemoteRrset>>,
}

impl Poll {
    pub(super) fn plan(&self) -> &PollPlan {
        &self.plan
    }

    /// With other questions, the next round starts at once.
    pub(super) fn set_plan(&mut self, plan: PollPlan, now: Now) {
        if plan.questions != self.plan.questions {
            *self = Self::default();
        }
        self.due = plan.due.map(|time| now.monotonic_at(time));
        self.plan = plan;
    }

    pub(super) fn next_start(&self) -> Option<Duration> {
        if !self.open.is_empty() {
            return None;
        }
        let Some(last) = self.last_start else { return Some(Duration::ZERO) };
        let regular = self.plan.interval.map(|interval| last + interval);
        let due = self.due.map(|due| due.max(last + MIN_PAUSE));
        regular.into_iter().chain(due).min()
    }

    /// Starts a round if one is due. A round without questions ends at once.
    pub(super) fn run_timer(&mut self, now: Now, out: &mut Outbox) -> Option<Round> {
        if self.next_start()? > now.monotonic {
            return None;
        }
        self.last_start = Some(now.monotonic);
        self.due.take_if(|due| *due <= now.monotonic);
        let questions = self.plan.questions.iter();
        self.open = questions.map(|&question| Some(out.send(Request::Apex(question)))).collect();
        self.answers = vec![None; self.open.len()];
        self.finish()
    }

    /// Takes the answer if the request is one of this poll's, and returns the round if it is over.
    pub(super) fn answered(
        &mut self,
        id: RequestId,
        answer: &Option<RemoteRrset>,
    ) -> Option<Round> {
        let index = self.open.iter().position(|&open| open == Some(id))?;
        self.open[index] = None;
        self.answers[index].clone_from(answer);
        self.finish()
    }

    fn finish(&mut self) -> Option<Round> {
        if self.open.iter().any(Option::is_some) {
            return None;
        }
        self.open = Vec::new();
        Some(Round { started: self.last_start?, answers: std::mem::take(&mut self.answers) })
    }
}
