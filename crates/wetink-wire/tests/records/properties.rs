//! What holds for any input. Inputs are damaged samples, which reach deeper than noise does.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use wetink_wire::{Rtype, rdata};

use crate::{EVERY_TYPE, MORE_TYPES, OwnedRecord, read, record, samples};

/// Each edit replaces up to two octets by at most one.
fn edits() -> impl Strategy<Value = Vec<(Index, usize, Option<u8>)>> {
    let octet = prop_oneof![any::<u8>(), 0..5u8, select(&b" \n\"\\();.,=$0{}"[..])];
    vec((any::<Index>(), 0..3usize, proptest::option::of(octet)), 0..4)
}

fn damage(octets: &[u8], edits: Vec<(Index, usize, Option<u8>)>) -> Vec<u8> {
    let mut octets = octets.to_vec();
    for (at, len, octet) in edits {
        let at = at.index(octets.len() + 1);
        octets.splice(at..octets.len().min(at + len), octet);
    }
    octets
}

fn is_printable(text: &str) -> bool {
    text.bytes().all(|octet| matches!(octet, b' '..=b'~'))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4000,
        rng_seed: RngSeed::Fixed(1035),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn valid_data_and_no_other_reads_back_from_its_text(sample in select(samples()), edits in edits()) {
        let record = OwnedRecord { rdata: damage(&sample.rdata, edits), ..sample };
        let is_valid = rdata::validate(record.rtype, &record.rdata).is_ok();
        prop_assert!(is_printable(&record.text()));
        prop_assert_eq!(read(record.text()).records, Vec::from_iter(is_valid.then_some(record)));
    }

    #[test]
    fn any_octets_are_handled_as_any_type(
        rtype in (0..270u16).prop_map(Rtype),
        sample in select(samples()),
        edits in edits(),
    ) {
        let octets = damage(&sample.rdata, edits);
        for rtype in [rtype, sample.rtype] {
            let mut canonical = octets.clone();
            rdata::canonicalize(rtype, &mut canonical);
            prop_assert!(canonical.eq_ignore_ascii_case(&octets));
            prop_assert!(rdata::compressible_names(rtype, &octets).all(|r| r.end <= octets.len()));
            let mut out = Vec::new();
            let outcome = rdata::decompress(rtype, &octets, 0..octets.len(), &mut out);
            if rdata::validate(rtype, &octets).is_ok() {
                prop_assert_eq!((outcome, &out), (Ok(()), &octets));
            }
        }
    }

    #[test]
    fn any_text_gives_valid_records_and_printable_problems(start: Index, edits in edits()) {
        let lines: Vec<_> = EVERY_TYPE.lines().chain(MORE_TYPES.lines()).collect();
        let chosen: Vec<_> = lines[start.index(lines.len())..].iter().copied().take(2).collect();
        let text = [b"a 1 TXT x\n".to_vec(), damage(chosen.join("\n").as_bytes(), edits)].concat();
        let outcome = read(&text);
        for record in outcome.records {
            prop_assert_eq!(rdata::validate(record.rtype, &record.rdata), Ok(()));
        }
        for problem in outcome.summary.problems {
            prop_assert!(is_printable(&problem.message) && is_printable(&problem.hint.unwrap()));
            let line = text.split(|&octet| octet == b'\n').nth(problem.place.line as usize - 1);
            prop_assert!(line.unwrap().get(problem.columns.unwrap_or(0..0)).is_some());
        }
    }

    #[test]
    fn a_written_bitmap_equals_a_parsed_one(mut types in vec(prop_oneof![0..600u16, any::<u16>()], 1..9)) {
        let text: String = types.iter().map(|&code| format!(" {}", Rtype(code))).collect();
        types.sort_unstable();
        let mut written = vec![0];
        rdata::write_type_bitmap(types.into_iter().map(Rtype), &mut written);
        prop_assert_eq!(written, record(&format!("NSEC .{text}")).rdata);
    }
}
