//! The command line.

mod check;
mod control;
mod derive;
mod discard;
mod dump;
mod explain;
mod explain_computed;
mod keys;
mod migrate;
mod pool;
mod refresh;
mod serve;
mod shorthand;
mod source;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::values::Choices;
use crate::telemetry::log;

const VERSION: &str = match cfg!(feature = "crypto-mb") {
    true => concat!(env!("CARGO_PKG_VERSION"), " (crypto-mb)"),
    false => env!("CARGO_PKG_VERSION"),
};

/// An authoritative DNS server that signs as it answers
#[derive(Parser)]
#[command(name = "wetink", version = VERSION)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve zones, signing on the spot
    Serve(serve::Serve),
    /// Report all mistakes in settings and zone files, and compare the methods of denial
    Check(check::Check),
    /// Have the running server apply changed settings, zones, keys and certificates
    Reload(control::Reload),
    /// Have secondary zones check their primaries now
    Refresh(refresh::Refresh),
    /// Send NOTIFY to the zones' secondaries now
    Notify(refresh::Zones),
    /// Show each zone's serial, source, method of denial, keys and next event
    Status(control::Status),
    /// Succeed if the running server is alive and ready
    Health(control::Server),
    /// Show and manage a zone's keys
    #[command(subcommand)]
    Keys(keys::Keys),
    /// Take a member out of a pool, or put it back
    #[command(subcommand)]
    Pool(pool::Pool),
    /// Turn the settings, zones and keys of BIND or Knot into a folder that `serve` runs
    Migrate(migrate::Migrate),
    /// Print a zone as it is served, with its dynamic updates, as a zone file
    Dump(dump::Dump),
    /// Drop a zone's dynamic updates, so that its file is served alone
    DiscardUpdates(discard::DiscardUpdates),
    /// Answer one question offline, and show the reasoning
    Explain(explain::Explain),
    /// Print the predecessor or successor of a name (RFC 4471)
    Derive(derive::Derive),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man {
        /// Write it there instead, with a page for each command
        #[arg(long, value_name = "DIR")]
        into: Option<PathBuf>,
    },
}

impl Cli {
    pub fn run(self) -> Result<()> {
        if !matches!(self.command, Command::Serve(_)) {
            log::start_for_command();
        }
        match self.command {
            Command::Serve(command) => command.run(),
            Command::Check(command) => command.run(),
            Command::Reload(command) => command.run(),
            Command::Refresh(command) => command.run(),
            Command::Notify(zones) => zones.notify(),
            Command::Status(command) => command.run(),
            Command::Health(server) => server.health(),
            Command::DiscardUpdates(command) => command.run(),
            Command::Keys(command) => command.run(),
            Command::Pool(command) => command.run(),
            Command::Migrate(command) => command.run(),
            Command::Dump(command) => command.run(),
            Command::Explain(command) => command.run(),
            Command::Derive(command) => command.run(),
            Command::Completions { shell } => {
                // The generator panics if it cannot write.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "wetink", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
            Command::Man { into: None } => {
                Ok(clap_mangen::Man::new(Self::command()).render(&mut io::stdout())?)
            }
            Command::Man { into: Some(folder) } => {
                clap_mangen::generate_to(Self::command(), &folder)
                    .with_context(|| format!("cannot write to {}", folder.display()))
            }
        }
    }
}

/// Whether the reader of standard output has gone away, as `head` does.
pub fn is_closed_pipe(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}

/// Parses a flag that has a few values, and lists them in its help.
fn one_of<T: Copy + PartialEq + Send + Sync>(
    choices: Choices<T>,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.names()).try_map(move |text| choices.parse(&text))
}
