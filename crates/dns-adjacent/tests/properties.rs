//! Adjacency at full size, where the names are too many to list.

use dns_adjacent::{Alphabet, Depth, Error, Name, Space};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

const APEX: &[u8] = b"\x07example\x03com\0";

/// Labels from the top down: comparing these is comparing in canonical order.
fn path(name: &Name) -> Vec<&[u8]> {
    let mut labels = vec![];
    let mut wire = name.as_wire();
    while wire[0] > 0 {
        let (label, rest) = wire[1..].split_at(wire[0].into());
        labels.insert(0, label);
        wire = rest;
    }
    labels
}

fn names() -> impl Strategy<Value = Name> {
    let octet = || select(b"\0\x01*,-.09:@AZ[^_`az{\xfe\xff".to_vec());
    let label = (octet(), octet(), prop_oneof![0..3usize, 44..52usize, 59..62usize], octet())
        .prop_map(|(first, run, len, last)| [vec![first], vec![run; len], vec![last]].concat());
    vec(prop_oneof![label, vec(octet(), 1..3)], 0..6).prop_map(|labels| {
        let mut wire = APEX.to_vec();
        for label in labels {
            let len = label.len().min(254usize.saturating_sub(wire.len()));
            if len > 0 {
                wire = [&[len as u8], &label[..len], &wire].concat();
            }
        }
        Name::from_wire(&wire).unwrap()
    })
}

fn spaces() -> impl Strategy<Value = Space<'static>> {
    let depth = || select(vec![Depth::One, Depth::Two, Depth::Any]);
    let alphabet = select(vec![Alphabet::Full, Alphabet::Ldh]);
    let length = prop_oneof![Just(255), any::<u8>()];
    (depth(), alphabet, length, proptest::option::of(depth())).prop_map(|(d, a, length, region)| {
        let space = Space::new(APEX).unwrap().with_depth(d).with_alphabet(a);
        let space = space.with_max_name_length(length);
        region.map_or(space, |depth| space.with_underscore_region(depth))
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 10_000,
        rng_seed: RngSeed::Fixed(4471),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn neighbours_are_in_the_space_and_nothing_else_lies_between(space in spaces(), name in names()) {
        let before = space.predecessor(name.as_wire()).unwrap();
        let after = space.successor(name.as_wire()).unwrap();
        prop_assert!(space.contains(before.as_wire()) && space.contains(after.as_wire()));
        prop_assert!(path(&before) < path(&name) || name.as_wire() == APEX);
        prop_assert!(path(&name) < path(&after) || after.as_wire() == APEX);
        let inside = space.contains(name.as_wire());
        let (forth, back) = if inside { (&name, &name) } else { (&after, &before) };
        prop_assert_eq!(&space.successor(before.as_wire()).unwrap(), forth);
        prop_assert_eq!(&space.predecessor(after.as_wire()).unwrap(), back);
    }

    #[test]
    fn a_subtree_ends_after_its_last_name(space in spaces(), name in names()) {
        let end = space.after_subtree(name.as_wire()).unwrap();
        let last = space.predecessor(end.as_wire()).unwrap();
        prop_assert!(path(&last).starts_with(&path(&name)) || path(&last) < path(&name));
        prop_assert!(end.as_wire() == APEX || !path(&end).starts_with(&path(&name)));
        prop_assert!(end.as_wire() == APEX || path(&end) > path(&name));
    }

    #[test]
    fn both_text_forms_read_back(name in names()) {
        prop_assert_eq!(format!("{name}").parse(), Ok(name.clone()));
        prop_assert_eq!(format!("{name:#}").parse(), Ok(name));
    }

    #[test]
    fn any_octets_give_an_error_or_a_name(space in spaces(), head in vec(0..70u8, 0..6)) {
        let wire = [&head, APEX].concat();
        match space.predecessor(&wire) {
            Ok(name) => prop_assert!(space.contains(name.as_wire())),
            Err(_) => prop_assert!(!space.contains(&wire) && space.successor(&wire).is_err()),
        }
    }

    #[test]
    fn any_text_gives_an_error_or_a_name(text in r"([a.\\{}é]|[0-9]{1,22}|\{6[0-4]\}\.?){0,12}") {
        if let Ok(name) = text.parse::<Name>() {
            prop_assert_eq!(Name::from_wire(name.as_wire()), Ok(name));
        }
    }
}

#[test]
fn errors_name_their_cause() {
    let space = Space::new(APEX).unwrap();
    assert_eq!(space.successor(b"\x07example\x03org\0"), Err(Error::OutsideZone));
    assert_eq!(space.successor(b"\x09a\x07example\x03com\0"), Err(Error::OutsideZone));
    assert_eq!(space.successor(b"\x01a\xc0\x0c"), Err(Error::Malformed));
    assert_eq!("a{64}".parse::<Name>(), Err(Error::LabelLength));
    assert_eq!("a{63}.a{63}.a{63}.a{62}".parse::<Name>(), Err(Error::NameLength));
    assert_eq!(r"\256".parse::<Name>(), Err(Error::BadEscape));
}
