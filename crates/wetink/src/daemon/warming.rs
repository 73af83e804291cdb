//! Fills the zones' caches of signatures after a load or a change of keys, on a thread that gives way
//! to all others.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};

use wetink_core::query::{Service, warm};
use wetink_core::zone_table::ZoneStatus;
use wetink_wire::ZoneName;

use crate::telemetry::counters::ThreadCounters;
use crate::zones::Published;
use crate::{background, clock};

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
    passes: HashMap<ZoneName, Pass>,
    /// The memory that each zone's passes have filled, and the sum of that. A later pass replaces
    /// those signatures, and so can use it again.
    allowances: HashMap<ZoneName, u64>,
    total: u64,
    /// The set of zones that `allowances` was last compared with.
    service: Weak<Service>,
    counters: ThreadCounters,
}

/// The way through one zone.
struct Pass {
    next: ZoneName,
    memory: u64,
}

impl Warmer {
    fn run(mut self, published: &Published, requests: &Receiver<ZoneName>) {
        while let Ok(zone) = requests.recv() {
            self.begin(zone);
            while let Some(zone) = self.turns.pop_front() {
                let service = Arc::clone(&published.service());
                self.forget_removed_zones(&service);
                match self.step(&zone, &service) {
                    Some(()) => self.turns.push_back(zone),
                    None => _ = self.passes.remove(&zone),
                }
                requests.try_iter().for_each(|zone| self.begin(zone));
            }
            self.turns = VecDeque::new();
            self.passes = HashMap::new();
        }
    }

    /// A pass that is under way starts again.
    fn begin(&mut self, zone: ZoneName) {
        if self.passes.insert(zone.clone(), Pass { next: zone.clone(), memory: 0 }).is_none() {
            self.turns.push_back(zone);
        }
    }

    /// Returns nothing once the zone's pass is over.
    fn step(&mut self, zone: &ZoneName, service: &Service) -> Option<()> {
        let status = Arc::clone(&service.zones.get(zone)?.load());
        let ZoneStatus::Serving(signed) = &*status else { return None };
        let pass = self.passes.get_mut(zone)?;
        let allowance = self.allowances.get(zone).copied().unwrap_or(0);
        let of_others = self.total - allowance;
        let room = service.options.warm_cache_size.saturating_sub(of_others + pass.memory);

        let step = warm::step(signed, pass.next.as_name(), room, clock::unix_time());
        self.counters.warmed_signatures(step.signatures);
        pass.memory += step.memory;
        // At its end, a pass has seen all that the zone has now.
        if pass.memory > allowance || (step.next.is_none() && pass.memory > 0) {
            self.allowances.insert(zone.clone(), pass.memory);
            self.total = of_others + pass.memory;
        }
        pass.next = step.next?.into();
        Some(())
    }

    fn forget_removed_zones(&mut self, service: &Arc<Service>) {
        if self.service.as_ptr() != Arc::as_ptr(service) {
            self.service = Arc::downgrade(service);
            self.allowances.retain(|zone, _| service.zones.get(zone).is_some());
            self.total = self.allowances.values().sum();
        }
    }
}
