//! Keeps the outside targets of all aliases resolved. Zones that have the same one share the work.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use wetink_core::UnixTime;
use wetink_core::computed::{Family, Resolution};
use wetink_wire::ZoneName;

use crate::remote::resolver::{ResolveRequest, ResolveResult, Resolvers};
use crate::zones::computed::{MAX_UNSTORED_TIME, ResolvedName, Target};
use crate::zones::context::{Context, Timer};
use crate::zones::entries::Entries;
use crate::zones::entry::ZoneEntry;
use crate::zones::message::Effect;

#[derive(Default)]
pub struct OutsideNames {
    names: BTreeMap<Arc<ResolveRequest>, OutsideName>,
    by_zone: BTreeMap<ZoneName, BTreeSet<Arc<ResolveRequest>>>,
}

/// It has either one request under way, or a timer for the next.
#[derive(Default)]
struct OutsideName {
    /// If there are none, it is kept only until its request ends.
    zones: BTreeSet<ZoneName>,
    is_under_way: bool,
    resolution: Resolution,
    /// None until the first request has ended.
    resolved: Option<Arc<ResolvedName>>,
    /// When its zones last recomputed for it.
    last_recomputed: UnixTime,
}

impl OutsideNames {
    /// Resolves the names that the zone needs now. Says whether it has got answers that were known
    /// already.
    pub(super) fn watch_for(&mut self, entry: &mut ZoneEntry, context: &mut Context) -> bool {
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
        let mut has_answers = false;
        for request in new.difference(&old) {
            let name = self.names.entry(request.clone()).or_default();
            name.zones.insert(zone.clone());
            match name.resolved.clone() {
                Some(resolved) => {
                    entry.observe(|observations| {
                        _ = observations.names.insert(request.name.clone(), resolved)
                    });
                    has_answers = true;
                }
                None if name.is_under_way => {}
                None => self.start_request(request.clone(), context),
            }
        }
        if !new.is_empty() {
            self.by_zone.insert(zone, new);
        }
        has_answers
    }

    pub(super) fn forget(&mut self, zone: &ZoneName, context: &mut Context) {
        for request in self.by_zone.remove(zone).unwrap_or_default() {
            self.release(&request, zone, context);
        }
    }

    pub fn start_request(&mut self, request: Arc<ResolveRequest>, context: &mut Context) {
        if let Some(name) = self.names.get_mut(&request) {
            name.is_under_way = true;
            context.effects.push(Effect::Resolve(request));
        }
    }

    pub fn ended(
        &mut self,
        request: Arc<ResolveRequest>,
        result: ResolveResult,
        entries: &mut Entries,
        context: &mut Context,
    ) {
        let Some(name) = self.names.get_mut(&request).filter(|name| !name.zones.is_empty()) else {
            self.names.remove(&request);
            return;
        };
        name.is_under_way = false;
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
                entry.recompute(context);
            }
        }
        name.resolved = Some(resolved);
    }

    fn release(&mut self, request: &Arc<ResolveRequest>, zone: &ZoneName, context: &mut Context) {
        let Some(name) = self.names.get_mut(request) else { return };
        name.zones.remove(zone);
        if name.zones.is_empty() && !name.is_under_way {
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
