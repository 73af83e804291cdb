//! Answers a request that came over a connection, under the same budget as datagrams.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::Instant;

use tokio::sync::mpsc::UnboundedSender;
use wetink_core::query::{Outcome, Request, SignPolicy, Transport, ZoneRequest, ZoneRequestKind};

use super::dispatcher::Dispatcher;
use super::udp::MAX_DEFERRED_LEN;
use super::worker_handles::Deferred;
use crate::clock;
use crate::server::Shared;

thread_local! {
    static CLERK: RefCell<Dispatcher> = RefCell::default();
}

pub enum Answer {
    /// The response is in the buffer.
    Ready,
    /// It will come through the channel.
    Later,
    ZoneRequest(ZoneRequestKind, Box<ZoneRequest>),
    Silence,
}

pub fn answer(
    shared: &Shared,
    (client, transport): (IpAddr, Transport),
    octets: &[u8],
    out: &mut Vec<u8>,
    later: &UnboundedSender<Vec<u8>>,
) -> Answer {
    let sign_policy =
        if octets.len() <= MAX_DEFERRED_LEN { SignPolicy::Defer } else { SignPolicy::Shed };
    let request =
        Request { octets, client, transport, now: clock::now(), sign_policy, overloaded: false };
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
            Outcome::ZoneRequest(purpose) => ZoneRequest::new(service.clone(), request)
                .map_or(Answer::Silence, |errand| Answer::ZoneRequest(purpose, errand.into())),
            Outcome::Ignored | Outcome::Limited => Answer::Silence,
        }
    })
}
