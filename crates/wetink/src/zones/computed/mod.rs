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
use wetink_wire::{Name, Rtype, ZoneName};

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
    /// The names in the chains of those ALIAS records that are served as plain data.
    pub plain_data_targets: Vec<ZoneName>,
    pub problems: Vec<Problem>,
    pub stored: Stored,
    /// Whether an alias is being resolved, or a member checked, for the first time.
    pub awaits_first_results: bool,
}

pub struct Inputs<'a> {
    pub config: &'a ZoneConfig,
    pub content: &'a Content,
    pub observations: &'a Observations,
    /// The state that this one follows. Without one, the stored files are read.
    pub earlier: Option<&'a ComputedState>,
}

impl ComputedState {
    /// None if the zone has no range, pool or ALIAS, or is a catalog, which is not served. Nothing
    /// is written.
    pub fn new(env: &Environment, inputs: &Inputs<'_>, others: &dyn OtherZones) -> Option<Self> {
        let mut state = Self::without_aliases(env, inputs)?;
        if !inputs.content.zone.statistics().has_aliases {
            return Some(state);
        }
        let reader = aliases::AliasReader {
            config: inputs.config,
            content: inputs.content,
            observations: inputs.observations,
            earlier: inputs.earlier.map(|earlier| &earlier.targets),
            own_zone: inputs.content.zone.with_computed(&state.records, None),
            others,
            stored: &state.stored.alias_addresses,
            now: env.now().unix(),
        };
        let found = reader.read_all();
        state.awaits_first_results |= found.targets.values().any(Target::awaits_first_answer);
        state.records.aliases = found.aliases;
        state.targets = found.targets;
        state.plain_data_targets = found.plain_data_targets;
        state.problems.extend(found.problems);
        Some(state)
    }

    /// The zone with all of its names, but with its aliases as they are written. That needs no other
    /// zone.
    pub fn with_ranges_and_pools(env: &Environment, inputs: &Inputs<'_>) -> Arc<Zone> {
        with_computed(&inputs.content.zone, Self::without_aliases(env, inputs).as_ref(), None)
    }

    fn without_aliases(env: &Environment, inputs: &Inputs<'_>) -> Option<Self> {
        let Inputs { config, content, observations, earlier } = *inputs;
        let computes_any = config.computed.is_some() || content.zone.statistics().has_aliases;
        if !computes_any || config.is_catalog() {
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
            problems.extend(pools::all_disabled_warning(pool, &state));
            problems.extend(pools::unchecked_warning(pool, observations));
            records.pools.insert(name.clone(), state);
        }
        Some(Self {
            records,
            targets: BTreeMap::new(),
            plain_data_targets: Vec::new(),
            problems,
            stored,
            awaits_first_results: config
                .pools()
                .iter()
                .any(|pool| pools::awaits_first_check(pool, observations)),
        })
    }

    /// Whether a signed transfer gets the same addresses with both.
    pub fn same_signed_transfer(this: Option<&Self>, other: Option<&Self>) -> bool {
        fn addresses(state: Option<&ComputedState>) -> impl Iterator<Item = impl PartialEq> {
            state.into_iter().flat_map(|state| state.records.default_addresses())
        }
        addresses(this).eq(addresses(other))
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

    /// Logs what has gone wrong since `earlier`.
    pub fn log_new_problems(&self, zone: &ZoneName, earlier: Option<&Self>) {
        let mut lines: Vec<String> = self.new_problems(earlier).map(Problem::to_string).collect();
        let known_errors: Vec<&String> =
            earlier.into_iter().flat_map(|earlier| earlier.stored.errors()).collect();
        lines.extend(self.stored.errors().filter(|error| !known_errors.contains(error)).cloned());
        for line in lines.iter().take(MAX_LOGGED) {
            tracing::warn!(%zone, "{line}");
        }
        if lines.len() > MAX_LOGGED {
            tracing::warn!(%zone, "{} more problems are not logged; see `wetink status`", lines.len() - MAX_LOGGED);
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

/// The version of `written` that a signed transfer has. `earlier` is the one that it had so far.
pub fn with_default_addresses(
    written: &Arc<Zone>,
    computed: Option<&ComputedState>,
    earlier: Option<&Zone>,
) -> Result<Arc<Zone>> {
    match computed {
        Some(computed) => Ok(written.with_default_addresses(&computed.records, earlier)?),
        None => Ok(written.clone()),
    }
}

/// `record` as a line of a zone file. Only an alias that works is written as `ALIAS`, since with
/// another that word could keep the file from loading.
pub fn zone_file_line(record: &Record, computed: Option<&ComputedState>) -> String {
    let works = |state: &ComputedState| {
        let alias = state.records.aliases.get(&ZoneName::from(record.owner()));
        alias.is_some_and(|alias| !state.targets[&alias.target].is_misconfigured)
    };
    if record.rtype() == Rtype::ALIAS
        && computed.is_some_and(works)
        && let Ok((target, _)) = Name::split_from(record.rdata())
    {
        return format!("{}\t{}\tIN\tALIAS\t{target}", record.owner(), record.ttl());
    }
    record.to_string()
}
