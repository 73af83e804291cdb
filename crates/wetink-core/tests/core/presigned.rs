//! A zone that is signed change by change is the zone that is signed at once, and its signatures
//! are renewed in time. The key is an Ed25519 one, whose signatures depend on their input alone.

use std::collections::BTreeSet;
use std::sync::Arc;

use wetink_core::denial::Denial;
use wetink_core::presigned::{PresignError, PresignedZone, SigningContext};
use wetink_core::sign::Lifetimes;
use wetink_core::zone::{Diff, Editor, Record, Zone};
use wetink_wire::{NameBuf, Rtype};

use crate::random::Random;
use crate::support::{APEX, HEAD, START, build, signed, zone};

const DAY: u64 = 86_400;
/// That of [`HEAD`].
const EXPIRE: u64 = 14 * DAY;

fn at(now: u64) -> SigningContext {
    SigningContext { now, threads: 2 }
}

fn try_sign(zone: Zone, now: u64) -> Result<PresignedZone, PresignError> {
    let signed = signed(zone, Denial::ABSOLUTE, Lifetimes::default());
    PresignedZone::sign(signed.zone, signed.signer, at(now))
}

fn sign(zone: Zone) -> PresignedZone {
    try_sign(zone, START).unwrap()
}

fn renew(presigned: &PresignedZone, now: u64) -> PresignedZone {
    let zone = Zone::clone(presigned.zone());
    let signer = signed(zone, Denial::ABSOLUTE, Lifetimes::default()).signer;
    presigned.renewed(signer, at(now)).unwrap()
}

fn hosts(count: usize) -> Zone {
    zone(APEX, &(0..count).map(|n| format!("h{n} A 192.0.2.1\n")).collect::<String>())
}

fn record(owner: &str, rtype: Rtype, ttl: u32, rdata: &[u8]) -> Record {
    Record::new(format!("{owner}.{APEX}").parse::<NameBuf>().unwrap().as_name(), rtype, ttl, rdata)
}

fn lines(records: impl Iterator<Item = Record>) -> BTreeSet<String> {
    records.map(|record| record.to_string()).collect()
}

fn rrsigs(records: impl Iterator<Item = Record>) -> Vec<Record> {
    records.filter(|record| record.rtype() == Rtype::RRSIG).collect()
}

/// The inception and the expiration of each signature.
fn windows(presigned: &PresignedZone) -> Vec<(u64, u64)> {
    let time = |rrsig: &Record, at: usize| {
        u64::from(u32::from_be_bytes(*rrsig.rdata()[at..].first_chunk().unwrap()))
    };
    rrsigs(presigned.records()).iter().map(|rrsig| (time(rrsig, 12), time(rrsig, 8))).collect()
}

#[track_caller]
fn assert_leads_to(old: &PresignedZone, new: &PresignedZone) -> Diff {
    let diff = new.diff_since(old).unwrap();
    let mut records = lines(old.records());
    assert!(diff.removed.iter().all(|record| records.remove(&record.to_string())));
    assert!(diff.added.iter().all(|record| records.insert(record.to_string())));
    assert_eq!(records, lines(new.records()));
    diff
}

fn change_at_random(random: &mut Random, zone: &Arc<Zone>) -> Zone {
    let mut editor = Editor::new(zone.clone());
    let below_apex: Vec<_> =
        zone.records().filter(|record| record.owner() != zone.apex()).collect();
    for _ in 0..random.pick(&[1, 1, 3, 40]) {
        if !below_apex.is_empty() && random.below(3) == 0 {
            editor.remove(&random.pick(&below_apex));
            continue;
        }
        let above = random.pick(&["", "", "a.", "b.a.", "*."]);
        let owner = format!("{above}h{}", random.below(200));
        let ttl = random.pick(&[60, 3600]);
        let (rtype, rdata): (Rtype, &[u8]) = random.pick(&[
            (Rtype::A, &[192, 0, 2, 1][..]),
            (Rtype::A, &[192, 0, 2, 2]),
            (Rtype::TXT, b"\x01a"),
            (Rtype::NS, b"\x02ns\0"),
        ]);
        if rtype == Rtype::NS && above == "*." {
            continue;
        }
        editor.add(&record(&owner, rtype, ttl, rdata));
        if rtype == Rtype::NS && random.below(2) == 0 {
            editor.add(&record(&owner, Rtype::DS, ttl, &[0, 1, 13, 200, 7]));
        }
    }
    editor.set_serial(zone.soa().serial + 1);
    editor.finish().unwrap().0
}

