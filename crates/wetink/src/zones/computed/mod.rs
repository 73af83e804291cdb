//! Works out a zone's computed records, from its settings, its ALIAS records, the server's other
//! zones, and what checks and resolvers have found.

mod aliases;
mod observations;
mod pools;
mod problem;
mod stored;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

pub use aliases::{OtherZones, Target};
use anyhow::{Context, Result};
pub use observations::{MemberHealth, Observations, ResolvedName};
pub use pools::MemberCommand;
pub use problem::{LoadKind, Problem};
pub use stored::{MAX_UNSTORED_TIME, Stored};
use wetink_core::computed::Computed;
use wetink_core::zone::{Record, Zone};
use wetink_wire::zonefile::Severity;
use wetink_wire::{Rtype, ZoneName};

use super::Environment;
use super::content::Content;
use crate::config::ZoneConfig;
use crate::diagnostic::Diagnostics;
use problem::ProblemKind;

/// The most lines that one change adds to the log.
const MAX_LOGGED: usize = 20;

/// What one version of a zone computes at one moment.
#[derive(Clone)]
pub struct ComputedState {
    pub records: Computed,
    /// The targets of its aliases.
    pub targets: BTreeMap<ZoneName, Target>,
    /// The targets of the ALIAS records that are served as plain data.
    pub unused_targets: Vec<ZoneName>,
    pub problems: Vec<Problem>,
    pub stored: Stored,
}

pub struct Inputs<'a> {
    pub config: &'a ZoneConfig,
    pub content: &'a Content,
    pub observations: &'a Observations,
    /// The state that this one follows. Without one, the stored files are read.
    pub earlier: Option<&'a ComputedState>,
}

impl ComputedState {
    /// None if the zone has no range, pool or ALIAS. Nothing is written.
    pub fn new(env: &Environment, inputs: &Inputs<'_>, others: &dyn OtherZones) -> Option<Self> {
        let mut state = Self::without_aliases(env, inputs)?;
        let follower = aliases::Follower {
            config: inputs.config,
            content: inputs.content,
            observations: inputs.observations,
            earlier: inputs.earlier.map(|earlier| &earlier.targets),
            stored: &state.stored.alias_addresses,
            others,
            now: env.now().unix(),
        };
        let found = follower.follow_all(&state.records);
        state.records.aliases = found.aliases;
        state.targets = found.targets;
        state.unused_targets = found.unused_targets;
        state.problems.extend(found.problems);
        Some(state)
    }

    /// The zone as the aliases of other zones see it, which needs none of those.
    pub fn draft(env: &Environment, inputs: &Inputs<'_>) -> Arc<Zone> {
        let zone = &inputs.content.zone;
        let state = Self::without_aliases(env, inputs);
        state.map_or_else(|| zone.clone(), |state| aliases::draft(zone, &state.records))
    }

    fn without_aliases(env: &Environment, inputs: &Inputs<'_>) -> Option<Self> {
        let Inputs { config, content, observations, earlier } = *inputs;
        if config.computed.is_none() && !content.zone.statistics().has_aliases {
            return None;
        }
        let stored = Stored::read(env, config, earlier.map(|earlier| &earlier.stored));
        let mut problems = Vec::new();
        let mut records = Computed::default();
        for (line, message) in config.ranges_beside_signed_transfers() {
            problems.push(Problem::in_settings(
                ProblemKind::Conflict,
                line,
                message,
                ZoneConfig::INSTEAD_OF_A_RANGE,
            ));
        }
        if let Some(computed) = config.computed.as_ref().filter(|_| problems.is_empty()) {
            records.ranges = computed.ranges.clone();
        }
        for pool in config.pools() {
            let name = &pool.pool.name;
            if let Some(problem) = pools::conflict(pool, &content.zone) {
                problems.push(problem);
                continue;
            }
            let earlier = earlier.and_then(|earlier| earlier.records.pools.get(name));
            let state = pools::state(pool, observations, &stored.disabled_members, earlier);
            problems.extend(pools::disabled_in_vain(pool, &state));
            records.pools.insert(name.clone(), state);
        }
        Some(Self {
            records,
            targets: BTreeMap::new(),
            unused_targets: Vec::new(),
            problems,
            stored,
        })
    }

    /// Whether an alias has no addresses only because the resolvers have yet to answer.
    pub fn awaits_alias(&self) -> bool {
        self.targets.values().any(Target::awaits_first_answer)
    }

