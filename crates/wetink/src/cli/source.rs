//! The flags that say which zones a command is about.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{ArgGroup, Args};
use wetink_core::denial::{Alphabet, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_wire::{NameBuf, ZoneName};

use super::one_of;
use crate::config::{
    ApiConfig, Config, Membership, Policy, Role, ZoneConfig, ZoneFile, ZoneSource, set, values,
};
use crate::daemon::privileges;
use crate::storage::created_zones::CreatedZones;
use crate::storage::{RealFileSystem, StateDir, StateLock, members, zone_file};
use crate::zones::Environment;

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
    /// The algorithm: ECDSAP256SHA256 (the default), ECDSAP384SHA384, ED25519, RSASHA256 or
    /// RSASHA512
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

/// A zone, and the server that it belongs to.
pub struct OneZone {
    pub zone: Arc<ZoneConfig>,
    /// The nearest zone above it in the settings.
    pub parent: Option<Arc<ZoneConfig>>,
    pub state_dir: PathBuf,
    user: Option<String>,
}

impl OneZone {
    pub fn new(zone: Arc<ZoneConfig>, config: &Config) -> Self {
        Self { zone, parent: None, state_dir: config.state_dir.clone(), user: config.user.clone() }
    }

    pub fn act_as_server(&self) -> Result<()> {
        privileges::act_as_server(self.user.as_deref(), &self.state_dir)
    }

    /// Does a stopped server's work, as its user and with its state folder locked.
    pub fn with_state_folder<T>(&self, work: impl FnOnce(&Environment) -> Result<T>) -> Result<T> {
        self.act_as_server()?;
        let _lock = StateLock::take(&self.state_dir)?;
        work(&Environment::real(self.state_dir.clone()))
    }
}

/// Finds the nearest zone above another.
pub struct Parents<'a>(HashMap<&'a [u8], &'a Arc<ZoneConfig>>);

impl<'a> Parents<'a> {
    pub fn among(zones: &'a [Arc<ZoneConfig>]) -> Self {
        let served = zones.iter().filter(|zone| !zone.is_catalog());
        Self(served.map(|zone| (zone.apex().wire(), zone)).collect())
    }

    pub fn of(&self, child: &ZoneConfig) -> Option<&'a Arc<ZoneConfig>> {
        child.apex().ancestors().skip(1).find_map(|above| self.0.get(above.wire()).copied())
    }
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
        self.require_zone_file()?;
        self.selection()
    }

    /// The settings, with only the zone that `--origin` names, if it is given.
    pub fn selection(&self) -> Result<Config> {
        self.select(self.all_zones()?)
    }

    /// Like [`config`](Self::config), but also returns all zones that the server has.
    pub fn config_and_all_zones(&self) -> Result<(Config, Vec<Arc<ZoneConfig>>)> {
        self.require_zone_file()?;
        let config = self.all_zones()?;
        let all_zones = with_stored_zones(&config);
        Ok((self.select(config)?, all_zones))
    }

    fn require_zone_file(&self) -> Result<()> {
        ensure!(
            self.config.is_some() || self.zone.is_some(),
            "give the zone's file with --zone, or --config"
        );
        Ok(())
    }

    /// The settings, with the zones that `--origin` does not name too.
    pub fn all_zones(&self) -> Result<Config> {
        let mut config = match &self.config {
            Some(path) => Config::load(path)?,
            None => Config { zones: vec![Arc::new(self.zone_from_flags()?)], ..Config::default() },
        };
        set(&mut config.state_dir, self.state_dir.clone());
        Ok(config)
    }

    fn select(&self, mut config: Config) -> Result<Config> {
        if let Some(origin) = &self.origin {
            config.zones = vec![find_zone(&config, origin.as_name().into())?];
            config.zone_defaults = None;
            config.api = ApiConfig::default();
        }
        if !self.algorithm.is_empty() {
            for zone in &mut config.zones {
                let policy = Arc::make_mut(&mut Arc::make_mut(zone).policy);
                policy.keys.algorithms.clone_from(&self.algorithm);
            }
        }
        Ok(config)
    }

    /// The one zone that a command is about.
    pub fn one_zone(&self) -> Result<OneZone> {
        let mut config = self.all_zones()?;
        config.zones.extend(CreatedZones::as_far_as_readable(&config).configs(&config));
        config.zones.retain(|zone| self.names_a_zone() || !zone.is_produced_catalog());
        let all = config.zones.clone();
        let config = self.select(config)?;
        let [zone] = &config.zones[..] else { bail!("say which zone is meant, with --origin") };
        let parent = Parents::among(&all).of(zone).cloned();
        Ok(OneZone { parent, ..OneZone::new(zone.clone(), &config) })
    }

    pub fn names_a_zone(&self) -> bool {
        self.origin.is_some()
    }

    /// The zone's name and any `--keys`, if the flags give no settings and no zone file.
    pub fn name_alone(&self) -> Option<(&NameBuf, Option<&Path>)> {
        let origin =
            self.origin.as_ref().filter(|_| self.config.is_none() && self.zone.is_none())?;
        Some((origin, self.keys.as_deref()))
    }

    pub fn algorithms(&self) -> &[u8] {
        &self.algorithm
    }

    fn zone_from_flags(&self) -> Result<ZoneConfig> {
        let denial = self.denial.settings()?;
        let mut policy =
            Policy { denial, overload: self.overload.unwrap_or_default(), ..Policy::default() };
        policy.keys.folder.clone_from(&self.keys);
        refuse_conflict(policy.conflict())?;
        let file = ZoneFile {
            path: self.zone.clone().unwrap_or_default(),
            directory: self.directory.clone(),
        };
        let name = match &self.origin {
            Some(origin) => origin.clone(),
            None => zone_file::find_apex(&RealFileSystem, &file)?,
        };
        Ok(ZoneConfig {
            name: name.into(),
            source: ZoneSource::File(file),
            role: Role::Listed,
            acl: Arc::default(),
            policy: Arc::new(policy),
            computed: None,
            computed_for_members: None,
        })
    }

    /// Fixes the name of a zone given by its file, so that no later edit can turn it into another.
    pub fn pin_origin(&mut self, config: &Config) {
        if self.zone.is_some() {
            self.origin = config.zones.first().map(|zone| zone.apex().to_buf());
        }
    }
}

