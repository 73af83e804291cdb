//! The servers, and all that is scheduled to happen to them, in the order of virtual time.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use hickory_proto::op::{self, OpCode, ResponseCode};
use hickory_proto::rr::{Name, Record, RecordType};
use tokio::sync::oneshot;
use wetink_core::query::{Outcome, Transport};

use super::network::{Network, NetworkEvent};
use super::server::Server;
use crate::clock::Clock;
use crate::zones::{Effect, Job, LoadSummary, Message};

/// Where clients and operators ask from.
const CLIENT: [u8; 4] = [192, 0, 2, 200];

/// A fault that the product does not have, put into its surroundings to show that a check notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlantedFault {
    SyncDoesNothing,
    SecondariesLoseTimers,
    PeersShareOneLimit,
    StatusShowsOnlyRefreshErrors,
    NoResolvers,
    NoNameServers,
}

pub struct World {
    /// The first is the primary.
    pub servers: Vec<Server>,
    pub network: Network,
    pub rng: Rng,
    pub planted: Option<PlantedFault>,
    pub history: String,
    time: Arc<Mutex<Duration>>,
    /// By time, and then in the order in which they were scheduled.
    events: BTreeMap<(Duration, u64), Event>,
    scheduled: u64,
}

pub enum Event {
    RunJob(ProcessId, Job),
    Deliver(ProcessId, Message),
    Network(NetworkEvent),
}

/// One server, from one start to its stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ProcessId {
    pub server: usize,
    start: u32,
}

pub fn address_of(server: usize) -> SocketAddr {
    SocketAddr::from(([192, 0, 2, 1 + server as u8], 53))
}

impl World {
    pub fn new(seed: u64, servers: usize, planted: Option<PlantedFault>) -> Self {
        let time = Arc::<Mutex<Duration>>::default();
        let mut rng = Rng::with_seed(seed);
        let ignores_sync = planted == Some(PlantedFault::SyncDoesNothing);
        let new_server =
            |index| Server::new(address_of(index), time.clone(), rng.u64(..), ignores_sync);
        Self {
            servers: (0..servers).map(new_server).collect(),
            network: Network::default(),
            rng,
            planted,
            history: String::new(),
            time,
            events: BTreeMap::new(),
            scheduled: 0,
        }
    }

    pub fn now(&self) -> Duration {
        *self.time.lock().unwrap()
    }

    pub fn note(&mut self, what: impl std::fmt::Display) {
        let now = self.now().as_secs_f64();
        writeln!(self.history, "{now:10.3}  {what}").unwrap();
    }

