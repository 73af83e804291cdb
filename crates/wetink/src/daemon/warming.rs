//! Fills the zones' caches of signatures after a load or a change of keys, on a thread that gives way
//! to all others.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use wetink_core::query::{Service, warm};
use wetink_core::zone_table::ZoneStatus;
use wetink_wire::ZoneName;

use crate::telemetry::counters::{ThreadCounters, WARM_CACHE_MEMORY};
use crate::zones::Published;
use crate::{background, clock};

/// How often it looks whether there is memory for the zones that it has not finished.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// It goes through them again only if one part in so many of `warm-cache-size` is free.
const RETRY_FRACTION: u64 = 64;

/// Returns where to send the names of the zones to warm. The channel needs no bound of its own: the
/// thread empties it before each step. It ends when the sender is dropped.
pub fn start(published: Arc<Published>) -> io::Result<Sender<ZoneName>> {
    let (sender, requests) = mpsc::channel();
    background::spawn_idle("warming", move || Warmer::default().run(&published, &requests))?;
    Ok(sender)
}

#[derive(Default)]
struct Warmer {
    /// The zones that are under way take turns, so that a large one leaves memory for the others.
    turns: VecDeque<ZoneName>,
    /// The name at which each of them goes on.
    next_names: HashMap<ZoneName, ZoneName>,
    /// The zones that have been loaded, and those of them that the memory was too little for.
    loaded: HashSet<ZoneName>,
    incomplete: HashSet<ZoneName>,
    has_reported_incomplete: bool,
    /// The set of zones that `loaded` and `incomplete` were last compared with.
    service: Weak<Service>,
    counters: ThreadCounters,
}

impl Warmer {
    fn run(mut self, published: &Published, requests: &Receiver<ZoneName>) {
        loop {
            let timeout = if self.incomplete.is_empty() { Duration::MAX } else { RETRY_INTERVAL };
            match requests.recv_timeout(timeout) {
                Ok(zone) => self.begin(zone),
                Err(RecvTimeoutError::Timeout) => self.retry(&Arc::clone(&published.service())),
                Err(RecvTimeoutError::Disconnected) => return,
            }
            while let Some(zone) = self.turns.pop_front() {
                self.step(zone, &Arc::clone(&published.service()));
                requests.try_iter().for_each(|zone| self.begin(zone));
            }
            self.turns.shrink_to_fit();
            self.next_names.shrink_to_fit();
            self.has_reported_incomplete &= !self.incomplete.is_empty();
        }
    }

    /// A zone that is under way starts again.
    fn begin(&mut self, zone: ZoneName) {
        self.loaded.insert(zone.clone());
        self.incomplete.remove(&zone);
        if self.next_names.insert(zone.clone(), zone.clone()).is_none() {
            self.turns.push_back(zone);
        }
    }

    fn retry(&mut self, service: &Arc<Service>) {
        let size = service.options.warm_cache_size;
        let free = self.max_memory(service).saturating_sub(WARM_CACHE_MEMORY.octets());
        if free > size / RETRY_FRACTION {
            std::mem::take(&mut self.incomplete).into_iter().for_each(|zone| self.begin(zone));
        } else if size > 0 && !self.incomplete.is_empty() && !self.has_reported_incomplete {
            self.has_reported_incomplete = true;
            tracing::info!(
                zones = self.incomplete.len(),
                "`warm-cache-size` is used up; the rest is signed when it is first asked for"
            );
        }
    }

    fn step(&mut self, zone: ZoneName, service: &Arc<Service>) {
        let max_memory = self.max_memory(service);
        let first = self.next_names.remove(&zone);
        let status = service.zones.get(&zone).map(|slot| Arc::clone(&slot.load()));
        let (Some(first), Some(ZoneStatus::Serving(signed))) = (first, status.as_deref()) else {
            return;
        };
        let now = clock::unix_time();
        let step = warm::step(signed, first.as_name(), &WARM_CACHE_MEMORY, max_memory, now);
        self.counters.warmed_signatures(step.signatures);
        if step.is_incomplete {
            self.incomplete.insert(zone.clone());
        }
        if let Some(next) = step.next {
            self.next_names.insert(zone.clone(), next.into());
            self.turns.push_back(zone);
        }
    }

    /// Each zone that has yet to load has an equal share kept for it.
    fn max_memory(&mut self, service: &Arc<Service>) -> u64 {
        self.forget_removed_zones(service);
        let size = service.options.warm_cache_size;
        let zones = service.zones.count().max(1) as u64;
        size - size / zones * zones.saturating_sub(self.loaded.len() as u64)
    }

    fn forget_removed_zones(&mut self, service: &Arc<Service>) {
        if self.service.as_ptr() != Arc::as_ptr(service) {
            self.service = Arc::downgrade(service);
            self.loaded.retain(|zone| service.zones.get(zone).is_some());
            self.incomplete.retain(|zone| service.zones.get(zone).is_some());
        }
    }
}
