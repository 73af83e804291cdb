//! `wetink keys`.

use std::io::{self, Write};

use anyhow::{Result, ensure};
use clap::Subcommand;

use super::source::Source;
use crate::keys::{self, KeyStore};

#[derive(Subcommand)]
pub enum Keys {
    /// Print the DS record to give the parent zone
    Ds(Source),
}

impl Keys {
    pub fn run(self) -> Result<()> {
        let Self::Ds(source) = self;
        let config = source.config()?;
        for apex in config.zones.iter().map(|zone| zone.name.as_name()) {
            let store = KeyStore::new(&config.state_dir, apex);
            let keys = store.load()?;
            let folder = store.folder.display();
            ensure!(
                !keys.is_empty(),
                "{apex} has no key in {folder}; the first `wetink serve` makes one"
            );
            for key in keys.iter().map(|key| key.dnskey()).filter(|key| key.is_entry_point()) {
                writeln!(io::stdout(), "{}", keys::ds_record(apex, key))?;
            }
        }
        Ok(())
    }
}
