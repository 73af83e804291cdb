//! The flags that say which zones a command is about.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{ArgGroup, Args};
use wetink_core::denial::{Alphabet, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_wire::NameBuf;

use super::one_of;
use crate::config::{Config, Policy, ZoneConfig, set, values};
use crate::zone_file::ZoneFile;

/// A settings file, or one zone and its settings.
#[derive(Args, Clone)]
#[command(group(ArgGroup::new("zones").args(["config", "zone"]).required(true)))]
pub struct Source {
    /// The settings file
    #[arg(long, short, value_name = "FILE", conflicts_with = "DenialFlags")]
    config: Option<PathBuf>,
    /// One zone file, instead of a settings file
    #[arg(long, short, value_name = "FILE")]
    zone: Option<PathBuf>,
    /// The zone's name, if its file does not show it
    #[arg(long, value_name = "NAME", conflicts_with = "config", value_parser = values::zone_name)]
    origin: Option<NameBuf>,
    /// What $INCLUDE paths are relative to [default: the zone file's folder]
    #[arg(long, value_name = "DIR", conflicts_with = "config")]
    directory: Option<PathBuf>,
    /// Where keys and other state are kept [default: wetink-state]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// What to do with denials that there is no time to sign [default: truncate]
    #[arg(long, conflicts_with = "config", value_parser = one_of(values::OVERLOADS))]
    overload: Option<values::Overload>,
    #[command(flatten)]
    denial: DenialFlags,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Denial of existence")]
pub struct DenialFlags {
    /// How a missing name is proved missing [default: auto]
    #[arg(long, value_name = "METHOD", value_parser = one_of(values::METHODS))]
    denial: Option<Method>,
    /// The octets of derived names: all, or letters, digits and hyphen [default: full]
    #[arg(long, value_parser = one_of(values::ALPHABETS))]
    alphabet: Option<Alphabet>,
    /// The longest derived name: octets, the zone's longest, or the apex's + 64 [default: 255]
    #[arg(long, value_name = "N|longest|one-label", value_parser = values::max_name_length)]
    max_name_length: Option<MaxNameLength>,
    /// How `modified` treats the names under a first label that starts with `_`
    #[arg(long, value_name = "METHOD", value_parser = one_of(values::UNDERSCORES))]
    underscore: Option<Underscore>,
}

impl DenialFlags {
    pub fn settings(&self) -> Result<DenialSettings> {
        let settings = DenialSettings {
            method: self.denial.unwrap_or_default(),
            alphabet: self.alphabet.unwrap_or_default(),
            max_name_length: self.max_name_length,
            underscore: self.underscore,
        };
        refuse_conflict(settings.conflict()).map(|()| settings)
    }
}

impl Source {
    pub fn config(&self) -> Result<Config> {
        let mut config = self.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        if let Some(path) = &self.zone {
            let (denial, overload) = (self.denial.settings()?, self.overload.unwrap_or_default());
            let policy = Policy { denial, overload, ..Policy::default() };
            refuse_conflict(policy.conflict())?;
            let file = ZoneFile::new(path.clone(), self.directory.clone());
            let name = self.origin.clone().map_or_else(|| file.find_apex(), Ok)?;
            config.zones.push(ZoneConfig { name, file, policy });
        }
        set(&mut config.state_dir, self.state_dir.clone());
        Ok(config)
    }

    /// Fixes the name of a zone given by its file, so that no later edit can turn it into another.
    pub fn pin_origin(&mut self) -> Result<()> {
        if self.zone.is_some() {
            self.origin = self.config()?.zones.pop().map(|zone| zone.name);
        }
        Ok(())
    }
}

fn refuse_conflict(why: Option<&str>) -> Result<()> {
    why.map_or(Ok(()), |why| Err(anyhow!("the denial flags conflict: {why}")))
}
