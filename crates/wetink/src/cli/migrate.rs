//! `wetink migrate`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use crate::migrate::{self, OldServer};

#[derive(Args)]
pub struct Migrate {
    /// The server that has the zones now
    server: OldServer,
    /// Its named.conf or knot.conf
    file: PathBuf,
    /// A new or empty folder, for wetink.toml and all that it names
    #[arg(long, value_name = "DIR")]
    into: PathBuf,
}

impl Migrate {
    pub fn run(self) -> Result<()> {
        let report = migrate::run(self.server, &self.file, &self.into)?;
        write!(io::stdout(), "{report}")?;
        ensure!(!report.zones.is_empty(), "no zone has been carried over");
        Ok(())
    }
}
