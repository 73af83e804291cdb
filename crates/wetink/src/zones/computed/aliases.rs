//! Gives each ALIAS of a zone the last good addresses of its target.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use wetink_core::UnixTime;
use wetink_core::alias::{self, Chain, ChainEnd, EnclosingZone};
use wetink_core::computed::{AddressSet, Addresses, Alias, Family, PoolState};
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
            ZoneStatus::Serving(signed) if signed.is_catalog => EnclosingZone::None,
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
    /// Whether it leads into a loop, or needs resolvers and the zone has none.
    pub(super) is_misconfigured: bool,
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

    /// A family that is not among `addresses` keeps its last good ones.
    fn take(&mut self, addresses: &Addresses, max_ttl: u32, time: UnixTime) {
        let mut addresses = with_max_ttl(addresses, max_ttl);
        let earlier = self.last_good.take().map(|earlier| earlier.addresses).unwrap_or_default();
        for (new, earlier) in addresses.iter_mut().zip(earlier) {
            *new = new.take().or(earlier);
        }
        self.last_good = Some(LastGood { addresses, time });
    }

    fn has_no_addresses(&self) -> bool {
        let is_empty =
            |set: &Option<AddressSet>| set.as_ref().is_some_and(|set| set.addresses.is_empty());
        self.last_good.as_ref().is_some_and(|last_good| last_good.addresses.iter().all(is_empty))
    }

    fn addresses(&self, max_ttl: u32) -> Addresses {
        let known =
            self.last_good.as_ref().map(|last_good| with_max_ttl(&last_good.addresses, max_ttl));
        known.unwrap_or_default()
    }
}

#[derive(Default)]
pub(super) struct ZoneAliases {
    pub aliases: BTreeMap<ZoneName, Alias>,
    pub targets: BTreeMap<ZoneName, Target>,
    pub plain_data_targets: Vec<ZoneName>,
    pub problems: Vec<Problem>,
}

pub(super) struct AliasReader<'a> {
    pub config: &'a ZoneConfig,
    pub content: &'a Content,
    pub observations: &'a Observations,
    pub earlier: Option<&'a BTreeMap<ZoneName, Target>>,
    /// The zone with its ranges and pools. Its own names are read from here, since this version is
    /// not in service yet.
    pub own_zone: Arc<Zone>,
    pub others: &'a dyn OtherZones,
    pub stored: &'a AliasAddresses,
    pub now: UnixTime,
}

/// What is the same for all aliases with one target.
struct FollowedTarget {
    target: Target,
    /// Whether it leads outside the server's zones, and there are no resolvers.
    needs_resolvers: bool,
    /// What is wrong with each of those aliases, as the end of a sentence, and a hint.
    problem: Option<(ProblemKind, String, &'static str)>,
}

impl AliasReader<'_> {
    pub(super) fn read_all(&self) -> ZoneAliases {
        let mut all = ZoneAliases::default();
        let mut targets = HashMap::<ZoneName, FollowedTarget>::new();
        // An ALIAS at the name of a pool is not among these records, since the pool takes its place.
        for AliasRecord { owner, ttl, target, conflict } in self.own_zone.alias_records() {
            let lines = self.content.alias_lines();
            let line =
                lines.zip(target.as_ref()).and_then(|(lines, target)| lines.get(&owner, target));
            let mut report = |kind, cause: &str, hint| {
                all.problems.push(Problem::in_zone(
                    kind,
                    line,
                    format!("the ALIAS of {owner} {cause}"),
                    hint,
                ));
            };
            let Some(name) = target else {
                let hint = "type 65401 stands for ALIAS; give other data another type";
                report(ProblemKind::Warning, "holds no name, and is served as plain data", hint);
                continue;
            };
            let followed = targets.entry(name.clone()).or_insert_with(|| self.follow(&name));
            if followed.needs_resolvers && line.is_none() {
                let cause = format!(
                    "is served as plain data, because {name} leads outside this server's zones"
                );
                report(ProblemKind::PlainData, &cause, ADD_RESOLVERS);
                all.plain_data_targets.extend(followed.target.names.iter().cloned());
                continue;
            }
            if let Some(conflict) = conflict {
                let served = if line.is_none() { ", and is served as plain data" } else { "" };
                report(
                    ProblemKind::Conflict,
                    &format!("{conflict}{served}"),
                    "a name has one ALIAS, or addresses of its own",
                );
                continue;
            }
            if let Some((kind, cause, hint)) = &followed.problem {
                report(*kind, cause, hint);
            }
            let known = all.targets.entry(name.clone()).or_insert_with(|| followed.target.clone());
            let alias = Alias {
                target: name,
                ttl,
                addresses: known.addresses(ttl),
                pool: known.pool.clone(),
            };
            all.aliases.insert(owner, alias);
        }
        all
    }

