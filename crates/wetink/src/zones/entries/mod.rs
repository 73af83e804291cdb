//! The set of zones: those in the settings, the members of their catalogs, and those that were
//! created through the API.

mod created;
mod produced_catalog;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use created::CreatedListing;
use wetink_core::lifecycle::State;
use wetink_core::query::{Options, Service};
use wetink_core::zone_table::ZoneTable;
use wetink_wire::ZoneName;

use super::batch::BatchId;
use super::catalogs::{Catalog, Ownership};
use super::context::Context;
use super::entry::{LoadOptions, ZoneEntry};
use super::message::{Effect, JobClass};
use super::published::Published;
use crate::config::{ZoneConfig, ZoneDefaults};
use crate::keys::LocalParent;
use crate::storage::created_zones::CreatedZones;
use crate::storage::members::Memberships;

/// When more zones than this are added, changed or removed at once, only their number is logged.
const MAX_ZONES_LOGGED: usize = 100;
/// The interval between polls of a followed folder grows by this for each zone that follows one,
/// so that polling takes the same small share of a core for any number of zones.
const KEY_POLL_INTERVAL_PER_ZONE: Duration = Duration::from_millis(10);

pub struct Entries {
    entries: BTreeMap<ZoneName, Box<ZoneEntry>>,
    /// The followed catalogs, in the order of the settings.
    catalogs: Vec<ZoneName>,
    ownership: Ownership,
    created: CreatedZones,
    /// The zones that have just been deleted, with the monotonic time of that.
    deletions: VecDeque<(Duration, ZoneName)>,
    defaults: Option<Arc<ZoneDefaults>>,
    /// The settings of the produced catalog, without its members.
    produced_catalog: Option<Arc<ZoneConfig>>,
    /// For each zone that has any, the zones directly below it.
    children: BTreeMap<ZoneName, Vec<ZoneName>>,
    /// Whether the memberships differ from those that are stored.
    pub members_changed: bool,
    options: Options,
    published: Arc<Published>,
}

/// One change to the set of zones.
struct Change<'a> {
    /// The zones to load, which are added if they are new.
    configs: Vec<Arc<ZoneConfig>>,
    removed: Vec<ZoneName>,
    batches: &'a [BatchId],
}

impl Entries {
    pub fn new(published: Arc<Published>, memberships: Memberships, created: CreatedZones) -> Self {
        Self {
            entries: BTreeMap::new(),
            catalogs: Vec::new(),
            ownership: Ownership::new(memberships),
            created,
            deletions: VecDeque::new(),
            defaults: None,
            produced_catalog: None,
            children: BTreeMap::new(),
            members_changed: false,
            options: Options::default(),
            published,
        }
    }

    /// A zone that is served.
    pub fn get_mut(&mut self, zone: &ZoneName) -> Option<&mut ZoneEntry> {
        self.get_even_if_removed(zone).filter(|entry| !entry.is_removed())
    }

