//! One simulated machine: its clock, its disk and, while it is up, the server on it.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use wetink_core::lifecycle::Now;
use wetink_core::query::{Outcome, Request, Responder, SignPolicy, Transport};
use wetink_wire::{NameBuf, ZoneName};

use super::disk::Disk;
use super::token::Token;
use crate::clock::Clock;
use crate::config::Config;
use crate::storage::created_zones::CreatedZones;
use crate::storage::{FileSystem, StateDir};
use crate::zones::{
    CreatedListing, Environment, LoadRequest, LoadSummary, Manager, Message, Published, Snapshot,
    ZonesHandle,
};

/// The wall clock at the start of a run. Its odd nanoseconds make file times look fine-grained.
const START: Duration = Duration::new(1_800_000_000, 1);

pub struct ServerClock {
    /// The world's time, which all servers share.
    time: Arc<Mutex<Duration>>,
    wall_at_start: Mutex<Duration>,
}

impl ServerClock {
    pub fn step(&self, seconds: i64) {
        let mut wall = self.wall_at_start.lock().unwrap();
        let step = Duration::from_secs(seconds.unsigned_abs());
        *wall = if seconds > 0 { *wall + step } else { *wall - step };
    }
}

impl Clock for ServerClock {
    fn now(&self) -> Now {
        let monotonic = *self.time.lock().unwrap();
        Now { monotonic, wall: *self.wall_at_start.lock().unwrap() + monotonic }
    }
}

pub struct Server {
    pub address: SocketAddr,
    pub settings: String,
    pub clock: Arc<ServerClock>,
    pub disk: Disk,
    pub token: Arc<Token>,
    pub process: Option<Process>,
    /// Counts the starts, so that nothing meant for one process reaches the next.
    pub starts: u32,
    responder: Responder,
}

pub struct Process {
    pub manager: Manager,
    pub env: Environment,
    pub zones: ZonesHandle,
    pub inbox: mpsc::Receiver<Message>,
}

impl Server {
    pub fn new(
        address: SocketAddr,
        time: Arc<Mutex<Duration>>,
        seed: u64,
        ignores_sync: bool,
    ) -> Self {
        let clock = Arc::new(ServerClock { time, wall_at_start: Mutex::new(START) });
        let disk = Disk::new(clock.clone(), seed, ignores_sync);
        disk.create_dir(Path::new("wetink-state")).unwrap();
        disk.write_back();
        Self {
            address,
            settings: String::new(),
            clock,
            disk,
            token: Arc::default(),
            process: None,
            starts: 0,
            responder: Responder::default(),
        }
    }

    pub fn start_process(&mut self) {
        let env = Environment::new(
            Arc::new(self.disk.clone()),
            self.clock.clone(),
            self.token.clone(),
            "wetink-state".into(),
        );
        let published = Arc::new(Published::new(&env));
        let (zones, inbox) = ZonesHandle::new(published.clone());
        self.process =
            Some(Process { manager: Manager::new(published, &env, 1024), env, zones, inbox });
        self.starts += 1;
    }

    /// The message that starts or reloads the server with its present settings.
    pub fn configure(&self) -> (Message, oneshot::Receiver<LoadSummary>) {
        let state_dir = StateDir::new(Arc::new(self.disk.clone()), "wetink-state".into());
        let created =
            CreatedListing { zones: CreatedZones::none(&state_dir), time: Duration::ZERO };
        let config = Config::parse(Path::new("wetink.toml"), self.settings.as_bytes()).unwrap();
        let (request, summary) = LoadRequest::new(Arc::default());
        (
            Message::Configure {
                zones: config.zones,
                defaults: config.zone_defaults,
                created,
                options: Box::new(config.options),
                request,
            },
            summary,
        )
    }

    /// Has the responder look at a request, unless the server is down.
    pub fn respond(
        &mut self,
        octets: &[u8],
        client: IpAddr,
        transport: Transport,
    ) -> Option<(Outcome, Vec<u8>)> {
        let service = self.process.as_ref()?.zones.published().service();
        let now = self.clock.now().unix();
        let request = Request {
            octets,
            client,
            transport,
            now,
            sign_policy: SignPolicy::Sign,
            is_tls13_with_alpn: false,
            is_verified_by_proxy: false,
            overloaded: false,
        };
        let mut response = Vec::new();
        let outcome = self.responder.respond(&service, request, &mut response);
        Some((outcome, response))
    }

    pub fn snapshot(&self, zone: &str) -> Option<Arc<Snapshot>> {
        self.process.as_ref()?.zones.published().snapshot(&zone_name(zone)).ok()
    }

    /// In the order of their names, so that a seed always finds the same violation first.
    pub fn snapshots(&self) -> Vec<Arc<Snapshot>> {
        let mut snapshots: Vec<_> =
            self.process.iter().flat_map(|process| process.zones.published().snapshots()).collect();
        snapshots.sort_by_key(|snapshot| snapshot.data.config.name.clone());
        snapshots
    }
}

pub fn zone_name(text: &str) -> ZoneName {
    text.parse::<NameBuf>().unwrap().into()
}
