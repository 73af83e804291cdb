//! `wetink dump`.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use anyhow::Result;
use clap::Args;

use super::source::{OneZone, Source};
use crate::control::{Command, ControlClient, Reply};
use crate::zones::Environment;
use crate::zones::preview::Preview;

#[derive(Args)]
pub struct Dump {
    #[command(flatten)]
    source: Source,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        let OneZone { zone, state_dir, .. } = self.source.one_zone()?;
        let mut out = BufWriter::new(io::stdout().lock());
        if let Some(mut server) = ControlClient::connect(&state_dir)? {
            let mut reply = server.send(&Command::Dump { zone: zone.name.to_string() })?;
            while let Reply::Records(lines) = reply {
                out.write_all(lines.as_bytes())?;
                reply = server.next_reply()?;
            }
        } else {
            let preview = Preview::load(&Environment::real(state_dir), &zone, &Arc::default())?;
            for warning in &preview.warnings {
                writeln!(io::stderr(), "{warning}\n")?;
            }
            for record in preview.require_zone(&zone)?.records() {
                writeln!(out, "{record}")?;
            }
        }
        Ok(out.flush()?)
    }
}
