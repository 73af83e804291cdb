//! One zone in the manager: its state machine, its data, and its queue of tasks.

mod events;
mod load;

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::oneshot;
use wetink_core::keys::RemoteRrset;
use wetink_core::lifecycle::{Event, Lifecycle, State};
use wetink_core::query::ZoneRequest;
use wetink_core::zone_table::{ZoneSlot, ZoneStatus};
use wetink_wire::Name;
use wetink_wire::message::{ExtendedError, Rcode};

use super::api_request::{ApiRefusal, ApiRequest};
use super::batch::LoadReport;
use super::computed::Observations;
use super::context::{Context, Timer};
use super::data::ZoneData;
use super::diffs::Diffs;
use super::message::{Effect, Job, JobResult};
use super::published::{Snapshot, SnapshotSlot};
use super::task::{Reply, RunningTask, Task, TaskContext, TaskOutput};
use crate::config::ZoneConfig;
use crate::keys::LocalParent;
pub use load::LoadOptions;
use load::PendingLoad;

/// With this many tasks waiting, an update is refused.
const MAX_QUEUED_TASKS: usize = 1024;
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
    /// Whether a job waits for the token, or its results have yet to be taken.
    uses_token: bool,
    local_parent: LocalParent,
    observations: Observations,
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

impl ZoneEntry {
    pub fn new(config: Arc<ZoneConfig>, context: &mut Context) -> Self {
        let data = Arc::new(ZoneData::new(config.clone(), context.now.clock_offset()));
        let lifecycle = new_lifecycle(&config);
        let slot = Arc::new(ZoneSlot::default());
        slot.set_acl(config.acl.clone());
        let entry = Self {
            snapshot: Arc::new(ArcSwap::from_pointee(snapshot_of(
                &data,
                &lifecycle,
                &Observations::default(),
            ))),
            config,
            data,
            lifecycle,
            generation: context.next_number(),
            queue: VecDeque::new(),
            running: None,
            pending_load: None,
            inspections: 0,
            uses_token: false,
            local_parent: LocalParent::None,
            observations: Observations::default(),
            slot,
            is_removed: false,
        };
        entry.publish(context);
        entry
    }

    /// An entry for the task that creates a zone. [`set_config`](Self::set_config) makes it served.
    pub fn not_served(config: Arc<ZoneConfig>, context: &mut Context) -> Self {
        Self { is_removed: true, ..Self::new(config, context) }
    }

    pub fn config(&self) -> &Arc<ZoneConfig> {
        &self.config
    }

    pub fn data(&self) -> &ZoneData {
        &self.data
    }

