//! Rollovers on a virtual clock, with an operator who gives any command at any time, among crashes,
//! clock jumps, changing TTLs and a parent that is slow or does nothing. At every step, each
//! mixture of records that caches could hold must validate.

mod bundles;
mod caches;
mod emergency;
mod offline;
mod operator;
mod parent;
mod random;
mod world;

use std::collections::BTreeSet;

use caches::Fault;
use wetink_core::keys::Phase;
use world::{Flaw, Setup, Store, World};

const SEEDS: u64 = 400;

/// Returns all that has happened in the runs.
fn run_seeds(setup: Setup, store: Store, seeds: u64) -> BTreeSet<String> {
    let mut seen = BTreeSet::new();
    for seed in 0..seeds {
        let mut world = World::new(seed, setup, store, None);
        world.run().unwrap_or_else(|fault| panic!("seed {seed}: {fault:?}\n{:#?}", world.state));
        seen.append(&mut world.accepted);
    }
    seen
}

fn run_all(setup: Setup) {
    let seen = run_seeds(setup, Store::File, SEEDS);
    for (kind, phases) in [
        ("zsk", &["publish", "drain"][..]),
        ("ksk", &["publish", "parent", "drain"]),
        ("algorithm", &["pre-sign", "publish", "parent", "drain", "withdraw"]),
        ("insecure", &["parent", "drain"]),
    ] {
        for phase in phases {
            let other = if kind == "zsk" { "roll ksk" } else { "roll zsk" };
            for command in [&format!("cancel {kind}"), "emergency zsk", "emergency ksk", other] {
                let case = format!("{command} in {kind} {phase}");
                assert!(seen.contains(&case), "{case} never came up");
            }
        }
    }
}

#[test]
fn no_command_breaks_the_chain_of_trust_if_the_operator_confirms_only_what_is_true() {
    run_all(Setup::WithoutResolver);
}

#[test]
fn with_a_resolver_not_even_a_mistaken_confirmation_does() {
    run_all(Setup::WithResolver);
}

#[test]
fn a_token_that_goes_away_only_delays_a_rollover() {
    for setup in [Setup::WithoutResolver, Setup::WithResolver] {
        run_seeds(setup, Store::Token, SEEDS / 16);
    }
}

#[test]
fn nothing_that_is_done_with_an_offline_ksk_breaks_the_chain_while_its_signatures_last() {
    for setup in [Setup::WithoutResolver, Setup::WithResolver] {
        let seen = run_seeds(setup, Store::Offline, SEEDS / 16);
        for case in [
            "goes offline",
            "comes back",
            "hold",
            "emergency",
            "import in ksk parent",
            "import in zsk drain",
        ] {
            assert!(seen.contains(case), "{case} never came up");
        }
    }
}

#[test]
fn a_server_that_takes_a_step_before_the_token_has_signed_it_is_caught() {
    assert!(breaks_the_chain(Setup::WithoutResolver, Flaw::StepsWithoutToken));
}

#[test]
fn a_server_that_never_holds_a_bundle_back_is_caught() {
    assert!(breaks_the_chain(Setup::WithResolver, Flaw::NeverHoldsABundle));
}

#[test]
fn a_wait_that_is_cut_short_by_a_minute_is_caught() {
    for phase in [Phase::PreSign, Phase::Publish, Phase::Drain, Phase::Withdraw] {
        assert!(breaks_the_chain(Setup::WithoutResolver, Flaw::CutsShort(phase)), "{phase:?}");
    }
}

#[test]
fn a_server_that_ignores_clock_jumps_is_caught() {
    assert!(breaks_the_chain(Setup::WithoutResolver, Flaw::IgnoresClockJumps));
}

#[test]
fn a_server_that_ignores_the_ttl_of_the_ds_is_caught() {
    assert!(breaks_the_chain(Setup::WithoutResolver, Flaw::IgnoresDsTtl));
}

#[test]
fn a_server_without_the_guard_is_caught() {
    assert!(breaks_the_chain(Setup::WithResolver, Flaw::HasNoGuard));
}

#[test]
fn a_server_that_believes_a_stale_resolver_after_a_cancellation_is_caught() {
    assert!(breaks_the_chain(Setup::WithResolver, Flaw::NeverWaitsTwice));
}

fn breaks_the_chain(setup: Setup, flaw: Flaw) -> bool {
    let store = match flaw {
        Flaw::StepsWithoutToken => Store::Token,
        Flaw::NeverHoldsABundle => Store::Offline,
        _ => Store::File,
    };
    let mut faults =
        (0..SEEDS).filter_map(|seed| World::new(seed, setup, store, Some(flaw)).run().err());
    faults.any(|fault| matches!(fault, Fault::UntrustedKeys | Fault::UntrustedData))
}
