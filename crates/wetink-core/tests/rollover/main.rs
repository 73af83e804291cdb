//! Rollovers on a virtual clock, with an operator who gives any command at any time, among crashes,
//! clock jumps, changing TTLs and a parent that is slow or does nothing. At every step, each
//! mixture of records that caches could hold must validate.

mod caches;
mod emergency;
mod operator;
mod parent;
mod random;
mod world;

use std::collections::BTreeSet;

use caches::Fault;
use wetink_core::keys::Phase;
use world::{Flaw, Setup, World};

const SEEDS: u64 = 400;

fn run_all(setup: Setup) {
    let mut seen = BTreeSet::new();
    for seed in 0..SEEDS {
        let mut world = World::new(seed, setup, None);
        world.run().unwrap_or_else(|fault| panic!("seed {seed}: {fault:?}\n{:#?}", world.state));
        seen.append(&mut world.accepted);
    }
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
    let mut faults = (0..SEEDS).filter_map(|seed| World::new(seed, setup, Some(flaw)).run().err());
    faults.any(|fault| matches!(fault, Fault::UntrustedKeys | Fault::UntrustedData))
}
