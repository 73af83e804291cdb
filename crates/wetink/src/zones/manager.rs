//! Passes each message to the zone that it concerns, and runs the timers.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use wetink_core::lifecycle::{Event, Now};
use wetink_core::zone::Diff;
use wetink_wire::ZoneName;
use wetink_wire::message::Rcode;

use super::Environment;
use super::batch::{BatchId, LoadRequest};
use super::context::{Context, Timer};
use super::data::ZoneData;
use super::entries::Entries;
use super::entry::{self, LoadOptions, ZoneEntry};
use super::message::{Effect, Job, JobClass, JobResult, Message};
use super::monitors::Monitors;
use super::outgoing::Ticket;
use super::peer_command::PeerCommand;
use super::published::{Published, unknown_zone};
use super::task::{Task, TaskOutput, ZoneSetChange};
use crate::keys::watcher::KeyChange;
use crate::remote::{Answer, Failure};
use crate::storage::created_zones::CreatedZones;
use crate::storage::members;

const STORE_MEMBERS_RETRY: Duration = Duration::from_secs(10);

pub struct Manager {
    entries: Entries,
    context: Context,
    monitors: Monitors,
    clock_offset: i64,
    is_storing_members: bool,
    /// Whether the copies of zones that were removed while the server was stopped are yet to go.
    must_remove_old_copies: bool,
}

impl Manager {
    /// Prepares the state folder, whose lock the caller must hold. This is the only method that
    /// waits for the disk. Requests to other servers may use this many `sockets` at a time.
    pub fn new(published: Arc<Published>, env: &Environment, sockets: usize) -> Self {
        env.state_dir.migrate_old_journal();
        let memberships = members::read(&env.state_dir).unwrap_or_else(|error| {
            tracing::warn!(
                "{error:#}; a zone that several catalogs list goes to the first of them"
            );
            members::Memberships::new()
        });
        Self {
            entries: Entries::new(published, memberships, CreatedZones::none(&env.state_dir)),
            context: Context::new(env.now(), sockets),
            monitors: Monitors::default(),
            clock_offset: env.now().clock_offset(),
            is_storing_members: false,
            must_remove_old_copies: true,
        }
    }

    /// The [monotonic time](Now::monotonic) at which [`run_timers`](Self::run_timers) has work.
    pub fn next_deadline(&self) -> Option<Duration> {
        self.context.scheduler.next_deadline()
    }

    /// Does what is due. It also notices a step of the wall clock, so call it every second or so.
    pub fn run_timers(&mut self, now: Now) -> Vec<Effect> {
        self.set_time(now);
        while let Some(timer) = self.context.scheduler.pop_due(now.monotonic) {
            match timer {
                Timer::Zone(zone) => self.send_event(&zone, Event::Timer),
                Timer::StoreMembers => self.is_storing_members = false,
                Timer::RetryStore(zone) | Timer::TargetsChanged(zone) => {
                    if let Some(entry) = self.entries.get_mut(&zone) {
                        entry.recompute(&mut self.context);
                    }
                }
                Timer::Check(member) => {
                    self.monitors.checks.timer_fired(&member, &mut self.context)
                }
                Timer::Resolve(request) => {
                    self.monitors.outside_names.start_request(request, &mut self.context)
                }
            }
        }
        self.finish()
    }

    pub fn handle(&mut self, message: Message, now: Now) -> Vec<Effect> {
        self.set_time(now);
        let context = &mut self.context;
        match message {
            Message::Configure { zones, defaults, created, options, request } => {
                let batch = request.id;
                context.batches.open(request);
                self.entries.take_listing(created);
                self.entries.configure(zones, defaults, *options, batch, context);
                self.remove_old_copies();
            }
            Message::Reload { zone, request } => self.reload(&zone, request),
            Message::StopWaiting(batch) => self.stop_waiting(batch),
            Message::Notify(zone) => self.send_event(&zone, Event::NotifyReceived),
            Message::TransferStarted { zone, client } => {
                if let Some(entry) = self.entries.get_mut(&zone) {
                    entry.transfer_started(client, context);
                }
            }
            Message::Update { request, reply } => match self.entries.get_mut(&request.zone) {
                Some(entry) => entry.update(request, reply, context),
                None => entry::refuse(*request, reply, Rcode::NOTAUTH, None, context),
            },
            Message::Api(request) => self.entries.start_api_request(*request, context),
            Message::KeyCommand { zone, command, ds, reply } => match self.entries.get_mut(&zone) {
                Some(entry) => entry.enqueue(Task::KeyCommand { command, ds, reply }, context),
                None => _ = reply.send(Err(anyhow!(unknown_zone(&zone)))),
            },
            Message::DiscardUpdates { zone, reply } => match self.entries.get_mut(&zone) {
                Some(entry) => entry.enqueue(Task::DiscardUpdates { reply }, context),
                None => _ = reply.send(Err(anyhow!(unknown_zone(&zone)))),
            },
            Message::PeerCommand { zone, command, reply } => {
                let _ = reply.send(self.peer_command(zone.as_ref(), command));
            }
            Message::MemberCommand { zone, command, reply } => match self.entries.get_mut(&zone) {
                Some(entry) => entry.enqueue(Task::MemberCommand { command, reply }, context),
                None => _ = reply.send(Err(anyhow!(unknown_zone(&zone)))),
            },
            Message::WaitForRecompute(reply) => self.monitors.wait_for_recompute(reply),
            Message::CheckEnded(ticket, result) => {
                self.monitors.checks.ended(&ticket, result, &mut self.entries, context)
            }
            Message::ResolveEnded(request, result) => {
                self.monitors.outside_names.ended(request, *result, &mut self.entries, context)
            }
            Message::KeysChanged(change) => self.keys_changed(change),
            Message::RequestEnded(ticket, result) => self.request_ended(ticket, result),
            Message::JobEnded(result) => self.job_ended(result),
        }
        self.finish()
    }