#[test]
fn random_changes_give_the_zone_that_is_signed_at_once_and_their_diffs_lead_to_it() {
    for (seed, size) in [(1, 0), (2, 300)] {
        let mut random = Random(seed);
        let mut old = sign(hosts(size));
        for step in 0..20 {
            let zone = change_at_random(&mut random, old.zone());
            let new = old.with_zone(Arc::new(zone.clone()), at(START)).unwrap();
            assert!(
                lines(new.records()) == lines(sign(zone).records()),
                "seed {seed}, step {step}"
            );
            assert_leads_to(&old, &new);
            old = new;
        }
    }
}

#[test]
fn a_new_name_takes_four_signatures_and_a_new_address_two() {
    let old = sign(hosts(500));
    for (owner, signatures) in [("new", 4), ("h7", 2)] {
        let mut editor = Editor::new(old.zone().clone());
        editor.add(&record(owner, Rtype::A, 3600, &[192, 0, 2, 9]));
        editor.set_serial(2);
        let new = old.with_zone(editor.finish().unwrap().0.into(), at(START + 1)).unwrap();
        assert_eq!(rrsigs(assert_leads_to(&old, &new).added.iter()).len(), signatures);
    }
}

#[test]
fn renewals_come_in_batches_and_leave_a_secondary_its_expire_time() {
    let mut presigned = sign(hosts(200));
    let signatures = windows(&presigned).len();
    let mut batches = 0;
    while let now = presigned.fresh_period().end
        && now < START + 15 * DAY
    {
        for (inception, expiration) in windows(&presigned) {
            assert!(now <= inception + 3600 + 7 * DAY && now + EXPIRE <= expiration);
        }
        let renewed = renew(&presigned, now);
        let batch = assert_leads_to(&presigned, &renewed).added.len();
        assert!((1..signatures / 4).contains(&batch), "{batch} of {signatures}");
        assert!(renewed.fresh_period().contains(&now));
        presigned = renewed;
        batches += 1;
    }
    assert!((8..40).contains(&batches), "{batches}");
}

#[test]
fn a_longer_expire_time_or_another_negative_ttl_reaches_every_record() {
    let old = sign(hosts(20));
    for timers in ["4w 300", "2w 60"] {
        let text = HEAD.replace("2w 300", timers) + "h1 A 192.0.2.1\nh2 A 192.0.2.1\n";
        let zone = build(APEX, &text).zone.unwrap();
        let new = old.with_zone(Arc::new(zone.clone()), at(START)).unwrap();
        assert_eq!(lines(new.records()), lines(sign(zone).records()));
        assert_leads_to(&old, &new);
    }
}

#[test]
fn after_a_jump_of_the_clock_every_signature_is_valid_again() {
    let presigned = sign(hosts(20));
    assert!(presigned.fresh_period().contains(&(START - 60)));
    for now in [START - DAY, START + 100 * DAY] {
        assert!(!presigned.fresh_period().contains(&now));
        let windows = windows(&renew(&presigned, now));
        assert!(
            windows.iter().all(|&(inception, expiration)| (inception..expiration).contains(&now))
        );
    }
}

#[test]
fn an_apex_without_room_for_a_hash_is_refused() {
    let apex = |last: usize| format!("{0}.{0}.{0}.{1}.", "x".repeat(63), "y".repeat(last));
    assert!(try_sign(zone(&apex(28), ""), START).is_ok());
    assert_eq!(try_sign(zone(&apex(29), ""), START).err(), Some(PresignError::ApexTooLong));
}
