//! Answers a request that came over a connection, under the same budget as datagrams.

use std::cell::RefCell;
use std::net::IpAddr;

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use wetink_core::network::NetworkHasher;
use wetink_core::respond::{Leave, Outcome, Request, Responder, Transport};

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

/// Puts the response in `out` or, if the outcome is [`Outcome::Deferred`], sends it to `later`.
pub fn answer(
    shared: &Shared,
    (client, transport): (IpAddr, Transport),
    octets: &[u8],
    out: &mut Vec<u8>,
    later: &UnboundedSender<Vec<u8>>,
) -> Outcome {
    let leave = if octets.len() <= LONGEST_WAITING { Leave::Defer } else { Leave::Shed };
    let request =
        Request { octets, client, transport, now: clock::now(), leave, overloaded: false };
    let outcome = RESPONDER
        .with_borrow_mut(|responder| responder.respond(&shared.service.load(), request, out));
    if let Outcome::Deferred { .. } = outcome {
        // One worker for a network, so that more connections do not buy it more turns.
        let Signers { workers, hasher } = &shared.signers;
        let deferred =
            Deferred { octets: octets.to_vec(), client, transport, respond_to: later.clone() };
        let _ = workers[hasher.index(client, workers.len())].send(deferred);
    }
    outcome
}
