//! The state of a zone's pools, and the operator's commands for their members.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use wetink_core::computed::{Family, Member, MemberState, PoolState};
use wetink_core::zone::Zone;

use super::observations::Observations;
use super::problem::{Problem, ProblemKind};
use super::stored::Stored;
use crate::config::{PoolConfig, ZoneConfig};
use crate::storage::disabled_members::{self, DisabledMembers, MemberId};
use crate::zones::Environment;

pub(super) fn conflict(config: &PoolConfig, zone: &Zone) -> Option<Problem> {
    let name = &config.pool.name;
    let message = format!("the pool {name} {}", zone.pool_conflict(name.as_name())?);
    let hint = "it can have no addresses there: remove that record, or rename the pool";
    Some(Problem::in_settings(ProblemKind::Conflict, &config.line, message, hint))
}

/// Reuses `earlier`, and so its signatures, if nothing has changed.
pub(super) fn state(
    config: &PoolConfig,
    observations: &Observations,
    disabled: &DisabledMembers,
    earlier: Option<&Arc<PoolState>>,
) -> Arc<PoolState> {
    let pool = &config.pool;
    let state_of = |member: &Member| {
        let id = MemberId { pool: pool.name.clone(), address: member.address };
        let health = observations.members.get(&id).filter(|_| config.check.is_some());
        if disabled.contains(&id) {
            MemberState::Disabled
        } else if health.is_some_and(|health| health.error.is_some()) {
            MemberState::Unhealthy
        } else {
            MemberState::Healthy
        }
    };
    let states: Vec<MemberState> = pool.members.iter().map(state_of).collect();
    match earlier {
        Some(earlier) if earlier.states() == states && earlier.pool() == pool => earlier.clone(),
        _ => Arc::new(PoolState::new(pool.clone(), states)),
    }
}

/// Says so if new settings have left a family with nothing but disabled members.
pub(super) fn all_disabled_warning(config: &PoolConfig, state: &PoolState) -> Option<Problem> {
    let family = Family::ALL
        .into_iter()
        .find(|&family| state.best_state(family) == Some(MemberState::Disabled))?;
    let message = format!(
        "every {} member of the pool {} is disabled, so they are answered all the same",
        family.rtype(),
        config.pool.name
    );
    Some(Problem::in_settings(
        ProblemKind::Warning,
        &config.line,
        message,
        "add a member, or enable one",
    ))
}

/// Says so if a member's checks cannot be run.
pub(super) fn unchecked_warning(
    config: &PoolConfig,
    observations: &Observations,
) -> Option<Problem> {
    let error = checked_members(config).find_map(|id| observations.check_errors.get(&id))?;
    let message = format!("the checks of the pool {} cannot be run: {error}", config.pool.name);
    Some(Problem::in_settings(
        ProblemKind::Warning,
        &config.line,
        message,
        "its members keep the health that they have",
    ))
}

pub(super) fn awaits_first_check(config: &PoolConfig, observations: &Observations) -> bool {
    checked_members(config).any(|id| {
        !observations.members.contains_key(&id) && !observations.check_errors.contains_key(&id)
    })
}

fn checked_members(config: &PoolConfig) -> impl Iterator<Item = MemberId> {
    let members = config.pool.members.iter().filter(|_| config.check.is_some());
    members.map(|member| MemberId { pool: config.pool.name.clone(), address: member.address })
}

/// Takes a member out of its pool, or puts it back.
pub struct MemberCommand {
    pub member: MemberId,
    pub disable: bool,
}

impl MemberCommand {
    /// For a zone that is not in service.
    pub fn execute_offline(&self, env: &Environment, config: &ZoneConfig) -> Result<String> {
        self.execute(env, config, &mut Stored::read(env, config, None))
    }

    /// Changes the file, and then `stored`. Returns what to tell the operator.
    pub fn execute(
        &self,
        env: &Environment,
        config: &ZoneConfig,
        stored: &mut Stored,
    ) -> Result<String> {
        let id = &self.member;
        let disable = self.disable;
        let MemberId { pool: name, address } = id;
        let pool =
            config.pool(name).with_context(|| format!("{} has no pool {name}", config.name))?;
        *stored = Stored::read(env, config, Some(stored));
        if let Some(error) = &stored.read_error {
            bail!("{error}");
        }
        let mut disabled = DisabledMembers::clone(&stored.disabled_members);
        // A member that has left the settings can still be enabled, for the day that it is back.
        let is_known =
            pool.members.iter().any(|member| member.address == *address) || disabled.contains(id);
        ensure!(is_known, "the pool {name} has no member {address}");
        let state = if disable { "disabled" } else { "enabled" };
        if disabled.contains(id) == disable {
            return Ok(format!("{address} in the pool {name} is {state} already"));
        }
        if disable {
            disabled.insert(id.clone());
            let family = Family::of(*address);
            let remains = |member: &Member| {
                Family::of(member.address) == family
                    && !disabled.contains(&MemberId { pool: name.clone(), address: member.address })
            };
            ensure!(
                pool.members.iter().any(remains),
                "{address} is the last {} member of the pool {name} that is enabled; enable or add another first",
                family.rtype()
            );
        } else {
            disabled.remove(id);
        }
        disabled_members::write(&env.state_dir, config.apex(), &disabled)?;
        stored.disabled_members = Arc::new(disabled);
        Ok(format!("{address} in the pool {name} is {state}"))
    }
}
