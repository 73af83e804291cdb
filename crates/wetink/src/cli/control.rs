//! `reload`, `status` and `health`, and how a command finds the running server.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Args;
use wetink_wire::NameBuf;

use crate::config::{self, DEFAULT_STATE_DIR, values};
use crate::control::{Command, ControlClient, Reply};
use crate::telemetry::progress::{Progress, ProgressDisplay};

/// Which server is meant.
#[derive(Args)]
pub struct Server {
    /// Its settings file
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Its state folder [default: wetink-state]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

#[derive(Args)]
pub struct Reload {
    /// Read only this zone's files and keys, and not the settings
    #[arg(long, value_name = "NAME", value_parser = values::zone_name)]
    origin: Option<NameBuf>,
    #[command(flatten)]
    server: Server,
}

#[derive(Args)]
pub struct Status {
    /// Show only this zone
    #[arg(long, value_name = "NAME", value_parser = values::zone_name)]
    origin: Option<NameBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: Server,
}

impl Server {
    pub fn health(self) -> Result<()> {
        let Reply::Done = self.connect()?.send(&Command::Health)? else {
            return Err(ControlClient::unexpected_reply());
        };
        Ok(writeln!(io::stdout(), "ok")?)
    }

    pub(super) fn connect(self) -> Result<ControlClient> {
        let state_dir = self.state_dir()?;
        ControlClient::connect(&state_dir)?.with_context(|| Self::not_running(&state_dir))
    }

    pub(super) fn config(&self) -> Option<&Path> {
        self.config.as_deref()
    }

    pub(super) fn state_dir(&self) -> Result<PathBuf> {
        Ok(match (&self.state_dir, &self.config) {
            (Some(state_dir), _) => state_dir.clone(),
            (None, Some(path)) => config::state_dir_in(path)?,
            (None, None) => DEFAULT_STATE_DIR.into(),
        })
    }

    pub(super) fn not_running(state_dir: &Path) -> String {
        format!(
            "no server is running on the state folder {}; name another with --config or --state-dir",
            state_dir.display()
        )
    }
}

impl Reload {
    pub fn run(self) -> Result<()> {
        let mut server = self.server.connect()?;
        let mut reply =
            server.send(&Command::Reload { zone: self.origin.map(|zone| zone.to_string()) })?;
        let progress = Arc::<Progress>::default();
        let bar = ProgressDisplay::bar(&progress);
        while let Reply::Progress(report) = reply {
            progress.set(report);
            reply = server.next_reply()?;
        }
        drop(bar);
        let Reply::Reloaded(report) = reply else { return Err(ControlClient::unexpected_reply()) };
        let mut out = io::stdout().lock();
        match report.needs_restart {
            Some(warning) => writeln!(out, "reloaded, but {warning}")?,
            None => writeln!(out, "reloaded")?,
        }
        Ok(report.notes.iter().try_for_each(|note| writeln!(out, "{note}"))?)
    }
}

impl Status {
    pub fn run(self) -> Result<()> {
        let command = Command::Status { zone: self.origin.map(|zone| zone.to_string()) };
        let Reply::Status(status) = self.server.connect()?.send(&command)? else {
            return Err(ControlClient::unexpected_reply());
        };
        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            writeln!(out, "{}", serde_json::to_string_pretty(&status)?)?;
        } else {
            write!(out, "{status}")?;
        }
        Ok(out.flush()?)
    }
}
