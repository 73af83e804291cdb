//! The zones' requests to other servers, from a state machine's action to its response.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use wetink_core::lifecycle::{
    Now, PeerQueues, Request, RequestClass, RequestId, Response, TransferKind,
};
use wetink_wire::{Rtype, ZoneName};

use super::data::ZoneData;
use super::message::Effect;
use crate::config::Peer;
use crate::remote::{Answer, Failure, Query, QueryKind};

/// A peer that does not answer is logged at most this often, however many zones have asked it.
const SILENCE_REPORT_INTERVAL: Duration = Duration::from_secs(60);

/// Says whose request a result belongs to.
#[derive(Clone)]
pub struct Ticket {
    pub zone: ZoneName,
    /// The zone's generation at the request. If it has been reset since, the result is ignored.
    pub generation: u64,
    pub id: RequestId,
    pub request: Request,
    pub peer: SocketAddr,
    /// The number that [`PeerQueues`] gave the request when it started.
    number: u64,
}

pub struct Outgoing {
    /// By class.
    queues: [PeerQueues<(Box<Ticket>, Query)>; RequestClass::ALL.len()],
    /// For each zone and peer whose last request timed out: how many had timed out by then.
    ignored: BTreeMap<ZoneName, BTreeMap<SocketAddr, u64>>,
    timeouts: u64,
    /// When each peer was last logged as not answering.
    reported: BTreeMap<SocketAddr, Duration>,
}

impl Outgoing {
    /// No more than `sockets` requests are ever under way.
    pub fn new(sockets: usize) -> Self {
        let for_each_class = (sockets / RequestClass::ALL.len()).max(2);
        Self {
            queues: RequestClass::ALL.map(|class| PeerQueues::new(class, for_each_class)),
            ignored: BTreeMap::new(),
            timeouts: 0,
            reported: BTreeMap::new(),
        }
    }

    /// Sends a zone's request as soon as the peer's limits allow.
    pub fn send(
        &mut self,
        data: &ZoneData,
        generation: u64,
        id: RequestId,
        request: Request,
        effects: &mut Vec<Effect>,
    ) {
        let Some(query) = query_for(data, request) else { return };
        let peer = query.peer.address;
        let ticket = Ticket { zone: query.zone.clone(), generation, id, request, peer, number: 0 };
        // A peer may ignore only some zones. So it is probed first with those that it has served,
        // then with those that it has not been asked about, and then with the others in turn.
        let probe_rank = match self.ignored.get(&ticket.zone).and_then(|peers| peers.get(&peer)) {
            None if data.content.is_some() => 0,
            None => 1,
            Some(timeouts) => 1 + timeouts,
        };
        let class = ticket.class();
        self.queues[class as usize].push(peer, (Box::new(ticket), query), probe_rank);
        self.start_waiting(peer, class, effects);
    }

    /// Lets the next requests start. If this one has shown the peer to be silent, it also returns
    /// those that were waiting for that peer, which fail in the same way.
    pub fn end(
        &mut self,
        ticket: &Ticket,
        timed_out: bool,
        effects: &mut Vec<Effect>,
    ) -> Vec<Ticket> {
        if timed_out {
            self.timeouts += 1;
            self.ignored.entry(ticket.zone.clone()).or_default().insert(ticket.peer, self.timeouts);
        } else if let Some(peers) = self.ignored.get_mut(&ticket.zone) {
            peers.remove(&ticket.peer);
        }
        let failed =
            self.queues[ticket.class() as usize].end(ticket.peer, ticket.number, timed_out);
        self.start_waiting(ticket.peer, ticket.class(), effects);
        failed.into_iter().map(|(ticket, _)| *ticket).collect()
    }

    pub fn forget_zone(&mut self, zone: &ZoneName) {
        self.ignored.remove(zone);
    }

