//! Brings a zone's pools and aliases up to date with checks, resolvers and the operator's commands.

use std::sync::Arc;

use anyhow::Result;
use tokio::sync::oneshot;
use wetink_core::computed::{Family, MemberState};
use wetink_core::lifecycle::Event;

use super::TaskOutput;
use crate::zones::Environment;
use crate::zones::computed::MemberCommand;
use crate::zones::data::ZoneData;

pub fn recompute(data: &mut ZoneData, env: &Environment) -> TaskOutput {
    if data.recompute(env) { TaskOutput::of(Event::Recomputed) } else { TaskOutput::default() }
}

pub fn execute(
    data: &mut ZoneData,
    env: &Environment,
    command: &MemberCommand,
    reply: oneshot::Sender<Result<String>>,
) -> TaskOutput {
    let result = match &mut data.computed {
        Some(computed) => command.execute(env, &data.config, &mut Arc::make_mut(computed).stored),
        None => command.execute_offline(env, &data.config),
    };
    let output = recompute(data, env);
    let result = result.map(|message| message + warning(data, command));
    if let Ok(message) = &result {
        tracing::info!(zone = %data.config.name, "{message}");
    }
    output.with_reply(reply, result)
}

fn warning(data: &ZoneData, command: &MemberCommand) -> &'static str {
    let pool =
        data.computed.as_ref().and_then(|state| state.records.pools.get(&command.member.pool));
    match pool.and_then(|pool| pool.best_state(Family::of(command.member.address))) {
        Some(MemberState::Unhealthy) => "; NO HEALTHY MEMBER of its family is enabled",
        _ => "",
    }
}
