//! One zone in the manager: its state machine, its data, and its queue of tasks. It carries out
//! the state machine's actions.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::anyhow;
use arc_swap::ArcSwap;
use tokio::sync::oneshot;
use wetink_core::keys::RemoteRrset;
use wetink_core::lifecycle::{
    Action, Cause, Event, Lifecycle, Request, Response, SerialOrigin, State,
};
use wetink_core::query::ZoneRequest;
use wetink_core::transfer::TransferClient;
use wetink_core::zone::Soa;
use wetink_core::zone_table::{ZoneSlot, ZoneStatus};
use wetink_wire::Name;
use wetink_wire::message::{ExtendedError, Rcode};

use super::batch::{BatchId, LoadReport};
use super::context::{Context, Timer};
use super::data::ZoneData;
use super::diffs::Diffs;
use super::message::{Effect, Job, JobClass, JobResult};
use super::outgoing::{self, Ticket};
use super::published::{Snapshot, SnapshotSlot};
use super::secondaries;
use super::task::load::{self, Inspection, Load};
use super::task::{Reply, RunningTask, Task, TaskContext, TaskOutput, sign};
use crate::config::ZoneConfig;
use crate::keys::LocalParent;
use crate::remote::Answer;
use crate::telemetry::progress::{Progress, Wait};

/// With this many tasks waiting, an update is refused.
const MAX_QUEUED_TASKS: usize = 1024;
/// How many inspections of one zone may be under way. A newer one does not wait for an older one,
/// which may be blocked on a file that has been replaced since.
const MAX_INSPECTIONS: u8 = 4;
/// Freeing a version with more records than this would hold up the manager.
const MAX_RECORDS_TO_FREE: u64 = 10_000;

pub struct ZoneEntry {
    /// The latest settings. Those in `data` lag behind until a load succeeds.
    config: Arc<ZoneConfig>,
    data: Arc<ZoneData>,
    lifecycle: Lifecycle,
    /// Changes when the zone starts afresh, so that the results of its earlier work are ignored.
    generation: u64,
    queue: VecDeque<Queued>,
    /// The task that is running, and the generation that it belongs to.
    running: Option<(RunningTask, u64)>,
    pending_load: Option<Box<PendingLoad>>,
    inspections: u8,
    local_parent: LocalParent,
    slot: Arc<ZoneSlot>,
    snapshot: SnapshotSlot,
    /// A removed zone stays until its tasks are done, so that they never overlap with those of a
    /// zone that is added again under its name.
    is_removed: bool,
}

enum Queued {
    Task(Task),
    /// Waits for the tasks before it.
    Reply(Reply),
}

/// How a zone is to be loaded.
#[derive(Clone)]
pub struct LoadOptions {
    /// The starts and reloads that wait for it.
    pub batches: Vec<BatchId>,
    pub progress: Arc<Progress>,
    pub class: JobClass,
    /// Whether to read its files even if they seem unchanged.
    pub reread: bool,
    pub log_each_zone: bool,
}

/// The latest request to load the zone. It stands in for all earlier ones that are unfinished.
struct PendingLoad {
    options: LoadOptions,
    stage: LoadStage,
    /// What the loads for the earlier requests have found.
    report: LoadReport,
}

enum LoadStage {
    /// Earlier inspections must end first. The load counts as waiting for its files meanwhile.
    Waiting(#[expect(dead_code, reason = "it is held for its drop")] Wait),
    /// The inspection has this number.
    Inspecting(u64),
    Inspected,
}

impl ZoneEntry {
    pub fn new(config: Arc<ZoneConfig>, context: &mut Context) -> Self {
        let data = Arc::new(ZoneData::new(config.clone(), context.now.clock_offset()));
        let lifecycle = new_lifecycle(&config);
        let slot = Arc::new(ZoneSlot::default());
        slot.set_acl(config.acl.clone());
        let entry = Self {
            snapshot: Arc::new(ArcSwap::from_pointee(snapshot_of(&data, &lifecycle))),
            config,
            data,
            lifecycle,
            generation: context.next_number(),
            queue: VecDeque::new(),
            running: None,
            pending_load: None,
            inspections: 0,
            local_parent: LocalParent::None,
            slot,
            is_removed: false,
        };
        entry.publish();
        entry
    }

