//! Opens a zone's keys, and moves them along: by their timers, by what other servers show, or by a
//! command.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::sync::oneshot;
use wetink_core::keys::{KeyState, RemoteRrset};
use wetink_core::lifecycle::{ApexQuestion, Event, KeyStatus, PollPlan};
use wetink_core::sign::Dnskey;
use wetink_wire::Rtype;

use super::{TaskContext, TaskOutput};
use crate::keys::parent::DsStatus;
use crate::keys::report::{KeyReport, KeySituation};
use crate::keys::{DsAnswers, KeyCommand, Keyring, TokenResults};
use crate::storage::deleted_zones::DeletedZone;
use crate::zones::Environment;
use crate::zones::data::ZoneData;

/// The most seconds between two DS checks while a change of the keys depends on the parent.
const MAX_DS_CHECK_INTERVAL_IN_ROLLOVER: u32 = 300;

/// Reads the keys that the zone's settings call for, or makes its first. A catalog has none.
pub fn open(data: &mut ZoneData, env: &Environment) -> Result<()> {
    if data.config.is_catalog() {
        return Ok(());
    }
    let has_no_own_keys_yet = data.keys.is_none() && data.config.followed_folder().is_none();
    if has_no_own_keys_yet && DeletedZone::new(&env.state_dir, data.config.apex()).restore_keys()? {
        tracing::info!(zone = %data.config.name, "restored the keys that it had when it was deleted");
    }
    let context = env.keys(&data.config);
    data.guard.load(&context);
    data.guard.expire(&context);
    let folder = env.state_dir.key_folder(data.config.apex());
    let opened = Keyring::open(&context, &data.guard, data.keys.as_deref());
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
    let may_begin_waits = context.is_in_service && !data.signer_is_stale && has_wait_to_begin(data);
    change(data, env, |data| {
        data.count_lower_ttls(env)?;
        if let Some(keys) = data.keys.as_mut().filter(|_| may_begin_waits) {
            let context = env.keys(&data.config);
            let margins = data.config.policy.keys.margins;
            keys.update_state(&context, |state| state.begin_waits(margins, context.now.unix()))?;
        }
        advance(data, env)
    })
}

pub fn compare_ds(
    data: &mut ZoneData,
    env: &Environment,
    answers: DsAnswers,
    started: Duration,
) -> TaskOutput {
    change(data, env, |data| {
        let staying = data.keys.as_deref().map(Keyring::staying_signers);
        record_ds(data, env, answers, started, staying.as_deref())?;
        advance(data, env)?;
        log_ds(data);
        Ok(())
    })
}

pub fn compare_name_server(
    data: &mut ZoneData,
    env: &Environment,
    server: SocketAddr,
    answers: &[Option<RemoteRrset>],
) -> TaskOutput {
    change(data, env, |data| {
        let Some(keys) = &mut data.keys else { return advance(data, env) };
        let drift = data.name_servers.record(&data.config, keys, server, answers);
        keys.update_state(&env.keys(&data.config), |state| {
            drift.into_iter().for_each(|drift| state.reset_waits(drift));
        })?;
        advance(data, env)
    })
}

pub fn execute(
    data: &mut ZoneData,
    env: &Environment,
    command: KeyCommand,
    ds: Option<DsAnswers>,
    reply: oneshot::Sender<Result<()>>,
) -> TaskOutput {
    let mut result = None;
    let output = change(data, env, |data| {
        if let Some(answers) = ds.filter(|_| data.guard.has_source(&data.config)) {
            record_ds(data, env, answers, env.now().monotonic, None)?;
        }
        let context = env.keys(&data.config).with_soa_expire(data.expire_at_secondaries());
        let executed = command.execute(data.keys.as_deref(), &context, &mut data.guard);
        // A refused command is the operator's error, not the zone's.
        result = Some(executed.map(|keys| data.keys = keys.map(Arc::new)));
        advance(data, env)
    });
    let result =
        result.unwrap_or_else(|| bail!("the key state cannot be stored; see `wetink status`"));
    output.with_reply(reply, result)
}

/// Takes the steps that have waited for the token's signatures.
pub fn take_token_results(
    data: &mut ZoneData,
    env: &Environment,
    results: TokenResults,
) -> TaskOutput {
    change(data, env, |data| {
        if let Some(keys) = &mut data.keys {
            Arc::make_mut(keys).take_token_results(results, env.now().unix());
        }
        advance(data, env)
    })
}

