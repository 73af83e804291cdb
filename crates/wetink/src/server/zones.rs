//! The set of zones: those in the settings, and the members of their catalogs (RFC 9432).

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use wetink_core::zone_table::ZoneTable;
use wetink_wire::NameBuf;

use super::load::Failure;
use super::members::members;
use super::zone::{ManagedZone, Site};
use super::{Shared, secondary};
use crate::config::{Config, Role, ZoneConfig};
use crate::diagnostic::describe;
use crate::journal::Account;
use crate::keys::Listings;
use crate::parallel;

#[derive(Clone, Default)]
pub struct Zones(HashMap<NameBuf, (Role, Arc<ManagedZone>)>);

impl Zones {
    /// Loads the zones. A broken one answers SERVFAIL and does not keep the others down, but a
    /// problem with keys stops the start: it is the state folder's, which all zones depend on.
    pub fn start(config: &Config, site: &Arc<Site>) -> Result<Self> {
        let (zones, mut failures) = Self::default().reloaded(config, site);
        let none_left = failures.len() == zones.0.len();
        let fatal =
            failures.iter().rposition(|failure| none_left || matches!(failure, Failure::Keys(_)));
        let fatal = fatal.map(|index| failures.remove(index));
        for failure in failures {
            tracing::error!("a zone is out of service\n{}", describe(&failure.into()));
        }
        fatal.map_or(Ok(zones), |failure| Err(failure.into()))
    }

    /// The zones of `config`, loaded anew. One that fails stays as it was.
    pub fn reloaded(&self, config: &Config, site: &Arc<Site>) -> (Self, Vec<Failure>) {
        let mut zones = Self::default();
        let mut failures = zones.load(config.zones.iter().cloned(), self, config, site);
        let members = members(&zones, self, config);
        failures.extend(zones.load(members, self, config, site));
        (zones, failures)
    }

    /// The same zones, but with the members that the catalogs list now.
    pub fn with_present_members(&self, config: &Config, site: &Arc<Site>) -> (Self, Vec<Failure>) {
        let mut zones = self.clone();
        zones.0.retain(|_, (role, _)| !matches!(role, Role::Member { .. }));
        let known =
            |member: &ZoneConfig| self.0.get(&member.name).filter(|(role, _)| *role == member.role);
        let (kept, new): (Vec<_>, Vec<_>) =
            members(&zones, self, config).into_iter().partition(|member| known(member).is_some());
        zones.0.extend(
            kept.iter().filter_map(|member| Some((member.name.clone(), known(member)?.clone()))),
        );
        let failures = zones.load(new, self, config, site);
        (zones, failures)
    }

    /// Starts and stops following primaries, now that these zones have taken over from `before`.
    pub fn take_over_from(&self, before: &Self, shared: &Arc<Shared>) {
        for (name, (role, zone)) in before.0.iter().filter(|(name, _)| !self.0.contains_key(name)) {
            tracing::info!(zone = %name, "dropped; its keys are kept");
            retire(zone, role);
        }
        for zone in self.all() {
            let mut writer = zone.writer();
            if !writer.config.is_secondary() {
                writer.follower = None;
            } else if writer.follower.is_none() {
                let follow = secondary::follow(zone.clone(), shared.clone());
                writer.follower = Some(shared.site.spawn(follow));
            }
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<ManagedZone>> {
        self.0.values().map(|(_, zone)| zone)
    }

    pub fn get(&self, name: &NameBuf) -> Option<&Arc<ManagedZone>> {
        self.0.get(name).map(|(_, zone)| zone)
    }

    pub fn role(&self, name: &NameBuf) -> Option<&Role> {
        self.0.get(name).map(|(role, _)| role)
    }

    pub fn named(&self, name: &str) -> Result<&Arc<ManagedZone>> {
        self.get(&name.parse()?).with_context(|| format!("the server has no zone {name}"))
    }

    pub fn catalog(&self) -> ZoneTable {
        let mut catalog = ZoneTable::default();
        self.0
            .iter()
            .for_each(|(name, (_, zone))| catalog.insert(name.as_name(), zone.slot.clone()));
        catalog
    }

    /// Adds and loads the zones `wanted`, each going on from where it was in `before`.
    fn load(
        &mut self,
        wanted: impl IntoIterator<Item = ZoneConfig>,
        before: &Self,
        server: &Config,
        site: &Arc<Site>,
    ) -> Vec<Failure> {
        let mut zones = Vec::new();
        for config in wanted.into_iter().map(Arc::new) {
            let zone = match before.0.get(&config.name) {
                Some((role, zone)) if !role.starts_afresh_as(&config.role) => zone.clone(),
                replaced => {
                    replaced.into_iter().for_each(|(role, zone)| retire(zone, role));
                    Arc::new(ManagedZone::new(config.clone(), site.clone()))
                }
            };
            self.0.insert(config.name.clone(), (config.role.clone(), zone.clone()));
            zones.push((config, zone));
        }
        let (listings, max_udp_size) = (Listings::default(), server.options.max_udp_size);
        let results =
            parallel::map(&zones, |(config, zone)| zone.load(config, max_udp_size, &listings));
        results.into_iter().filter_map(Result::err).collect()
    }
}

/// Stops a zone's work. A member's copy goes with it, but never its keys.
fn retire(zone: &ManagedZone, role: &Role) {
    let mut writer = zone.writer();
    writer.follower = None;
    if matches!(role, Role::Member { .. })
        && let Err(error) = writer.site.journal.remove(&Account::copy(writer.config.name.as_name()))
    {
        tracing::warn!(zone = %writer.config.name, "{error:#}");
    }
}
