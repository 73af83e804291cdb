//! A primary and two secondaries in one process, on a virtual clock, with a disk and a network that
//! fail on demand. The zones' manager, state machines, storage and keys are the product's own. Only
//! the daemon, which carries out their effects, is replaced.
//!
//! This is a module of the program's own tests, since the program is not a library. To repeat one
//! run, or to try more seeds than CI does:
//!
//! ```sh
//! WETINK_SEEDS=17..18 cargo test -p wetink --bin wetink simulation::random_runs
//! ```

mod bundles;
mod checks;
mod disk;
mod network;
mod offline_signer;
mod rollovers;
mod scenarios;
mod server;
mod signed_transfers;
mod token;
mod workload;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;
use std::thread;

use checks::{Checked, Invariant};
use world::PlantedFault;

const SEEDS: Range<u64> = 0..300;
const ROLLOVER_SEEDS: Range<u64> = 0..60;
const KSK_ELSEWHERE_SEEDS: Range<u64> = 0..12;
const SIGNED_TRANSFER_SEEDS: Range<u64> = 0..60;

type Workload = fn(u64, Option<PlantedFault>) -> Checked;

fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("WETINK_SEEDS") else { return usual };
    let (start, end) = text.split_once("..").expect("WETINK_SEEDS is a range, such as 0..1000");
    start.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn random_runs_keep_every_invariant() {
    run_all(workload::run, seeds(SEEDS));
}

#[test]
fn random_runs_with_a_careless_operator_are_never_bogus() {
    run_all(rollovers::run, seeds(ROLLOVER_SEEDS));
}

#[test]
fn random_runs_with_the_ksk_elsewhere_are_never_bogus() {
    run_all(rollovers::run_with_ksk_elsewhere, seeds(KSK_ELSEWHERE_SEEDS));
}

#[test]
fn random_runs_with_signed_transfers_give_each_serial_one_content() {
    run_all(signed_transfers::run, seeds(SIGNED_TRANSFER_SEEDS));
}

fn run_all(run: Workload, seeds: Range<u64>) {
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        for first in 0..threads {
            let seeds = seeds.clone();
            scope.spawn(move || {
                for seed in seeds.skip(first).step_by(threads) {
                    match catch_unwind(|| run(seed, None)) {
                        Ok(Ok(())) => {}
                        Ok(Err(violation)) => panic!("seed {seed}: {violation}"),
                        Err(_) => panic!("seed {seed} has panicked"),
                    }
                }
            });
        }
    });
}

/// Whether one of the usual seeds finds `invariant` violated once `fault` is planted.
fn is_noticed(fault: PlantedFault, invariant: Invariant) -> bool {
    let mut violations = SEEDS.filter_map(|seed| workload::run(seed, Some(fault)).err());
    violations.any(|violation| violation.invariant == invariant)
}

#[test]
fn a_disk_that_ignores_sync_is_noticed() {
    assert!(is_noticed(PlantedFault::SyncDoesNothing, Invariant::Durability));
}

#[test]
fn secondaries_whose_timers_never_fire_are_noticed() {
    assert!(is_noticed(PlantedFault::SecondariesLoseTimers, Invariant::Convergence));
}

#[test]
fn one_limit_for_all_peers_is_noticed() {
    assert!(is_noticed(PlantedFault::PeersShareOneLimit, Invariant::Isolation));
}

#[test]
fn a_status_that_shows_only_refresh_errors_is_noticed() {
    assert!(is_noticed(PlantedFault::StatusShowsOnlyRefreshErrors, Invariant::Explanation));
}

#[test]
fn a_careless_operator_is_noticed_without_either_setting() {
    for fault in [PlantedFault::NoResolvers, PlantedFault::NoNameServers] {
        let mut violations =
            ROLLOVER_SEEDS.filter_map(|seed| rollovers::run(seed, Some(fault)).err());
        assert!(violations.any(|found| found.invariant == Invariant::Validation), "{fault:?}");
    }
}

#[test]
fn a_served_serial_that_is_not_synced_is_noticed() {
    let run = |seed| signed_transfers::run(seed, Some(PlantedFault::SyncDoesNothing)).err();
    let mut violations = SIGNED_TRANSFER_SEEDS.filter_map(run);
    assert!(violations.any(|violation| violation.invariant == Invariant::Consistency));
}
