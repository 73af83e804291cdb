//! `wetink keys`.

mod change;
mod ksk_machine;
mod request;

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use clap::{Args, Subcommand, ValueEnum};

use super::source::{self, Source};
use crate::clock;
use crate::config::{Config, ZoneConfig, values};
use crate::control::{Command, ControlClient, Reply, ZoneReport};
use crate::diagnostic::{Diagnostics, describe};
use crate::keys::import::ImportedFile;
use crate::keys::ksr::KsrFile;
use crate::keys::report::{KeySituation, KeysReport};
use crate::keys::{self, Guard, KeyCommand, Keyring, RolloverChoice};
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
    /// Make the keys that the settings call for, for each zone that has none. With only --origin,
    /// and --keys or a token, make an offline KSK there
    Generate(ksk_machine::Generate),
    /// Take over keys from BIND, ldns, Knot or PowerDNS. A zone that has been served rolls over to
    /// them
    Import {
        #[command(flatten)]
        files: ImportFiles,
        /// Archive the present keys and sign with these at once. Safe only if the parent has no DS
        /// for the present ones
        #[arg(long)]
        replace: bool,
        /// Replace the keys even though the parent has been seen with a DS for them, and take a key
        /// that is out of use
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        source: Source,
    },
    /// Start a rollover
    Rollover {
        /// What to replace [default: the zone-signing key, or else the combined key]
        what: Option<RolloverChoice>,
        /// The key is stolen: replace it as fast as validation allows, whatever is under way
        #[arg(long)]
        emergency: bool,
        /// With an offline KSK: how long the emergency's request covers [default: as long as the
        /// present bundles]
        #[arg(long, value_name = "TIME", requires = "emergency", value_parser = values::long_period)]
        period: Option<u32>,
        #[command(flatten)]
        source: Source,
    },
    /// Go back to the keys from before a rollover, with the waits that this needs
    Cancel {
        /// Which rollover [default: all that are under way]
        what: Option<RolloverChoice>,
        #[command(flatten)]
        source: Source,
    },
    /// Say that the parent has changed its DS as asked, so that a rollover goes on
    Confirm {
        /// Let the old keys go even though the parent has been seen with a DS that needs them
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        source: Source,
    },
    /// Plan and make the ZSKs for a period, and print a request for the offline KSK to sign
    Request {
        /// How long from now the request covers
        #[arg(long, value_name = "TIME", default_value = "6mo", value_parser = values::long_period)]
        period: u32,
        #[command(flatten)]
        source: Source,
    },
    /// Sign a request with the offline KSK, and print the response. It needs no server or settings
    SignRequest(ksk_machine::SignRequest),
    /// Verify and store the response to a request
    ImportResponse {
        /// What `sign-request`, `keymgr sign-ksr` or `dnssec-ksr sign` has printed
        file: PathBuf,
        /// Take it even though the parent's DS does not seem to point to its KSK
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        source: Source,
    },
}

