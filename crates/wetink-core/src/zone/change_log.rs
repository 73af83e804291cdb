//! Any number of changes to a zone, as an IXFR or the journal brings them.
//!
//! An [`Editor`] takes about a kilobyte for each name that it has touched. So the changes are kept
//! packed, sorted by name, and then given to one editor after another in small batches. Changes to
//! different names do not depend on each other, so only their order within a name matters.

use std::collections::BTreeMap;
use std::sync::Arc;

use wetink_wire::{Name, ZoneName};

use super::buffer::make_room;
use super::key::{self, Key};
use super::{Diff, Editor, InvalidZone, Record, Zone};

/// How many names one editor is given.
const BATCH_NAMES: usize = 1024;

/// Removals and additions of records, in the order in which they were made.
pub struct ChangeLog {
    apex: ZoneName,
    /// For each change: 1 if it adds, the length of the owner's key, that key, and the record.
    octets: Vec<u8>,
    /// For each change: the [sort prefix](key::sort_prefix) of its key, and where it starts in
    /// `octets`.
    starts: Vec<(u64, usize)>,
}

/// The result of [`ChangeLog::merge`].
pub struct Merged {
    /// The base with the changes.
    pub zone: Arc<Zone>,
    /// How many records differ from the base, apart from the SOA's serial.
    pub changed_records: usize,
}

enum LoggedChange {
    Remove(Record),
    Add(Record),
}

/// What all changes to one record come to.
struct NetChange {
    before: Option<Record>,
    after: Option<Record>,
}

impl ChangeLog {
    /// An empty log for the zone `apex`.
    pub fn new(apex: Name<'_>) -> Self {
        Self { apex: apex.into(), octets: Vec::new(), starts: Vec::new() }
    }

    /// Logs the removal of a record.
    pub fn remove(&mut self, record: &Record) {
        self.push(record, false);
    }

    /// Logs the addition of a record.
    pub fn add(&mut self, record: &Record) {
        self.push(record, true);
    }

    /// Applies the changes to the version that they were made to. Also returns the difference,
    /// unless that is longer than [`Zone::max_diff_len`].
    pub fn apply(self, base: Arc<Zone>) -> Result<(Arc<Zone>, Option<Diff>), InvalidZone> {
        let max_diff_len = base.max_diff_len();
        let mut whole = Some(Diff::default());
        let collect = |part: Diff| {
            if whole.as_ref().is_some_and(|whole| whole.len() + part.len() > max_diff_len) {
                whole = None;
            }
            if let Some(whole) = &mut whole {
                whole.extend(&part);
            }
        };
        let zone = self.edit_in_batches(base, apply_in_order, collect)?;
        Ok((zone, whole))
    }

    /// Applies the net effect of the changes to a zone that may have been edited since they were
    /// made, and gives the result this serial.
    pub fn merge(self, base: Arc<Zone>, serial: u32) -> Result<Merged, InvalidZone> {
        let base_serial = base.soa().serial;
        let apply_net = |editor: &mut Editor, changes: Vec<LoggedChange>| {
            let mut additions = Vec::new();
            for NetChange { before, after } in net_changes(changes, base_serial) {
                // A new TTL for a record that the base has lost does not bring the record back.
                let still_applies = before.is_none_or(|before| editor.remove(&before));
                if still_applies {
                    additions.extend(after);
                }
            }
            for record in &additions {
                editor.add(record);
            }
            Ok(())
        };
        let mut changed_records = 0;
        let zone = self.edit_in_batches(base, apply_net, |part| changed_records += part.len())?;
        let mut editor = Editor::new(zone);
        editor.set_serial(serial);
        let (zone, _) = editor.finish()?;
        Ok(Merged { zone: Arc::new(zone), changed_records })
    }

    /// The net effect of the changes. An SOA is in it only if more than its serial has changed.
    pub fn into_net_diff(mut self) -> Diff {
        let mut diff = Diff::default();
        for changes in self.sorted_by_name() {
            for NetChange { before, after } in net_changes(changes, 0) {
                if let Some(record) = before {
                    diff.removed.push(&record);
                }
                if let Some(record) = after {
                    diff.added.push(&record);
                }
            }
        }
        diff
    }

