//! Keeps the outside targets of all aliases resolved. Zones that have the same one share the work.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::DropGuard;
use wetink_core::UnixTime;
use wetink_core::computed::{Family, Resolution};
use wetink_wire::ZoneName;

use crate::remote::resolver::{ResolveRequest, ResolveResult, Resolvers};
use crate::zones::computed::{MAX_UNSTORED_TIME, ResolvedName, Target};
use crate::zones::context::{Context, Timer};
use crate::zones::entries::Entries;
use crate::zones::entry::ZoneEntry;
use crate::zones::message::{Admission, Effect};

/// A zone recomputes and stores all of its aliases together. So it collects changes for this long
/// for each of its targets.
const DELAY_PER_TARGET: Duration = Duration::from_micros(200);
const MAX_DELAY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct OutsideNames {
    names: BTreeMap<Arc<ResolveRequest>, OutsideName>,
    by_zone: BTreeMap<ZoneName, BTreeSet<Arc<ResolveRequest>>>,
}

/// It has either one request under way, or a timer for the next.
#[derive(Default)]
struct OutsideName {
    zones: BTreeSet<ZoneName>,
    /// Set while a request is under way. Dropping it cancels the request.
    request: Option<DropGuard>,
    resolution: Resolution,
    /// None until the first request has ended.
    resolved: Option<Arc<ResolvedName>>,
    /// When its zones last recomputed for it.
    last_recomputed: UnixTime,
}

impl OutsideNames {
    /// Resolves the names that the zone needs now. Says whether it has got answers that were known
    /// already.
    pub(super) fn update_zone(&mut self, entry: &mut ZoneEntry, context: &mut Context) -> bool {
        let data = entry.data();
        let zone = data.config.name.clone();
        let resolvers = Resolvers::of(&data.config);
        let targets = data.computed.iter().flat_map(|computed| computed.targets.values());
        let request = |name: &ZoneName| {
            Arc::new(ResolveRequest { name: name.clone(), resolvers: resolvers.clone() })
        };
        let new: BTreeSet<_> = targets.filter_map(Target::outside_name).map(request).collect();
        let old = self.by_zone.remove(&zone).unwrap_or_default();
        for request in old.difference(&new) {
            self.release(request, &zone, context);
            entry.observe(|observations| _ = observations.names.remove(&request.name));
        }
        let mut has_cached_results = false;
        for request in new.difference(&old) {
            let name = self.names.entry(request.clone()).or_default();
            name.zones.insert(zone.clone());
            match name.resolved.clone() {
                Some(resolved) => {
                    entry.observe(|observations| {
                        _ = observations.names.insert(request.name.clone(), resolved)
                    });
                    has_cached_results = true;
                }
                None if name.request.is_some() => {}
                None => self.start_request(request.clone(), context),
            }
        }
        if !new.is_empty() {
            self.by_zone.insert(zone, new);
        }
        has_cached_results
    }

    pub(super) fn forget(&mut self, zone: &ZoneName, context: &mut Context) {
        for request in self.by_zone.remove(zone).unwrap_or_default() {
            self.release(&request, zone, context);
        }
    }

    pub fn start_request(&mut self, request: Arc<ResolveRequest>, context: &mut Context) {
        if let Some(name) = self.names.get_mut(&request) {
            let is_failing =
                name.resolved.as_ref().is_some_and(|resolved| resolved.error.is_some());
            let (admission, guard) = Admission::new(is_failing);
            name.request = Some(guard);
            context.effects.push(Effect::Resolve(request, admission));
        }
    }

    pub fn ended(
        &mut self,
        request: Arc<ResolveRequest>,
        result: ResolveResult,
        entries: &mut Entries,
        context: &mut Context,
    ) {
        let Some(name) = self.names.get_mut(&request) else { return };
        name.request = None;
        let now = context.now.unix();
        let error = describe_failure(&result);
        let has_any_answer = result.iter().any(Result::is_ok);
        let next_request = name.resolution.record(result.map(Result::ok), context.now.monotonic);
        context.scheduler.set(&Timer::Resolve(request.clone()), Some(next_request));

        let earlier = name.resolved.take();
        let earlier_time = earlier.as_ref().and_then(|earlier| earlier.time);
        let time = match error {
            None => Some(now),
            Some(_) => earlier_time.or(has_any_answer.then_some(now)),
        };
        let resolved =
            Arc::new(ResolvedName { addresses: name.resolution.addresses().clone(), time, error });
        log_change(&request.name, earlier.as_deref(), &resolved);
        let is_same = earlier.is_some_and(|earlier| {
            earlier.addresses == resolved.addresses && earlier.error == resolved.error
        });
        let must_recompute = !is_same || now.abs_diff(name.last_recomputed) > MAX_UNSTORED_TIME;
        if must_recompute {
            name.last_recomputed = now;
        }
        for zone in &name.zones {
            let Some(entry) = entries.get_mut(zone) else { continue };
            entry.observe(|observations| {
                _ = observations.names.insert(request.name.clone(), resolved.clone())
            });
            if must_recompute {
                let targets = self.by_zone.get(zone).map_or(0, BTreeSet::len);
                let delay = DELAY_PER_TARGET.mul_f64(targets as f64).min(MAX_DELAY);
                let timer = Timer::TargetsChanged(zone.clone());
                context.scheduler.set_if_unset(&timer, context.now.monotonic + delay);
            }
        }
        name.resolved = Some(resolved);
    }

    fn release(&mut self, request: &Arc<ResolveRequest>, zone: &ZoneName, context: &mut Context) {
        let Some(name) = self.names.get_mut(request) else { return };
        name.zones.remove(zone);
        if name.zones.is_empty() {
            self.names.remove(request);
            context.scheduler.set(&Timer::Resolve(request.clone()), None);
        }
    }
}

fn describe_failure(result: &ResolveResult) -> Option<String> {
    match result {
        [Ok(_), Ok(_)] => None,
        [Err(error), Err(_)] => Some(error.clone()),
        [Err(error), Ok(_)] => Some(format!("for {}, {error}", Family::Ipv4.rtype())),
        [Ok(_), Err(error)] => Some(format!("for {}, {error}", Family::Ipv6.rtype())),
    }
}

fn log_change(name: &ZoneName, earlier: Option<&ResolvedName>, resolved: &ResolvedName) {
    let was_failing = earlier.is_some_and(|earlier| earlier.error.is_some());
    match (was_failing, &resolved.error) {
        (false, Some(error)) => tracing::warn!(
            "cannot resolve {name}, whose aliases keep any addresses that they have: {error}"
        ),
        (true, None) => tracing::info!("{name} resolves again"),
        (false, None) | (true, Some(_)) => {}
    }
}
