//! BIND as the judge of what a zone file means.

use std::process::Command;

use wetink_wire::{Name, Rtype};

use crate::{EVERY_TYPE, MORE_TYPES, OwnedRecord, samples};

#[test]
#[ignore = "needs named-compilezone"]
fn bind_reads_every_type_and_our_text_for_it_to_the_same_octets() {
    let mut ours = samples().to_vec();
    ours.sort();
    assert_eq!(compile(&[EVERY_TYPE, MORE_TYPES].concat()), ours);
    assert_eq!(compile(&ours.iter().map(|r| r.text() + "\n").collect::<String>()), ours);
}

fn compile(zone: &str) -> Vec<OwnedRecord> {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("text"), zone).unwrap();
    let output = Command::new("named-compilezone")
        .args(["-k", "ignore", "-i", "none", "-F", "raw=0", "-o", "raw", "example", "text"])
        .current_dir(&directory)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    let mut records = read_raw(&std::fs::read(directory.path().join("raw")).unwrap());
    records.sort();
    records
}

/// BIND's raw format has record data in wire form, so none of our parsing is involved.
fn read_raw(file: &[u8]) -> Vec<OwnedRecord> {
    fn number(rest: &mut &[u8], len: usize) -> u32 {
        rest.split_off(..len).unwrap().iter().fold(0, |n, &octet| n << 8 | u32::from(octet))
    }
    fn counted<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
        let len = number(rest, 2) as usize;
        rest.split_off(..len).unwrap()
    }
    let mut records = Vec::new();
    let rest = &mut &file[12..];
    while !rest.is_empty() {
        let [_size, _class, rtype, _covers, ttl, count] =
            [4, 2, 2, 2, 4, 4].map(|len| number(rest, len));
        let owner = Name::split_from(counted(rest)).unwrap().0;
        for _ in 0..count {
            let rdata = counted(rest).to_vec();
            records.push(OwnedRecord {
                owner: owner.to_buf(),
                rtype: Rtype(rtype as u16),
                rdata,
                ttl,
            });
        }
    }
    records
}
