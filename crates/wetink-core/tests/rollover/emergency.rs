//! How soon a stolen key goes.

use wetink_core::keys::{Change, Key, KeyState, Margins, ParentView, Ttls};

const MARGINS: Margins = Margins { propagation: 9, parent_ds_ttl: 5000 };
const KSK: Key = Key { algorithm: 13, tag: 1, sep: true };
const OLD: Key = Key { algorithm: 13, tag: 2, sep: false };
const NEW: Key = Key { algorithm: 13, tag: 3, sep: false };

/// The steps that the old ZSK takes after `start`, with their times.
fn steps_of_old_key(ttls: Ttls, start: impl Fn(&mut KeyState)) -> Vec<(Change, u64)> {
    let mut state = KeyState::new(&[KSK, OLD], 0);
    state.will_serve(ttls, 0);
    start(&mut state);
    state.advance(ParentView { needed: &[], last_ds_check: 0 }, 0);
    let steps = state.forecast(crate::parent::APEX, &[], MARGINS, 0).into_iter();
    steps.filter(|step| step.key == OLD).map(|step| (step.change, step.time)).collect()
}

#[test]
fn a_stolen_zsk_goes_after_the_longer_ttl_and_an_ordinary_one_after_both() {
    let ordinary = |state: &mut KeyState| state.start(&[NEW], Vec::new(), 0).unwrap();
    let emergency = |state: &mut KeyState| state.start_emergency(&[NEW], 0);
    let long_data = Ttls { keys: 100, data: 1000 };
    assert_eq!(
        steps_of_old_key(long_data, ordinary),
        [(Change::Retire, 110), (Change::Unpublish, 1120)]
    );
    assert_eq!(
        steps_of_old_key(long_data, emergency),
        [(Change::Retire, 110), (Change::Unpublish, 1010)]
    );
    let long_keys = Ttls { keys: 1000, data: 100 };
    assert_eq!(steps_of_old_key(long_keys, emergency), [(Change::Unpublish, 1010)]);
}

#[test]
fn no_ttl_makes_a_wait_longer_than_a_week() {
    let endless = Ttls { keys: u32::MAX, data: u32::MAX };
    let steps = steps_of_old_key(endless, |state| state.start_emergency(&[NEW], 0));
    assert_eq!(steps, [(Change::Unpublish, 7 * 86_400 + 10)]);
}
