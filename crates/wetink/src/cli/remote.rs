//! The commands that only a running server can carry out.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use crate::config::Config;
use crate::control::{Request, Server};

/// Which server is meant.
#[derive(Args)]
pub struct Remote {
    /// Its settings file
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Its state folder [default: wetink-state]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Remote {
    pub fn ask(self, request: &Request) -> Result<()> {
        let state_dir = match (self.state_dir, self.config) {
            (Some(state_dir), _) => state_dir,
            (None, Some(path)) => Config::state_dir_in(&path)?,
            (None, None) => Config::default().state_dir,
        };
        let absent = || {
            format!(
                "no server is running on the state folder {}; name another with --config or \
                 --state-dir",
                state_dir.display()
            )
        };
        Server::of(&state_dir)?.with_context(absent)?.ask(request)
    }
}
