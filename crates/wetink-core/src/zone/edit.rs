//! Makes a new version of a zone, at a cost that depends on the change and not on the zone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use wetink_wire::{Name, NameBuf, Rtype};

use super::index::{Changes, Index};
use super::key::{self, Key};
use super::node::{self, NodeBuf};
use super::{Diff, Record, Zone, rules};
use crate::rrset;

/// Why some records, or changes to them, do not make a zone that can be served.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidZone(pub String);

impl Zone {
    /// This version with another serial.
    pub fn with_serial(self: &Arc<Self>, serial: u32) -> Result<Self, InvalidZone> {
        let mut editor = Editor::new(self.clone());
        editor.set_serial(serial);
        editor.finish().map(|(zone, _)| zone)
    }
}

/// Changes to a zone that take effect together or not at all.
pub struct Editor {
    base: Arc<Zone>,
    /// The names that have been touched, by key.
    drafts: BTreeMap<Vec<u8>, Draft>,
}

struct Draft {
    owner: NameBuf,
    /// The name's RRsets, each of which has at least one record.
    sets: BTreeMap<Rtype, DraftSet>,
}

#[derive(Default)]
struct DraftSet {
    ttl: u32,
    /// Each record's data, by its canonical form.
    records: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Editor {
    /// Starts from `base`. Names outside it, and records that signing makes, are ignored.
    pub fn new(base: Arc<Zone>) -> Self {
        Self { base, drafts: BTreeMap::new() }
    }

    /// Adds a record, and gives its whole RRset its TTL (RFC 2181 §5.2).
    pub fn add(&mut self, record: &Record) {
        let Some(draft) = self.draft_for(record) else { return };
        let set = draft.sets.entry(record.rtype()).or_default();
        set.ttl = record.ttl();
        set.records
            .insert(rrset::canonical(record.rtype(), record.rdata()), record.rdata().to_vec());
    }

    /// Removes a record whatever its TTL. Returns false if the zone should have had it, but did
    /// not.
    pub fn remove(&mut self, record: &Record) -> bool {
        let rtype = record.rtype();
        let Some(draft) = self.draft_for(record) else { return true };
        let Some(set) = draft.sets.get_mut(&rtype) else { return false };
        let removed = set.records.remove(&rrset::canonical(rtype, record.rdata()));
        if set.records.is_empty() {
            draft.sets.remove(&rtype);
        }
        removed.is_some()
    }

    /// How many names have been touched.
    pub(super) fn touched_names(&self) -> usize {
        self.drafts.len()
    }

    /// Gives the SOA this serial.
    pub fn set_serial(&mut self, serial: u32) {
        let apex = self.base.apex.clone();
        for soa in self.records(apex.as_name(), Rtype::SOA) {
            self.remove(&soa);
            self.add(&soa.with_serial(serial));
        }
    }

    /// The types that `name`, which is in the zone, has by now.
    pub(crate) fn types(&mut self, name: Name<'_>) -> Vec<Rtype> {
        self.draft(name).sets.keys().copied().collect()
    }

    /// The records of one type that `name`, which is in the zone, has by now.
    pub(crate) fn records(&mut self, name: Name<'_>, rtype: Rtype) -> Vec<Record> {
        let set = self.draft(name).sets.get(&rtype).into_iter();
        set.flat_map(|set| set.records.values().map(|data| Record::new(name, rtype, set.ttl, data)))
            .collect()
    }

    pub(crate) fn remove_rrset(&mut self, name: Name<'_>, rtype: Rtype) {
        self.draft(name).sets.remove(&rtype);
    }

    /// The new version, which shares all that is unchanged with the old, and the difference.
    pub fn finish(&self) -> Result<(Zone, Diff), InvalidZone> {
        let old = &self.base;
        let apex = self.base.apex();
        let index = old.index.changed(&self.drafted_nodes()?);
        let zone = Zone::new(old.apex.clone(), index.changed(&self.implied_changes(&index)));
        for rtype in [Rtype::SOA, Rtype::NS] {
            if zone.apex_node().rrset(rtype).is_none() {
                return Err(InvalidZone(format!("{apex} has no {rtype} record")));
            }
        }
        let mut diff = Diff::default();
        for key in self.drafts.keys() {
            diff.compare(&zone, old.index.get(key), zone.index.get(key));
        }
        Ok((zone, diff))
    }

    fn draft_for(&mut self, record: &Record) -> Option<&mut Draft> {
        let owner = record.owner();
        let apex = self.base.apex();
        if !owner.is_within(apex) || rules::is_made_by_signing(record.rtype(), owner == apex) {
            return None;
        }
        Some(self.draft(owner))
    }

    fn draft(&mut self, name: Name<'_>) -> &mut Draft {
        let key = Key::new(name, self.base.apex());
        self.drafts.entry(key.as_slice().to_vec()).or_insert_with(|| {
            let node =
                self.base.index.get(key.as_slice()).filter(|node| node.rrsets().next().is_some());
            let copy = |set: super::Rrset<'_>| {
                let records =
                    set.records().map(|data| (rrset::canonical(set.rtype, data), data.to_vec()));
                (set.rtype, DraftSet { ttl: set.ttl, records: records.collect() })
            };
            let owner = node.map_or_else(|| name.to_buf(), |node| self.base.name_of(node));
            Draft {
                owner,
                sets: node.into_iter().flat_map(|node| node.rrsets()).map(copy).collect(),
            }
        })
    }

