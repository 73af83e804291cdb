//! The set of zones, as the settings give it.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use wetink_core::catalog::Catalog;
use wetink_wire::NameBuf;

use super::zone::{Failure, ManagedZone};
use crate::config::{Config, ZoneConfig};
use crate::diagnostic::describe;
use crate::keys::Listings;
use crate::parallel;

#[derive(Clone, Default)]
pub struct Zones(HashMap<NameBuf, Arc<ManagedZone>>);

impl Zones {
    /// Loads the zones. A broken one answers SERVFAIL and does not keep the others down, but a
    /// problem with keys stops the start: it is the state folder's, which all zones depend on.
    pub fn start(config: &Config) -> Result<Self> {
        let (zones, mut failures) = Self::default().reloaded(config);
        let none_left = failures.len() == config.zones.len();
        let fatal =
            failures.iter().rposition(|failure| none_left || matches!(failure, Failure::Keys(_)));
        let fatal = fatal.map(|index| failures.remove(index));
        for failure in failures {
            tracing::error!("a zone is out of service\n{}", describe(&failure.into()));
        }
        fatal.map_or(Ok(zones), |failure| Err(failure.into()))
    }

    /// The zones of `config`, loaded anew. One that fails stays as it was.
    pub fn reloaded(&self, config: &Config) -> (Self, Vec<Failure>) {
        let managed = |zone: &ZoneConfig| {
            let known = self.0.get(&zone.name).cloned();
            (zone.name.clone(), known.unwrap_or_else(|| Arc::new(ManagedZone::new(zone, config))))
        };
        let (zones, listings) =
            (Self(config.zones.iter().map(managed).collect()), Listings::default());
        let results = parallel::map(&config.zones, |zone| {
            zones.0[&zone.name].writer().load(zone, config, &listings)
        });
        (zones, results.into_iter().filter_map(Result::err).collect())
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<ManagedZone>> {
        self.0.values()
    }

    pub fn named(&self, name: &str) -> Result<&Arc<ManagedZone>> {
        self.0.get(&name.parse()?).with_context(|| format!("the server has no zone {name}"))
    }

    pub fn catalog(&self) -> Catalog {
        let mut catalog = Catalog::default();
        self.0.iter().for_each(|(name, zone)| catalog.insert(name.as_name(), zone.slot.clone()));
        catalog
    }
}
