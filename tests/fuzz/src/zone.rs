//! What must hold for a zone, however it was made.

use wetink_core::zone::{Builder, Diff, Record, Soa, Zone};

/// It can be stored, and is what its records would make.
pub fn check(zone: &Zone) {
    let built = builder_for(zone).finish_secondary().unwrap();
    assert!(built.records().eq(zone.records()));
    assert_eq!(
        (built.statistics(), built.nodes().count()),
        (zone.statistics(), zone.nodes().count())
    );
}

/// An update also raises the serial, and leaves a zone that passes a zone file's checks.
pub fn check_update(old: &Zone, new: &Zone, diff: &Diff) {
    assert!(diff.serials().is_some_and(|(from, to)| Soa::is_newer(to, from)));
    assert_eq!(diff.len(), Diff::between(old, new).len());
    check(new);
    let result = builder_for(new).finish();
    assert!(result.zone.is_some(), "{:?}", result.problems);
}

fn builder_for(zone: &Zone) -> Builder {
    let mut builder = Builder::new(zone.apex());
    for record in zone.records() {
        builder.add_record(&Record::take(&mut record.octets()).unwrap());
    }
    builder
}
