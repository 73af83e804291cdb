//! The set of zones, as the settings give it.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Error, Result};
use wetink_core::catalog::Catalog;
use wetink_core::respond::Service;
use wetink_wire::NameBuf;

use super::zone::{Failure, ManagedZone};
use crate::config::Config;
use crate::diagnostic::describe;
use crate::parallel;

#[derive(Default)]
pub struct Zones(BTreeMap<NameBuf, Arc<ManagedZone>>);

impl Zones {
    /// Loads the zones. A broken one answers SERVFAIL and does not keep the others down, but a
    /// problem with keys stops the start: it is the state folder's, which all zones depend on.
    pub fn start(config: &Config) -> Result<Self> {
        config.require_zones()?;
        let mut zones = Self::default();
        let mut failures = zones.apply(config);
        let none_left = failures.len() == config.zones.len();
        let fatal =
            failures.iter().rposition(|failure| none_left || matches!(failure, Failure::Keys(_)));
        let fatal = fatal.map(|index| failures.remove(index));
        for failure in failures {
            tracing::error!("a zone is out of service\n{}", describe(&failure.into()));
        }
        fatal.map_or(Ok(zones), |failure| Err(failure.into()))
    }

    /// Loads the zones again. One that fails stays as it was.
    pub fn reload(&mut self, config: &Config) -> Vec<Error> {
        self.apply(config).into_iter().map(Error::from).collect()
    }

    pub fn service(&self, config: &Config) -> Service {
        let mut catalog = Catalog::default();
        self.0.iter().for_each(|(name, zone)| catalog.insert(name.as_name(), zone.slot.clone()));
        Service { catalog, options: config.options.clone() }
    }

    fn apply(&mut self, config: &Config) -> Vec<Failure> {
        let kept = config
            .zones
            .iter()
            .map(|zone| (zone.name.clone(), self.0.remove(&zone.name).unwrap_or_default()));
        self.0 = kept.collect();
        let results = parallel::map(&config.zones, |zone| self.0[&zone.name].load(zone, config));
        results.into_iter().filter_map(Result::err).collect()
    }
}
