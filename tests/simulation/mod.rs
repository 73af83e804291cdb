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

mod checks;
mod disk;
mod network;
mod scenarios;
mod server;
mod workload;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;
use std::thread;

use checks::Invariant;
use world::PlantedFault;

const SEEDS: Range<u64> = 0..300;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("WETINK_SEEDS") else { return SEEDS };
    let (start, end) = text.split_once("..").expect("WETINK_SEEDS is a range, such as 0..1000");
    start.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn random_runs_keep_every_invariant() {
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        for first in 0..threads {
            scope.spawn(move || {
                for seed in seeds().skip(first).step_by(threads) {
                    match catch_unwind(|| workload::run(seed, None)) {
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
