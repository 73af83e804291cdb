//! When each bundle of an offline KSK is served, on its owner and on a follower.

use std::sync::Arc;

use wetink_core::UnixTime;
use wetink_core::keys::offline::{HoldReason, ImportContext};
use wetink_core::keys::{DsEvidence, Key, KeyState, KeyType, Margins, Ttls};
use wetink_core::sign::{Bundle, Dnskey};

use crate::offline::sign;
use crate::operator::Operator;
use crate::parent::APEX;

const START: UnixTime = 1_000_000;
const VALIDITY: u64 = 5000;
/// The TTL that [`sign`] gives the key RRsets.
const KEY_TTL: u64 = 100;
const MARGINS: Margins = Margins { propagation: 0, parent_ds_ttl: 0 };

/// A zone that is served with the first of four bundles: the second adds a ZSK, the third drops the
/// first ZSK, and the fourth replaces the KSK.
struct Zone {
    state: KeyState,
    bundles: Vec<Arc<Bundle>>,
    ksk: Dnskey,
    zsks: Vec<Key>,
}

impl Zone {
    fn new() -> Self {
        let mut operator = Operator::default();
        let keys = operator
            .make_keys(&[true, true, false, false].map(|sep| KeyType { algorithm: 13, sep }));
        let dnskeys = operator.dnskeys_of(&keys);
        let (ksks, zsks) = dnskeys.split_at(2);
        let bundles = vec![
            sign(START, &zsks[..1], &ksks[..1], None, VALIDITY),
            sign(START + 1000, zsks, &ksks[..1], None, VALIDITY),
            sign(START + 2000, &zsks[1..], &ksks[..1], None, VALIDITY),
            sign(START + 3000, &zsks[1..], &ksks[1..], None, VALIDITY),
        ];
        let mut state = KeyState::default();
        state.add_planned_zsks(&keys[2..]);
        let evidence = &DsEvidence::default();
        let context = ImportContext {
            apex: APEX,
            own_keys: zsks,
            extra_dnskeys: &[],
            evidence,
            // Nothing else vouches for the KSK of the last bundle.
            force: true,
            now: START,
        };
        state.import(&bundles, &context).unwrap();
        state.will_serve(Ttls { data: 200, keys: KEY_TTL as u32 }, START);
        Self { state, bundles, ksk: ksks[0].clone(), zsks: keys[2..].to_vec() }
    }

    /// Runs the owner at this many seconds after the start, with a DS for the first KSK alone.
    /// Returns the index of the bundle that it serves, and why it holds a later one back.
    fn run_at(&mut self, seconds: u64) -> (usize, Option<HoldReason>) {
        let now = START + seconds;
        let is_served = self.state.roles().key_signers.contains(&Key::of(&self.ksk));
        let ds_allows = |signers: &[Dnskey]| !is_served || signers.contains(&self.ksk);
        self.state.end_waits(now, now);
        self.state.advance_bundles(APEX, &ds_allows, now);
        self.state.begin_waits(MARGINS, now);
        let served = self.state.external.bundle.as_ref().unwrap();
        let has_gone = !served.signers().contains(&self.ksk);
        let held = self.state.held_bundle(&|signers| has_gone || ds_allows(signers), now);
        (self.index_of(served), held.map(|held| held.reason))
    }

    fn index_of(&self, served: &Arc<Bundle>) -> usize {
        self.bundles.iter().position(|bundle| bundle == served).unwrap()
    }
}

#[test]
fn after_downtime_a_bundle_waits_for_the_caches_and_then_for_the_ds_until_its_signatures_run_out() {
    let mut zone = Zone::new();
    assert_eq!(zone.run_at(2500), (1, Some(HoldReason::Data)));
    assert_eq!(zone.state.roles().data_signers, zone.zsks[..1]);
    assert_eq!(zone.run_at(2601), (1, Some(HoldReason::Data)));
    assert_eq!(zone.state.roles().data_signers, zone.zsks[1..]);
    assert_eq!(zone.run_at(2802), (2, None));

    let end_of_hold = 2000 + VALIDITY - KEY_TTL;
    assert_eq!(zone.run_at(3000), (2, Some(HoldReason::Ds)));
    assert_eq!(zone.run_at(end_of_hold - 1), (2, Some(HoldReason::Ds)));
    assert_eq!(zone.run_at(end_of_hold), (3, None));
}

#[test]
fn a_clock_that_is_put_back_or_far_ahead_changes_nothing() {
    let mut zone = Zone::new();
    for seconds in [1000, 1101, 1400] {
        zone.run_at(seconds);
    }
    assert_eq!(zone.run_at(2000).0, 2);
    assert_eq!(zone.run_at(500).0, 2);
    assert_eq!(zone.run_at(1_000_000).0, 2);
    assert_eq!(zone.run_at(2001), (2, None));
}

#[test]
fn a_follower_whose_copy_is_old_takes_what_is_safe_and_lasts_as_long_as_the_bundles() {
    let zone = Zone::new();
    let follower_at = |seconds| {
        let roles = zone.state.follower_roles(APEX, START + seconds).unwrap();
        (zone.index_of(&roles.bundle), roles.data_signers)
    };
    assert_eq!(follower_at(999), (0, zone.zsks[..1].to_vec()));
    assert_eq!(follower_at(1000), (1, zone.zsks[..1].to_vec()));
    assert_eq!(follower_at(2000), (1, zone.zsks.clone()));
    assert_eq!(follower_at(1000 + VALIDITY - KEY_TTL), (2, zone.zsks[1..].to_vec()));
    assert_eq!(follower_at(2000 + VALIDITY - KEY_TTL), (3, zone.zsks[1..].to_vec()));
}