    pub fn observations(&self) -> &Observations {
        &self.observations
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

    /// Changes what checks and resolvers have found. Answers change only after
    /// [`recompute`](Self::recompute).
    pub fn observe(&mut self, change: impl FnOnce(&mut Observations)) {
        change(&mut self.observations);
        self.update_snapshot();
    }

    /// Brings the zone's pools and aliases up to date.
    pub fn recompute(&mut self, context: &mut Context) {
        context.recomputing.insert(self.config.name.clone());
        self.enqueue_once(Task::Recompute);
        self.start_next_and_reschedule(context);
    }

    /// Drops all that the zone has in memory and, with `remove_copy`, a secondary's stored copy.
    pub fn reset(&mut self, remove_copy: bool, context: &mut Context) {
        self.finish_load(LoadReport::default(), context);
        for queued in std::mem::take(&mut self.queue) {
            match queued {
                Queued::Task(Task::Update { request, reply }) => {
                    refuse(*request, reply, Rcode::NOTAUTH, None, context)
                }
                Queued::Task(Task::Api { request, .. }) => request.refuse(ApiRefusal::UnknownZone),
                Queued::Task(Task::StoreTransfer { ticket, .. }) => context.end_transfer(&ticket),
                Queued::Task(Task::RemoveCopy) | Queued::Reply(_) => self.queue.push_back(queued),
                Queued::Task(_) => {}
            }
        }
        self.generation = context.next_number();
        self.uses_token = false;
        self.lifecycle = new_lifecycle(&self.config);
        self.set_data(
            ZoneData::new(self.config.clone(), context.now.clock_offset()),
            Diffs::default(),
            context,
        );
        self.observations = Observations::default();
        self.publish(context);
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

    pub fn enqueue_api_request(
        &mut self,
        request: ApiRequest,
        config: Arc<ZoneConfig>,
        context: &mut Context,
    ) {
        if self.queue.len() < MAX_QUEUED_TASKS {
            return self.enqueue(Task::Api { request: Box::new(request), config }, context);
        }
        request.refuse(ApiRefusal::Unavailable("too many changes are waiting"));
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
        let TaskOutput { event, diffs, load_report, reply, .. } = output;
        if generation == self.generation {
            let held_back_transfers = self.data.holds_back_transfers();
            // After an update or an IXFR, going through the whole zone would cost more than it saves.
            let is_incremental = diffs.unsigned.is_some() && !matches!(task, RunningTask::Load);
            let has_new_records = data.zone().map(Arc::as_ptr) != self.data.zone().map(Arc::as_ptr);
            if (has_new_records && !is_incremental) || !data.has_same_signer_as(&self.data) {
                context.effects.push(Effect::Warm(self.config.name.clone()));
            }
            self.set_data(data, diffs, context);
            let signing = self.data.signing_status();
            if signing.as_ref() != self.lifecycle.signing_status() {
                self.apply(Event::SigningChanged(signing), context);
            }
            if let Some(event) = event {
                self.apply(event, context);
            }
            if matches!(task, RunningTask::TakeTokenResults) {
                self.uses_token = false;
            }
            self.use_token_if_needed(context);
            // A secondary may have been turned away meanwhile.
            if held_back_transfers && !self.data.holds_back_transfers() {
                self.apply(Event::NotifyRequested, context);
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
        if context.recomputing.contains(&self.config.name) && !self.is_recomputing() {
            context.recomputing.remove(&self.config.name);
        }
        if self.queue.is_empty() {
            // Most zones are idle most of the time, and should hold no buffer.
            self.queue = VecDeque::new();
        }
        context
            .scheduler
            .set(&Timer::Zone(self.config.name.clone()), self.lifecycle.next_deadline());
    }

    fn is_recomputing(&self) -> bool {
        matches!(self.running, Some((RunningTask::Recompute, _)))
            || self.queue.iter().any(|queued| matches!(queued, Queued::Task(Task::Recompute)))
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
            observations: self.observations.clone(),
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

    /// Queues a timer's task, in the place of an older one like it if that is still waiting.
    fn enqueue_once(&mut self, task: Task) {
        let is_older =
            |queued: &&mut Queued| matches!(queued, Queued::Task(older) if task.supersedes(older));
        match self.queue.iter_mut().find(is_older) {
            Some(older) => *older = Queued::Task(task),
            None => self.queue.push_back(Queued::Task(task)),
        }
    }

    /// Takes the result of a task. `diffs` lead to its version, if that is a new one.
    fn set_data(&mut self, data: ZoneData, diffs: Diffs, context: &mut Context) {
        let old = std::mem::replace(&mut self.data, Arc::new(data));
        if old.computed.as_ref().map(Arc::as_ptr) != self.data.computed.as_ref().map(Arc::as_ptr) {
            context.recomputed.push(self.config.name.clone());
        }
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

    fn publish(&self, context: &mut Context) {
        context.published.push(self.config.name.clone());
        self.publish_refresh_time();
        self.slot.publish(match (self.state(), &self.data.signed) {
            _ if self.data.config.is_followed_catalog() => ZoneStatus::Catalog,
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
        let new = snapshot_of(&self.data, &self.lifecycle, &self.observations);
        if !new.is_same_as(&self.snapshot.load()) {
            self.snapshot.store(Arc::new(new));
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

fn snapshot_of(
    data: &Arc<ZoneData>,
    lifecycle: &Lifecycle,
    observations: &Observations,
) -> Snapshot {
    Snapshot {
        data: data.clone(),
        state: lifecycle.state(),
        activity: lifecycle.activity(),
        errors: lifecycle.errors().clone(),
        refreshed: lifecycle.refreshed(),
        secondaries: lifecycle.secondaries().into(),
        observations: observations.clone(),
    }
}
