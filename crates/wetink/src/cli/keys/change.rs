//! The key commands that change something. A running server carries them out, and otherwise they
//! work on the files.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, bail};
use wetink_core::keys::RemoteRrset;
use wetink_wire::Rtype;

use super::Selection;
use crate::cli::source::{OneZone, Source};
use crate::config::ZoneConfig;
use crate::control::{Command, ControlClient, Reply};
use crate::daemon::privileges;
use crate::diagnostic::{Diagnostics, describe};
use crate::keys::report::{KeySituation, KeysReport};
use crate::keys::{self, Guard, KeyCommand, KeyContext, Keyring, token};
use crate::zones::Environment;
use crate::zones::preview::Preview;
use crate::{clock, remote};

/// Carries out a command on one zone, and prints its keys as they are afterwards.
pub fn execute(
    source: &Source,
    command: impl FnOnce(&KeyContext<'_>) -> Result<KeyCommand>,
) -> Result<()> {
    let target = source.one_zone()?;
    let zone = &target.zone;
    keys::refuse_catalog(zone)?;
    let command = command(&Environment::real(target.state_dir.clone()).keys(zone))?;
    let report = match command {
        KeyCommand::ImportResponse { .. } => execute_on_new(&target, command)?,
        _ => execute_on(&target, command)?,
    };
    Ok(write!(io::stdout(), "{report}")?)
}

/// Returns the zone's keys as they are afterwards.
pub fn execute_on(target: &OneZone, command: KeyCommand) -> Result<KeysReport> {
    match ControlClient::connect(&target.state_dir)? {
        Some(server) => send(server, &target.zone, command),
        None => target.with_state_folder(|env| execute_offline(env, target, command)),
    }
}

/// The same for a zone that may be so new that a running server does not have it yet.
pub fn execute_on_new(target: &OneZone, command: KeyCommand) -> Result<KeysReport> {
    if ControlClient::connect(&target.state_dir)?.is_none() || server_has_zone(target)? {
        return execute_on(target, command);
    }
    // The server leaves the files of a zone alone until a reload adds it.
    target.act_as_server()?;
    execute_offline(&Environment::real(target.state_dir.clone()), target, command)
}

/// Gives each selected zone that has no keys those that its settings call for.
pub fn generate(source: &Source) -> Result<()> {
    let Selection { zones, config } = Selection::of(source)?;
    if let [only] = &zones[..]
        && only.followed_folder().is_some()
    {
        bail!("{} follows the folder in `keys`; make the keys there", only.name);
    }
    privileges::act_as_server(config.user.as_deref(), &config.state_dir)?;
    let env = Environment::real(config.state_dir.clone());
    let mut errors = Vec::new();
    for zone in zones.into_iter().filter(|zone| zone.followed_folder().is_none()) {
        let target = OneZone::new(zone, &config);
        match generate_for(&env, &target) {
            Ok(text) => write!(io::stdout(), "{text}")?,
            Err(error) => errors.push(describe(&error)),
        }
    }
    if errors.is_empty() { Ok(()) } else { Err(Diagnostics(errors).into()) }
}

/// Returns what is to be printed.
fn generate_for(env: &Environment, target: &OneZone) -> Result<String> {
    let zone = &target.zone;
    let load = || Keyring::load(&env.keys(zone), &Guard::default(), None);
    match load()? {
        Some(keys) if keys.key_set(&zone.policy.keys).published.is_empty() => {
            return Ok(format!(
                "{} was made unsigned; `wetink keys rollover algorithm` signs it\n",
                zone.name
            ));
        }
        Some(_) => return Ok(format!("{} has keys already\n", zone.name)),
        None => {}
    }
    let command =
        KeyCommand::Create { keys: keys::generate::first_keys(zone.apex(), &zone.policy.keys)? };
    let mut text = execute_on_new(target, command)?.to_string();
    for key in load()?.iter().flat_map(Keyring::keys_for_parent) {
        text += &format!("  DS for the parent: {}\n", key.ds_record(zone.apex()));
    }
    Ok(text)
}

fn server_has_zone(target: &OneZone) -> Result<bool> {
    let Some(mut server) = ControlClient::connect(&target.state_dir)? else { return Ok(false) };
    Ok(server.send(&Command::Status { zone: Some(target.zone.name.to_string()) }).is_ok())
}

fn send(mut server: ControlClient, zone: &ZoneConfig, command: KeyCommand) -> Result<KeysReport> {
    match server.send(&Command::Keys { zone: zone.name.to_string(), action: command })? {
        Reply::Keys(report) => Ok(report),
        _ => Err(ControlClient::unexpected_reply()),
    }
}

fn execute_offline(env: &Environment, target: &OneZone, command: KeyCommand) -> Result<KeysReport> {
    let zone = &target.zone;
    let mut guard = Guard::read(&env.keys(zone));
    // Keys that cannot be read, or that the guard is against, are for the command to deal with.
    let mut present =
        Keyring::load_guarded(&env.keys(zone), &guard, None).ok().flatten().map(Arc::new);
    if let Some(parent) = &target.parent
        && let Ok(parent) = Preview::load(env, parent, &Arc::default())
    {
        guard.set_local_parent(parent.as_parent_of(zone));
    }
    if command.depends_on_ds() && guard.has_source(zone) {
        let answers = ask(zone, &zone.policy.keys.resolvers, Rtype::DS)?;
        let context = env.keys(zone);
        let check = guard.record(&context, answers, context.now.monotonic, None);
        if let Some(keys) = &mut present {
            keys.report_signers_to(&mut guard);
            keys.follow_parent(&context, &guard, &check)?;
        }
        store(&mut guard, &context);
    }
    let context = env.keys(zone);
    guard.expire(&context);
    let Some(mut keys) = command.execute(present.as_deref(), &context, &mut guard)? else {
        return Ok(KeysReport::awaiting_response(zone));
    };
    if keys.needs_token(context.now.unix()) {
        keys.advance_with_token(&context, &guard, token::TIMEOUT)?;
    }
    if let Some(error) = keys.bundle_error(context.now.unix()) {
        tracing::warn!("{error}");
    }
    keys.report_signers_to(&mut guard);
    store(&mut guard, &context);
    let situation = KeySituation {
        zone,
        keys: &keys,
        guard: &guard,
        name_servers: None,
        signed_transfers: None,
    };
    Ok(situation.report(clock::unix_time()))
}

/// A failure must not stop an emergency, or make a command that has taken effect look refused.
fn store(guard: &mut Guard, context: &KeyContext<'_>) {
    if let Err(error) = guard.store(context) {
        tracing::warn!("what is known of the DS is not stored: {error:#}");
    }
}

pub fn name_silent_servers(zone: &ZoneConfig, out: &mut dyn Write) -> Result<()> {
    let servers = &zone.policy.keys.name_servers;
    for (server, answer) in servers.iter().zip(ask(zone, servers, Rtype::SOA)?) {
        if answer.is_none() {
            writeln!(
                out,
                "  - The name server {server} does not answer for the zone, and is not waited for. \
                 Give it the new keys before it answers again."
            )?;
        }
    }
    Ok(())
}

fn ask(
    zone: &ZoneConfig,
    servers: &[SocketAddr],
    rtype: Rtype,
) -> Result<Vec<Option<RemoteRrset>>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    Ok(runtime.block_on(remote::ask_at_once(zone, servers, rtype)))
}
