//! The flags that say which zones a command is about.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{ArgGroup, Args};
use wetink_core::acl::Acl;
use wetink_core::denial::{Alphabet, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_wire::NameBuf;

use super::one_of;
use crate::config::{Config, Policy, Role, ZoneConfig, ZoneSource, set, values};
use crate::zone_file::ZoneFile;

/// A settings file, or one zone and its settings.
#[derive(Args, Clone)]
#[command(group(
    ArgGroup::new("zones").args(["config", "zone", "origin"]).required(true).multiple(true)
))]
pub struct Source {
    /// The settings file
    #[arg(long, short, value_name = "FILE", conflicts_with_all = ["DenialFlags", "zone"])]
    config: Option<PathBuf>,
    /// One zone file, instead of a settings file
    #[arg(long, short, value_name = "FILE")]
    zone: Option<PathBuf>,
    /// The zone's name, if its file does not show it; for `keys`, the zone that is meant
    #[arg(long, value_name = "NAME", value_parser = values::zone_name)]
    origin: Option<NameBuf>,
    /// What $INCLUDE paths are relative to [default: the zone file's folder]
    #[arg(long, value_name = "DIR", conflicts_with = "config")]
    directory: Option<PathBuf>,
    /// Where keys and other state are kept [default: wetink-state]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// A folder of BIND-format keys to sign with, which is never written to
    #[arg(long, value_name = "DIR", conflicts_with = "config")]
    keys: Option<PathBuf>,
    /// The algorithm: ECDSAP256SHA256 (the default), ECDSAP384SHA384, ED25519 or RSASHA256
    #[arg(long, value_name = "NAME", value_parser = values::algorithm)]
    algorithm: Vec<u8>,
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
    /// The settings, for a command that reads zones.
    pub fn config(&self) -> Result<Config> {
        ensure!(
            self.config.is_some() || self.zone.is_some(),
            "give the zone's file with --zone, or --config"
        );
        self.selection()
    }

    /// The settings, with only the zone that `--origin` names, if it is given.
    pub fn selection(&self) -> Result<Config> {
        let mut config = match &self.config {
            Some(path) => Config::load(path)?,
            None => Config { zones: vec![self.zone_from_flags()?], ..Config::default() },
        };
        if let Some(origin) = &self.origin {
            let listed = config.zones.iter().find(|zone| zone.name == *origin).cloned();
            let catalog = config.zones.iter().find(|zone| zone.role == Role::Catalog);
            let zone = listed
                .or_else(|| catalog.map(|catalog| catalog.member(origin.clone(), Vec::new())));
            config.zones =
                vec![zone.with_context(|| format!("the settings have no zone {origin}"))?];
        }
        for zone in config.zones.iter_mut().filter(|_| !self.algorithm.is_empty()) {
            zone.policy.keys.algorithms.clone_from(&self.algorithm);
        }
        set(&mut config.state_dir, self.state_dir.clone());
        Ok(config)
    }

    /// The zone that a command is to change, and the state folder.
    pub fn one_zone(&self) -> Result<(ZoneConfig, PathBuf)> {
        let Config { mut zones, state_dir, .. } = self.selection()?;
        let only = zones.pop().filter(|_| zones.is_empty());
        Ok((only.context("say which zone is meant, with --origin")?, state_dir))
    }

    pub fn algorithms(&self) -> &[u8] {
        &self.algorithm
    }

    fn zone_from_flags(&self) -> Result<ZoneConfig> {
        let (denial, overload) = (self.denial.settings()?, self.overload.unwrap_or_default());
        let mut policy = Policy { denial, overload, ..Policy::default() };
        policy.keys.folder.clone_from(&self.keys);
        refuse_conflict(policy.conflict())?;
        let file = ZoneFile::new(self.zone.clone().unwrap_or_default(), self.directory.clone());
        let name = self.origin.clone().map_or_else(|| file.find_apex(), Ok)?;
        Ok(ZoneConfig {
            name,
            origin: ZoneSource::File(file),
            role: Role::Listed,
            acl: Acl::default(),
            policy,
        })
    }

    /// Fixes the name of a zone given by its file, so that no later edit can turn it into another.
    pub fn pin_origin(&mut self, config: &Config) {
        if self.zone.is_some() {
            self.origin = config.zones.first().map(|zone| zone.name.clone());
        }
    }
}

fn refuse_conflict(why: Option<&str>) -> Result<()> {
    why.map_or(Ok(()), |why| Err(anyhow!("the denial flags conflict: {why}")))
}
