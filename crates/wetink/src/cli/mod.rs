//! The command line.

mod keys;
mod serve;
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
    /// Show and manage a zone's keys
    #[command(subcommand)]
    Keys(keys::Keys),
}

impl Cli {
    pub fn run(self) -> Result<()> {
        match self.command {
            Command::Serve(command) => command.run(),
            Command::Keys(command) => command.run(),
        }
    }
}

/// Parses a flag that has a few values, and lists them in its help.
fn one_of<T: Copy + Send + Sync>(choices: Choices<T>) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.names()).try_map(move |text| choices.parse(&text))
}
