//! Which zones have aliases that lead into which others.

use std::collections::{BTreeMap, BTreeSet};

use wetink_wire::{Name, ZoneName};

use crate::zones::computed::ComputedState;

/// A name's labels from the root down. That of a name starts with those of its ancestors.
type TreeKey = Vec<u8>;

/// It goes by names and not by zones, since a zone that is added takes names from another.
#[derive(Default)]
pub(super) struct Dependents {
    /// The names that each zone's aliases lead through.
    names: BTreeMap<ZoneName, BTreeSet<TreeKey>>,
    /// The same by name.
    readers: BTreeMap<TreeKey, BTreeSet<ZoneName>>,
}

impl Dependents {
    /// Takes what `zone` computes now. Says whether that reads a name which it did not read before.
    pub(super) fn set(&mut self, zone: &ZoneName, computed: Option<&ComputedState>) -> bool {
        let names = computed.into_iter().flat_map(|computed| {
            computed
                .targets
                .values()
                .flat_map(|target| &target.names)
                .chain(&computed.plain_data_targets)
        });
        let new: BTreeSet<TreeKey> = names.map(|name| tree_key(name.as_name())).collect();
        let old = self.names.remove(zone).unwrap_or_default();
        for name in old.difference(&new) {
            let Some(readers) = self.readers.get_mut(name) else { continue };
            readers.remove(zone);
            if readers.is_empty() {
                self.readers.remove(name);
            }
        }
        for name in new.difference(&old) {
            self.readers.entry(name.clone()).or_default().insert(zone.clone());
        }
        let reads_new_names = !new.is_subset(&old);
        if !new.is_empty() {
            self.names.insert(zone.clone(), new);
        }
        reads_new_names
    }

    /// The other zones that read a name at or below the apex of `zone`.
    pub(super) fn of(&self, zone: &ZoneName) -> BTreeSet<ZoneName> {
        if self.readers.is_empty() {
            return BTreeSet::new();
        }
        let apex = tree_key(zone.as_name());
        let below =
            self.readers.range(apex.clone()..).take_while(|(name, _)| name.starts_with(&apex));
        below.flat_map(|(_, readers)| readers).filter(|reader| *reader != zone).cloned().collect()
    }
}

fn tree_key(name: Name<'_>) -> TreeKey {
    let mut key = Vec::with_capacity(name.wire().len());
    for label in name.descent_from(Name::ROOT).map(Name::first_label) {
        key.push(label.len() as u8);
        key.extend_from_slice(label);
    }
    key
}
