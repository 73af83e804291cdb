//! Watches what the zones' computed records depend on, and has a zone recompute them when that
//! changes: the members of its pools, the outside targets of its aliases, and other zones.

mod checks;
mod dependents;
mod outside_names;

use std::time::Duration;

use checks::Checks;
use dependents::Dependents;
use outside_names::OutsideNames;
use tokio::sync::oneshot;
use wetink_wire::ZoneName;

use super::context::{Context, Timer};
use super::entries::Entries;

const STORE_RETRY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Monitors {
    pub checks: Checks,
    pub outside_names: OutsideNames,
    dependents: Dependents,
    /// Each start, reload and `pool` command adds one at most.
    waiting: Vec<oneshot::Sender<()>>,
}

impl Monitors {
    /// `reply` is sent once no zone is recomputing.
    pub fn wait_for_recompute(&mut self, reply: oneshot::Sender<()>) {
        self.waiting.retain(|earlier| !earlier.is_closed());
        self.waiting.push(reply);
    }

    /// Acts on what the zones have done since the last call.
    pub fn update(&mut self, entries: &mut Entries, context: &mut Context) {
        for zone in std::mem::take(&mut context.recomputed) {
            self.update_zone(&zone, entries, context);
        }
        for zone in std::mem::take(&mut context.published) {
            for dependent in self.dependents.of(&zone) {
                if let Some(entry) = entries.get_mut(&dependent) {
                    entry.recompute(context);
                }
            }
        }
        if context.recomputing.is_empty() {
            for reply in self.waiting.drain(..) {
                let _ = reply.send(());
            }
        }
    }

    /// Starts to watch what the zone now depends on, and stops watching what it no longer does.
    fn update_zone(&mut self, zone: &ZoneName, entries: &mut Entries, context: &mut Context) {
        let Some(entry) = entries.get_mut(zone) else {
            self.checks.forget(zone, context);
            self.outside_names.forget(zone, context);
            self.dependents.set(zone, None);
            return;
        };
        self.checks.update_zone(entry, context);
        let has_cached_results = self.outside_names.update_zone(entry, context);
        let computed = entry.data().computed.as_deref();
        // Another zone may have changed after this one read it, and before it was watched.
        let reads_new_names = self.dependents.set(zone, computed);
        let must_store = computed.is_some_and(|computed| computed.stored.write_error.is_some());
        let retry = must_store.then(|| context.now.monotonic + STORE_RETRY);
        context.scheduler.set(&Timer::RetryStore(zone.clone()), retry);
        if has_cached_results || reads_new_names {
            entry.recompute(context);
        }
    }
}