    fn set_time(&mut self, now: Now) {
        self.context.now = now;
        if let Some(step) = now.step_since(self.clock_offset) {
            tracing::warn!("the clock has jumped by {step} seconds");
            self.clock_offset = now.clock_offset();
            for entry in self.entries.iter_mut() {
                entry.handle(Event::ClockStepped, &mut self.context);
            }
        }
    }

    fn finish(&mut self) -> Vec<Effect> {
        self.monitors.update(&mut self.entries, &mut self.context);
        self.store_members();
        self.context.batches.close_complete();
        std::mem::take(&mut self.context.effects)
    }

    fn send_event(&mut self, zone: &ZoneName, event: Event) {
        if let Some(entry) = self.entries.get_mut(zone) {
            entry.handle(event, &mut self.context);
        }
    }

    fn reload(&mut self, zone: &ZoneName, request: LoadRequest) {
        let batch = request.id;
        let options = LoadOptions {
            batches: vec![batch],
            progress: request.progress.clone(),
            class: JobClass::Interactive,
            reread: true,
            log_each_zone: true,
        };
        self.context.batches.open(request);
        if let Some(entry) = self.entries.get_mut(zone) {
            entry.load(options, &mut self.context);
        } else if let Some(summary) = self.context.batches.summary_mut(batch) {
            summary.errors.insert(zone.clone(), format!("error: {}", unknown_zone(zone)));
        }
    }

    fn stop_waiting(&mut self, batch: BatchId) {
        let Some(summary) = self.context.batches.summary_mut(batch) else { return };
        for entry in self.entries.iter_mut() {
            if entry.leave_batch(batch) {
                summary.unfinished.push(entry.config().name.clone());
            }
        }
        self.context.batches.close(batch);
    }

    fn peer_command(&mut self, zone: Option<&ZoneName>, command: PeerCommand) -> Result<usize> {
        let mut execute = |entry: &mut ZoneEntry| {
            entry.handle(command.event_for(entry)?, &mut self.context);
            anyhow::Ok(())
        };
        let Some(zone) = zone else {
            return Ok(self.entries.iter_mut().map(execute).filter(Result::is_ok).count());
        };
        execute(self.entries.get_mut(zone).ok_or_else(|| anyhow!(unknown_zone(zone)))?)?;
        Ok(1)
    }

    fn keys_changed(&mut self, change: KeyChange) {
        let mut check =
            |entry: &mut ZoneEntry| entry.handle(Event::KeyFilesChanged, &mut self.context);
        match change {
            KeyChange::Zone(zone) => self.entries.get_mut(&zone).into_iter().for_each(check),
            KeyChange::Folder(folder) => {
                for entry in self.entries.iter_mut() {
                    if entry.config().followed_folder() == Some(&folder) {
                        check(entry);
                    }
                }
            }
        }
    }

    fn request_ended(&mut self, ticket: Box<Ticket>, result: Result<Answer, Failure>) {
        let context = &mut self.context;
        match result {
            Ok(Answer::Transfer(receiver)) => match entry_for(&mut self.entries, &ticket) {
                Some(entry) => entry.enqueue(Task::StoreTransfer { receiver, ticket }, context),
                None => context.end_transfer(&ticket),
            },
            Ok(answer) => {
                context.outgoing.end(&ticket, false, &mut context.effects);
                if let Some(entry) = entry_for(&mut self.entries, &ticket) {
                    entry.answered(&ticket, answer, context);
                }
            }
            Err(failure) => {
                let timed_out = matches!(failure, Failure::TimedOut(_));
                let unsent = context.outgoing.end(&ticket, timed_out, &mut context.effects);
                for ticket in [*ticket].into_iter().chain(unsent) {
                    let Some(entry) = entry_for(&mut self.entries, &ticket) else { continue };
                    let response =
                        context.outgoing.response_to_failure(&ticket, &failure, context.now);
                    entry.handle(Event::Response(ticket.id, response), context);
                }
            }
        }
    }

