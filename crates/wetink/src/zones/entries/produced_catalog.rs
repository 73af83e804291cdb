//! Decides which zones the produced catalog lists. A zone that leaves it is deleted on the
//! secondaries, so none may be left out by accident.

use std::sync::Arc;

use wetink_wire::ZoneName;

use super::Entries;
use crate::config::{ZoneConfig, ZoneSource};
use crate::zones::entry::ZoneEntry;

impl Entries {
    /// It lists the zones that are out of service too. Its first version waits until all are known.
    pub(super) fn produced_catalog_with_members(&self) -> Option<Arc<ZoneConfig>> {
        let catalog = self.produced_catalog.as_ref()?;
        if self.produced_catalog_waits()
            && self.catalogs.iter().any(|name| self.hides_members(name))
        {
            return Some(catalog.clone());
        }
        let belongs_in_catalog = |config: &&Arc<ZoneConfig>| {
            config.policy.in_catalog && !config.is_catalog() && config.name != catalog.name
        };
        let members = self.iter().map(ZoneEntry::config).filter(belongs_in_catalog);
        let members = Arc::new(members.map(|config| config.name.clone()).collect());
        Some(Arc::new(ZoneConfig {
            source: ZoneSource::CatalogOf(Some(members)),
            ..ZoneConfig::clone(catalog)
        }))
    }

    /// Whether there is one, and it has not been given any members yet.
    pub(super) fn produced_catalog_waits(&self) -> bool {
        self.produced_catalog.as_ref().is_some_and(|catalog| {
            let entry = self.entries.get(&catalog.name).filter(|entry| !entry.is_removed());
            entry.is_none_or(|entry| {
                !matches!(entry.config().source, ZoneSource::CatalogOf(Some(_)))
            })
        })
    }

    /// Whether a followed catalog may have members to list that neither it nor the state folder has
    /// named yet.
    fn hides_members(&self, name: &ZoneName) -> bool {
        let entry = &self.entries[name];
        entry.config().policy.in_catalog
            && entry.data().members.is_none()
            && self.memberships().values().all(|membership| membership.catalog != *name)
    }
}
