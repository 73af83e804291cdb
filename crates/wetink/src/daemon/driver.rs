//! Runs the zones' [`Manager`] on a thread of its own, and carries out its effects.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use tokio::runtime::Handle;
use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use wetink_wire::ZoneName;

use super::check_runner::CheckRunner;
use super::jobs::{INSPECTION_STALL_TIME, JobRunner};
use super::{memory, warming};
use crate::keys::watcher::Watcher;
use crate::remote;
use crate::transport::raise_descriptor_limit;
use crate::zones::{Effect, Environment, JobClass, Manager, Message, Published, ZonesHandle};

/// The longest sleep. After it, the manager notices a step of the clock and stalled jobs.
const TICK: Duration = Duration::from_secs(1);
/// How many messages are handled before the timers get their turn.
const MAX_MESSAGES_AT_ONCE: usize = 256;
/// By this time no worker answers from a replaced version any more, so none has to free it.
const FREE_DELAY: Duration = Duration::from_millis(200);

/// The manager stops, and starts no more jobs, when this is dropped.
pub struct Driver {
    pub zones: ZonesHandle,
    _stop: DropGuard,
}

/// Requests to other servers and jobs run on the calling runtime.
pub fn start(env: Arc<Environment>) -> Result<Driver> {
    // Connections may take three quarters of the descriptors, and files need some too.
    let descriptors = raise_descriptor_limit();
    let sockets = descriptors / 8;
    let published = Arc::new(Published::new(&env));
    let (zones, messages) = ZonesHandle::new(published.clone());
    let stop = CancellationToken::new();
    let effects = Effects {
        zones: zones.clone(),
        runtime: Handle::current(),
        jobs: JobRunner::new(env.clone(), zones.clone(), stop.clone()),
        checks: CheckRunner::start(zones.clone(), descriptors / 32, stop.clone())?,
        warmer: warming::start(published.clone())?,
        watcher: None,
        has_freed_memory: false,
    };
    let timers = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
    let driver = Driver { zones, _stop: stop.clone().drop_guard() };
    thread::Builder::new().name("zones".to_owned()).spawn(move || {
        let manager = Manager::new(published, &env, sockets);
        timers.block_on(stop.run_until_cancelled(run(manager, messages, effects, &env)));
    })?;
    Ok(driver)
}

async fn run(
    mut manager: Manager,
    mut inbox: Receiver<Message>,
    mut effects: Effects,
    env: &Environment,
) {
    let mut messages = Vec::new();
    let mut last_tick = Instant::now();
    loop {
        let until_deadline =
            manager.next_deadline().map(|deadline| deadline.saturating_sub(env.now().monotonic));
        let max_wait =
            if effects.jobs.has_waiting_inspections() { INSPECTION_STALL_TIME } else { TICK };
        let wait = until_deadline.unwrap_or(max_wait).min(max_wait);
        let _ = timeout(wait, inbox.recv_many(&mut messages, MAX_MESSAGES_AT_ONCE)).await;
        for message in messages.drain(..) {
            effects.carry_out(manager.handle(message, env.now()));
        }
        effects.carry_out(manager.run_timers(env.now()));
        effects.jobs.add_threads_if_stalled();
        if last_tick.elapsed() >= TICK {
            last_tick = Instant::now();
            effects.release_memory_if_due();
        }
    }
}

struct Effects {
    zones: ZonesHandle,
    runtime: Handle,
    jobs: JobRunner,
    checks: CheckRunner,
    warmer: mpsc::Sender<ZoneName>,
    /// Started when the first zone follows a key folder.
    watcher: Option<Watcher>,
    /// Whether work since the last tick may have left memory that the system should get back.
    has_freed_memory: bool,
}

impl Effects {
    fn carry_out(&mut self, effects: Vec<Effect>) {
        for effect in effects {
            match effect {
                Effect::Run(job) => {
                    self.has_freed_memory |=
                        matches!(job.class, JobClass::Inspection | JobClass::Transfer);
                    self.jobs.push(job);
                }
                Effect::Send(ticket, query) => {
                    let zones = self.zones.clone();
                    self.runtime.spawn(async move {
                        let result = remote::send(query).await;
                        zones.send(Message::RequestEnded(ticket, result)).await
                    });
                }
                Effect::Check(ticket, request, admission) => {
                    self.checks.check(ticket, request, admission)
                }
                Effect::Resolve(request, admission) => self.checks.resolve(request, admission),
                Effect::Watch(folders) => {
                    if self.watcher.is_none() && !folders.is_empty() {
                        self.start_watcher();
                    }
                    if let Some(watcher) = &self.watcher {
                        watcher.set_folders(folders);
                    }
                }
                Effect::Warm(zone) => _ = self.warmer.send(zone),
                Effect::Free(data) => {
                    self.has_freed_memory = true;
                    self.runtime.spawn(async move {
                        sleep(FREE_DELAY).await;
                        tokio::task::spawn_blocking(move || drop(data));
                    });
                }
            }
        }
    }

    fn release_memory_if_due(&mut self) {
        if self.has_freed_memory && memory::release_is_due() {
            self.has_freed_memory = self.jobs.is_busy();
            self.runtime.spawn(async {
                // This lets the versions that have just been replaced be freed first.
                sleep(2 * FREE_DELAY).await;
                memory::release().await;
            });
        }
    }

    fn start_watcher(&mut self) {
        let zones = self.zones.clone();
        match Watcher::start(move |change| _ = zones.blocking_send(Message::KeysChanged(change))) {
            Ok(watcher) => self.watcher = Some(watcher),
            Err(error) => tracing::warn!("key folders are only polled: {error}"),
        }
    }
}
