//! Adds and removes the zones that are created and deleted through the API.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use wetink_wire::ZoneName;

use super::{Change, Entries};
use crate::config::ZoneConfig;
use crate::storage::created_zones::CreatedZones;
use crate::zones::Environment;
use crate::zones::api_request::{ApiChange, ApiRefusal, ApiRequest};
use crate::zones::batch::LoadRequest;
use crate::zones::context::Context;
use crate::zones::entry::ZoneEntry;

/// A deletion is remembered for longer than a reload can take to read its settings.
const DELETION_MEMORY: Duration = Duration::from_secs(120);

/// The created zones that a start or a reload has found in the state folder.
pub struct CreatedListing {
    pub zones: CreatedZones,
    /// The monotonic time at which the listing began.
    pub time: Duration,
}

impl CreatedListing {
    pub fn make(env: &Environment) -> Result<Self> {
        let time = env.now().monotonic;
        Ok(Self { zones: CreatedZones::list(&env.state_dir)?, time })
    }
}

impl Entries {
    /// Takes on the zones whose files have been restored. One that is served stays even if its files
    /// are gone, or it has been created since the listing.
    pub fn take_listing(&mut self, listing: CreatedListing) {
        let mut names = listing.zones.names;
        for (_, zone) in self.deletions.iter().filter(|(time, _)| *time >= listing.time) {
            names.remove(zone);
        }
        let served = self.iter().map(ZoneEntry::config).filter(|config| config.is_created());
        names.extend(served.map(|config| config.name.clone()));
        self.created.names = names;
    }

    /// Gives the request to its zone as a task, or refuses it.
    pub fn start_api_request(&mut self, request: ApiRequest, context: &mut Context) {
        let is_creation = matches!(request.change, ApiChange::Create { .. });
        match (self.get_mut(&request.zone), is_creation) {
            (Some(_), true) => request.refuse(ApiRefusal::ZoneExists),
            (Some(entry), false) => {
                let config = entry.config().clone();
                entry.enqueue_api_request(request, config, context);
            }
            (None, true) => self.start_creation(request, context),
            (None, false) => request.refuse(ApiRefusal::UnknownZone),
        }
    }

    /// The task runs in an entry that is not served, so that it cannot overlap with those of an
    /// earlier or a later zone of the name.
    fn start_creation(&mut self, request: ApiRequest, context: &mut Context) {
        let Some(config) = self.created_config(&request.zone) else {
            return request.refuse(ApiRefusal::Unavailable("the server has no settings yet"));
        };
        let new_entry = || Box::new(ZoneEntry::not_served(config.clone(), context));
        let entry = self.entries.entry(config.name.clone()).or_insert_with(new_entry);
        entry.enqueue_api_request(request, config, context);
    }

    /// Serves a zone that has just been stored.
    pub fn add_created(&mut self, zone: &ZoneName, load: LoadRequest, context: &mut Context) {
        self.created.names.insert(zone.clone());
        let batch = load.id;
        context.batches.open(load);
        // A reload or a catalog may have added a zone of the name meanwhile.
        let is_listed = self.get_mut(zone).is_some_and(|entry| !entry.config().is_member());
        let configs = self.created_config(zone).filter(|_| !is_listed).into_iter().collect();
        self.apply(Change { configs, removed: Vec::new(), batches: &[batch] }, context);
        self.follow_catalogs_if_any(context);
    }

    /// Stops serving a zone whose files have just been archived.
    pub fn remove_created(&mut self, zone: &ZoneName, context: &mut Context) {
        self.created.names.remove(zone);
        let now = context.now.monotonic;
        let forgotten = self.deletions.partition_point(|(time, _)| *time + DELETION_MEMORY < now);
        self.deletions.drain(..forgotten);
        self.deletions.push_back((now, zone.clone()));
        let Some(entry) = self.get_mut(zone) else { return };
        // A reload may have given the zone to the settings meanwhile.
        let listed = Some(entry.config().clone()).filter(|config| !config.is_created());
        entry.remove(context);
        let configs = listed.into_iter().collect();
        self.apply(Change { configs, removed: Vec::new(), batches: &[] }, context);
        self.follow_catalogs_if_any(context);
    }

    /// The settings of each created zone, unless one that is `listed` takes its place.
    pub(super) fn created_configs(&self, listed: &HashSet<ZoneName>) -> Vec<Arc<ZoneConfig>> {
        let served = self.created.names.iter().filter(|zone| !listed.contains(*zone));
        served.filter_map(|zone| self.created_config(zone)).collect()
    }

    fn created_config(&self, zone: &ZoneName) -> Option<Arc<ZoneConfig>> {
        Some(self.created.config_of(zone, self.defaults.as_ref()?))
    }

    /// A created zone wins over a member of its name, so the members are assigned anew.
    fn follow_catalogs_if_any(&mut self, context: &mut Context) {
        if !self.catalogs.is_empty() {
            self.follow_catalogs(&[], context);
        }
    }
}