    pub fn get_even_if_removed(&mut self, zone: &ZoneName) -> Option<&mut ZoneEntry> {
        self.entries.get_mut(zone).map(Box::as_mut)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut ZoneEntry> {
        self.entries.values_mut().map(Box::as_mut).filter(|entry| !entry.is_removed())
    }

    fn iter(&self) -> impl Iterator<Item = &ZoneEntry> {
        self.entries.values().map(Box::as_ref).filter(|entry| !entry.is_removed())
    }

    pub fn names(&self) -> Vec<ZoneName> {
        self.iter().map(|entry| entry.config().name.clone()).collect()
    }

    pub fn memberships(&self) -> &Memberships {
        self.ownership.memberships()
    }

    /// Whether it is known which zones there are: every catalog has been loaded or transferred.
    pub fn is_complete(&self) -> bool {
        self.catalogs.iter().all(|name| self.entries[name].data().members.is_some())
    }

    /// Frees a removed zone's entry, once its last task has ended.
    pub fn forget_if_removed(&mut self, zone: &ZoneName) {
        if self.entries.get(zone).is_some_and(|entry| entry.is_removed() && entry.is_idle()) {
            self.entries.remove(zone);
        }
    }

    /// Takes new settings, and has every zone load whatever has changed.
    pub fn configure(
        &mut self,
        mut configs: Vec<Arc<ZoneConfig>>,
        defaults: Option<Arc<ZoneDefaults>>,
        options: Options,
        batch: BatchId,
        context: &mut Context,
    ) {
        context.max_udp_size = options.max_udp_size;
        self.options = options;
        self.defaults = defaults;
        self.produced_catalog = configs.iter().find(|config| config.is_produced_catalog()).cloned();
        // Catalogs load first, since their members wait for them.
        configs.sort_by_key(|config| !config.is_followed_catalog());
        let catalogs: Vec<_> =
            configs.iter().take_while(|config| config.is_followed_catalog()).cloned().collect();
        self.catalogs = catalogs.iter().map(|config| config.name.clone()).collect();

        let mut non_members: HashSet<ZoneName> =
            configs.iter().map(|config| config.name.clone()).collect();
        let created = self.created_configs(&non_members);
        non_members.extend(created.iter().map(|config| config.name.clone()));
        configs.extend(created);
        // `apply` adds the produced catalog, once it knows the zones.
        configs.retain(|config| !config.is_produced_catalog());
        configs.extend(self.assign_members(&catalogs, |zone| non_members.contains(zone), context));
        let removed = self.dropped_zones(&non_members);
        self.apply(Change { configs, removed, batches: &[batch] }, context);
        context.knows_all_zones = self.is_complete();
    }

    /// Adds and removes members after a catalog has changed. `batches` also wait for the new ones.
    pub fn follow_catalogs(&mut self, batches: &[BatchId], context: &mut Context) {
        let catalogs: Vec<_> =
            self.catalogs.iter().map(|name| self.entries[name].config().clone()).collect();
        let non_members: HashSet<ZoneName> = self
            .iter()
            .map(ZoneEntry::config)
            .filter(|config| !config.is_member())
            .map(|config| config.name.clone())
            .collect();
        let mut configs =
            self.assign_members(&catalogs, |zone| non_members.contains(zone), context);
        configs.retain(|config| !self.has_config(config));
        let removed = self.dropped_zones(&non_members);
        if !configs.is_empty() || !removed.is_empty() || self.produced_catalog_waits() {
            self.apply(Change { configs, removed, batches }, context);
        }
        context.knows_all_zones = self.is_complete();
    }

    /// Returns the settings of every member.
    fn assign_members(
        &mut self,
        catalogs: &[Arc<ZoneConfig>],
        is_listed: impl Fn(&ZoneName) -> bool,
        context: &mut Context,
    ) -> Vec<Arc<ZoneConfig>> {
        let known: Vec<_> = catalogs
            .iter()
            .map(|config| describe_catalog(config, self.entries.get(&config.name).map(Box::as_ref)))
            .collect();
        let before = self.ownership.assign(&known, is_listed);
        self.members_changed |= before != *self.ownership.memberships();

        let mut configs = Vec::new();
        for (zone, membership) in self.ownership.memberships() {
            let Some(catalog) = catalogs.iter().find(|config| config.name == membership.catalog)
            else {
                continue;
            };
            let config = Arc::new(catalog.member(zone.clone(), membership.id.clone()));
            // A member with a new label starts afresh (RFC 9432 §5.4).
            if before.get(zone).is_some_and(|before| before.id != membership.id) {
                let new_entry = || Box::new(ZoneEntry::new(config.clone(), context));
                let entry = self.entries.entry(zone.clone()).or_insert_with(new_entry);
                entry.reset(true, context);
            }
            configs.push(config);
        }
        configs
    }

    /// The zones that are neither among the `non_members` nor members of a catalog any more.
    fn dropped_zones(&self, non_members: &HashSet<ZoneName>) -> Vec<ZoneName> {
        let is_dropped =
            |zone: &ZoneName| !non_members.contains(zone) && !self.memberships().contains_key(zone);
        self.names().into_iter().filter(is_dropped).collect()
    }

    fn has_config(&self, config: &Arc<ZoneConfig>) -> bool {
        self.entries
            .get(&config.name)
            .is_some_and(|entry| !entry.is_removed() && entry.config() == config)
    }

    fn apply(&mut self, change: Change<'_>, context: &mut Context) {
        let Change { configs, removed, batches } = change;
        self.remove(&removed, batches, context);
        let changed = configs.iter().filter(|config| !self.has_config(config)).count();
        let progress = batches.first().and_then(|&batch| context.batches.progress(batch));
        let options = LoadOptions {
            batches: batches.to_vec(),
            progress: progress.cloned().unwrap_or_default(),
            class: JobClass::Load,
            reread: false,
            log_each_zone: changed <= MAX_ZONES_LOGGED,
        };
        for config in configs {
            self.load(config, options.clone(), context);
        }
        if let Some(catalog) = self.produced_catalog_with_members() {
            self.load(catalog, options, context);
        }
        self.find_parents(context);
        self.publish(context);
    }

    fn load(&mut self, config: Arc<ZoneConfig>, options: LoadOptions, context: &mut Context) {
        let new_entry = || Box::new(ZoneEntry::new(config.clone(), context));
        let entry = self.entries.entry(config.name.clone()).or_insert_with(new_entry);
        let kind = |config: &ZoneConfig| (config.is_catalog(), config.is_followed_catalog());
        let changes_kind = kind(entry.config()) != kind(&config);
        entry.set_config(config);
        if changes_kind {
            entry.reset(false, context);
        }
        entry.load(options, context);
    }

    fn find_parents(&mut self, context: &mut Context) {
        let names: HashSet<ZoneName> = self
            .iter()
            .filter(|entry| !entry.config().is_catalog())
            .map(|entry| entry.config().name.clone())
            .collect();
        let mut children = BTreeMap::<ZoneName, Vec<ZoneName>>::new();
        for entry in self.iter_mut() {
            let zone = entry.config().name.clone();
            let parent =
                zone.as_name().ancestors().skip(1).find_map(|above| names.get(above.wire()));
            match parent.filter(|_| names.contains(&zone)) {
                Some(parent) => children.entry(parent.clone()).or_default().push(zone),
                None => entry.set_local_parent(LocalParent::None, context),
            }
        }
        let parents: Vec<ZoneName> = children.keys().cloned().collect();
        self.children = children;
        for parent in &parents {
            self.show_ds_to_children(parent, context);
        }
    }

    /// Lets the zones directly below `parent` know what DS it has for them.
    pub fn show_ds_to_children(&mut self, parent: &ZoneName, context: &mut Context) {
        for child in self.children.get(parent).into_iter().flatten() {
            let Some(ds) =
                self.entries.get(parent).map(|entry| entry.as_parent_of(child.as_name()))
            else {
                return;
            };
            if let Some(entry) = self.entries.get_mut(child) {
                entry.set_local_parent(ds, context);
            }
        }
    }

    fn remove(&mut self, zones: &[ZoneName], batches: &[BatchId], context: &mut Context) {
        if zones.len() > MAX_ZONES_LOGGED {
            tracing::info!("dropped {} zones; their keys are kept", zones.len());
        }
        for zone in zones {
            let Some(entry) = self.get_mut(zone) else { continue };
            if zones.len() <= MAX_ZONES_LOGGED {
                let kept = if entry.config().is_catalog() { "" } else { "; its keys are kept" };
                tracing::info!(%zone, "dropped{kept}");
            }
            let note = entry.data().has_stored_updates().then(|| {
                format!(
                    "any dynamic updates of {zone} are kept, and apply again if it is added back"
                )
            });
            entry.remove(context);
            self.forget_if_removed(zone);
            for &batch in batches {
                let Some(summary) = context.batches.summary_mut(batch) else { continue };
                summary.removed += 1;
                summary.notes.extend(note.clone());
            }
        }
    }

    /// Lets queries, commands and the watcher of key folders know the new set of zones.
    fn publish(&self, context: &mut Context) {
        let mut zones = ZoneTable::default();
        let mut snapshots = HashMap::with_capacity(self.entries.len());
        let mut folders = BTreeSet::<&Path>::new();
        let mut followers = 0;
        for entry in self.iter() {
            let config = entry.config();
            let (slot, snapshot) = entry.slots();
            zones.insert(config.name.clone(), slot);
            snapshots.insert(config.name.clone(), snapshot);
            if let Some(folder) = config.followed_folder() {
                folders.insert(folder);
                followers += 1;
            }
        }
        self.published.replace(Service { zones, options: self.options.clone() }, snapshots);
        context.key_poll_interval = KEY_POLL_INTERVAL_PER_ZONE * followers;
        context.effects.push(Effect::Watch(folders.into_iter().map(PathBuf::from).collect()));
    }
}

fn describe_catalog<'a>(config: &'a ZoneConfig, entry: Option<&'a ZoneEntry>) -> Catalog<'a> {
    let entry = entry.filter(|entry| entry.data().config.is_followed_catalog());
    Catalog {
        name: &config.name,
        members: entry.and_then(|entry| entry.data().members.as_deref()),
        is_loading: entry.is_none_or(|entry| entry.state() == State::Loading),
    }
}
