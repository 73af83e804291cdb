//! A request to load a zone, from the inspection of its files to the report for those who wait.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::anyhow;
use wetink_core::lifecycle::{Cause, Event};

use super::{Queued, ZoneEntry};
use crate::telemetry::progress::{Progress, Wait};
use crate::zones::batch::{BatchId, LoadReport};
use crate::zones::context::Context;
use crate::zones::message::{Effect, Job, JobClass, JobResult};
use crate::zones::task::load::{self, Inspection, Load};
use crate::zones::task::{RunningTask, Task};

/// How many inspections of one zone may be under way. A newer one does not wait for an older one,
/// which may be blocked on a file that has been replaced since.
const MAX_INSPECTIONS: u8 = 4;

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
pub(super) struct PendingLoad {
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
    /// The starts and reloads that wait for the zone.
    pub fn batches(&self) -> &[BatchId] {
        self.pending_load.as_ref().map_or(&[], |pending| &pending.options.batches)
    }

    /// Says whether `batch` was waiting for the zone.
    pub fn leave_batch(&mut self, batch: BatchId) -> bool {
        let Some(pending) = &mut self.pending_load else { return false };
        pending.options.batches.extract_if(.., |id| *id == batch).count() > 0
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
            knows_all_zones: context.knows_all_zones,
        };
        // A load that has not started is out of date, and its parsed file only takes memory.
        self.queue.retain(|queued| !matches!(queued, Queued::Task(Task::Load(_))));
        self.enqueue(Task::Load(Box::new(load)), context);
    }

    fn has_load_task(&self) -> bool {
        matches!(self.running, Some((RunningTask::Load, _)))
            || self.queue.iter().any(|queued| matches!(queued, Queued::Task(Task::Load(_))))
    }

    pub(super) fn load_ended(&mut self, report: LoadReport, context: &mut Context) {
        let has_load_task = self.has_load_task();
        let Some(pending) = &mut self.pending_load else { return };
        if matches!(pending.stage, LoadStage::Inspected) && !has_load_task {
            return self.finish_load(report, context);
        }
        pending.report.changed |= report.changed;
        pending.report.notes.extend(report.notes);
    }

    pub(super) fn finish_load(&mut self, mut report: LoadReport, context: &mut Context) {
        let Some(pending) = self.pending_load.take() else { return };
        report.changed |= pending.report.changed;
        report.notes.extend(pending.report.notes);
        for &batch in &pending.options.batches {
            context.batches.finish_zone(batch, &self.config.name, &report);
        }
    }
}