/// Tells the guard which keys the zone has now, and stores all that it knows.
pub fn store_evidence(data: &mut ZoneData, env: &Environment) {
    if let Some(keys) = &data.keys {
        keys.report_signers_to(&mut data.guard);
    }
    data.evidence_error =
        data.guard.store(&env.keys(&data.config)).err().map(|error| format!("{error:#}").into());
}

/// What the zone's timers need to know about its keys.
pub fn status(data: &ZoneData, env: &Environment, error: Option<&anyhow::Error>) -> KeyStatus {
    let config = &data.config;
    let keys = data.keys.as_deref();
    let ds_deadline = keys.and_then(Keyring::state).and_then(KeyState::ds_deadline);
    let context = env.keys(config).with_soa_expire(data.expire_at_secondaries());
    let deadlines = [
        keys.and_then(|keys| keys.next_event(&context)),
        // Otherwise it is a check of the DS that ends this wait.
        ds_deadline.filter(|_| !data.guard.has_source(config)),
        data.guard.next_expiry(config),
    ];
    let served_keys = keys.filter(|_| data.signed.is_some());
    KeyStatus {
        can_sign: keys.is_some() && (data.signed.is_some() || data.content.is_none()),
        changed: false,
        error: error.map(|error| format!("{error:#}")),
        lasting_error: keys
            .and_then(|keys| keys.bundle_error(context.now.unix()))
            .or(data.evidence_error.as_deref().map(str::to_owned)),
        next_event: deadlines.into_iter().flatten().min(),
        wait_not_started: has_wait_to_begin(data),
        awaits_secondaries: config.has_signed_transfers()
            && keys.and_then(Keyring::state).is_some_and(KeyState::has_wait_to_begin),
        // The manager sets this, since it depends on how many zones follow folders.
        poll_interval: None,
        ds_poll: ds_poll(data),
        name_server_polls: served_keys
            .map(|keys| data.name_servers.polls(config, keys))
            .unwrap_or_default(),
    }
}

/// A zone without keys is checked too, since it may be the evidence that keeps it from having any.
fn ds_poll(data: &ZoneData) -> Option<PollPlan> {
    let policy = &data.config.policy.keys;
    let guard = &data.guard;
    let has_only_loading_parent = policy.resolvers.is_empty() && guard.is_local_parent_loading();
    let has_source = guard.has_source(&data.config) && !has_only_loading_parent;
    if !data.is_loaded || data.config.is_catalog() || !has_source {
        return None;
    }
    let state = data.keys.as_deref().and_then(Keyring::state);
    let depends_on_parent = match data.key_situation() {
        Some(situation) => {
            state.is_some_and(|state| state.ds_change.is_some())
                || situation.waiting_for_ds().is_some()
        }
        None => guard.evidence().has_ds(),
    };
    let mut seconds = policy.ds_check_interval;
    if depends_on_parent {
        seconds = seconds.min(policy.dnskey_ttl).min(MAX_DS_CHECK_INTERVAL_IN_ROLLOVER);
    }
    let question = |&server: &SocketAddr| ApexQuestion { server, rtype: Rtype::DS };
    // A parent served here tells of its changes, and so needs no regular checks.
    let is_regular = depends_on_parent || !policy.resolvers.is_empty();
    Some(PollPlan {
        questions: policy.resolvers.iter().map(question).collect(),
        interval: is_regular.then(|| Duration::from_secs(seconds.into())),
        due: if guard.is_check_due() { Some(0) } else { state.and_then(KeyState::ds_deadline) },
    })
}

/// Whether a wait can begin as soon as this server has the present keys in service.
fn has_wait_to_begin(data: &ZoneData) -> bool {
    data.keys.as_deref().is_some_and(|keys| {
        keys.state().is_some_and(KeyState::has_wait_to_begin)
            && data.name_servers.awaited(keys).next().is_none()
            && data
                .signed_transfers()
                .is_none_or(|transfers| transfers.have_reached_secondaries(&data.config, keys))
    })
}

