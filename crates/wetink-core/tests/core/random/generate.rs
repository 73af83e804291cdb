//! Awkward zones that fit given settings, and questions close to their names.

use wetink_core::denial::{Alphabet, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_wire::Rtype;

use super::model::{Model, Records};
use crate::support::{Domain, domain};

/// A seeded generator (SplitMix64), so that a failure can be repeated.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())].clone()
    }

    fn label(&mut self) -> Vec<u8> {
        const SHORT: [&[u8]; 22] = [
            b"*", b"*", b"*", b"\0", b"a", b"a", b"b", b"a\0", b"a-", b"-", b"0", b"9", b"z", b"_",
            b"_a", b"_b", b"`", b"^", b"*\0", b"+", b"\xff", b"9gag",
        ];
        if self.below(6) > 0 {
            return self.pick(&SHORT).to_vec();
        }
        let first = self.pick(b"^_)a9z\xff");
        let fill = self.pick(b"\xff\xffz");
        [vec![first], vec![fill; self.pick(&[62, 62, 61])]].concat()
    }

    fn apex(&mut self) -> Domain {
        match self.below(6) {
            0 => Domain::default(),
            1 => {
                let long = Domain(vec![vec![b'x'; 61]; 3]);
                long.child(&vec![b'y'; self.pick(&[1, 2, 3, 60, 62, 63])])
            }
            _ => domain("@"),
        }
    }

    /// A name at, below or beside `name` in canonical order.
    fn near(&mut self, name: &Domain, apex: &Domain) -> Domain {
        let mut near = name.clone();
        for _ in 0..self.pick(&[0, 1, 1, 1, 2, 3]) {
            let mut label = near.first_label().to_vec();
            match self.below(if near == *apex { 3 } else { 9 }) {
                0 | 1 => near.0.push(self.label()),
                2 => {
                    let room = 254_usize.saturating_sub(near.octets() + self.below(3));
                    near.0.push(vec![self.pick(b"\xffza"); room.min(63)]);
                }
                change => {
                    match (change, label.last_mut()) {
                        (3 | 4, _) => label.push(self.pick(b"\0\0-a")),
                        (5, Some(last)) => *last = last.wrapping_add(self.pick(&[1, 255])),
                        (6, _) => drop(label.pop()),
                        _ => label = self.label(),
                    }
                    near.0.pop();
                    near.0.push(label.to_ascii_lowercase());
                }
            }
        }
        if near.is_valid() { near } else { name.clone() }
    }

    pub fn name_near(&mut self, model: &Model) -> Domain {
        let known = model.nodes.keys().nth(self.below(model.nodes.len())).unwrap();
        self.near(known, &model.apex)
    }

    pub fn zone(&mut self, settings: &DenialSettings) -> Model {
        let apex = std::iter::repeat_with(|| self.apex()).find(|apex| fits(apex, apex, settings));
        let apex = apex.unwrap();
        let mut model =
            Model { nodes: [(apex.clone(), Records::from([(Rtype::A, None)]))].into(), apex };
        for _ in 0..self.pick(&[4, 15, 30, 40]) {
            let name = self.name_near(&model);
            let allowed =
                model.occluding_ancestor(&name).is_some() || fits(&name, &model.apex, settings);
            if allowed && !model.nodes.contains_key(&name) {
                let records = self.records(&name, &model);
                for labels in model.apex.0.len()..name.0.len() {
                    model.nodes.entry(name.top(labels)).or_default();
                }
                model.nodes.insert(name, records);
            }
        }
        model
    }

    fn records(&mut self, owner: &Domain, model: &Model) -> Records {
        let target = Some(match self.below(8) {
            0 => domain("elsewhere.invalid."),
            1 | 2 => self.near(owner, &model.apex),
            _ => self.name_near(model),
        });
        // RFC 4592 §4.2 and §4.4 leave NS and DNAME at a wildcard undefined.
        match self.below(if owner.first_label() == b"*" { 7 } else { 11 }) {
            0..=2 => [(Rtype::A, None)].into(),
            3 | 4 => [(Rtype::A, None), (Rtype::TXT, None)].into(),
            5 | 6 => [(Rtype::CNAME, target)].into(),
            7 => [(Rtype::NS, target)].into(),
            8 => [(Rtype::NS, Some(owner.clone())), (Rtype::A, None)].into(),
            9 => [(Rtype::NS, target), (Rtype::DS, None)].into(),
            _ => [(Rtype::DNAME, target)].into(),
        }
    }
}

fn fits(name: &Domain, apex: &Domain, settings: &DenialSettings) -> bool {
    let labels = &name.0[apex.0.len()..];
    let region = settings.underscore.filter(|_| labels.first().is_some_and(|top| top[0] == b'_'));
    let depth = match (region, settings.method) {
        (Some(Underscore::TwoLabel), _) | (None, Method::TwoLabel) => 2,
        (None, Method::Modified) => 1,
        _ => usize::MAX,
    };
    let max_len = match settings.max_name_length {
        Some(MaxNameLength::Octets(octets)) => octets.into(),
        Some(MaxNameLength::OneLabel) => apex.octets() + 64,
        _ => 255,
    };
    let ldh = labels.iter().flatten().all(|&octet| octet.is_ascii_alphanumeric() || octet == b'-');
    let in_alphabet = ldh || region.is_some() || settings.alphabet == Alphabet::Full;
    in_alphabet && labels.len() <= depth && name.octets() <= max_len
}
