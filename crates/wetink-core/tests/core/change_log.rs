//! A change log that is too long for one editor gives the zone that the builder makes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use wetink_core::zone::{Builder, ChangeLog, Diff, Record, RecordList, Zone};
use wetink_wire::Rtype;

use crate::edits::{Random, assert_same, name, sorted};
use crate::support::{APEX, zone};

/// A change log is applied in batches of this many names.
const BATCH_NAMES: usize = 1024;
const VERSIONS: u32 = 4;

#[test]
fn consecutive_diffs_give_the_zone_that_the_builder_makes() {
    for seed in 1..=4 {
        let context = format!("seed {seed}");
        // The net difference is short enough to keep only if the zone is large.
        let is_large = seed % 2 == 0;
        let versions = random_versions(seed, if is_large { 8000 } else { 0 });
        let first = &versions[0];
        let last = &versions[versions.len() - 1];
        let diffs: Vec<_> =
            versions.windows(2).map(|pair| Diff::between(&pair[0], &pair[1])).collect();
        let expected = Diff::between(first, last);
        assert!(count_owners(&expected) > BATCH_NAMES, "{context}: one batch is enough");

        let (applied, diff) = log_of(first, &diffs).apply(first.clone()).unwrap();
        assert_same(&applied, last, &context);
        assert_eq!(diff.is_some(), is_large, "{context}: {} records", expected.len());
        if let Some(diff) = diff {
            assert_eq!(diff.serials(), Some((1, VERSIONS)), "{context}");
            assert_eq!(sorted(&diff.removed), sorted(&expected.removed), "{context}");
            assert_eq!(sorted(&diff.added), sorted(&expected.added), "{context}");
        }

        // The other two leave out an SOA of which only the serial has changed.
        let merged = log_of(first, &diffs).merge(first.clone(), VERSIONS).unwrap();
        assert_same(&merged.zone, last, &context);
        assert_eq!(merged.changed_records, expected.len() - 2, "{context}");

        let net = log_of(first, &diffs).into_net_diff();
        assert_eq!(sorted(&net.removed), sorted(&without_soa(&expected.removed)), "{context}");
        assert_eq!(sorted(&net.added), sorted(&without_soa(&expected.added)), "{context}");
    }
}

#[test]
fn removing_an_absent_record_is_an_error() {
    let base = Arc::new(zone(APEX, "www A 192.0.2.1"));
    let address =
        |owner: &str, host| Record::new(name(owner).as_name(), Rtype::A, 3600, &[192, 0, 2, host]);
    let missing_name = vec![address("zzz", 1)];
    let missing_record = vec![address("www", 2)];
    let removed_twice = vec![address("www", 1), address("www", 1)];
    for removals in [missing_name, missing_record, removed_twice] {
        let mut log = ChangeLog::new(base.apex());
        // These names sort first, so the removals fall in a later batch.
        for n in 0..BATCH_NAMES {
            log.add(&address(&format!("h{n}"), 1));
        }
        for record in &removals {
            log.remove(record);
        }
        let error = log.apply(base.clone()).err().expect("the removal is refused");
        assert!(error.0.contains("a record that the zone lacks"), "{error}");
    }
}

/// Versions of one zone with the serials 1 to [`VERSIONS`], each made by the builder. They share
/// `constant_records` records that never change.
fn random_versions(seed: u64, constant_records: u32) -> Vec<Arc<Zone>> {
    let mut random = Random(seed);
    let empty = zone(APEX, "");
    let mut rrsets = BTreeMap::new();
    let mut versions = Vec::new();
    for serial in 1..=VERSIONS {
        for _ in 0..1000 {
            change_one_rrset(&mut random, &mut rrsets);
        }
        let mut builder = Builder::new(empty.apex());
        for record in empty.records() {
            builder.add_record(&record.with_serial(serial));
        }
        for n in 0..constant_records {
            let owner = name(&format!("constant{}", n / 10));
            builder.add_record(&Record::new(owner.as_name(), Rtype::A, 60, &n.to_be_bytes()));
        }
        for record in rrsets.values().flatten() {
            builder.add_record(record);
        }
        versions.push(Arc::new(builder.finish_secondary().unwrap()));
    }
    versions
}

/// Adds, replaces or removes an RRset. The names form a few large subtrees, so that a delegation
/// or DNAME and the names that it occludes often fall in different batches.
fn change_one_rrset(random: &mut Random, rrsets: &mut BTreeMap<(String, Rtype), Vec<Record>>) {
    let rtype = match random.below(20) {
        0 => Rtype::NS,
        1 => Rtype::DNAME,
        2..=5 => Rtype::TXT,
        _ => Rtype::A,
    };
    let occludes = matches!(rtype, Rtype::NS | Rtype::DNAME);
    let depth = if occludes { 1 + random.below(2) } else { 1 + random.below(12).min(2) };
    let labels: Vec<_> = [5, 12, 40][..depth]
        .iter()
        .rev()
        .map(|&choices| format!("n{}", random.below(choices)))
        .collect();
    let owner = labels.join(".");
    let key = (owner.clone(), rtype);
    if rrsets.remove(&key).is_some() && (occludes || random.below(2) == 0) {
        return;
    }
    let ttl = [60, 300][random.below(2)];
    let record = |rdata: &[u8]| Record::new(name(&owner).as_name(), rtype, ttl, rdata);
    let records = if occludes {
        vec![record(b"\x07invalid\0")]
    } else {
        // These octets are valid both as an address and as a text.
        (0..=random.below(2)).map(|n| record(&[3, 0, 2, n as u8])).collect()
    };
    rrsets.insert(key, records);
}

fn log_of(base: &Zone, diffs: &[Diff]) -> ChangeLog {
    let mut log = ChangeLog::new(base.apex());
    for diff in diffs {
        for record in diff.removed.iter() {
            log.remove(&record);
        }
        for record in diff.added.iter() {
            log.add(&record);
        }
    }
    log
}

fn count_owners(diff: &Diff) -> usize {
    let records = diff.removed.iter().chain(diff.added.iter());
    records.map(|record| record.owner().to_buf()).collect::<BTreeSet<_>>().len()
}

fn without_soa(records: &RecordList) -> RecordList {
    let mut others = RecordList::default();
    for record in records.iter().filter(|record| record.rtype() != Rtype::SOA) {
        others.push(&record);
    }
    others
}
