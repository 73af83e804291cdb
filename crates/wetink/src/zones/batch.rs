//! Collects the results of the zones that one start or reload loads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::oneshot;
use wetink_wire::ZoneName;

use crate::telemetry::progress::Progress;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId(u64);

/// Asks for a start or reload.
pub struct LoadRequest {
    pub id: BatchId,
    pub progress: Arc<Progress>,
    reply: oneshot::Sender<LoadSummary>,
}

impl LoadRequest {
    /// Also returns where the summary arrives.
    pub fn new(progress: Arc<Progress>) -> (Self, oneshot::Receiver<LoadSummary>) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = BatchId(NEXT_ID.fetch_add(1, Ordering::Relaxed));
        let (reply, summary) = oneshot::channel();
        (Self { id, progress, reply }, summary)
    }
}

/// How one zone's load has ended.
#[derive(Clone, Default)]
pub struct LoadReport {
    /// Ready to print.
    pub error: Option<String>,
    /// Whether the zone is new, or its records, keys or settings are.
    pub changed: bool,
    pub notes: Vec<String>,
}

#[derive(Default)]
pub struct LoadSummary {
    /// How many zones were looked at.
    pub zones: usize,
    pub changed: usize,
    pub removed: usize,
    /// Ready to print.
    pub errors: BTreeMap<ZoneName, String>,
    /// What the operator should know, although it is no error.
    pub notes: Vec<String>,
    /// The zones that were still loading when the wait was given up.
    pub unfinished: Vec<ZoneName>,
}

/// The starts and reloads that have not replied yet.
#[derive(Default)]
pub struct Batches(BTreeMap<BatchId, Batch>);

struct Batch {
    request: LoadRequest,
    /// How many zones it still waits for.
    waiting: usize,
    summary: LoadSummary,
}

impl Batches {
    pub fn open(&mut self, request: LoadRequest) {
        self.0.insert(request.id, Batch { request, waiting: 0, summary: LoadSummary::default() });
    }

    pub fn progress(&self, id: BatchId) -> Option<&Arc<Progress>> {
        self.0.get(&id).map(|batch| &batch.request.progress)
    }

    pub fn summary_mut(&mut self, id: BatchId) -> Option<&mut LoadSummary> {
        self.0.get_mut(&id).map(|batch| &mut batch.summary)
    }

    pub fn add_zone(&mut self, id: BatchId) {
        let Some(batch) = self.0.get_mut(&id) else { return };
        batch.waiting += 1;
        batch.summary.zones += 1;
        batch.request.progress.add_zone();
    }

    pub fn finish_zone(&mut self, id: BatchId, zone: &ZoneName, report: &LoadReport) {
        let Some(batch) = self.0.get_mut(&id) else { return };
        batch.waiting -= 1;
        batch.request.progress.finish_zone();
        batch.summary.changed += usize::from(report.changed);
        batch.summary.notes.extend_from_slice(&report.notes);
        if let Some(error) = &report.error {
            batch.summary.errors.insert(zone.clone(), error.clone());
        }
    }

    /// Replies for one batch, whether or not it is complete.
    pub fn close(&mut self, id: BatchId) {
        if let Some(batch) = self.0.remove(&id) {
            // Whoever asked may have gone away.
            let _ = batch.request.reply.send(batch.summary);
        }
    }

    /// Replies for every batch that waits for no more zones.
    pub fn close_complete(&mut self) {
        let complete = self.0.iter().filter(|(_, batch)| batch.waiting == 0);
        for id in complete.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close(id);
        }
    }
}
