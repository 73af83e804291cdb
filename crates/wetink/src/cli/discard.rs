//! `wetink discard-updates`.

use std::io::{self, Write};

use anyhow::{Result, bail};
use clap::Args;

use super::source::Source;
use crate::control::{Command, ControlClient, Reply};
use crate::zones;

#[derive(Args)]
pub struct DiscardUpdates {
    #[command(flatten)]
    source: Source,
}

impl DiscardUpdates {
    pub fn run(self) -> Result<()> {
        let target = self.source.one_zone()?;
        let message = match ControlClient::connect(&target.state_dir)? {
            Some(mut server) => match server
                .send(&Command::DiscardUpdates { zone: target.zone.name.to_string() })?
            {
                Reply::Discarded(message) => message,
                _ => return Err(ControlClient::unexpected_reply()),
            },
            None if !target.state_dir.exists() => bail!(
                "there is no state folder {}; name it with --config or --state-dir",
                target.state_dir.display()
            ),
            None => target.with_state_folder(|env| zones::discard_offline(env, &target.zone))?,
        };
        Ok(writeln!(io::stdout(), "{message}")?)
    }
}
