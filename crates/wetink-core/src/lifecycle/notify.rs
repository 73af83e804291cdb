//! Tells a zone's secondaries of each serial that it serves (RFC 1996).

use std::time::Duration;

use super::Now;
use super::event::{Outbox, Request, RequestId};

/// The seconds before each further NOTIFY to a target that has not answered (RFC 1996 §3.6).
const RETRY_PAUSES: [u64; 4] = [5, 15, 60, 180];

#[derive(Default)]
pub(super) struct Notifier {
    targets: Box<[Target]>,
    /// The serial that the targets have been told of, or are being told of.
    announced: Option<u32>,
}

#[derive(Clone, Copy, Default)]
struct Target {
    /// There is one request at a time, so a busy zone cannot fill a silent peer's queue.
    request: Option<RequestId>,
    /// When to send the next one.
    due: Option<Duration>,
    retries: usize,
}

impl Notifier {
    pub(super) fn new(targets: usize) -> Self {
        Self { targets: vec![Target::default(); targets].into(), announced: None }
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        let idle = self.targets.iter().filter(|target| target.request.is_none());
        idle.filter_map(|target| target.due).min()
    }

    /// Treats the present serial as a new one.
    pub(super) fn announce_again(&mut self) {
        self.announced = None;
    }

    /// `served` is the serial that a secondary would get now, if the zone is in service.
    pub(super) fn run_timers(&mut self, served: Option<u32>, now: Now, out: &mut Outbox) {
        let serial_changed = served != self.announced;
        self.announced = served;
        for (index, target) in self.targets.iter_mut().enumerate() {
            if served.is_none() {
                target.due = None;
            } else if serial_changed {
                target.due = Some(now.monotonic);
                target.retries = 0;
            }
            if target.request.is_none() && target.due.is_some_and(|due| due <= now.monotonic) {
                target.due = None;
                target.request = Some(out.send(Request::Notify(index)));
            }
        }
    }

    pub(super) fn responded(&mut self, id: RequestId, answered: bool, now: Now) {
        let Some(target) = self.targets.iter_mut().find(|target| target.request == Some(id)) else {
            return;
        };
        target.request = None;
        if !answered
            && target.due.is_none()
            && let Some(&seconds) = RETRY_PAUSES.get(target.retries)
        {
            target.due = Some(now.monotonic + Duration::from_secs(seconds));
            target.retries += 1;
        }
    }
}
