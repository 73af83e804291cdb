//! Rollovers on a virtual clock, among crashes, clock jumps, changing TTLs and a slow parent. At
//! every step, each mixture of records that caches could hold must validate.

mod caches;
mod random;
mod world;

use std::collections::BTreeSet;

use caches::{Fault, each_algorithm};
use random::Random;
use wetink_core::keys::{Key, KeyRoles, Phase};
use world::{Flaw, World};

const SEEDS: u64 = 2000;
const ROLLOVERS_PER_SEED: usize = 12;

#[test]
fn every_rollover_ends_and_never_breaks_the_chain_of_trust() {
    let mut kinds = BTreeSet::new();
    for seed in 0..SEEDS {
        kinds.extend(simulate(seed, None).unwrap_or_else(|fault| panic!("seed {seed}: {fault:?}")));
    }
    assert_eq!(kinds.len(), KINDS, "only {kinds:?} came up");
}

#[test]
fn a_wait_that_is_cut_short_by_a_minute_is_caught() {
    for phase in [Phase::PreSign, Phase::Publish, Phase::Drain, Phase::Withdraw] {
        assert!(breaks_the_chain(Flaw::CutsShort(phase)), "{phase:?}");
    }
}

#[test]
fn a_server_that_ignores_clock_jumps_is_caught() {
    assert!(breaks_the_chain(Flaw::IgnoresClockJumps));
}

#[test]
fn a_server_that_ignores_the_ttl_of_the_ds_is_caught() {
    assert!(breaks_the_chain(Flaw::IgnoresDsTtl));
}

fn breaks_the_chain(flaw: Flaw) -> bool {
    let mut faults = (0..SEEDS).filter_map(|seed| simulate(seed, Some(flaw)).err());
    faults.any(|fault| matches!(fault, Fault::UntrustedKeys | Fault::UntrustedData))
}

/// Takes one zone through a series of rollovers, and returns their kinds.
fn simulate(seed: u64, flaw: Option<Flaw>) -> Result<Vec<Kind>, Fault> {
    let mut random = Random::new(seed);
    let mut last_tag = 0;
    let first = other_keys(&[], &mut random, &mut last_tag);
    let mut world = World::new(random, first, flaw);
    let mut roll = |_| {
        let to = other_keys(&world.state.keys, &mut world.random, &mut last_tag);
        let kind = Kind::of(&world.state.keys, &to);
        world.roll(to).map(|()| kind)
    };
    (0..ROLLOVERS_PER_SEED).map(&mut roll).collect()
}

/// Any set of keys but `present`. It may differ in algorithms, layout and keys all at once.
fn other_keys(present: &[Key], random: &mut Random, last_tag: &mut u16) -> Vec<Key> {
    const ALGORITHMS: [&[u8]; 7] = [&[], &[13], &[13], &[13], &[15], &[13, 15], &[8, 14, 15]];
    // The SEP flags of one algorithm's keys. An imported combined key may lack the flag.
    const LAYOUTS: [&[bool]; 4] = [&[true], &[true, false], &[true, false], &[false]];
    loop {
        let mut keys = Vec::new();
        for &algorithm in random.pick(&ALGORITHMS) {
            for &sep in random.pick(&LAYOUTS) {
                *last_tag += 1;
                let new = Key { algorithm, tag: *last_tag, sep, since: 0 };
                let old = present.iter().find(|old| (old.algorithm, old.sep) == (algorithm, sep));
                keys.push(random.pick(&[new, *old.unwrap_or(&new)]));
            }
        }
        if keys != present {
            return keys;
        }
    }
}

const KINDS: usize = 10;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    SignAgain,
    GoInsecure,
    AddAlgorithm,
    DropAlgorithm,
    ChangeAlgorithm,
    Split,
    Combine,
    Zsk,
    Ksk,
    CombinedKey,
}

impl Kind {
    fn of(old: &[Key], new: &[Key]) -> Self {
        let before = KeyRoles::of(old);
        let after = KeyRoles::of(new);
        let split = |roles: &KeyRoles| roles.key_signers != roles.data_signers;
        match (each_algorithm(old, new), each_algorithm(new, old)) {
            _ if old.is_empty() => Self::SignAgain,
            _ if new.is_empty() => Self::GoInsecure,
            (true, false) => Self::AddAlgorithm,
            (false, true) => Self::DropAlgorithm,
            (false, false) => Self::ChangeAlgorithm,
            (true, true) => match (split(&before), split(&after)) {
                (false, true) => Self::Split,
                (true, false) => Self::Combine,
                (false, false) => Self::CombinedKey,
                (true, true) if before.key_signers == after.key_signers => Self::Zsk,
                (true, true) => Self::Ksk,
            },
        }
    }
}
