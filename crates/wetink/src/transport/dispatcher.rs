//! One thread's way to the core, with the counting and logging that every request gets.

use wetink_core::query::{Outcome, Request, Responder, Service};

use crate::telemetry::counters::ThreadCounters;
use crate::telemetry::log;

#[derive(Default)]
pub struct Dispatcher {
    responder: Responder,
    pub tally: ThreadCounters,
    pub log_queries: bool,
}

impl Dispatcher {
    /// For a request that has just been read.
    pub fn respond(
        &mut self,
        service: &Service,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        self.tally.question(request.transport);
        let outcome = self.responder.respond(service, request, out);
        self.note(request, outcome)
    }

    /// For one that was deferred.
    pub fn resume(
        &mut self,
        service: &Service,
        request: Request<'_>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        let outcome = self.responder.resume(service, request, out);
        self.note(request, outcome)
    }

    fn note(&mut self, request: Request<'_>, outcome: Outcome) -> Outcome {
        self.tally.outcome(outcome);
        if self.log_queries {
            log::query(request, outcome);
        }
        outcome
    }
}