    fn follow(&self, name: &ZoneName) -> FollowedTarget {
        const CHECK_SPELLING: &str = "check the target's spelling, and its final dot";
        let chain = alias::follow(name, |name| self.enclosing_zone(name));
        let needs_resolvers =
            matches!(chain.end, ChainEnd::Outside) && self.config.policy.alias_resolvers.is_empty();
        let target = self.target(&chain, needs_resolvers);
        let problem = match (&chain.end, &target.error) {
            (ChainEnd::Outside, Some(error)) if needs_resolvers => {
                let kind = if chain.names.iter().any(|name| self.is_in_other_zone(name)) {
                    ProblemKind::InvolvesOtherZone
                } else {
                    ProblemKind::NeedsResolvers
                };
                Some((kind, format!("fails: {error}"), ADD_RESOLVERS))
            }
            (ChainEnd::Loop, Some(error)) => Some((
                self.kind_of_loop(&chain),
                format!("fails: {error}"),
                "point one of them elsewhere",
            )),
            (ChainEnd::Missing | ChainEnd::TooLong, Some(error)) => {
                Some((ProblemKind::Warning, format!("fails: {error}"), CHECK_SPELLING))
            }
            _ if target.has_no_addresses() => Some((
                ProblemKind::Warning,
                format!("has no addresses, because {name} has none"),
                CHECK_SPELLING,
            )),
            // The resolvers' failures, and a zone that is out of service, are logged where they occur.
            _ => None,
        };
        FollowedTarget { target, needs_resolvers, problem }
    }

    /// The loop is in this zone alone, in it and others, or only in others.
    fn kind_of_loop(&self, chain: &Chain) -> ProblemKind {
        let in_loop = || chain.names.iter().skip_while(|name| Some(*name) != chain.names.last());
        match in_loop().filter(|name| self.is_in_other_zone(name)).count() {
            0 => ProblemKind::Conflict,
            in_others if in_others < in_loop().count() => ProblemKind::InvolvesOtherZone,
            _ => ProblemKind::Warning,
        }
    }

    fn is_in_other_zone(&self, name: &ZoneName) -> bool {
        match self.enclosing_zone(name.as_name()) {
            EnclosingZone::Serving(zone) => !Arc::ptr_eq(&zone, &self.own_zone),
            EnclosingZone::OutOfService => true,
            EnclosingZone::None => false,
        }
    }

    fn enclosing_zone(&self, name: Name<'_>) -> EnclosingZone {
        let zone_at = |apex: Name<'_>| {
            if apex == self.own_zone.apex() {
                EnclosingZone::Serving(self.own_zone.clone())
            } else {
                self.others.get(apex)
            }
        };
        let mut zones = name.ancestors().map(zone_at);
        zones.find(|zone| !matches!(zone, EnclosingZone::None)).unwrap_or(EnclosingZone::None)
    }

    fn target(&self, chain: &Chain, needs_resolvers: bool) -> Target {
        let first = &chain.names[0];
        let last = &chain.names[chain.names.len() - 1];
        let mut target = Target {
            names: chain.names.clone(),
            uses_resolvers: false,
            last_good: self.last_good(first),
            error: None,
            is_misconfigured: needs_resolvers || matches!(chain.end, ChainEnd::Loop),
            pool: None,
        };
        match &chain.end {
            ChainEnd::Addresses(sets) => target.take(&sets.clone().map(Some), chain.ttl, self.now),
            ChainEnd::Pool(pool) => {
                target.take(pool.default_addresses(), chain.ttl, self.now);
                target.pool = Some(pool.clone());
            }
            ChainEnd::Outside if needs_resolvers => {
                target.error = Some(format!(
                    "{last} is delegated or in no zone of this server, and so needs `alias-resolvers`"
                ));
            }
            ChainEnd::Outside => {
                target.uses_resolvers = true;
                if let Some(resolved) = self.observations.names.get(last) {
                    if let Some(time) = resolved.time {
                        target.take(&resolved.addresses, chain.ttl, time);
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
                target.error = Some(format!("it leads into a loop: {}", show_names(chain)))
            }
            ChainEnd::TooLong => {
                target.error =
                    Some(format!("it leads through more than {} names", alias::MAX_CHAIN_LEN))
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
