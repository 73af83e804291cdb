//! Answers a request that came over a connection, under the same budget as datagrams.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::Instant;

use tokio::sync::mpsc::UnboundedSender;
use wetink_core::respond::{Errand, Leave, Outcome, Purpose, Request, Transport};

use super::clerk::Clerk;
use super::signers::Deferred;
use super::worker::LONGEST_WAITING;
use crate::clock;
use crate::server::Shared;

thread_local! {
    static CLERK: RefCell<Clerk> = RefCell::default();
}

pub enum Answer {
    /// The response is in the buffer.
    Ready,
    /// It will come through the channel.
    Later,
    Errand(Purpose, Box<Errand>),
    Silence,
}

pub fn answer(
    shared: &Shared,
    (client, transport): (IpAddr, Transport),
    octets: &[u8],
    out: &mut Vec<u8>,
    later: &UnboundedSender<Vec<u8>>,
) -> Answer {
    let leave = if octets.len() <= LONGEST_WAITING { Leave::Defer } else { Leave::Shed };
    let request =
        Request { octets, client, transport, now: clock::now(), leave, overloaded: false };
    let (service, arrival) = (shared.service.load(), Instant::now());
    CLERK.with_borrow_mut(|clerk| {
        clerk.log_queries = shared.config.load().log_queries;
        match clerk.respond(&service, request, out) {
            Outcome::Responded(_) => {
                clerk.tally.latency(1, arrival.elapsed());
                Answer::Ready
            }
            Outcome::Deferred { .. } => {
                let deferred = Deferred {
                    octets: octets.to_vec(),
                    client,
                    transport,
                    arrival,
                    respond_to: later.clone(),
                };
                if shared.signers.submit(deferred) { Answer::Later } else { Answer::Silence }
            }
            Outcome::Errand(purpose) => Errand::new(service.clone(), request)
                .map_or(Answer::Silence, |errand| Answer::Errand(purpose, errand.into())),
            Outcome::Ignored | Outcome::Limited => Answer::Silence,
        }
    })
}
