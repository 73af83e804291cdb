//! Gives each ALIAS of a zone the last good addresses of its target.

use std::collections::BTreeMap;
use std::sync::Arc;

use wetink_core::UnixTime;
use wetink_core::alias::{self, Chain, ChainEnd, EnclosingZone};
use wetink_core::computed::{Addresses, Alias, Computed, Family, PoolState};
use wetink_core::query::Service;
use wetink_core::zone::{AliasRecord, Zone};
use wetink_core::zone_table::ZoneStatus;
use wetink_wire::{Name, ZoneName};

use super::observations::Observations;
use super::problem::{Problem, ProblemKind};
use crate::config::ZoneConfig;
use crate::storage::alias_addresses::{AliasAddresses, LastGood};
use crate::zones::content::Content;

const ADD_RESOLVERS: &str = "name validating resolvers in the setting `alias-resolvers`";

/// The server's zones, as aliases see them.
pub trait OtherZones {
    /// The zone with exactly this name, which is in lower case.
    fn get(&self, apex: Name<'_>) -> EnclosingZone;
}

impl OtherZones for Service {
    fn get(&self, apex: Name<'_>) -> EnclosingZone {
        let Some(slot) = self.zones.get(&apex.into()) else { return EnclosingZone::None };
        match &**slot.load() {
            ZoneStatus::Serving(signed) => EnclosingZone::Serving(signed.zone.clone()),
            ZoneStatus::NotLoaded | ZoneStatus::Expired => EnclosingZone::OutOfService,
            ZoneStatus::Catalog => EnclosingZone::None,
        }
    }
}

/// What is known of the target of one or more aliases.
#[derive(Clone)]
pub struct Target {
    /// The target, and each name that it leads on to in the server's zones.
    pub names: Vec<ZoneName>,
    /// Whether the last of those is asked of the resolvers.
    pub uses_resolvers: bool,
    pub last_good: Option<LastGood>,
    /// Why the addresses may be out of date.
    pub error: Option<String>,
    /// Whether the cause is a zone that is out of service, and reports that itself.
    pub awaits_zone: bool,
    pool: Option<Arc<PoolState>>,
}

impl Target {
    /// The name that the resolvers are asked about.
    pub fn outside_name(&self) -> Option<&ZoneName> {
        self.names.last().filter(|_| self.uses_resolvers)
    }

    /// When the addresses were last known to be right.
    pub fn confirmed(&self, observations: &Observations, now: UnixTime) -> Option<UnixTime> {
        let stored = self.last_good.as_ref()?.time;
        match self.outside_name() {
            Some(name) => {
                observations.names.get(name).and_then(|resolved| resolved.time).or(Some(stored))
            }
            None if self.error.is_some() => Some(stored),
            None => Some(now),
        }
    }

    pub(super) fn awaits_first_answer(&self) -> bool {
        self.uses_resolvers && self.last_good.is_none() && self.error.is_none()
    }

    fn addresses(&self, max_ttl: u32) -> Addresses {
        let known =
            self.last_good.as_ref().map(|last_good| with_max_ttl(&last_good.addresses, max_ttl));
        known.unwrap_or_default()
    }
}

#[derive(Default)]
pub(super) struct FollowedAliases {
    pub aliases: BTreeMap<ZoneName, Alias>,
    pub targets: BTreeMap<ZoneName, Target>,
    pub unused_targets: Vec<ZoneName>,
    pub problems: Vec<Problem>,
}

pub(super) struct Follower<'a> {
    pub config: &'a ZoneConfig,
    pub content: &'a Content,
    pub observations: &'a Observations,
    pub earlier: Option<&'a BTreeMap<ZoneName, Target>>,
    pub stored: &'a AliasAddresses,
    pub others: &'a dyn OtherZones,
    pub now: UnixTime,
}

/// `zone` with the ranges and pools of `records`, and with aliases that have no addresses yet. That
/// is enough to follow a chain through it.
pub(super) fn draft(zone: &Arc<Zone>, records: &Computed) -> Arc<Zone> {
    let mut records = records.clone();
    for AliasRecord { owner, ttl, target, conflict } in zone.alias_records() {
        if let Some(target) =
            target.filter(|_| conflict.is_none() && !records.pools.contains_key(&owner))
        {
            records
                .aliases
                .insert(owner, Alias { target, ttl, addresses: Addresses::default(), pool: None });
        }
    }
    zone.with_computed(&records, None)
}