/// Runs `work` on the keys, and signs with them as they are afterwards, even if it fails.
fn change(
    data: &mut ZoneData,
    env: &Environment,
    work: impl FnOnce(&mut ZoneData) -> Result<()>,
) -> TaskOutput {
    let before = data.keys.clone();
    let waiting = |data: &ZoneData| data.key_situation().and_then(|keys| keys.waiting_for_ds());
    let waited = waiting(data);
    data.guard.load(&env.keys(&data.config));
    let mut result = data.follow_clock(env).and_then(|()| work(data));
    store_evidence(data, env);

    let keys_changed = data
        .keys
        .as_ref()
        .is_some_and(|keys| !before.is_some_and(|before| before.signs_like(keys)));
    if keys_changed {
        data.name_servers.reset(&data.config);
        data.signer_is_stale = true;
    }
    if let Some(situation) =
        data.key_situation().filter(|_| keys_changed || waiting(data) != waited)
    {
        log_keys(situation, env);
    }
    log_bundles(data, env);
    let changed = data.signer_is_stale;
    if changed {
        result = data.sign_again(env).and(result);
    }
    let status = KeyStatus { changed, ..status(data, env, result.as_ref().err()) };
    TaskOutput::of(Event::KeysChecked(status))
}

fn record_ds(
    data: &mut ZoneData,
    env: &Environment,
    answers: DsAnswers,
    started: Duration,
    staying: Option<&[Dnskey]>,
) -> Result<()> {
    let context = env.keys(&data.config);
    let check = data.guard.record(&context, answers, started, staying);
    let Some(keys) = &mut data.keys else { return Ok(()) };
    keys.report_signers_to(&mut data.guard);
    keys.follow_parent(&context, &data.guard, &check)
}

fn advance(data: &mut ZoneData, env: &Environment) -> Result<()> {
    let context = env.keys(&data.config).with_soa_expire(data.expire_at_secondaries());
    data.guard.expire(&context);
    match &mut data.keys {
        Some(keys) => Arc::make_mut(keys).advance(&context, &data.guard),
        // No keys are made for a zone that has never loaded, whose name may be a mistake.
        None if !data.is_loaded => Ok(()),
        None => open(data, env),
    }
}

fn log_ds(data: &ZoneData) {
    let Some(keys) = &data.keys else { return };
    let zone = &data.config.name;
    let finding = keys.compare_ds(&data.config, &data.guard);
    match finding.problem() {
        Some(problem) if finding.status == DsStatus::Mismatch => {
            tracing::error!(%zone, "{problem}")
        }
        // The DS of a new offline KSK comes before its first response.
        Some(_) if keys.is_going_offline(&data.config) => {}
        Some(problem) => tracing::warn!(%zone, "{problem}"),
        None => {}
    }
}

/// Logs a bundle that is held back, and counts down each day to the end of the last one.
fn log_bundles(data: &mut ZoneData, env: &Environment) {
    let now = env.now().unix();
    let zone = &data.config.name;
    let held = data.key_situation().and_then(|situation| situation.waiting_for_bundle(now));
    if let Some(held) = held.as_ref().filter(|_| !data.logged_held_bundle) {
        tracing::warn!(%zone, "a change waits: {}", held.detail);
    }
    data.logged_held_bundle = held.is_some();

    let expiry = data.keys.as_ref().and_then(|keys| keys.bundle_expiry());
    let days_left = expiry.and_then(|expiry| expiry.days_left(now));
    if days_left.is_some()
        && days_left != data.logged_days_left
        && let Some(task) = expiry.and_then(|expiry| expiry.task(now))
    {
        tracing::warn!(%zone, "{task}");
    }
    data.logged_days_left = days_left;
}

fn log_keys(situation: KeySituation<'_>, env: &Environment) {
    let zone = &situation.zone.name;
    let report = situation.report(env.now().unix());
    let describe = |key: &KeyReport| format!("{} {} {}", key.role, key.tag, key.state);
    let keys: Vec<_> = report.keys.iter().map(describe).collect();
    tracing::info!(%zone, "keys: [{}]", keys.join(", "));
    match situation.waiting_for_ds().map(|waiting| waiting.detail) {
        // That is part of every rollover that involves the parent.
        Some(why) if situation.keys.awaits_parent() => {
            tracing::info!(%zone, "a change waits: {why}")
        }
        Some(why) => tracing::warn!(%zone, "a change waits: {why}"),
        None => {}
    }
    if let Some(action) = &report.action {
        tracing::warn!(%zone, "to do: {action}");
    }
}
