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
mod parallel;
mod privileges;
mod server;
mod telemetry;
mod transport;
mod zone_file;

use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::{Mutex, MutexGuard, PoisonError};

use clap::Parser;

fn main() -> ExitCode {
    let Err(error) = cli::Cli::parse().run() else { return ExitCode::SUCCESS };
    // A reader that has seen enough, such as `head`, needs no message.
    let unwanted =
        error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe);
    let message = diagnostic::describe(&error);
    if !unwanted && !message.is_empty() {
        let _ = writeln!(io::stderr(), "{message}");
    }
    ExitCode::FAILURE
}

/// Each change is made whole before it is stored, so a panic leaves nothing half done.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