    fn job_ended(&mut self, result: JobResult) {
        match result {
            JobResult::Inspection { zone, number, inspection } => {
                if let Some(entry) = self.entries.get_even_if_removed(&zone) {
                    entry.inspection_ended(number, *inspection, &mut self.context);
                }
            }
            JobResult::Task { zone, result } => {
                self.task_ended(&zone, result.map(|result| *result))
            }
            JobResult::Signatures { zone, generation, result } => {
                let entry = self.entries.get_mut(&zone);
                if let Some(entry) = entry.filter(|entry| entry.generation() == generation) {
                    entry.enqueue(Task::TakeSignatures(result), &mut self.context);
                }
            }
            JobResult::Token { zone, generation, results } => {
                let entry = self.entries.get_mut(&zone);
                if let Some(entry) = entry.filter(|entry| entry.generation() == generation) {
                    entry.enqueue(Task::TakeTokenResults(results), &mut self.context);
                }
            }
            JobResult::MembersStored(Ok(())) => self.is_storing_members = false,
            JobResult::MembersStored(Err(error)) => {
                tracing::error!("cannot store which catalog owns each zone: {error:#}");
                self.entries.members_changed = true;
                let retry = self.context.now.monotonic + STORE_MEMBERS_RETRY;
                self.context.scheduler.set(&Timer::StoreMembers, Some(retry));
            }
            JobResult::OldCopiesRemoved => {}
        }
    }

    fn task_ended(&mut self, zone: &ZoneName, mut result: Option<(ZoneData, TaskOutput)>) {
        // This comes first, so that no task which is queued behind a deletion starts.
        match result.as_mut().and_then(|(_, output)| output.zone_set_change.take()) {
            Some(ZoneSetChange::Created(load)) => {
                self.entries.add_created(zone, load, &mut self.context)
            }
            Some(ZoneSetChange::Deleted) => self.entries.remove_created(zone, &mut self.context),
            None => {}
        }
        let Some(entry) = self.entries.get_even_if_removed(zone) else { return };
        let batches = entry.batches().to_vec();
        let before = (entry.state(), entry.data().members.clone());
        let may_change_ds = result.as_ref().is_some_and(|(data, output)| {
            let is_new = data.zone().map(Arc::as_ptr) != entry.data().zone().map(Arc::as_ptr);
            is_new && output.diffs.unsigned.as_ref().is_none_or(Diff::touches_delegations)
        });
        entry.task_ended(result, &mut self.context);
        let is_catalog = entry.config().is_followed_catalog() && !entry.is_removed();
        let has_changed = before != (entry.state(), entry.data().members.clone());
        self.entries.forget_if_removed(zone);
        if may_change_ds || has_changed {
            self.entries.show_ds_to_children(zone, &mut self.context);
        }
        if is_catalog && has_changed {
            self.entries.follow_catalogs(&batches, &mut self.context);
            self.remove_old_copies();
        }
    }

    fn store_members(&mut self) {
        // A member's new label is stored only once its old copy is gone. Otherwise a crash in
        // between would let the old copy pass for the new zone's.
        if !self.entries.members_changed
            || self.is_storing_members
            || self.context.copies_to_remove > 0
        {
            return;
        }
        self.entries.members_changed = false;
        self.is_storing_members = true;
        let memberships = self.entries.memberships().clone();
        let store = move |env: &Environment| {
            JobResult::MembersStored(members::write(&env.state_dir, &memberships))
        };
        self.context.effects.push(Effect::Run(Job::new(JobClass::Transfer, store)));
    }

    fn remove_old_copies(&mut self) {
        if !self.must_remove_old_copies || !self.entries.is_complete() {
            return;
        }
        self.must_remove_old_copies = false;
        let zones = self.entries.names();
        self.context.effects.push(Effect::Run(Job::new(JobClass::Transfer, move |env| {
            if let Err(error) = env.state_dir.remove_copies_except(&zones) {
                tracing::warn!("{error:#}");
            }
            JobResult::OldCopiesRemoved
        })));
    }
}

/// The zone that made a request, unless it has been removed or has started afresh since.
fn entry_for<'e>(entries: &'e mut Entries, ticket: &Ticket) -> Option<&'e mut ZoneEntry> {
    entries.get_mut(&ticket.zone).filter(|entry| entry.generation() == ticket.generation)
}
