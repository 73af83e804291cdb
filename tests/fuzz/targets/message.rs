//! A message that can be read can also be printed and written, and stays the same.

#![no_main]

use libfuzzer_sys::fuzz_target;
use wetink_fuzz::text::assert_prints_faithfully;
use wetink_wire::message::{Case, Class, Message, RawRecord, Section, Writer};
use wetink_wire::zonefile::{Record, SourceLine};
use wetink_wire::{NameBuf, Rtype, rdata};

fuzz_target!(|octets: &[u8]| check(octets));

#[derive(Debug, PartialEq)]
struct Expanded {
    section: Section,
    owner: NameBuf,
    rtype: Rtype,
    class: Class,
    ttl: u32,
    rdata: Vec<u8>,
}

fn check(octets: &[u8]) {
    let Ok(message) = Message::read(octets) else { return };
    let promised: usize = message.header.counts[1..].iter().copied().map(usize::from).sum();
    assert_eq!(message.records().count(), promised);

    let records: Vec<_> = message.records().filter_map(|raw| expand(&message, raw)).collect();
    for record in &records {
        check_text(record);
    }
    check_rewriting(&message, &records, Case::Keep);
    check_rewriting(&message, &records, Case::Any);
}

fn expand(message: &Message<'_>, raw: RawRecord) -> Option<Expanded> {
    let owner = message.owner(&raw).ok()?;
    let mut rdata = Vec::new();
    let RawRecord { section, rtype, class, ttl, .. } = raw;
    if rdata::decompress(rtype, message.octets, raw.rdata, &mut rdata).is_err() {
        assert!(rdata.is_empty());
        return None;
    }
    assert_eq!(rdata::validate(rtype, &rdata), Ok(()));
    Some(Expanded { section, owner, rtype, class, ttl, rdata })
}

fn check_text(&Expanded { ref owner, rtype, ref rdata, .. }: &Expanded) {
    let mut canonical = rdata.clone();
    rdata::canonicalize(rtype, &mut canonical);
    assert!(canonical.eq_ignore_ascii_case(rdata));
    assert_eq!(rdata::validate(rtype, &canonical), Ok(()));

    let fits_in_a_zone = !rtype.is_meta() && !matches!(rtype, Rtype::MD | Rtype::MF);
    if fits_in_a_zone {
        let place = SourceLine { file: 0, line: 1 };
        assert_prints_faithfully(Record { owner: owner.as_name(), ttl: 0, rtype, rdata, place });
    }
}

fn check_rewriting(message: &Message<'_>, records: &[Expanded], case: Case) {
    let mut out = Vec::new();
    let mut writer = Writer::new(&mut out, message.question, case);
    for &Expanded { section, ref owner, rtype, class, ttl, ref rdata } in records {
        writer.record(section, owner.as_name(), rtype, class, ttl, rdata);
    }
    writer.finish(message.header.id, message.header.flags);

    let back = Message::read(&out).unwrap();
    assert_eq!((back.header.id, back.header.flags), (message.header.id, message.header.flags));
    assert_eq!(back.question, message.question);
    let again: Vec<_> = back.records().map(|raw| expand(&back, raw).unwrap()).collect();
    assert_eq!(again, records);
    if case == Case::Keep {
        for (again, first) in again.iter().zip(records) {
            assert_eq!(again.owner.as_name().wire(), first.owner.as_name().wire());
        }
    }
}
