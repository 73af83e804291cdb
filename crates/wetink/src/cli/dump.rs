//! `wetink dump`.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use anyhow::Result;
use clap::Args;
use wetink_core::zone::Record;

use super::source::{OneZone, Source, with_stored_zones};
use crate::control::{Command, ControlClient, Reply};
use crate::keys::refuse_catalog;
use crate::zones::Environment;
use crate::zones::computed::{Observations, zone_file_line};
use crate::zones::preview::{Preview, PreviewZones};

#[derive(Args)]
pub struct Dump {
    #[command(flatten)]
    source: Source,
    /// Print it with its keys, signatures and NSEC3 chain, as a signed transfer has it
    #[arg(long)]
    signed: bool,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        let OneZone { zone, state_dir, .. } = self.source.one_zone()?;
        if self.signed {
            refuse_catalog(&zone)?;
            for config in zone.computed.iter().flat_map(|computed| computed.range_halves()) {
                let network = config.range.network;
                writeln!(
                    io::stderr(),
                    "warning: the names of the range {network} are left out, and denied"
                )?;
            }
        }
        let mut out = BufWriter::new(io::stdout().lock());
        if let Some(mut server) = ControlClient::connect(&state_dir)? {
            let zone = zone.name.to_string();
            let command =
                if self.signed { Command::DumpSigned { zone } } else { Command::Dump { zone } };
            let mut reply = server.send(&command)?;
            while let Reply::Records(lines) = reply {
                out.write_all(lines.as_bytes())?;
                reply = server.next_reply()?;
            }
        } else {
            let env = Environment::real(state_dir);
            let mut preview = Preview::load(&env, &zone, &Arc::default())?;
            let all_zones = with_stored_zones(&self.source.all_zones()?);
            preview.compute(&zone, &PreviewZones::new(&env, &all_zones, Observations::default()));
            for warning in &preview.warnings {
                writeln!(io::stderr(), "{warning}\n")?;
            }
            let print = |record: Record| {
                writeln!(out, "{}", zone_file_line(&record, preview.computed.as_deref()))
            };
            if self.signed {
                preview.presign(&env, &zone)?.records().try_for_each(print)?;
            } else {
                preview.require_zone(&zone)?.records().try_for_each(print)?;
            }
        }
        Ok(out.flush()?)
    }
}
