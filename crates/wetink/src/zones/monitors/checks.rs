//! Schedules the health checks of all pools, and takes their results.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::DropGuard;
use wetink_core::UnixTime;
use wetink_core::computed::Health;
use wetink_wire::ZoneName;

use crate::config::HealthCheck;
use crate::remote::health_check::{CheckRequest, CheckResult};
use crate::storage::disabled_members::MemberId;
use crate::zones::computed::MemberHealth;
use crate::zones::context::{Context, Timer};
use crate::zones::entries::Entries;
use crate::zones::entry::ZoneEntry;
use crate::zones::message::{Admission, CheckTicket, CheckedMember, Effect};

#[derive(Default)]
pub struct Checks {
    by_zone: BTreeMap<ZoneName, BTreeMap<MemberId, MemberCheck>>,
}

/// A member has either one check under way, or a timer for the next.
struct MemberCheck {
    member: Arc<CheckedMember>,
    check: Arc<HealthCheck>,
    source: Option<IpAddr>,
    health: Health,
    /// It changes with the settings of the check.
    generation: u64,
    /// When the next check is due.
    due: Duration,
    /// Dropping it cancels the latest check.
    request: Option<DropGuard>,
}

impl Checks {
    /// Checks the members that the zone has now. For a new port or URL, the first check decides.
    pub(super) fn update_zone(&mut self, entry: &mut ZoneEntry, context: &mut Context) {
        let config = entry.data().config.clone();
        let pools = if entry.data().computed.is_some() { config.pools() } else { &[] };
        let mut earlier = self.by_zone.remove(&config.name).unwrap_or_default();
        let mut members = BTreeMap::new();
        for pool in pools {
            let Some(check) = &pool.check else { continue };
            for address in pool.pool.members.iter().map(|member| member.address) {
                let id = MemberId { pool: pool.pool.name.clone(), address };
                let source = config.source_for(address);
                let member = match earlier.remove(&id) {
                    // With the same `Arc`, the next comparison is quick.
                    Some(old) if old.check == *check && old.source == source => {
                        MemberCheck { check: check.clone(), ..old }
                    }
                    old => {
                        let old = old.filter(|old| old.check.has_same_target_as(check));
                        let health = old.map(|old| old.health).unwrap_or_default();
                        let member = CheckedMember { zone: config.name.clone(), id: id.clone() };
                        MemberCheck::start(member, check.clone(), source, health, context)
                    }
                };
                members.insert(id, member);
            }
        }
        for (id, gone) in earlier {
            context.scheduler.set(&Timer::Check(gone.member), None);
            entry.observe(|observations| {
                observations.members.remove(&id);
                observations.check_errors.remove(&id);
            });
        }
        if !members.is_empty() {
            self.by_zone.insert(config.name.clone(), members);
        }
    }

    pub(super) fn forget(&mut self, zone: &ZoneName, context: &mut Context) {
        for gone in self.by_zone.remove(zone).unwrap_or_default().into_values() {
            context.scheduler.set(&Timer::Check(gone.member), None);
        }
    }

    pub fn timer_fired(&mut self, member: &CheckedMember, context: &mut Context) {
        if let Some(check) = self.get_mut(member) {
            check.run(context);
        }
    }

    pub fn ended(
        &mut self,
        ticket: &CheckTicket,
        result: CheckResult,
        entries: &mut Entries,
        context: &mut Context,
    ) {
        let CheckedMember { zone, id } = &*ticket.member;
        let Some(check) =
            self.get_mut(&ticket.member).filter(|check| check.generation == ticket.generation)
        else {
            return;
        };
        context.scheduler.set(&Timer::Check(check.member.clone()), Some(check.due));
        let Some(entry) = entries.get_mut(zone) else { return };
        let (error, check_error) = match result {
            CheckResult::Passed => (None, None),
            CheckResult::Failed(error) => (Some(error), None),
            CheckResult::NotRun(check_error) => (None, Some(check_error)),
        };
        let mut must_recompute = false;
        if check_error.is_none() && check.health.record(error.is_none(), check.check.thresholds) {
            must_recompute = set_health(entry, id, error, context.now.unix());
        }
        if entry.observations().check_errors.get(id) != check_error.as_ref() {
            entry.observe(|observations| match check_error {
                Some(error) => _ = observations.check_errors.insert(id.clone(), error),
                None => _ = observations.check_errors.remove(id),
            });
            must_recompute = true;
        }
        if must_recompute {
            entry.recompute(context);
        }
    }

    fn get_mut(&mut self, member: &CheckedMember) -> Option<&mut MemberCheck> {
        self.by_zone.get_mut(&member.zone)?.get_mut(&member.id)
    }
}

impl MemberCheck {
    fn start(
        member: CheckedMember,
        check: Arc<HealthCheck>,
        source: Option<IpAddr>,
        health: Health,
        context: &mut Context,
    ) -> Self {
        let generation = context.next_number();
        let member = Arc::new(member);
        context.scheduler.set(&Timer::Check(member.clone()), None);
        let mut new =
            Self { member, check, source, health, generation, due: Duration::ZERO, request: None };
        new.run(context);
        // The first checks all start at once. The second ones are spread over the interval, by
        // steps of the golden ratio, and the later ones stay so.
        let fraction = (generation as f64 * 0.618_033_988_75).fract();
        new.due -= new.check.interval.mul_f64(fraction);
        new
    }

    fn run(&mut self, context: &mut Context) {
        self.due = context.now.monotonic + self.check.interval;
        let ticket = CheckTicket { member: self.member.clone(), generation: self.generation };
        let request = CheckRequest {
            check: self.check.clone(),
            member: self.member.id.address,
            source: self.source,
        };
        let (admission, guard) = Admission::new(self.health.is_unhealthy());
        self.request = Some(guard);
        context.effects.push(Effect::Check(ticket, request, admission));
    }
}

/// Says whether that changes what the zone computes.
fn set_health(entry: &mut ZoneEntry, id: &MemberId, error: Option<String>, now: UnixTime) -> bool {
    let earlier = entry.observations().members.get(id);
    let was_unhealthy = earlier.is_some_and(|earlier| earlier.error.is_some());
    let is_awaited = earlier.is_none() && entry.data().config.has_signed_transfers();
    let MemberId { pool, address } = id;
    match (was_unhealthy, &error) {
        (false, Some(error)) => tracing::warn!(%pool, "{address} is unhealthy: {error}"),
        (true, None) => tracing::info!(%pool, "{address} is healthy again"),
        (false, None) | (true, Some(_)) => {}
    }
    let has_changed = was_unhealthy != error.is_some();
    let health = MemberHealth { error: error.map(Arc::from), since: now };
    entry.observe(|observations| _ = observations.members.insert(id.clone(), health));
    has_changed || is_awaited
}