    pub fn schedule(&mut self, delay: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now() + delay, self.scheduled), event);
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now() + time;
        while self.step(end) {}
        *self.time.lock().unwrap() = end;
    }

    /// Runs until `holds`, but for no longer than `limit`. Says whether it came to hold.
    pub fn run_until(&mut self, limit: Duration, mut holds: impl FnMut(&mut Self) -> bool) -> bool {
        let end = self.now() + limit;
        while !holds(self) {
            if !self.step(end) {
                *self.time.lock().unwrap() = end;
                return false;
            }
        }
        true
    }

    pub fn start(&mut self, server: usize) -> oneshot::Receiver<LoadSummary> {
        self.servers[server].disk.stop_after(None);
        self.servers[server].start_process();
        self.reload(server)
    }

    pub fn reload(&mut self, server: usize) -> oneshot::Receiver<LoadSummary> {
        let (message, summary) = self.servers[server].configure();
        self.handle(server, message);
        summary
    }

    /// Ends the process at once. Without a `power_loss`, the kernel still writes what it has.
    pub fn crash(&mut self, server: usize, power_loss: bool) {
        let server = &mut self.servers[server];
        server.process = None;
        if power_loss {
            server.disk.lose_power();
        } else {
            server.disk.write_back();
        }
    }

    pub fn step_clock(&mut self, server: usize, seconds: i64) {
        self.servers[server].clock.step(seconds);
        // The daemon does this every second.
        self.run_timers(server);
    }

    /// Gives a server's manager a message, if it is up.
    pub fn handle(&mut self, server: usize, message: Message) {
        let now = self.servers[server].clock.now();
        if let Some(process) = &mut self.servers[server].process {
            let effects = process.manager.handle(message, now);
            self.carry_out(server, effects);
        }
    }

    /// Sends a dynamic update, and returns where its response arrives, if it gets one.
    pub fn update(
        &mut self,
        server: usize,
        zone: &str,
        changes: Vec<Record>,
    ) -> oneshot::Receiver<Vec<u8>> {
        let mut message = query(zone, RecordType::SOA);
        message.metadata.op_code = OpCode::Update;
        message.add_authorities(changes);
        let (reply, response) = oneshot::channel();
        match self.servers[server].respond(
            &message.to_vec().unwrap(),
            CLIENT.into(),
            Transport::Tcp,
        ) {
            Some((Outcome::ZoneRequest(request), _)) => {
                self.handle(server, Message::Update { request, reply })
            }
            Some((_, refusal)) => reply.send(refusal).unwrap(),
            None => {}
        }
        response
    }

    /// The response to a query, unless the server is down.
    pub fn ask(&mut self, server: usize, name: &str, rtype: RecordType) -> Option<op::Message> {
        let request = query(name, rtype).to_vec().unwrap();
        let (_, response) =
            self.servers[server].respond(&request, CLIENT.into(), Transport::Tcp)?;
        Some(op::Message::from_vec(&response).unwrap())
    }

    pub fn answers_for(&mut self, server: usize, zone: &str) -> bool {
        self.ask(server, zone, RecordType::SOA)
            .is_some_and(|response| response.response_code == ResponseCode::NoError)
    }

    pub fn is_running(&self, id: ProcessId) -> bool {
        let server = &self.servers[id.server];
        server.process.is_some() && server.starts == id.start
    }

    /// Does the next thing that is due by `end`, and says whether there was one.
    pub fn step(&mut self, end: Duration) -> bool {
        let next_event = self.events.first_key_value().map(|(&(time, _), _)| time);
        let next_timer = (0..self.servers.len())
            .filter_map(|server| Some((self.next_deadline(server)?, server)))
            .min();
        let next = next_event.into_iter().chain(next_timer.map(|(time, _)| time)).min();
        let Some(next) = next.filter(|&next| next <= end) else { return false };
        let time = next.max(self.now());
        *self.time.lock().unwrap() = time;
        match next_timer {
            Some((time, server)) if time == next => self.run_timers(server),
            _ => {
                let (_, event) = self.events.pop_first().unwrap();
                self.happen(event);
            }
        }
        true
    }

    fn next_deadline(&self, server: usize) -> Option<Duration> {
        if server > 0 && self.planted == Some(PlantedFault::SecondariesLoseTimers) {
            return None;
        }
        self.servers[server].process.as_ref()?.manager.next_deadline()
    }

    fn run_timers(&mut self, server: usize) {
        let now = self.servers[server].clock.now();
        if let Some(process) = &mut self.servers[server].process {
            let effects = process.manager.run_timers(now);
            self.carry_out(server, effects);
        }
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::RunJob(id, job) if self.is_running(id) => {
                let server = &self.servers[id.server];
                let message = job.run(&server.process.as_ref().unwrap().env);
                let delay = server.disk.take_delay();
                // A job that the crash has cut short reports nothing.
                if !server.disk.has_stopped() {
                    self.schedule(delay, Event::Deliver(id, message));
                }
            }
            Event::Deliver(id, message) if self.is_running(id) => self.handle(id.server, message),
            Event::RunJob(..) | Event::Deliver(..) => {}
            Event::Network(event) => event.happen(self),
        }
    }

    fn carry_out(&mut self, server: usize, effects: Vec<Effect>) {
        let id = ProcessId { server, start: self.servers[server].starts };
        for effect in effects {
            match effect {
                Effect::Run(job) => {
                    // Jobs run on many threads, and so in any order.
                    let delay = Duration::from_micros(self.rng.u64(100..5000));
                    self.schedule(delay, Event::RunJob(id, job));
                }
                Effect::Send(ticket, query) => {
                    let ended = Box::new(|result| Message::RequestEnded(ticket, result));
                    super::network::send(self, id, query, ended);
                }
                Effect::Watch(_)
                | Effect::Warm(_)
                | Effect::Free(_)
                | Effect::Check(..)
                | Effect::Resolve(..) => {}
            }
        }
    }
}

pub fn query(name: &str, rtype: RecordType) -> op::Message {
    let mut message = op::Message::query();
    message.add_query(op::Query::query(Name::from_ascii(name).unwrap(), rtype));
    message
}
