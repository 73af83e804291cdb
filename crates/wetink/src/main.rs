//! The wetink program: sockets, files, clocks and threads around `wetink-core`.
//!
//! A module uses only those that come after it here: `cli`, `migrate`, `daemon`, `control`, `transport`,
//! `zones`, `keys`, `remote`, `storage`, `telemetry`, `config`, and then the small ones.

mod background;
mod cli;
mod clock;
mod config;
mod control;
mod daemon;
mod diagnostic;
mod keys;
mod migrate;
mod mutex;
mod record_text;
mod remote;
#[cfg(test)]
#[path = "../simulation/mod.rs"]
mod simulation;
mod storage;
mod telemetry;
mod transport;
mod zones;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let Err(error) = cli::Cli::parse().run() else { return ExitCode::SUCCESS };
    // A reader such as `head` closes the pipe once it has seen enough, which is no failure.
    if error.downcast_ref::<io::Error>().is_some_and(cli::is_closed_pipe) {
        return ExitCode::SUCCESS;
    }
    let message = diagnostic::describe(&error);
    if !message.is_empty() {
        let _ = writeln!(io::stderr(), "{message}");
    }
    ExitCode::FAILURE
}
