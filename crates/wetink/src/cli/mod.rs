//! The command line.

mod check;
mod derive;
mod dump;
mod explain;
mod keys;
mod offline;
mod serve;
mod shorthand;
mod source;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand};

use crate::config::values::Choices;

/// An authoritative DNS server that signs as it answers
#[derive(Parser)]
#[command(name = "wetink", version)]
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
    /// Answer one question offline, and show the reasoning
    Explain(explain::Explain),
    /// Print the predecessor or successor of a name (RFC 4471)
    Derive(derive::Derive),
    /// Print a zone as it is served, with its dynamic updates, as a zone file
    Dump(dump::Dump),
    /// Show and manage a zone's keys
    #[command(subcommand)]
    Keys(keys::Keys),
}

impl Cli {
    pub fn run(self) -> Result<()> {
        let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
        if matches!(self.command, Command::Serve(_)) {
            log.init()
        } else {
            log.without_time().init()
        }
        match self.command {
            Command::Serve(command) => command.run(),
            Command::Check(command) => command.run(),
            Command::Explain(command) => command.run(),
            Command::Derive(command) => command.run(),
            Command::Dump(command) => command.run(),
            Command::Keys(command) => command.run(),
        }
    }
}

/// Parses a flag that has a few values, and lists them in its help.
fn one_of<T: Copy + PartialEq + Send + Sync>(
    choices: Choices<T>,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.names()).try_map(move |text| choices.parse(&text))
}
