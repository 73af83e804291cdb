//! Answers a request that came over a connection, under the same budget as datagrams.

use std::cell::RefCell;
use std::net::IpAddr;

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use wetink_core::network::NetworkHasher;
use wetink_core::respond::{Errand, Leave, Outcome, Purpose, Request, Responder, Transport};

use super::worker::{Deferred, LONGEST_WAITING};
use crate::clock;
use crate::server::Shared;

thread_local! {
    static RESPONDER: RefCell<Responder> = RefCell::default();
}

/// The way to the workers, which make all fresh signatures.
pub struct Signers {
    workers: Vec<UnboundedSender<Deferred>>,
    hasher: NetworkHasher,
}

impl Signers {
    /// Also returns each worker's end. A connection has few requests waiting, which bounds these.
    pub fn new(workers: usize) -> (Self, Vec<UnboundedReceiver<Deferred>>) {
        let (workers, ends) = (0..workers).map(|_| mpsc::unbounded_channel()).unzip();
        (Self { workers, hasher: NetworkHasher::default() }, ends)
    }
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
    let service = shared.service.load();
    match RESPONDER.with_borrow_mut(|responder| responder.respond(&service, request, out)) {
        Outcome::Responded(_) => Answer::Ready,
        Outcome::Deferred { .. } => {
            // One worker for a network, so that more connections do not buy it more turns.
            let Signers { workers, hasher } = &shared.signers;
            let deferred =
                Deferred { octets: octets.to_vec(), client, transport, respond_to: later.clone() };
            workers[hasher.index(client, workers.len())]
                .send(deferred)
                .map_or(Answer::Silence, |()| Answer::Later)
        }
        Outcome::Errand(purpose) => Errand::new(service.clone(), request)
            .map_or(Answer::Silence, |errand| Answer::Errand(purpose, errand.into())),
        Outcome::Ignored | Outcome::Limited => Answer::Silence,
    }
}
