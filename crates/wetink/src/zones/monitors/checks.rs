//! Schedules the health checks of all pools, and takes their results.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use wetink_core::computed::Health;
use wetink_wire::ZoneName;

use crate::config::HealthCheck;
use crate::remote::health_check::{CheckRequest, CheckResult};
use crate::storage::disabled_members::MemberId;
use crate::zones::computed::MemberHealth;
use crate::zones::context::{Context, Timer};
use crate::zones::entries::Entries;
use crate::zones::entry::ZoneEntry;
use crate::zones::message::{CheckTicket, CheckedMember, Effect};

/// The least time between two warnings that checks cannot be run.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Checks {
    by_zone: BTreeMap<ZoneName, BTreeMap<MemberId, MemberCheck>>,
    next_warning: Duration,
}

/// A member has either one check under way, or a timer for the next.
struct MemberCheck {
    member: Arc<CheckedMember>,
    check: Arc<HealthCheck>,
    source: Option<IpAddr>,
    health: Health,
    /// It changes with the settings of the check.
    number: u64,
    /// When the next check is due.
    due: Duration,
}

impl Checks {
    /// Checks the members that the zone has now. Each keeps its health unless its check has changed.
    pub(super) fn watch_for(&mut self, entry: &mut ZoneEntry, context: &mut Context) {
        let config = entry.data().config.clone();
        let pools = if entry.data().computed.is_some() { config.pools() } else { &[] };
        let mut earlier = self.by_zone.remove(&config.name).unwrap_or_default();
        let mut members = BTreeMap::new();
        for pool in pools {
            let Some(check) = &pool.check else { continue };
            for address in pool.pool.members.iter().map(|member| member.address) {
                let id = MemberId { pool: pool.pool.name.clone(), address };
                let source = config.source_for(address);
                let unchanged =
                    earlier.remove(&id).filter(|old| old.check == *check && old.source == source);
                let member = match unchanged {
                    // With the same `Arc`, the next comparison is quick.
                    Some(unchanged) => MemberCheck { check: check.clone(), ..unchanged },
                    None => {
                        let member = CheckedMember { zone: config.name.clone(), id: id.clone() };
                        MemberCheck::start(member, check.clone(), source, context)
                    }
                };
                members.insert(id, member);
            }
        }
        for (id, gone) in earlier {
            context.scheduler.set(&Timer::Check(gone.member), None);
            entry.observe(|observations| _ = observations.members.remove(&id));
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
            self.get_mut(&ticket.member).filter(|check| check.number == ticket.number)
        else {
            return;
        };
        context.scheduler.set(&Timer::Check(check.member.clone()), Some(check.due));
        let error = match result {
            CheckResult::Passed => None,
            CheckResult::Failed(error) => Some(error),
            CheckResult::NotRun(error) => return self.warn_of_no_check(id, &error, context),
        };
        if check.health.record(error.is_none(), check.check.thresholds)
            && let Some(entry) = entries.get_mut(zone)
        {
            set_health(entry, id, error, context);
        }
    }

    fn get_mut(&mut self, member: &CheckedMember) -> Option<&mut MemberCheck> {
        self.by_zone.get_mut(&member.zone)?.get_mut(&member.id)
    }

    fn warn_of_no_check(&mut self, id: &MemberId, error: &str, context: &Context) {
        if context.now.monotonic >= self.next_warning {
            self.next_warning = context.now.monotonic + WARNING_INTERVAL;
            tracing::warn!(pool = %id.pool, "cannot check {}, which keeps its health: {error}", id.address);
        }
    }
}

impl MemberCheck {
    fn start(
        member: CheckedMember,
        check: Arc<HealthCheck>,
        source: Option<IpAddr>,
        context: &mut Context,
    ) -> Self {
        let number = context.next_number();
        let member = Arc::new(member);
        context.scheduler.set(&Timer::Check(member.clone()), None);
        let mut new =
            Self { member, check, source, health: Health::default(), number, due: Duration::ZERO };
        new.run(context);
        // The first checks all start at once. The second ones are spread over the interval, by
        // steps of the golden ratio, and the later ones stay so.
        let fraction = (number as f64 * 0.618_033_988_75).fract();
        new.due -= new.check.interval.mul_f64(fraction);
        new
    }

    fn run(&mut self, context: &mut Context) {
        self.due = context.now.monotonic + self.check.interval;
        let ticket = CheckTicket { member: self.member.clone(), number: self.number };
        let request = CheckRequest {
            check: self.check.clone(),
            member: self.member.id.address,
            source: self.source,
        };
        context.effects.push(Effect::Check(ticket, request));
    }
}

fn set_health(entry: &mut ZoneEntry, id: &MemberId, error: Option<String>, context: &mut Context) {
    let health = MemberHealth { error: error.as_deref().map(Arc::from), since: context.now.unix() };
    let mut was_unhealthy = false;
    entry.observe(|observations| {
        let earlier = observations.members.insert(id.clone(), health);
        was_unhealthy = earlier.is_some_and(|earlier| earlier.error.is_some());
    });
    let MemberId { pool, address } = id;
    match (was_unhealthy, error) {
        (false, Some(error)) => tracing::warn!(%pool, "{address} is unhealthy: {error}"),
        (true, None) => tracing::info!(%pool, "{address} is healthy again"),
        (false, None) | (true, Some(_)) => return,
    }
    entry.recompute(context);
}
