//! Carries requests between the servers as real DNS messages, and loses, delays or stalls them.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use wetink_core::query::{Outcome, Transport, ZoneRequestKind};
use wetink_wire::Rtype;
use wetink_wire::message::{self, Rcode};

use super::world::{Event, PlantedFault, ProcessId, World};
use crate::clock::Clock;
use crate::remote::{Answer, Exchange, Failure, Query, Step};
use crate::zones::Message;

/// When the daemon's client sends a datagram, in seconds from the first time.
const UDP_SEND_TIMES: [u64; 3] = [0, 1, 3];
pub const UDP_TIMEOUT: Duration = Duration::from_secs(6);
pub const TCP_TIMEOUT: Duration = Duration::from_secs(30);
/// The limit of [`PlantedFault::PeersShareOneLimit`].
const SHARED_LIMIT: usize = 2;

/// What is wrong between two servers, in both directions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkFault {
    /// Nothing arrives.
    Silent,
    /// Half of the messages are lost.
    Lossy,
    /// Messages take up to four seconds, and so overtake each other.
    Late,
    /// Datagrams arrive, but a transfer never ends.
    Stalling,
}

/// Makes the manager's message from the result of a request.
type Ended = Box<dyn FnOnce(Result<Answer, Failure>) -> Message>;

#[derive(Default)]
pub struct Network {
    faults: BTreeMap<[usize; 2], LinkFault>,
    requests: BTreeMap<u64, Request>,
    /// Only the planted limit holds requests back.
    held_back: VecDeque<Request>,
    next_id: u64,
    /// Whether servers ignore questions about zones that they do not have, as some firewalls do.
    pub drops_refusals: bool,
    /// When each request was sent, and to whom.
    pub sent: Vec<(Duration, SocketAddr)>,
}

struct Request {
    from: ProcessId,
    to: SocketAddr,
    exchange: Exchange,
    ended: Ended,
}

pub enum NetworkEvent {
    Transmit(u64),
    Arrive(u64),
    Respond(u64, Vec<Vec<u8>>),
    TimeOut(u64),
}

impl Network {
    pub fn set_fault(&mut self, a: usize, b: usize, fault: Option<LinkFault>) {
        let link = [a.min(b), a.max(b)];
        self.faults.remove(&link);
        self.faults.extend(fault.map(|fault| (link, fault)));
    }

    pub fn clear_faults(&mut self) {
        self.faults.clear();
    }
}

pub fn send(world: &mut World, from: ProcessId, query: Query, ended: Ended) {
    let to = query.peer.address;
    let exchange = Exchange::new(query, world.servers[from.server].clock.now().unix()).unwrap();
    world.network.held_back.push_back(Request { from, to, exchange, ended });
    start_requests(world, from);
}

fn start_requests(world: &mut World, from: ProcessId) {
    let limit = if world.planted == Some(PlantedFault::PeersShareOneLimit) {
        SHARED_LIMIT
    } else {
        usize::MAX
    };
    while world.network.requests.values().filter(|request| request.from == from).count() < limit
        && let Some(index) = world.network.held_back.iter().position(|request| request.from == from)
    {
        let request = world.network.held_back.remove(index).unwrap();
        let id = world.network.next_id;
        world.network.next_id += 1;
        world.network.sent.push((world.now(), request.to));
        let is_transfer = request.exchange.is_transfer();
        world.network.requests.insert(id, request);
        for &seconds in if is_transfer { &[0][..] } else { &UDP_SEND_TIMES } {
            world
                .schedule(Duration::from_secs(seconds), Event::Network(NetworkEvent::Transmit(id)));
        }
        let timeout = if is_transfer { TCP_TIMEOUT } else { UDP_TIMEOUT };
        world.schedule(timeout, Event::Network(NetworkEvent::TimeOut(id)));
    }
}