#[derive(Args)]
pub struct ImportFiles {
    /// BIND-format key files, PEM files, or what `pdnsutil export-zone-key` prints
    #[arg(required_unless_present_any = ["ksk", "zsk"])]
    files: Vec<PathBuf>,
    /// The role of keys whose files do not say [default: as in the signed zone file, or else ksk]
    #[arg(long)]
    role: Option<Role>,
    /// A file like that, whose key is a key-signing or combined key
    #[arg(long, value_name = "FILE")]
    ksk: Vec<PathBuf>,
    /// A file like that, whose key is a zone-signing key
    #[arg(long, value_name = "FILE")]
    zsk: Vec<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Role {
    /// A key-signing or combined key (flags 257)
    #[value(alias = "csk")]
    Ksk,
    /// A zone-signing key (flags 256)
    Zsk,
}

/// The zones that a command is about. Without `--origin`, the catalogs' members are among them.
struct Selection {
    zones: Vec<Arc<ZoneConfig>>,
    config: Config,
}

impl Keys {
    pub fn run(self) -> Result<()> {
        let out = &mut io::stdout();
        let now = clock::unix_time();
        match self {
            Self::Ds { trust_anchor, source } => for_each_zone(&source, |situation| {
                let apex = situation.zone.apex();
                for key in situation.keys.keys_for_parent() {
                    if trust_anchor {
                        writeln!(out, "{}", keys::trust_anchor(apex, &key))?;
                    } else {
                        writeln!(out, "{}", key.ds_record(apex))?;
                    }
                }
                Ok(())
            }),
            Self::Dnskey(source) => for_each_zone(&source, |situation| {
                let report = situation.report(now);
                report.keys.iter().try_for_each(|key| writeln!(out, "{}", key.dnskey))
            }),
            Self::List { json, source } => list(&source, json),
            Self::Generate(command) => command.run(),
            Self::Request { period, source } => request::print(&source, period),
            Self::SignRequest(command) => command.run(),
            Self::ImportResponse { file, force, source } => change::execute(&source, |_| {
                Ok(KeyCommand::ImportResponse { file: KsrFile::read(&file)?, force })
            }),
            Self::Rollover { what, emergency: true, period, source } => {
                request::emergency(&source, what, period)
            }
            Self::Import { files, replace, force, source } => change::execute(&source, |context| {
                let keys = keys::import::read(&files.with_roles(), context, force)?;
                Ok(KeyCommand::Import { keys, replace, force })
            }),
            Self::Rollover { mut what, source, .. } => {
                let algorithms = source.algorithms().to_vec();
                if !algorithms.is_empty() {
                    what.get_or_insert(RolloverChoice::Algorithm);
                }
                change::execute(&source, |_| Ok(KeyCommand::Rollover { kind: what, algorithms }))
            }
            Self::Cancel { what, source } => {
                change::execute(&source, |_| Ok(KeyCommand::Cancel { kind: what }))
            }
            Self::Confirm { force, source } => {
                change::execute(&source, |_| Ok(KeyCommand::Confirm { force }))
            }
        }
    }
}

impl ImportFiles {
    fn with_roles(self) -> Vec<ImportedFile> {
        let lists =
            [(self.files, self.role), (self.ksk, Some(Role::Ksk)), (self.zsk, Some(Role::Zsk))];
        let mut files = Vec::new();
        for (paths, role) in lists {
            let sep = role.map(|role| role == Role::Ksk);
            files.extend(paths.into_iter().map(|path| ImportedFile { path, sep }));
        }
        files
    }
}

impl Selection {
    fn of(source: &Source) -> Result<Self> {
        let config = source.selection()?;
        let mut zones = config.zones.clone();
        if source.names_a_zone() {
            zones.iter().try_for_each(|zone| keys::refuse_catalog(zone))?;
        } else {
            zones.retain(|zone| !zone.is_catalog());
            zones.extend(source::stored_zones(&config));
        }
        Ok(Self { zones, config })
    }
}

/// Only a running server knows what it waits for, and which keys it holds without their files.
fn list(source: &Source, json: bool) -> Result<()> {
    let mut waiting = waiting_zones(source);
    let mut reports = Vec::new();
    for_each_zone(source, |situation| {
        let mut report = situation.report(clock::unix_time());
        if let Some(live) = waiting.remove(&report.zone) {
            report = KeysReport {
                keys: live.keys,
                waiting: live.waiting,
                action: live.action,
                ..report
            };
        }
        if json {
            reports.push(report);
            return Ok(());
        }
        write!(io::stdout(), "{report}")
    })?;
    if json {
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&reports)?)?;
    }
    Ok(())
}

/// The status of each selected zone of which a running server knows more than the files show.
fn waiting_zones(source: &Source) -> HashMap<String, ZoneReport> {
    let ask = || {
        let config = source.selection().ok()?;
        let zone = config.zones.first().filter(|_| source.names_a_zone());
        let command = Command::Status { zone: zone.map(|zone| zone.name.to_string()) };
        match ControlClient::connect(&config.state_dir).ok()??.send(&command) {
            Ok(Reply::Status(status)) => Some(status.zones),
            _ => None,
        }
    };
    let knows_more = |zone: &ZoneReport| {
        let may_have_task_for_bundles =
            zone.bundles.is_some() && (zone.error.is_some() || zone.signed_transfers.is_some());
        !zone.waiting.is_empty() || !zone.silent_resolvers.is_empty() || may_have_task_for_bundles
    };
    let zones = ask().into_iter().flatten().filter(knows_more);
    zones.map(|zone| (zone.name.clone(), zone)).collect()
}

/// Reading needs no server, since every change is on disk first. A zone whose keys cannot be read
/// does not hide those of the others.
fn for_each_zone(
    source: &Source,
    mut show: impl FnMut(KeySituation<'_>) -> io::Result<()>,
) -> Result<()> {
    let Selection { zones, config } = Selection::of(source)?;
    let env = Environment::real(config.state_dir);
    let mut errors = Vec::new();
    for zone in &zones {
        let context = env.keys(zone);
        let guard = &Guard::read(&context);
        match Keyring::load(&context, guard, None) {
            Ok(Some(keys)) => show(KeySituation {
                zone,
                keys: &keys.with_due_bundle(&context, guard),
                guard,
                name_servers: None,
                signed_transfers: None,
            })?,
            Ok(None) => errors.push(describe(&context.no_keys())),
            Err(error) => errors.push(describe(&error)),
        }
    }
    if errors.is_empty() { Ok(()) } else { Err(Diagnostics(errors).into()) }
}
