//! The set of zones: those in the settings, and the members of their catalogs (RFC 9432).

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use anyhow::{Context, Result};
use wetink_core::catalog::Catalog;
use wetink_core::transfer::{self, Member};
use wetink_wire::NameBuf;

use super::zone::{Failure, ManagedZone, Site};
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
        let members = zones.members(self, config);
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
            zones.members(self, config).into_iter().partition(|member| known(member).is_some());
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
            match (&writer.follower, writer.config.is_secondary()) {
                (None, true) => {
                    writer.follower = Some(
                        writer
                            .site
                            .runtime
                            .spawn(secondary::follow(zone.clone(), shared.clone()))
                            .abort_handle(),
                    )
                }
                (Some(_), false) => _ = writer.follower.take().inspect(|follower| follower.abort()),
                _ => {}
            }
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<ManagedZone>> {
        self.0.values().map(|(_, zone)| zone)
    }

    pub fn get(&self, name: &NameBuf) -> Option<&Arc<ManagedZone>> {
        self.0.get(name).map(|(_, zone)| zone)
    }

    pub fn named(&self, name: &str) -> Result<&Arc<ManagedZone>> {
        self.get(&name.parse()?).with_context(|| format!("the server has no zone {name}"))
    }

    pub fn catalog(&self) -> Catalog {
        let mut catalog = Catalog::default();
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
        let add = |config: Arc<ZoneConfig>| {
            let known = before.0.get(&config.name).filter(|(role, zone)| {
                let afresh = role.starts_afresh_as(&config.role);
                afresh.then(|| retire(zone, role)).is_none()
            });
            let zone = known.map_or_else(
                || Arc::new(ManagedZone::new(config.clone(), site.clone())),
                |(_, zone)| zone.clone(),
            );
            self.0.insert(config.name.clone(), (config.role.clone(), zone.clone()));
            (config, zone)
        };
        let (zones, listings): (Vec<_>, _) =
            (wanted.into_iter().map(Arc::new).map(add).collect(), Listings::default());
        let results = parallel::map(&zones, |(config, zone)| {
            let mut writer = zone.writer();
            let result = writer.load(config.clone(), server.options.max_udp_size, &listings);
            writer.fault = result
                .as_ref()
                .err()
                .map(|(Failure::Content(error) | Failure::Keys(error))| describe(error));
            writer.follower.as_ref().inspect(|_| zone.refresh.notify_one());
            // What a catalog lists must not be able to stop the server.
            result.map_err(|failure| {
                if config.role == Role::Listed { failure } else { Failure::Content(failure.into()) }
            })
        });
        results.into_iter().filter_map(Result::err).collect()
    }

    /// The members of the catalogs among these zones. A zone stays with whoever has it, unless
    /// that catalog lets it go (§5.2, §5.5).
    fn members(&self, before: &Self, config: &Config) -> Vec<ZoneConfig> {
        let mut offers = BTreeMap::<NameBuf, Vec<(&ZoneConfig, Member)>>::new();
        for catalog in config.zones.iter().filter(|zone| zone.role == Role::Catalog) {
            let content = self.get(&catalog.name).and_then(|zone| zone.writer().zone.clone());
            for (name, member) in
                content.and_then(|content| transfer::members(&content).ok()).unwrap_or_default()
            {
                offers.entry(name).or_default().push((catalog, member));
            }
        }
        let choose = |(name, offers): (NameBuf, Vec<(&ZoneConfig, Member)>)| {
            if self.0.contains_key(&name) {
                tracing::warn!(zone = %name, "a catalog lists the zone, but the settings have it already");
                return None;
            }
            let from =
                |wanted: &NameBuf| offers.iter().find(|(catalog, _)| catalog.name == *wanted);
            let owner = match before.0.get(&name) {
                Some((Role::Member { catalog, .. }, _)) => from(catalog).or(offers.first()),
                _ => offers.first(),
            }?;
            let (catalog, member) = owner.1.heir.as_ref().and_then(from).unwrap_or(owner);
            Some(catalog.member(name, member.id.clone()))
        };
        offers.into_iter().filter_map(choose).collect()
    }
}

/// Stops a zone's work. A member's copy goes with it, but never its keys.
fn retire(zone: &ManagedZone, role: &Role) {
    let mut writer = zone.writer();
    writer.follower.take().inspect(|follower| follower.abort());
    if matches!(role, Role::Member { .. })
        && let Err(error) = writer.site.journal.remove(&Account::copy(writer.config.name.as_name()))
    {
        tracing::warn!(zone = %writer.config.name, "{error:#}");
    }
}
