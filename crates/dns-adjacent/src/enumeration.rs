//! Proof by exhaustion: list every name of a miniature space, sort them, and compare each
//! derivation with the neighbour in the list, also for names outside the space.

use std::vec::Vec;
use std::{format, vec};

use crate::alphabet::OctetSet;
use crate::limits::Limits;
use crate::name::Name;
use crate::underscore::SplitLimits;

/// Labels from the top down, so that the derived order is canonical order.
type Path = Vec<Vec<u8>>;

fn paths(octets: &[u8], max_label: usize, max_name: usize) -> Vec<Path> {
    let mut labels: Vec<Vec<u8>> = vec![vec![]];
    for len in 0..max_label {
        for stem in labels.clone().iter().filter(|label| label.len() == len) {
            labels.extend(octets.iter().map(|&octet| [&stem[..], &[octet]].concat()));
        }
    }
    let mut found = vec![Path::new()];
    let mut next = 0;
    while let Some(parent) = found.get(next).cloned() {
        let fits = |label: &&Vec<u8>| wire(&parent).len() + 1 + label.len() <= max_name;
        let children = labels[1..].iter().filter(fits);
        found.extend(children.map(|label| parent.iter().chain([label]).cloned().collect()));
        next += 1;
    }
    found.sort();
    found
}

fn wire(path: &Path) -> Vec<u8> {
    let labels = path.iter().rev().flat_map(|label| [&[label.len() as u8], &label[..]].concat());
    labels.chain([0]).collect()
}

fn within(limits: &Limits, path: &Path) -> bool {
    path.is_empty()
        || path.len() <= limits.max_depth
            && wire(path).len() <= limits.max_name
            && path.iter().all(|label| label.len() <= limits.max_label)
            && path.iter().flatten().all(|&octet| limits.octets.contains(octet))
}

type Step<'a> = &'a dyn Fn(&mut Name);

fn compare(asked: &[Path], space: &[&Path], steps: [Step; 3], contains: &dyn Fn(&Name) -> bool) {
    for path in asked {
        let below = space.partition_point(|other| *other < path);
        let above = space.partition_point(|other| *other <= path);
        let past = space.partition_point(|other| *other <= path || other.starts_with(path));
        let name = Name::from_wire(&wire(path)).unwrap();
        assert_eq!(contains(&name), below < above, "{name}");
        for (step, index) in steps.iter().zip([below + space.len() - 1, above, past]) {
            let mut derived = name.clone();
            step(&mut derived);
            let expected = Name::from_wire(&wire(space[index % space.len()])).unwrap();
            assert_eq!(format!("{derived}"), format!("{expected}"), "from {name}");
        }
    }
}

#[test]
fn derivations_are_the_neighbours_in_every_miniature_space() {
    // The space has `b` and `d`. Questions also use an octet below, between and above them.
    let asked = paths(b"abcde", 3, 8);
    let octets = OctetSet(&[(b'b', b'b'), (b'd', b'd')]);
    for max_depth in 1..=3 {
        for max_name in 0..=8 {
            for max_label in 1..=3 {
                let limits = Limits { apex_len: 1, max_depth, max_name, max_label, octets };
                let space: Vec<_> = asked.iter().filter(|path| within(&limits, path)).collect();
                let steps: [Step; 3] =
                    [&|name| limits.step_back(name), &|name| limits.step_forward(name), &|name| {
                        limits.step_past_subtree(name)
                    }];
                compare(&asked, &space, steps, &|name| limits.contains(name));
            }
        }
    }
}

#[test]
fn derivations_stop_at_the_bounds_of_the_underscore_region() {
    let asked = paths(b"]^_`a", 3, 7);
    let all = OctetSet(&[(b']', b'a')]);
    for octets in [all, OctetSet(&[(b']', b']'), (b'a', b'a')])] {
        for (outer_depth, inner_depth) in [(1, 2), (1, 3), (2, 3), (3, 1)] {
            for max_name in 3..=7 {
                let outer =
                    Limits { apex_len: 1, max_depth: outer_depth, max_name, max_label: 2, octets };
                let inner = Limits { max_depth: inner_depth, octets: all, ..outer };
                let lower = if max_name == 3 { b"^".to_vec() } else { b"^a".to_vec() };
                let member = |path: &&Path| match &path[..] {
                    [top, ..] if top[0] == b'_' => within(&inner, path),
                    [only] if *only == lower || only == b"`" => true,
                    _ => within(&outer, path),
                };
                let space: Vec<_> = asked.iter().filter(member).collect();
                let split = SplitLimits { outer, inner };
                let steps: [Step; 3] = [
                    &|name| split.step_back(name),
                    &|name| split.step_forward(name, Limits::step_forward),
                    &|name| split.step_forward(name, Limits::step_past_subtree),
                ];
                compare(&asked, &space, steps, &|name| split.contains(name));
            }
        }
    }
}