    /// Whether a signed transfer gets the same with both.
    pub fn transfers_like(this: Option<&Self>, other: Option<&Self>) -> bool {
        fn addresses(state: Option<&ComputedState>) -> impl Iterator<Item = impl PartialEq> {
            state.into_iter().flat_map(|state| state.records.default_addresses())
        }
        addresses(this).eq(addresses(other))
            && this.is_some_and(Self::awaits_alias) == other.is_some_and(Self::awaits_alias)
    }

    /// The problems that `earlier` did not have.
    pub fn new_problems<'s>(
        &'s self,
        earlier: Option<&'s Self>,
    ) -> impl Iterator<Item = &'s Problem> {
        let earlier = earlier.into_iter().flat_map(|earlier| &earlier.problems);
        let known: HashSet<&str> = earlier.map(Problem::message).collect();
        self.problems.iter().filter(move |problem| !known.contains(problem.message()))
    }

    /// Fails with each problem that must keep `content` from being loaded.
    pub fn check_load(
        &self,
        env: &Environment,
        content: &Content,
        earlier: Option<&Self>,
        load: LoadKind,
    ) -> Result<()> {
        let new: HashSet<&str> = self.new_problems(earlier).map(Problem::message).collect();
        let fails_load =
            |problem: &&Problem| problem.fails_load(load, new.contains(problem.message()));
        let errors: Vec<&Problem> = self.problems.iter().filter(fails_load).collect();
        if errors.is_empty() {
            return Ok(());
        }
        let shown =
            Problem::show_all(&errors, Severity::Error, content.alias_lines(), env.state_dir.fs());
        Err(Diagnostics(shown))
            .with_context(|| format!("cannot load the zone {}", content.zone.apex()))
    }

    /// Logs what has gone wrong since `earlier`. The resolvers' failures are logged where they occur.
    pub fn log_news(&self, zone: &ZoneName, earlier: Option<&Self>) {
        let mut news: Vec<String> = self.new_problems(earlier).map(Problem::to_string).collect();
        let known_errors: Vec<&String> =
            earlier.into_iter().flat_map(|earlier| earlier.stored.errors()).collect();
        news.extend(self.stored.errors().filter(|error| !known_errors.contains(error)).cloned());
        for (name, target) in &self.targets {
            let known_error = earlier.and_then(|earlier| earlier.targets.get(name)?.error.as_ref());
            let is_reported_elsewhere = target.uses_resolvers || target.awaits_zone;
            if let Some(error) = target
                .error
                .as_ref()
                .filter(|&error| Some(error) != known_error && !is_reported_elsewhere)
            {
                news.push(format!("the aliases of {name} are failing: {error}"));
            }
        }
        for line in news.iter().take(MAX_LOGGED) {
            tracing::warn!(%zone, "{line}");
        }
        if news.len() > MAX_LOGGED {
            tracing::warn!(%zone, "{} more problems are not logged; see `wetink status`", news.len() - MAX_LOGGED);
        }
    }
}

/// The version of `written` that queries see. `earlier` is the one that they have seen so far.
pub fn with_computed(
    written: &Arc<Zone>,
    computed: Option<&ComputedState>,
    earlier: Option<&Zone>,
) -> Arc<Zone> {
    computed.map_or_else(
        || written.clone(),
        |computed| written.with_computed(&computed.records, earlier),
    )
}

/// The version of `written` that a signed transfer has.
pub fn with_default_addresses(
    written: &Arc<Zone>,
    computed: Option<&ComputedState>,
) -> Result<Arc<Zone>> {
    match computed {
        Some(computed) => Ok(written.with_default_addresses(&computed.records)?),
        None => Ok(written.clone()),
    }
}

/// `record` as a line of a zone file. Only an alias that is in effect is written as `ALIAS`, since
/// with another that word would keep the file from loading.
pub fn zone_file_line(record: &Record, computed: Option<&ComputedState>) -> String {
    let computed = computed.filter(|_| record.rtype() == Rtype::ALIAS);
    match computed.and_then(|state| state.records.aliases.get(&ZoneName::from(record.owner()))) {
        Some(alias) => format!("{}\t{}\tIN\tALIAS\t{}", record.owner(), record.ttl(), alias.target),
        None => record.to_string(),
    }
}
