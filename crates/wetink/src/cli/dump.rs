//! `wetink dump`.

use std::io::{self, BufWriter, Write};

use anyhow::{Context, Result};
use clap::Args;

use super::source::Source;
use crate::content;
use crate::control::{Request, Server, StateLock};
use crate::journal::Journal;

#[derive(Args)]
pub struct Dump {
    #[command(flatten)]
    source: Source,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        let (config, state_dir) = self.source.one_zone()?;
        if let Some(server) = Server::of(&state_dir)? {
            return server.ask(&Request::Dump { zone: config.name.to_string() });
        }
        let _claim =
            state_dir.exists().then(|| StateLock::take_for_owner(&state_dir)).transpose()?;
        let content = content::preview(&config, &Journal::new(&state_dir))?;
        let zone =
            content.with_context(|| format!("{} has not been transferred yet", config.name))?;
        let mut out = BufWriter::new(io::stdout().lock());
        content::print(&zone, &mut out)?;
        Ok(out.flush()?)
    }
}
