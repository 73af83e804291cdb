//! A signed zone as records: all of them for AXFR, or those that have changed for IXFR.

use imbl::ordmap::DiffItem;

use super::PresignedZone;
use super::name::{self, SignedName};
use crate::nsec3::Hash;
use crate::zone::{Diff, Node, Record};

/// Signatures and NSEC3 records make a small change about four times as long.
const MIN_HISTORY_LEN: usize = 4000;

impl PresignedZone {
    /// All records: the SOA first, each name followed by its RRSIGs, and the NSEC3 chain last.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let start = [self.zone.soa_record()].into_iter().chain(self.apex_records());
        let names = self.zone.nodes().flat_map(|node| {
            let rrsigs = self.signed_name(node).into_iter().flat_map(SignedName::rrsig_records);
            self.zone.records_at(node).chain(rrsigs)
        });
        let chain =
            self.names.iter().flat_map(|(&hash, name)| name.nsec3_records(hash, &self.zone));
        start.chain(names).chain(chain)
    }

    /// The most records that the changes which are kept for IXFR may have.
    pub fn max_diff_len(&self) -> usize {
        self.zone.max_diff_len().max(MIN_HISTORY_LEN)
    }

    /// What turns `older` into this version, unless that is [too long](Self::max_diff_len).
    pub fn diff_since(&self, older: &Self) -> Option<Diff> {
        let mut diff = Diff::between(&older.zone, &self.zone);
        add_difference(&mut diff, &older.apex_records(), &self.apex_records());
        for item in older.names.diff(&self.names) {
            let (old, new) = match item {
                DiffItem::Add(hash, new) => (Vec::new(), self.records_for(*hash, new)),
                DiffItem::Remove(hash, old) => (older.records_for(*hash, old), Vec::new()),
                DiffItem::Update { old: (hash, old), new: (_, new) } => {
                    (older.records_for(*hash, old), self.records_for(*hash, new))
                }
            };
            add_difference(&mut diff, &old, &new);
            if diff.len() > self.max_diff_len() {
                return None;
            }
        }
        Some(diff)
    }

    /// The key records and NSEC3PARAM.
    fn apex_records(&self) -> Vec<Record> {
        let mut records = Vec::new();
        for set in name::apex_rrsets(&self.signer) {
            let record = |rdata| Record::new(self.zone.apex(), set.rtype, set.ttl, rdata);
            records.extend(set.records().map(record));
        }
        records
    }

    fn signed_name(&self, node: Node<'_>) -> Option<&SignedName> {
        if node.is_occluded() {
            return None;
        }
        self.names.get(&Hash::of(self.zone.name_of(node).as_name()))
    }

    /// All that signing adds for one name.
    fn records_for(&self, hash: Hash, name: &SignedName) -> Vec<Record> {
        name.rrsig_records().chain(name.nsec3_records(hash, &self.zone)).collect()
    }
}

/// Both lists are short.
fn add_difference(diff: &mut Diff, old: &[Record], new: &[Record]) {
    for record in old.iter().filter(|record| !new.contains(record)) {
        diff.removed.push(record);
    }
    for record in new.iter().filter(|record| !old.contains(record)) {
        diff.added.push(record);
    }
}