/// The settings of the zones that only the state folder names: those that were created through the
/// API, and those that the catalogs listed when the server last looked.
pub fn stored_zones(config: &Config) -> Vec<Arc<ZoneConfig>> {
    let created = CreatedZones::as_far_as_readable(config).configs(config);
    let catalogs: Vec<_> = config.zones.iter().filter(|zone| zone.is_followed_catalog()).collect();
    let listed: HashSet<&ZoneName> =
        config.zones.iter().chain(&created).map(|zone| &zone.name).collect();
    let state_dir = StateDir::new(Arc::new(RealFileSystem), config.state_dir.clone());
    let member = |(name, membership): (ZoneName, Membership)| {
        let catalog = catalogs.iter().find(|catalog| catalog.name == membership.catalog)?;
        if listed.contains(&name) {
            return None;
        }
        Some(Arc::new(catalog.member(name, membership.id)))
    };
    let members = members::read(&state_dir).unwrap_or_default().into_iter().filter_map(member);
    created.iter().cloned().chain(members).collect()
}

/// The zones of the settings, and [those of the state folder](stored_zones).
pub fn with_stored_zones(config: &Config) -> Vec<Arc<ZoneConfig>> {
    [config.zones.clone(), stored_zones(config)].concat()
}

/// The settings of a zone. One that neither they nor the state folder have is taken for a member
/// of the first catalog.
fn find_zone(config: &Config, name: ZoneName) -> Result<Arc<ZoneConfig>> {
    if let Some(listed) = config.zones.iter().find(|zone| zone.name == name) {
        return Ok(listed.clone());
    }
    if let Some(stored) = stored_zones(config).into_iter().find(|zone| zone.name == name) {
        return Ok(stored);
    }
    let catalog = config.zones.iter().find(|zone| zone.is_followed_catalog());
    let catalog = catalog.with_context(|| format!("the settings have no zone {name}"))?;
    Ok(Arc::new(catalog.member(name, Box::default())))
}

fn refuse_conflict(why: Option<&str>) -> Result<()> {
    why.map_or(Ok(()), |why| Err(anyhow!("the denial flags conflict: {why}")))
}
