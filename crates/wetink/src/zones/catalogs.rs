//! Decides which catalog each member zone belongs to (RFC 9432).

use std::collections::{BTreeMap, BTreeSet};

use wetink_core::catalog::Member;
use wetink_wire::ZoneName;

use super::data::Members;
use crate::config::Membership;
use crate::storage::members::Memberships;

/// What is known of one catalog.
pub struct Catalog<'a> {
    pub name: &'a ZoneName,
    /// None until it has been loaded or transferred.
    pub members: Option<&'a Members>,
    pub is_loading: bool,
}

/// A catalog, and what it says about a zone.
type Listing<'a> = (&'a ZoneName, &'a Member);

pub struct Ownership {
    memberships: Memberships,
    /// Each zone and catalog whose clash has been logged.
    clashes: BTreeSet<(ZoneName, ZoneName)>,
}

impl Ownership {
    /// Goes on from what was stored.
    pub fn new(memberships: Memberships) -> Self {
        Self { memberships, clashes: BTreeSet::new() }
    }

    pub fn memberships(&self) -> &Memberships {
        &self.memberships
    }

    /// Assigns the members anew, and returns the memberships as they were. `catalogs` are in the
    /// order of the settings, and `is_listed` says whether those name a zone themselves.
    pub fn assign(
        &mut self,
        catalogs: &[Catalog<'_>],
        is_listed: impl Fn(&ZoneName) -> bool,
    ) -> Memberships {
        let before = std::mem::take(&mut self.memberships);
        // A catalog whose copy is loading or lost has not dropped its members.
        let is_unknown =
            |name| catalogs.iter().any(|catalog| catalog.name == name && catalog.members.is_none());
        for (zone, membership) in &before {
            if is_unknown(&membership.catalog) && !is_listed(zone) {
                self.memberships.insert(zone.clone(), membership.clone());
            }
        }

        // Otherwise the catalog that happens to load first would get a zone that two list.
        let takes_new_zones = catalogs.iter().all(|catalog| !catalog.is_loading);
        let mut clashes = BTreeSet::new();
        for (zone, listings) in listings_by_zone(catalogs) {
            let previous = before.get(zone);
            if previous.is_none() && !takes_new_zones {
                continue;
            }
            if !is_listed(zone) && !self.memberships.contains_key(zone) {
                let (catalog, member) = choose(&listings, previous);
                let membership = Membership { catalog: catalog.clone(), id: member.id.clone() };
                self.memberships.insert(zone.clone(), membership);
            }
            let owner = self.memberships.get(zone).map(|membership| &membership.catalog);
            for &(catalog, member) in &listings {
                let has_handed_over = member.coo.is_some() && member.coo.as_ref() == owner;
                if Some(catalog) != owner && !has_handed_over {
                    let clash = (zone.clone(), catalog.clone());
                    if !self.clashes.contains(&clash) {
                        log_clash(zone, catalog, owner);
                    }
                    clashes.insert(clash);
                }
            }
        }
        self.clashes = clashes;
        before
    }
}

fn listings_by_zone<'a>(catalogs: &[Catalog<'a>]) -> BTreeMap<&'a ZoneName, Vec<Listing<'a>>> {
    let mut listings = BTreeMap::<_, Vec<_>>::new();
    for catalog in catalogs {
        for (zone, member) in catalog.members.into_iter().flatten() {
            listings.entry(zone).or_default().push((catalog.name, member));
        }
    }
    listings
}

/// A zone stays with the catalog that has it (§5.2), unless that names another with `coo` (§5.5).
fn choose<'a>(listings: &[Listing<'a>], previous: Option<&Membership>) -> Listing<'a> {
    let listing_in =
        |wanted: &ZoneName| listings.iter().copied().find(|&(catalog, _)| catalog == wanted);
    let owner = previous.and_then(|previous| listing_in(&previous.catalog)).unwrap_or(listings[0]);
    let (_, member) = owner;
    member.coo.as_ref().and_then(listing_in).unwrap_or(owner)
}

fn log_clash(zone: &ZoneName, catalog: &ZoneName, owner: Option<&ZoneName>) {
    match owner {
        Some(owner) => {
            tracing::warn!(%zone, "the catalog {catalog} lists a zone that stays with the catalog {owner}")
        }
        None => {
            tracing::warn!(%zone, "the catalog {catalog} lists a zone that the server has already")
        }
    }
}