    fn push(&mut self, record: &Record, is_addition: bool) {
        if !record.owner().is_within(self.apex.as_name()) {
            return;
        }
        let key = Key::new(record.owner(), self.apex.as_name());
        let key = key.as_slice();
        make_room(&mut self.starts, 1);
        make_room(&mut self.octets, 3 + key.len() + record.octets().len());
        self.starts.push((key::sort_prefix(key), self.octets.len()));
        self.octets.push(is_addition.into());
        self.octets.extend((key.len() as u16).to_ne_bytes());
        self.octets.extend_from_slice(key);
        self.octets.extend_from_slice(record.octets());
    }

    /// Calls `edit` with the changes to each name, and `on_batch` with what each batch changed.
    fn edit_in_batches(
        mut self,
        base: Arc<Zone>,
        mut edit: impl FnMut(&mut Editor, Vec<LoggedChange>) -> Result<(), InvalidZone>,
        mut on_batch: impl FnMut(Diff),
    ) -> Result<Arc<Zone>, InvalidZone> {
        let mut zone = base;
        let mut names = self.sorted_by_name().peekable();
        while names.peek().is_some() {
            let mut editor = Editor::new(zone);
            while editor.touched_names() < BATCH_NAMES
                && let Some(changes) = names.next()
            {
                edit(&mut editor, changes)?;
            }
            let (edited, diff) = editor.finish()?;
            on_batch(diff);
            zone = Arc::new(edited);
        }
        Ok(zone)
    }

    /// The changes to each name in their original order, with the names in canonical order.
    fn sorted_by_name(&mut self) -> impl Iterator<Item = Vec<LoggedChange>> {
        let octets = &self.octets;
        self.starts.sort_unstable_by(|&(a_prefix, a), &(b_prefix, b)| {
            let by_key = || key_at(octets, a).cmp(key_at(octets, b));
            a_prefix.cmp(&b_prefix).then_with(by_key).then(a.cmp(&b))
        });
        self.starts
            .chunk_by(|&(_, a), &(_, b)| key_at(octets, a) == key_at(octets, b))
            .map(|name| name.iter().filter_map(|&(_, start)| change_at(octets, start)).collect())
    }
}

fn key_at(octets: &[u8], start: usize) -> &[u8] {
    let len = u16::from_ne_bytes([octets[start + 1], octets[start + 2]]);
    &octets[start + 3..][..usize::from(len)]
}

fn change_at(octets: &[u8], start: usize) -> Option<LoggedChange> {
    let mut rest = &octets[start + 3 + key_at(octets, start).len()..];
    let record = Record::take_unchecked(&mut rest)?;
    Some(if octets[start] == 1 { LoggedChange::Add(record) } else { LoggedChange::Remove(record) })
}

fn apply_in_order(editor: &mut Editor, changes: Vec<LoggedChange>) -> Result<(), InvalidZone> {
    for change in changes {
        match change {
            LoggedChange::Add(record) => editor.add(&record),
            LoggedChange::Remove(record) => {
                if !editor.remove(&record) {
                    let cause = format!("it removes a record that the zone lacks: {record}");
                    return Err(InvalidZone(cause));
                }
            }
        }
    }
    Ok(())
}

/// What the changes to one name come to. Every SOA is given the same `serial` first, so that a
/// new serial alone is no change.
fn net_changes(changes: Vec<LoggedChange>, serial: u32) -> impl Iterator<Item = NetChange> {
    let mut by_identity = BTreeMap::new();
    for change in changes {
        let (record, is_addition) = match change {
            LoggedChange::Add(record) => (record.with_serial(serial), true),
            LoggedChange::Remove(record) => (record.with_serial(serial), false),
        };
        let net = by_identity.entry(record.identity()).or_insert_with(|| {
            let before = if is_addition { None } else { Some(record.clone()) };
            NetChange { before, after: None }
        });
        net.after = is_addition.then_some(record);
    }
    by_identity.into_values().filter(|net| net.before != net.after)
}