impl NetworkEvent {
    pub fn happen(self, world: &mut World) {
        match self {
            Self::Transmit(id) => travel(world, id, Self::Arrive(id)),
            Self::Arrive(id) => {
                if let Some(messages) = serve(world, id) {
                    travel(world, id, Self::Respond(id, messages));
                }
            }
            Self::Respond(id, messages) => {
                if let Some(result) = receive(world, id, &messages) {
                    end(world, id, result);
                }
            }
            Self::TimeOut(id) => end(world, id, Err(Failure::NO_ANSWER)),
        }
    }
}

/// The server that a request is for. An address that none has is silent.
fn destination(world: &World, request: &Request) -> Option<usize> {
    world.servers.iter().position(|server| server.address == request.to)
}

/// Takes one message of a request across its link, after which `arrival` happens.
fn travel(world: &mut World, id: u64, arrival: NetworkEvent) {
    let Some(request) = world.network.requests.get(&id) else { return };
    let Some(to) = destination(world, request) else { return };
    let from = request.from.server;
    let millis = match world.network.faults.get(&[from.min(to), from.max(to)]) {
        Some(LinkFault::Silent) => return,
        Some(LinkFault::Stalling) if request.exchange.is_transfer() => return,
        Some(LinkFault::Lossy) if world.rng.bool() => return,
        Some(LinkFault::Late) => world.rng.u64(1..4000),
        _ => world.rng.u64(1..10),
    };
    world.schedule(Duration::from_millis(millis), Event::Network(arrival));
}

/// Does what the destination's dispatcher would, and returns the messages of the response.
fn serve(world: &mut World, id: u64) -> Option<Vec<Vec<u8>>> {
    let request = world.network.requests.get(&id)?;
    let index = destination(world, request)?;
    let client = world.servers[request.from.server].address.ip();
    // A DNSKEY RRset may not fit a datagram, and the retry over TCP is not simulated.
    let question = message::Message::read(request.exchange.request()).ok()?.question?;
    let is_large = matches!(question.rtype, Rtype::AXFR | Rtype::IXFR | Rtype::DNSKEY);
    let transport = if is_large { Transport::Tcp } else { Transport::Udp };
    let server = &mut world.servers[index];
    let (outcome, response) = server.respond(request.exchange.request(), client, transport)?;
    if world.network.drops_refusals
        && matches!(outcome, Outcome::Responded(summary) if summary.rcode == Rcode::REFUSED)
    {
        return None;
    }
    let Outcome::ZoneRequest(mut request) = outcome else { return Some(vec![response]) };
    let now = server.clock.now().unix();
    let process = server.process.as_mut()?;
    let messages = if request.kind == ZoneRequestKind::Transfer {
        match process.zones.transfer_source(&request, now) {
            Ok(source) => request.transfer(&source, move || now).collect(),
            Err(_) => vec![request.reply(Rcode::SERVFAIL, None, now)],
        }
    } else {
        assert!(process.zones.notify(request.zone.clone()));
        vec![request.reply(Rcode::NOERROR, None, now)]
    };
    if let Ok(message) = process.inbox.try_recv() {
        world.handle(index, message);
    }
    Some(messages)
}

fn receive(world: &mut World, id: u64, messages: &[Vec<u8>]) -> Option<Result<Answer, Failure>> {
    let Request { from, exchange, .. } = world.network.requests.get_mut(&id)?;
    let now = world.servers[from.server].clock.now().unix();
    for message in messages {
        let step = if exchange.is_transfer() {
            exchange.take_tcp_message(message, now)
        } else {
            exchange.take_datagram(message, now)
        };
        match step {
            Ok(Step::Continue) => {}
            Ok(Step::RetryOverTcp) => {
                world.schedule(Duration::ZERO, Event::Network(NetworkEvent::Transmit(id)));
                return None;
            }
            Ok(Step::Done(answer)) => return Some(Ok(answer)),
            Err(error) => return Some(Err(error.into())),
        }
    }
    None
}

fn end(world: &mut World, id: u64, result: Result<Answer, Failure>) {
    let Some(Request { from, ended, .. }) = world.network.requests.remove(&id) else { return };
    start_requests(world, from);
    world.schedule(Duration::ZERO, Event::Deliver(from, ended(result)));
}