    /// Tells the state machine of a failure, and logs those that leave the zone without an error.
    pub fn response_to_failure(
        &mut self,
        ticket: &Ticket,
        failure: &Failure,
        now: Now,
    ) -> Response {
        let Ticket { zone, peer, .. } = ticket;
        let answered = matches!(failure, Failure::BadAnswer(_));
        match ticket.request {
            Request::Soa { .. } => Response::Serial(Err(failure.to_string())),
            Request::Transfer { .. } => {
                Response::Transferred(Err(ticket.transfer_failed(&failure.to_string())))
            }
            Request::Notify(_) => {
                if answered || self.is_report_due(*peer, now) {
                    tracing::warn!(%zone, "cannot notify {peer}: {failure}");
                }
                Response::Notified { answered }
            }
            // The zone's status shows it.
            Request::SecondarySoa(_) => Response::SecondarySoa(Err(failure.to_string())),
            Request::Apex(question) => {
                // Each zone's status shows the failure, so the log need not have them all.
                if self.is_report_due(*peer, now) {
                    tracing::warn!(%zone, "cannot get the {} from {peer}: {failure}", question.rtype);
                }
                Response::Apex(None)
            }
        }
    }

    fn start_waiting(&mut self, peer: SocketAddr, class: RequestClass, effects: &mut Vec<Effect>) {
        for (number, (mut ticket, query)) in self.queues[class as usize].start(peer) {
            ticket.number = number;
            effects.push(Effect::Send(ticket, query));
        }
    }

    fn is_report_due(&mut self, peer: SocketAddr, now: Now) -> bool {
        let is_due = self
            .reported
            .get(&peer)
            .is_none_or(|&last| now.monotonic >= last + SILENCE_REPORT_INTERVAL);
        if is_due {
            self.reported.insert(peer, now.monotonic);
        }
        is_due
    }
}

impl Ticket {
    /// The zone's error for a failed transfer. A failed IXFR is only logged, since AXFR follows.
    pub fn transfer_failed(&self, cause: &str) -> String {
        if self.transfer_kind() == Some(TransferKind::Incremental) {
            tracing::info!(zone = %self.zone, "IXFR from {} failed: {cause}", self.peer);
        }
        format!("the transfer failed: {cause}")
    }

    pub fn transfer_kind(&self) -> Option<TransferKind> {
        match self.request {
            Request::Transfer { kind, .. } => Some(kind),
            _ => None,
        }
    }

    fn class(&self) -> RequestClass {
        match self.request {
            Request::Transfer { .. } => RequestClass::Transfer,
            Request::Soa { after_notify: true, .. } => RequestClass::QueryAfterNotify,
            Request::SecondarySoa(_) => RequestClass::SecondarySoa,
            _ => RequestClass::Query,
        }
    }
}

/// What the state machine is told of an answer. A transfer must be stored first, so it has none.
pub fn response_to(answer: Answer) -> Option<Response> {
    match answer {
        Answer::Serial(serial) => Some(Response::Serial(Ok(serial))),
        Answer::NotifyAcknowledged => Some(Response::Notified { answered: true }),
        Answer::Apex(rrset) => Some(Response::Apex(Some(rrset))),
        Answer::Transfer(_) => None,
    }
}

fn query_for(data: &ZoneData, request: Request) -> Option<Query> {
    let config = &data.config;
    let (peer, kind) = match request {
        Request::Soa { primary, .. } => {
            let ours = data.zone().map(|zone| zone.soa().serial);
            (config.primaries().get(primary)?.clone(), QueryKind::Soa { ours })
        }
        Request::Transfer { primary, kind } => {
            let base = data.zone().filter(|_| kind == TransferKind::Incremental).cloned();
            let max_octets = config.policy.max_transfer_size;
            (config.primaries().get(primary)?.clone(), QueryKind::Transfer { base, max_octets })
        }
        Request::Notify(target) => (
            config.policy.notify.get(target)?.peer.clone(),
            QueryKind::Notify(data.served_zone()?.soa_record()),
        ),
        Request::SecondarySoa(address) => {
            let peer = config.notify_target(address).cloned().unwrap_or(Peer::at(address));
            (peer, QueryKind::Apex(Rtype::SOA))
        }
        Request::Apex(question) => (Peer::at(question.server), QueryKind::Apex(question.rtype)),
    };
    Some(Query::new(config, peer, kind))
}
