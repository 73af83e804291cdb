//! Any text gives records that print faithfully, problems that can be shown, and a valid zone.

#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};
use wetink_core::zone::{BuildResult, Builder, Zone};
use wetink_fuzz::text;
use wetink_wire::zonefile::{MAX_GENERATE_RANGE, Problem, Severity, Summary};
use wetink_wire::{NameBuf, rdata};

/// The most records from one `$GENERATE` that are worth their time.
const QUICK_RANGE: usize = 20;

fuzz_target!(|input: &[u8]| -> Corpus {
    if has_slow_range(input) {
        return Corpus::Reject;
    }
    check(input);
    Corpus::Keep
});

fn check(input: &[u8]) {
    let apex: NameBuf = "example.".parse().unwrap();
    let mut builder = Builder::new(apex.as_name());
    let mut owners = Vec::new();
    let summary = text::read(input, apex.as_name(), |record| {
        assert_eq!(rdata::validate(record.rtype, record.rdata), Ok(()));
        text::assert_prints_faithfully(record);
        owners.push(record.owner.to_buf());
        builder.add(record);
    });
    let BuildResult { zone, problems, .. } = builder.finish();
    for problem in summary.problems.iter().chain(&problems) {
        check_problem(problem, &summary, input);
    }
    assert_eq!(zone.is_none(), problems.iter().any(|problem| problem.severity == Severity::Error));
    if let Some(zone) = zone {
        check_zone(&zone, &owners);
    }
}

fn check_problem(problem: &Problem, summary: &Summary, input: &[u8]) {
    let Problem { place, columns, message, hint, .. } = problem;
    assert!(!message.is_empty());
    for text in hint.iter().chain([message]) {
        assert!(!text.contains(char::is_control), "{problem:?}");
    }
    let index = summary.files[place.file as usize].to_str().unwrap().parse().unwrap();
    let mut lines = text::part(input, index).unwrap().split(|&octet| octet == b'\n');
    let Some(number) = place.line.checked_sub(1) else { return };
    let line = lines.nth(number as usize).unwrap_or_else(|| panic!("{problem:?}"));
    assert!(columns.clone().is_none_or(|columns| line.get(columns).is_some()), "{problem:?}");
}

fn check_zone(zone: &Zone, owners: &[NameBuf]) {
    assert!(zone.negative_ttl() <= zone.soa_rrset().ttl);
    for name in zone.nodes().map(|node| zone.name_of(node)) {
        let name = name.as_name();
        assert!(owners.iter().any(|owner| owner.as_name().is_within(name)), "{name} is made up");
        for above in name.ancestors().take_while(|above| above.is_within(zone.apex())) {
            assert!(zone.node(above).is_some(), "{above} is missing");
        }
    }
}

/// Whether something looks like a long range. One beyond the limit is refused, and so is quick.
fn has_slow_range(input: &[u8]) -> bool {
    let count = |word: &[u8]| {
        let word = str::from_utf8(word).ok()?;
        let (bounds, step) = word.split_once('/').unwrap_or((word, "1"));
        let (start, stop) = bounds.split_once('-')?;
        let [start, stop, step] = [start, stop, step].map(|n| n.parse::<usize>().ok());
        stop?.checked_sub(start?)?.checked_div(step?)
    };
    let words = input.split(|octet| !b"0123456789-/".contains(octet));
    words.filter_map(count).any(|count| (QUICK_RANGE..MAX_GENERATE_RANGE).contains(&count))
}
