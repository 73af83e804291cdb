//! Which zones the catalogs add to those in the settings (RFC 9432).

use std::collections::BTreeMap;

use wetink_core::catalog::{self, Member};
use wetink_wire::NameBuf;

use super::zones::Zones;
use crate::config::{Config, Role, ZoneConfig};

/// A catalog, and what it says about a zone.
type Offer<'c> = (&'c ZoneConfig, Member);

/// The members of the catalogs among the `listed` zones. `before` is who had each until now.
pub fn members(listed: &Zones, before: &Zones, config: &Config) -> Vec<ZoneConfig> {
    let mut offers = BTreeMap::<NameBuf, Vec<Offer<'_>>>::new();
    for catalog in config.zones.iter().filter(|zone| zone.role == Role::Catalog) {
        let content = listed.get(&catalog.name).and_then(|zone| zone.writer().zone.clone());
        let members = content.and_then(|content| catalog::members(&content).ok());
        for (name, member) in members.unwrap_or_default() {
            offers.entry(name).or_default().push((catalog, member));
        }
    }
    let mut members = Vec::new();
    for (name, offers) in offers {
        if listed.get(&name).is_some() {
            tracing::warn!(zone = %name, "a catalog lists a zone that the settings have already");
        } else if let Some((catalog, member)) = choose(&offers, before.role(&name)) {
            members.push(catalog.member(name, member.id.clone()));
        }
    }
    members
}

/// A zone stays with the catalog that has it, unless that lets it go (§5.2, §5.5).
fn choose<'o, 'c>(offers: &'o [Offer<'c>], present: Option<&Role>) -> Option<&'o Offer<'c>> {
    let from = |wanted: &NameBuf| offers.iter().find(|(catalog, _)| catalog.name == *wanted);
    let owner = match present {
        Some(Role::Member { catalog, .. }) => from(catalog).or(offers.first())?,
        _ => offers.first()?,
    };
    owner.1.coo.as_ref().and_then(from).or(Some(owner))
}
