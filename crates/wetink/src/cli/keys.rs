//! `wetink keys`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Subcommand, ValueEnum};

use super::source::Source;
use crate::clock;
use crate::config::{self, Config, ZoneConfig};
use crate::control::{Request, Server, StateLock};
use crate::keys::{self, KeyCommand, Keyring, Listings, Replace};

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
        what: Option<Replace>,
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
        let (out, now) = (&mut io::stdout(), clock::now());
        match self {
            Self::Ds { trust_anchor, source } => for_each_zone(&source, |zone, keyring| {
                let form = if trust_anchor { keys::trust_anchor } else { keys::ds_record };
                let mut wanted = keyring.keys_for_parent().into_iter();
                wanted.try_for_each(|key| writeln!(out, "{}", form(zone.name.as_name(), key)))
            }),
            Self::Dnskey(source) => for_each_zone(&source, |zone, keyring| {
                keyring
                    .report(zone, now)
                    .keys
                    .iter()
                    .try_for_each(|key| writeln!(out, "{}", key.dnskey))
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
            Self::Import { files, role, replace, source } => give(&source, |zone| {
                let keys = keys::import::read(&files, zone.name.as_name(), role == Role::Ksk, now)?;
                Ok(KeyCommand::Import { keys, at_once: replace })
            }),
            Self::Rollover { what, source } => {
                let algorithms = source.algorithms().to_vec();
                let what = what.or((!algorithms.is_empty()).then_some(Replace::Algorithm));
                give(&source, |_| Ok(KeyCommand::Rollover { what, algorithms }))
            }
            Self::Confirm(source) => give(&source, |_| Ok(KeyCommand::Confirm)),
        }
    }
}

/// Reading needs no server, since every change is on disk first.
fn for_each_zone(
    source: &Source,
    mut show: impl FnMut(&ZoneConfig, &Keyring) -> io::Result<()>,
) -> Result<()> {
    let (Config { zones, state_dir, .. }, listings) = (source.selection()?, Listings::default());
    for zone in zones.iter().filter(|zone| zone.role != config::Role::Catalog) {
        let keyring = Keyring::load(zone, &state_dir, &listings, clock::now())?;
        show(zone, &keyring.with_context(|| keys::no_keys(zone.name.as_name(), &state_dir))?)?;
    }
    Ok(())
}

/// Gives an order to the running server or, if there is none, carries it out on the files.
fn give(source: &Source, order: impl FnOnce(&ZoneConfig) -> Result<KeyCommand>) -> Result<()> {
    let (zone, state_dir) = source.one_zone()?;
    let order = order(&zone)?;
    match Server::of(&state_dir)? {
        Some(server) => server.ask(&Request::Keys { zone: zone.name.to_string(), order }),
        None => obey_offline(order, &zone, &state_dir),
    }
}

fn obey_offline(order: KeyCommand, zone: &ZoneConfig, state_dir: &Path) -> Result<()> {
    let (_claim, now) = (StateLock::take_for_owner(state_dir)?, clock::now());
    let mut keyring = Keyring::load(zone, state_dir, &Listings::default(), now)?;
    Keyring::obey(&mut keyring, order, zone, state_dir, now)?;
    Ok(keyring
        .iter()
        .try_for_each(|keyring| write!(io::stdout(), "{}", keyring.report(zone, now)))?)
}
