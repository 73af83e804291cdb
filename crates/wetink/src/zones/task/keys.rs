//! Opens a zone's keys, and moves them along: by their timers, the parent's DS or a command.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::sync::oneshot;
use wetink_core::keys::DsSet;
use wetink_core::lifecycle::{Event, KeyStatus};

use super::{TaskContext, TaskOutput};
use crate::config::ZoneConfig;
use crate::keys::report::KeyReport;
use crate::keys::{KeyCommand, Keyring};
use crate::zones::Environment;
use crate::zones::data::ZoneData;

/// The most seconds between two DS checks while a rollover waits for the parent.
const MAX_DS_CHECK_INTERVAL_IN_ROLLOVER: u32 = 300;

/// Reads the keys that the zone's settings call for, or makes its first. A catalog has none.
pub fn open(data: &mut ZoneData, env: &Environment) -> Result<()> {
    if data.config.is_catalog() {
        return Ok(());
    }
    let context = env.keys(&data.config);
    let folder = env.state_dir.key_folder(data.config.apex());
    let opened = Keyring::open(&context);
    // Keys that are damaged count too: the operator may move them aside to restore a backup.
    data.had_keys |=
        data.keys.is_some() || (opened.is_err() && env.state_dir.fs().metadata(&folder).is_ok());
    let keys = match opened? {
        Some(keys) => keys,
        None if data.had_keys => bail!(
            "the keys of {} are not in {}; restore or import them",
            data.config.name,
            folder.display()
        ),
        None => Keyring::generate(&context)?,
    };
    data.keys = Some(Arc::new(keys));
    Ok(())
}

/// Does what is due.
pub fn check(data: &mut ZoneData, context: &TaskContext, env: &Environment) -> TaskOutput {
    let serves_present_roles = context.is_in_service && !data.signer_is_stale;
    change(data, env, |data| {
        if let Some(keys) = data.keys.as_mut().filter(|_| serves_present_roles) {
            let context = env.keys(&data.config);
            let margins = data.config.policy.keys.margins;
            keys.update_state(&context, |state| state.start_wait(margins, context.now.unix()))?;
        }
        advance(data, env)
    })
}

pub fn compare_ds(
    data: &mut ZoneData,
    env: &Environment,
    seen: &[DsSet],
    complete: bool,
) -> TaskOutput {
    change(data, env, |data| {
        if let Some(keys) = &mut data.keys {
            data.ds = keys.compare_ds(seen, &data.config);
            keys.follow_parent(seen, complete, &env.keys(&data.config))?;
        }
        advance(data, env)
    })
}

pub fn execute(
    data: &mut ZoneData,
    env: &Environment,
    command: KeyCommand,
    reply: oneshot::Sender<Result<()>>,
) -> TaskOutput {
    let mut result = None;
    let output = change(data, env, |data| {
        let executed = command.execute(data.keys.as_deref(), &env.keys(&data.config));
        // A refused command is the operator's error, not the zone's.
        result = Some(executed.map(|keys| data.keys = Some(Arc::new(keys))));
        advance(data, env)
    });
    let result =
        result.unwrap_or_else(|| bail!("the key state cannot be stored; see `wetink status`"));
    output.with_reply(reply, result)
}

/// What the zone's timers need to know about its keys.
pub fn status(data: &ZoneData, env: &Environment, error: Option<&anyhow::Error>) -> KeyStatus {
    let policy = &data.config.policy.keys;
    let keys = data.keys.as_deref();
    let mut ds_check_interval = policy.ds_check_interval;
    if keys.is_some_and(Keyring::awaits_parent) {
        ds_check_interval =
            ds_check_interval.min(policy.dnskey_ttl).min(MAX_DS_CHECK_INTERVAL_IN_ROLLOVER);
    }
    KeyStatus {
        can_sign: keys.is_some() && (data.signed.is_some() || data.content.is_none()),
        changed: false,
        error: error.map(|error| format!("{error:#}")),
        next_event: keys.and_then(|keys| keys.next_event(policy, env.now().unix())),
        wait_not_started: keys.is_some_and(Keyring::wait_not_started),
        // The manager sets this, since it depends on how many zones follow folders.
        poll_interval: None,
        resolvers: policy.resolvers.len(),
        ds_check_interval: Duration::from_secs(ds_check_interval.into()),
    }
}

/// Runs `work` on the keys, and signs with them as they are afterwards, even if it fails.
fn change(
    data: &mut ZoneData,
    env: &Environment,
    work: impl FnOnce(&mut ZoneData) -> Result<()>,
) -> TaskOutput {
    let before = data.keys.clone();
    let mut result = data.follow_clock(env).and_then(|()| work(data));
    if let Some(keys) = &data.keys
        && !before.is_some_and(|before| Arc::ptr_eq(&before, keys) || before.signs_like(keys))
    {
        log_keys(keys, &data.config, env);
        data.signer_is_stale = true;
    }
    let changed = data.signer_is_stale;
    if changed {
        result = data.sign_again(env).and(result);
    }
    let status = KeyStatus { changed, ..status(data, env, result.as_ref().err()) };
    TaskOutput::of(Event::KeysChecked(status))
}

fn advance(data: &mut ZoneData, env: &Environment) -> Result<()> {
    match &mut data.keys {
        Some(keys) => keys.advance(&env.keys(&data.config)),
        // No keys are made for a zone that has never loaded, whose name may be a mistake.
        None if !data.is_loaded => Ok(()),
        None => open(data, env),
    }
}

fn log_keys(keys: &Keyring, config: &ZoneConfig, env: &Environment) {
    let report = keys.report(config, env.now().unix());
    let describe = |key: &KeyReport| format!("{} {} {}", key.role, key.tag, key.state);
    let keys: Vec<_> = report.keys.iter().map(describe).collect();
    tracing::info!(zone = %config.name, "keys: [{}]", keys.join(", "));
    if let Some(action) = &report.action {
        tracing::warn!(zone = %config.name, "to do: {action}");
    }
}