    /// The drafts as nodes, with the empty non-terminals above them.
    fn drafted_nodes(&self) -> Result<Changes, InvalidZone> {
        let mut changes = Changes::new();
        for (key, draft) in &self.drafts {
            for above in key::descent(key).filter(|above| self.base.index.get(above).is_none()) {
                changes.entry(above.to_vec()).or_insert_with(|| Some(NodeBuf::new(above, &[])));
            }
            let spelling =
                if draft.sets.is_empty() { &[] } else { node::spelling(draft.owner.as_name()) };
            let mut node = NodeBuf::new(key, spelling);
            for (&rtype, set) in &draft.sets {
                node.push(rtype, set.ttl, set.records.values().map(Vec::as_slice));
            }
            if let Some(rules::Conflict { rtype, cause, .. }) =
                rules::conflicts(node.packed()).next()
            {
                return Err(InvalidZone(format!("the {rtype} record of {} {cause}", draft.owner)));
            }
            changes.insert(key.clone(), Some(node));
        }
        Ok(changes)
    }

    /// What follows for other nodes once the drafts are in `index`: names with nothing at or below
    /// them are removed, and names become or stop being occluded as delegations and DNAMEs come and
    /// go.
    fn implied_changes(&self, index: &Index) -> Changes {
        let mut changes = Changes::new();
        let touched: BTreeSet<&[u8]> =
            self.drafts.keys().flat_map(|key| key::descent(key)).collect();
        for &key in touched.iter().rev() {
            let mut remaining =
                index.subtree(key).filter(|node| !changes.contains_key(node.octets.key()));
            if remaining.next().is_some_and(|node| node.rrsets().next().is_none())
                && remaining.next().is_none()
            {
                changes.insert(key.to_vec(), None);
            }
        }
        let occludes =
            |index: &Index, key: &[u8]| index.get(key).is_some_and(|node| node.occludes_subtree());
        let switched = self
            .drafts
            .keys()
            .filter(|key| occludes(index, key) != occludes(&self.base.index, key));
        let touched_nodes = touched.iter().filter_map(|key| index.get(key));
        let switched_subtrees = switched.flat_map(|key| index.subtree(key));
        for node in touched_nodes.chain(switched_subtrees) {
            let key = node.octets.key();
            let mut above = [&key[..0]]
                .into_iter()
                .chain(key::descent(key))
                .filter(|above| above.len() < key.len());
            let occluded = above.any(|above| occludes(index, above));
            if occluded != node.is_occluded() {
                changes
                    .entry(key.to_vec())
                    .or_insert_with(|| Some(NodeBuf::copy_of(node.octets, occluded)));
            }
        }
        changes
    }
}