    pub fn config(&self) -> &Arc<ZoneConfig> {
        &self.config
    }

    pub fn data(&self) -> &ZoneData {
        &self.data
    }

    pub fn state(&self) -> State {
        self.lifecycle.state()
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn is_removed(&self) -> bool {
        self.is_removed
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_none()
    }

    pub fn slots(&self) -> (Arc<ZoneSlot>, SnapshotSlot) {
        (self.slot.clone(), self.snapshot.clone())
    }

    /// The starts and reloads that wait for the zone.
    pub fn batches(&self) -> &[BatchId] {
        self.pending_load.as_ref().map_or(&[], |pending| &pending.options.batches)
    }

    /// Says whether `batch` was waiting for the zone.
    pub fn leave_batch(&mut self, batch: BatchId) -> bool {
        let Some(pending) = &mut self.pending_load else { return false };
        pending.options.batches.extract_if(.., |id| *id == batch).count() > 0
    }

    /// Takes new settings, which the next load puts into effect.
    pub fn set_config(&mut self, config: Arc<ZoneConfig>) {
        self.is_removed = false;
        // Keeping equal settings lets a reload free all that it has parsed.
        if config != self.config {
            // Taking a right away must not depend on the zone file being valid.
            self.slot.set_acl(config.acl.clone());
            self.config = config;
        }
    }

    /// What this zone is to a zone below it.
    pub fn as_parent_of(&self, child: Name<'_>) -> LocalParent {
        let ds = self.data.zone().and_then(|zone| RemoteRrset::ds_in(zone, child));
        match (self.state(), ds) {
            (State::Loading, _) => LocalParent::Loading,
            (State::Serving, Some(ds)) => LocalParent::Serving(Arc::new(ds)),
            _ => LocalParent::None,
        }
    }

    pub fn set_local_parent(&mut self, parent: LocalParent, context: &mut Context) {
        if parent == self.local_parent {
            return;
        }
        self.local_parent = parent;
        // A first load that has yet to start will find it by itself.
        if self.data.is_loaded || !self.is_idle() {
            self.handle(Event::ParentChanged, context);
        }
    }

    /// Drops all that the zone has in memory and, with `remove_copy`, a secondary's stored copy.
    pub fn reset(&mut self, remove_copy: bool, context: &mut Context) {
        self.finish_load(LoadReport::default(), context);
        for queued in std::mem::take(&mut self.queue) {
            match queued {
                Queued::Task(Task::Update { request, reply }) => {
                    refuse(*request, reply, Rcode::NOTAUTH, None, context)
                }
                Queued::Task(Task::StoreTransfer { ticket, .. }) => context.end_transfer(&ticket),
                Queued::Task(Task::RemoveCopy) | Queued::Reply(_) => self.queue.push_back(queued),
                Queued::Task(_) => {}
            }
        }
        self.generation = context.next_number();
        self.lifecycle = new_lifecycle(&self.config);
        self.set_data(
            ZoneData::new(self.config.clone(), context.now.clock_offset()),
            Diffs::default(),
            context,
        );
        self.publish();
        if remove_copy {
            context.copies_to_remove += 1;
            self.queue.push_back(Queued::Task(Task::RemoveCopy));
        }
        self.start_next_and_reschedule(context);
    }

    /// Stops serving the zone. Its keys and its dynamic updates stay on disk.
    pub fn remove(&mut self, context: &mut Context) {
        self.reset(self.config.is_secondary(), context);
        self.is_removed = true;
        context.outgoing.forget_zone(&self.config.name);
    }

    /// Loads whatever has changed.
    pub fn load(&mut self, mut options: LoadOptions, context: &mut Context) {
        options.batches.retain(|batch| !self.batches().contains(batch));
        for &batch in &options.batches {
            context.batches.add_zone(batch);
        }
        // These errors may be gone although no zone file has changed.
        let errors = self.lifecycle.errors();
        options.reread |= errors.get(Cause::Load).is_some() || errors.get(Cause::Storage).is_some();
        let mut report = LoadReport::default();
        if let Some(earlier) = self.pending_load.take() {
            options.batches.extend(earlier.options.batches);
            options.reread |= earlier.options.reread;
            report = earlier.report;
        }

        let stage = LoadStage::Waiting(options.progress.begin_wait());
        self.pending_load = Some(Box::new(PendingLoad { options, stage, report }));
        self.start_inspection(context);
    }

    /// Starts the inspection that the pending load waits for, unless too many are under way.
    fn start_inspection(&mut self, context: &mut Context) {
        let Some(pending) = &mut self.pending_load else { return };
        if !matches!(pending.stage, LoadStage::Waiting(_)) || self.inspections == MAX_INSPECTIONS {
            return;
        }
        let number = context.next_number();
        pending.stage = LoadStage::Inspecting(number);
        self.inspections += 1;
        let config = self.config.clone();
        let data = self.data.clone();
        let progress = pending.options.progress.clone();
        let reread = pending.options.reread;
        let job = Job::new(JobClass::Inspection, move |env| {
            let inspect = || load::inspect(env, &config, &data, reread, &progress);
            let inspection =
                catch_unwind(AssertUnwindSafe(inspect)).unwrap_or_else(|_| Inspection {
                    file: Some(Err(anyhow!(
                        "cannot load the zone {}: an internal error",
                        config.name
                    ))),
                    state_changed: true,
                });
            JobResult::Inspection {
                zone: config.name.clone(),
                number,
                inspection: Box::new(inspection),
            }
        });
        context
            .effects
            .push(Effect::Run(job.urgent_if(pending.options.class == JobClass::Interactive)));
    }

    pub fn inspection_ended(&mut self, number: u64, inspection: Inspection, context: &mut Context) {
        self.inspections = self.inspections.saturating_sub(1);
        self.start_inspection(context);
        let has_load_task = self.has_load_task();
        let Some(pending) = self.pending_load.as_mut().filter(
            |pending| matches!(pending.stage, LoadStage::Inspecting(latest) if latest == number),
        ) else {
            return;
        };
        pending.stage = LoadStage::Inspected;
        let is_unchanged = inspection.file.is_none()
            && !inspection.state_changed
            && self.data.is_loaded
            && Arc::ptr_eq(&self.data.config, &self.config)
            && !has_load_task;
        if is_unchanged {
            self.finish_load(LoadReport::default(), context);
            return self.handle(Event::RefreshRequested, context);
        }
        let load = Load {
            config: self.config.clone(),
            file: inspection.file,
            class: pending.options.class,
            progress: pending.options.progress.clone(),
            log_each_zone: pending.options.log_each_zone,
            max_udp_size: context.max_udp_size,
        };
        // A load that has not started is out of date, and its parsed file only takes memory.
        self.queue.retain(|queued| !matches!(queued, Queued::Task(Task::Load(_))));
        self.enqueue(Task::Load(Box::new(load)), context);
    }

    pub fn update(
        &mut self,
        request: Box<ZoneRequest>,
        reply: oneshot::Sender<Vec<u8>>,
        context: &mut Context,
    ) {
        if self.queue.len() < MAX_QUEUED_TASKS {
            return self.enqueue(Task::Update { request, reply }, context);
        }
        let why = ExtendedError::OTHER.with_text("too many updates are waiting");
        refuse(*request, reply, Rcode::SERVFAIL, Some(why), context);
    }

    pub fn enqueue(&mut self, task: Task, context: &mut Context) {
        self.queue.push_back(Queued::Task(task));
        self.start_next_and_reschedule(context);
    }

    /// `result` is the zone's new data and the task's output, unless the task has panicked.
    pub fn task_ended(&mut self, result: Option<(ZoneData, TaskOutput)>, context: &mut Context) {
        let Some((task, generation)) = self.running.take() else { return };
        match &task {
            RunningTask::StoreTransfer(ticket) => context.end_transfer(ticket),
            RunningTask::RemoveCopy => context.copies_to_remove -= 1,
            _ => {}
        }
        let (data, output) = result
            .unwrap_or_else(|| (ZoneData::clone(&self.data), task.output_after_panic(&self.data)));
        let TaskOutput { event, diffs, load_report, reply } = output;
        if generation == self.generation {
            self.set_data(data, diffs, context);
            let signing = self.data.signing_status();
            if signing.as_ref() != self.lifecycle.signing_status() {
                self.apply(Event::SigningChanged(signing), context);
            }
            if let Some(event) = event {
                self.apply(event, context);
            }
        }
        self.update_snapshot();
        if let Some(report) = load_report.filter(|_| generation == self.generation) {
            self.load_ended(report, context);
        }
        match (reply, task) {
            // This waits for the queued key check, so that the report shows when the wait ends.
            (Some(reply), RunningTask::Keys) => self.queue.push_back(Queued::Reply(reply)),
            (Some(reply), _) => reply(),
            (None, _) => {}
        }
        self.start_next_and_reschedule(context);
    }

    /// Takes the answer to any request but a transfer.
    pub fn answered(&mut self, ticket: &Ticket, answer: Answer, context: &mut Context) {
        let response = match (ticket.request, answer) {
            (Request::SecondarySoa(_), Answer::Apex(rrset)) => {
                let soa = secondaries::read_soa(&self.data, &self.slot.histories(), &rrset);
                if let Some(soa) = soa.filter(|soa| soa.origin == SerialOrigin::Foreign) {
                    self.apply(Event::ForeignSerialSeen(soa.serial), context);
                }
                Some(Response::SecondarySoa(soa))
            }
            (_, answer) => outgoing::response_to(answer),
        };
        if let Some(response) = response {
            self.handle(Event::Response(ticket.id, response), context);
        }
    }

    pub fn transfer_started(&mut self, client: TransferClient, context: &mut Context) {
        let ours = self.data.served_zone().map(|zone| zone.soa().serial);
        let event = match client.serial.zip(ours) {
            Some((theirs, ours)) if client.signed && Soa::is_newer(theirs, ours) => {
                Event::ForeignSerialSeen(theirs)
            }
            _ if client.signed => Event::TransferStarted { name_server: None },
            _ => {
                let name_server = secondaries::unlisted_name_server(&self.data, client.address);
                Event::TransferStarted { name_server }
            }
        };
        self.handle(event, context);
    }

    pub fn handle(&mut self, event: Event, context: &mut Context) {
        self.apply(event, context);
        self.start_next_and_reschedule(context);
    }

    /// Gives the state machine an event, and carries out its actions.
    fn apply(&mut self, mut event: Event, context: &mut Context) {
        if let Event::Loaded { keys, .. } | Event::KeysChecked(keys) = &mut event
            && self.data.config.followed_folder().is_some()
        {
            keys.poll_interval = Some(context.key_poll_interval);
        }
        // Whoever waits for a load reports its errors.
        let is_reported = !self.batches().is_empty()
            && !self.config.is_member()
            && matches!(event, Event::Loaded { .. } | Event::LoadFailed { .. });
        for action in self.lifecycle.handle(event, context.now) {
            match action {
                Action::Publish { previous } => {
                    self.publish();
                    self.log_expiry(previous);
                }
                Action::LogError(_) if is_reported => {}
                Action::LogError(cause) => self.log_error(cause),
                Action::Send(id, request) => {
                    context.outgoing.send(
                        &self.data,
                        self.generation,
                        id,
                        request,
                        &mut context.effects,
                    );
                }
                Action::Load if self.pending_load.is_some() => {}
                Action::Load => {
                    let options = LoadOptions {
                        batches: Vec::new(),
                        progress: Arc::default(),
                        class: JobClass::Load,
                        reread: true,
                        log_each_zone: true,
                    };
                    self.load(options, context);
                }
                Action::StoreRefreshTime => self.enqueue_once(Task::StoreRefreshTime),
                Action::Sign => self.start_signing(context),
                Action::RaiseSerial { above } => {
                    self.queue.push_back(Queued::Task(Task::RaiseSerial { above }))
                }
                Action::WarnOfUnsignedAnswers(address) => tracing::warn!(
                    zone = %self.config.name,
                    "the secondary {address} answers without signatures, so the zone is bogus for \
                     validators that ask it; give it a rule with `signed = true`"
                ),
                Action::CheckKeys => self.enqueue_once(Task::CheckKeys),
                Action::CompareDs { answers, started } => {
                    self.enqueue_once(Task::CompareDs { answers, started })
                }
                Action::CompareNameServer { server, answers } => {
                    self.enqueue_once(Task::CompareNameServer { server, answers })
                }
            }
        }
    }

    /// Brings the queue, the snapshot and the scheduler up to date, after any change.
    fn start_next_and_reschedule(&mut self, context: &mut Context) {
        self.update_snapshot();
        while self.running.is_none()
            && let Some(next) = self.queue.pop_front()
        {
            match next {
                Queued::Task(task) => self.start(task, context),
                Queued::Reply(reply) => reply(),
            }
        }
        if self.queue.is_empty() {
            // Most zones are idle most of the time, and should hold no buffer.
            self.queue = VecDeque::new();
        }
        context
            .scheduler
            .set(&Timer::Zone(self.config.name.clone()), self.lifecycle.next_deadline());
    }

    fn start(&mut self, task: Task, context: &mut Context) {
        self.running = Some((task.as_running(), self.generation));
        let task_context = TaskContext {
            acl: self.config.acl.clone(),
            is_in_service: self.state() == State::Serving,
            has_expired: self.state() == State::Expired,
            refreshed: self.lifecycle.refreshed(),
            local_parent: self.local_parent.clone(),
            secondaries: self.lifecycle.secondaries(),
        };
        let data = self.data.clone();
        context.effects.push(Effect::Run(Job::new(task.class(), move |env| {
            let run = || {
                let mut data = ZoneData::clone(&data);
                let output = task.run(&mut data, &task_context, env);
                Box::new((data, output))
            };
            let result = catch_unwind(AssertUnwindSafe(run)).ok();
            JobResult::Task { zone: data.config.name.clone(), result }
        })));
    }

    fn start_signing(&self, context: &mut Context) {
        let data = self.data.clone();
        let generation = self.generation;
        context.effects.push(Effect::Run(Job::new(JobClass::Signing, move |env| {
            let result = catch_unwind(AssertUnwindSafe(|| sign::make_signatures(&data, env)));
            let result = result.unwrap_or_else(|_| Err(anyhow!("an internal error")));
            JobResult::Signatures {
                zone: data.config.name.clone(),
                generation,
                result: result.into(),
            }
        })));
    }

    /// Queues a timer's task, in the place of an older one like it if that is still waiting.
    fn enqueue_once(&mut self, task: Task) {
        let is_older =
            |queued: &&mut Queued| matches!(queued, Queued::Task(older) if task.supersedes(older));
        match self.queue.iter_mut().find(is_older) {
            Some(older) => *older = Queued::Task(task),
            None => self.queue.push_back(Queued::Task(task)),
        }
    }

    fn has_load_task(&self) -> bool {
        matches!(self.running, Some((RunningTask::Load, _)))
            || self.queue.iter().any(|queued| matches!(queued, Queued::Task(Task::Load(_))))
    }

    fn load_ended(&mut self, report: LoadReport, context: &mut Context) {
        let has_load_task = self.has_load_task();
        let Some(pending) = &mut self.pending_load else { return };
        if matches!(pending.stage, LoadStage::Inspected) && !has_load_task {
            return self.finish_load(report, context);
        }
        pending.report.changed |= report.changed;
        pending.report.notes.extend(report.notes);
    }

    fn finish_load(&mut self, mut report: LoadReport, context: &mut Context) {
        let Some(pending) = self.pending_load.take() else { return };
        report.changed |= pending.report.changed;
        report.notes.extend(pending.report.notes);
        for &batch in &pending.options.batches {
            context.batches.finish_zone(batch, &self.config.name, &report);
        }
    }

    /// Takes the result of a task. `diffs` lead to its version, if that is a new one.
    fn set_data(&mut self, data: ZoneData, diffs: Diffs, context: &mut Context) {
        let old = std::mem::replace(&mut self.data, Arc::new(data));
        if old.served_zone().map(Arc::as_ptr) == self.data.served_zone().map(Arc::as_ptr) {
            return;
        }
        // After a small change the versions share nearly all of their memory.
        let is_small_change = diffs.unsigned.is_some()
            && (diffs.signed.is_some() || old.presigned().is_none())
            && self.pending_load.is_none();
        diffs.add_to(&mut self.slot.histories(), &self.data);
        let is_large =
            old.zone().is_some_and(|zone| zone.statistics().records > MAX_RECORDS_TO_FREE);
        if is_large && !is_small_change {
            context.effects.push(Effect::Free(old));
        }
    }

    fn publish(&self) {
        self.publish_refresh_time();
        self.slot.publish(match (self.state(), &self.data.signed) {
            _ if self.data.config.is_catalog() => ZoneStatus::Catalog,
            (State::Serving, Some(signed)) => ZoneStatus::Serving(signed.clone()),
            (State::Expired, _) => ZoneStatus::Expired,
            _ => ZoneStatus::NotLoaded,
        });
    }

    fn publish_refresh_time(&self) {
        let is_secondary = self.data.config.is_secondary();
        self.slot.set_refreshed(is_secondary.then(|| self.lifecycle.refreshed()));
    }

    fn update_snapshot(&self) {
        self.publish_refresh_time();
        let new = snapshot_of(&self.data, &self.lifecycle);
        if !new.is_same_as(&self.snapshot.load()) {
            self.snapshot.store(Arc::new(new));
        }
    }

    fn log_expiry(&self, previous: State) {
        let zone = &self.config.name;
        match (previous, self.state()) {
            (State::Expired, State::Expired) => {}
            (_, State::Expired) => {
                tracing::error!(%zone, "the zone has expired, and answers SERVFAIL until a primary is back");
            }
            (State::Expired, State::Serving) => {
                tracing::info!(%zone, "the zone is back in service")
            }
            _ => {}
        }
    }

    fn log_error(&self, cause: Cause) {
        let zone = &self.config.name;
        let error = self.lifecycle.errors().get(cause).unwrap_or_default();
        match cause {
            Cause::Load => tracing::error!(%zone, "the zone could not be loaded\n{error}"),
            Cause::Keys => tracing::error!(%zone, "cannot bring the keys up to date: {error}"),
            Cause::Refresh => tracing::warn!(%zone, "cannot refresh the zone: {error}"),
            Cause::Storage | Cause::Signing => tracing::error!(%zone, "{error}"),
        }
    }
}

/// Answers an update without applying it.
pub fn refuse(
    mut request: ZoneRequest,
    reply: oneshot::Sender<Vec<u8>>,
    rcode: Rcode,
    why: Option<ExtendedError>,
    context: &Context,
) {
    let _ = reply.send(request.reply(rcode, why, context.now.unix()));
}

fn new_lifecycle(config: &ZoneConfig) -> Lifecycle {
    let mut hasher = DefaultHasher::new();
    config.name.hash(&mut hasher);
    Lifecycle::new(hasher.finish() as u32)
}

fn snapshot_of(data: &Arc<ZoneData>, lifecycle: &Lifecycle) -> Snapshot {
    Snapshot {
        data: data.clone(),
        state: lifecycle.state(),
        activity: lifecycle.activity(),
        errors: lifecycle.errors().clone(),
        refreshed: lifecycle.refreshed(),
        secondaries: lifecycle.secondaries().into(),
    }
}
