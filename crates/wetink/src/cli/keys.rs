//! `wetink keys`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::{Subcommand, ValueEnum};

use super::source::Source;
use crate::clock;
use crate::config::{Config, ZoneConfig};
use crate::control::{Command, ControlClient, Reply};
use crate::diagnostic::{Diagnostics, describe};
use crate::keys::{self, KeyCommand, Keyring, RolloverKind};
use crate::zones::Environment;

#[derive(Subcommand)]
pub enum Keys {
    /// Print the DS records that the parent zone should have now
    Ds {
        /// Print them as trust anchors for `delv -a` and BIND
        #[arg(long)]
        trust_anchor: bool,
        #[command(flatten)]
        source: Source,
    },
    /// Print the DNSKEY records, for another provider to publish
    Dnskey(Source),
    /// Show each key's role, state and next event, and what is to be done
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        source: Source,
    },
    /// Take over keys from BIND, ldns or Knot. A zone that has been served rolls over to them
    Import {
        /// BIND-format key files, or PKCS#8 PEM
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// The role of the keys in PEM files, which do not say
        #[arg(long, default_value = "ksk")]
        role: Role,
        /// Archive the present keys and sign with these at once. Safe only if the parent has no DS
        /// for the present ones
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        source: Source,
    },
    /// Start a rollover
    Rollover {
        /// What to replace [default: the zone-signing key, or else the combined key]
        what: Option<RolloverKind>,
        #[command(flatten)]
        source: Source,
    },
    /// Say that the parent has changed its DS as asked, so that a rollover goes on
    Confirm(Source),
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Role {
    /// A key-signing or combined key (flags 257)
    #[value(alias = "csk")]
    Ksk,
    /// A zone-signing key (flags 256)
    Zsk,
}

impl Keys {
    pub fn run(self) -> Result<()> {
        let out = &mut io::stdout();
        let now = clock::unix_time();
        match self {
            Self::Ds { trust_anchor, source } => for_each_zone(&source, |zone, keyring| {
                let form = if trust_anchor { keys::trust_anchor } else { keys::ds_record };
                let mut wanted = keyring.keys_for_parent().into_iter();
                wanted.try_for_each(|key| writeln!(out, "{}", form(zone.apex(), key)))
            }),
            Self::Dnskey(source) => for_each_zone(&source, |zone, keyring| {
                let report = keyring.report(zone, now);
                report.keys.iter().try_for_each(|key| writeln!(out, "{}", key.dnskey))
            }),
            Self::List { json: false, source } => {
                for_each_zone(&source, |zone, keyring| write!(out, "{}", keyring.report(zone, now)))
            }
            Self::List { json: true, source } => {
                let mut reports = Vec::new();
                for_each_zone(&source, |zone, keyring| {
                    reports.push(keyring.report(zone, now));
                    Ok(())
                })?;
                Ok(writeln!(out, "{}", serde_json::to_string_pretty(&reports)?)?)
            }
            Self::Import { files, role, replace, source } => execute(&source, |zone| {
                let keys = keys::import::read(&files, zone.apex(), role == Role::Ksk, now)?;
                Ok(KeyCommand::Import { keys, replace })
            }),
            Self::Rollover { mut what, source } => {
                let algorithms = source.algorithms().to_vec();
                if !algorithms.is_empty() {
                    what.get_or_insert(RolloverKind::Algorithm);
                }
                execute(&source, |_| Ok(KeyCommand::Rollover { kind: what, algorithms }))
            }
            Self::Confirm(source) => execute(&source, |_| Ok(KeyCommand::Confirm)),
        }
    }
}

/// Reading needs no server, since every change is on disk first. A zone whose keys cannot be read
/// does not hide those of the others.
fn for_each_zone(
    source: &Source,
    mut show: impl FnMut(&ZoneConfig, &Keyring) -> io::Result<()>,
) -> Result<()> {
    let Config { zones, state_dir, .. } = source.selection()?;
    if let [only] = &zones[..]
        && source.names_a_zone()
    {
        keys::refuse_catalog(only)?;
    }
    let env = Environment::real(state_dir);
    let mut errors = Vec::new();
    for zone in zones.iter().filter(|zone| !zone.is_catalog()) {
        let context = env.keys(zone);
        match Keyring::load(&context) {
            Ok(Some(keyring)) => show(zone, &keyring)?,
            Ok(None) => errors.push(describe(&context.no_keys())),
            Err(error) => errors.push(describe(&error)),
        }
    }
    if errors.is_empty() { Ok(()) } else { Err(Diagnostics(errors).into()) }
}

/// Has the running server carry a command out or, if there is none, does so on the files.
fn execute(source: &Source, command: impl FnOnce(&ZoneConfig) -> Result<KeyCommand>) -> Result<()> {
    let target = source.one_zone()?;
    let zone = &target.zone;
    keys::refuse_catalog(zone)?;
    let command = command(zone)?;
    let report = match ControlClient::connect(&target.state_dir)? {
        Some(mut server) => {
            match server.send(&Command::Keys { zone: zone.name.to_string(), action: command })? {
                Reply::Keys(report) => report,
                _ => return Err(ControlClient::unexpected_reply()),
            }
        }
        None => target.with_state_folder(|env| {
            Ok(command.execute(None, &env.keys(zone))?.report(zone, clock::unix_time()))
        })?,
    };
    Ok(write!(io::stdout(), "{report}")?)
}
