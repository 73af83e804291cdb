//! The wetink program: sockets, files, clocks and threads around `wetink-core`.

mod advice;
mod cli;
mod clock;
mod config;
mod content;
mod control;
mod diagnostic;
mod durable;
mod journal;
mod keys;
mod net;
mod parallel;
mod server;
mod zone_file;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let Err(error) = cli::Cli::parse().run() else { return ExitCode::SUCCESS };
    // A reader that has seen enough, such as `head`, needs no message.
    if error.downcast_ref::<io::Error>().is_none_or(|e| e.kind() != io::ErrorKind::BrokenPipe) {
        let _ = writeln!(io::stderr(), "{}", diagnostic::describe(&error));
    }
    ExitCode::FAILURE
}