impl Follower<'_> {
    /// `records` are the zone's ranges and pools.
    pub(super) fn follow_all(&self, records: &Computed) -> FollowedAliases {
        let mut followed = FollowedAliases::default();
        let zone = &self.content.zone;
        if !zone.statistics().has_aliases {
            return followed;
        }
        let draft = draft(zone, records);
        // A pool takes the place of whatever else would give its name addresses.
        for record in
            zone.alias_records().filter(|record| !records.pools.contains_key(&record.owner))
        {
            self.follow(record, &draft, &mut followed);
        }
        followed
    }

    fn follow(&self, record: AliasRecord, draft: &Arc<Zone>, followed: &mut FollowedAliases) {
        let AliasRecord { owner, ttl, target, conflict } = record;
        let line = self.content.alias_lines().and_then(|lines| lines.get(&owner));
        let mut report = |kind, cause: &str, hint| {
            let message = format!("the ALIAS of {owner} {cause}");
            followed.problems.push(Problem::in_zone(kind, line, message, hint));
        };
        let Some(target) = target else {
            let cause = "holds no name, and is served as plain data";
            return report(
                ProblemKind::Warning,
                cause,
                "type 65401 stands for ALIAS; give other data another type",
            );
        };
        let chain = alias::follow(&target, |name| self.enclosing_zone(name, draft));
        let needs_resolvers = matches!(chain.end, ChainEnd::Outside)
            && chain.names.len() == 1
            && self.config.policy.alias_resolvers.is_empty();
        if needs_resolvers && line.is_none() {
            let cause =
                format!("is served as plain data, because {target} is in no zone of this server");
            report(ProblemKind::Warning, &cause, ADD_RESOLVERS);
            return followed.unused_targets.push(target);
        }
        if let Some(conflict) = conflict {
            let served = if line.is_none() { ", and is served as plain data" } else { "" };
            let hint = "a name has one ALIAS, or addresses of its own";
            return report(ProblemKind::Conflict, &format!("{conflict}{served}"), hint);
        }
        if needs_resolvers {
            let cause =
                format!("needs `alias-resolvers`, because {target} is in no zone of this server");
            report(ProblemKind::NeedsResolvers, &cause, ADD_RESOLVERS);
        }
        if let Some(kind) = self.kind_of_loop(&chain, draft) {
            report(
                kind,
                &format!("leads into a loop: {}", show_names(&chain)),
                "point one of them elsewhere",
            );
        }
        let known = followed.targets.entry(target.clone()).or_insert_with(|| self.target(chain));
        let alias =
            Alias { target, ttl, addresses: known.addresses(ttl), pool: known.pool.clone() };
        followed.aliases.insert(owner, alias);
    }

    /// None if there is no loop, or if this zone has no part in it.
    fn kind_of_loop(&self, chain: &Chain, draft: &Arc<Zone>) -> Option<ProblemKind> {
        let repeated = chain.names.last().filter(|_| matches!(chain.end, ChainEnd::Loop))?;
        let in_loop = || chain.names.iter().skip_while(|name| *name != repeated);
        let is_own = |name: &ZoneName| match self.enclosing_zone(name.as_name(), draft) {
            EnclosingZone::Serving(zone) => Arc::ptr_eq(&zone, draft),
            EnclosingZone::OutOfService | EnclosingZone::None => false,
        };
        if in_loop().all(is_own) {
            return Some(ProblemKind::Conflict);
        }
        in_loop().any(is_own).then_some(ProblemKind::LoopAcrossZones)
    }

    /// The zone's own names are read from `draft`, since that version is not in service yet.
    fn enclosing_zone(&self, name: Name<'_>, draft: &Arc<Zone>) -> EnclosingZone {
        let zone_at = |apex: Name<'_>| {
            if apex == draft.apex() {
                EnclosingZone::Serving(draft.clone())
            } else {
                self.others.get(apex)
            }
        };
        let mut zones = name.ancestors().map(zone_at);
        zones.find(|zone| !matches!(zone, EnclosingZone::None)).unwrap_or(EnclosingZone::None)
    }

    fn target(&self, chain: Chain) -> Target {
        let first = &chain.names[0];
        let last = &chain.names[chain.names.len() - 1];
        let mut target = Target {
            names: chain.names.clone(),
            uses_resolvers: false,
            last_good: self.last_good(first),
            error: None,
            awaits_zone: matches!(chain.end, ChainEnd::OutOfService),
            pool: None,
        };
        let mut take = |addresses: &Addresses, time: UnixTime| {
            let mut addresses = with_max_ttl(addresses, chain.ttl);
            // A family that has failed keeps its last good addresses.
            let earlier =
                target.last_good.take().map(|earlier| earlier.addresses).unwrap_or_default();
            for (new, earlier) in addresses.iter_mut().zip(earlier) {
                *new = new.take().or(earlier);
            }
            target.last_good = Some(LastGood { addresses, time });
        };
        match &chain.end {
            ChainEnd::Addresses(sets) => take(&sets.clone().map(Some), self.now),
            ChainEnd::Pool(pool) => {
                take(pool.default_addresses(), self.now);
                target.pool = Some(pool.clone());
            }
            ChainEnd::Outside if self.config.policy.alias_resolvers.is_empty() => {
                target.error =
                    Some(format!("{last} is in no zone of this server; {ADD_RESOLVERS}"));
            }
            ChainEnd::Outside => {
                target.uses_resolvers = true;
                if let Some(resolved) = self.observations.names.get(last) {
                    if let Some(time) = resolved.time {
                        take(&resolved.addresses, time);
                    }
                    target.error = resolved
                        .error
                        .as_ref()
                        .map(|error| format!("cannot resolve {last}: {error}"));
                }
            }
            ChainEnd::Missing => target.error = Some(format!("{last} does not exist")),
            ChainEnd::OutOfService => {
                target.error = Some(format!("the zone of {last} is not in service"))
            }
            ChainEnd::Loop => {
                target.error = Some(format!("it leads into a loop: {}", show_names(&chain)))
            }
            ChainEnd::TooLong => {
                target.error =
                    Some(format!("it leads through more than {} names", alias::MAX_CHAIN_LEN));
            }
        }
        target
    }

    fn last_good(&self, target: &ZoneName) -> Option<LastGood> {
        let Some(earlier) = self.earlier.and_then(|earlier| earlier.get(target)) else {
            return self.stored.get(target).cloned();
        };
        let time = earlier.confirmed(self.observations, self.now)?;
        Some(LastGood { addresses: earlier.last_good.as_ref()?.addresses.clone(), time })
    }
}

fn with_max_ttl(addresses: &Addresses, max_ttl: u32) -> Addresses {
    Family::ALL
        .map(|family| addresses[family as usize].as_ref().map(|set| set.with_max_ttl(max_ttl)))
}

fn show_names(chain: &Chain) -> String {
    chain.names.iter().map(ZoneName::to_string).collect::<Vec<_>>().join(" -> ")
}
