//! An operator who starts and cancels rollovers without looking at what is under way.

use wetink_core::UnixTime;
use wetink_core::keys::{Key, KeyState, KeyType, RolloverKind};
use wetink_core::sign::Dnskey;

use crate::random::Random;

const KINDS: [RolloverKind; 4] =
    [RolloverKind::Zsk, RolloverKind::Ksk, RolloverKind::Algorithm, RolloverKind::Insecure];

#[derive(Default)]
pub struct Operator {
    /// The public halves of the zone's keys.
    pub dnskeys: Vec<Dnskey>,
    keys_made: u16,
}

impl Operator {
    /// Gives some command, and returns its name unless it was refused.
    pub fn act(
        &mut self,
        state: &mut KeyState,
        random: &mut Random,
        now: UnixTime,
    ) -> Option<String> {
        let all = state.all_keys();
        let kind = random.pick(&KINDS);
        if random.below(8) == 0 && state.resume(kind) {
            return Some(format!("resume {kind}"));
        }
        let types_for = |keys: &[Key]| {
            let of_kind = keys.iter().filter(|&&key| state.kind_for(key) == kind);
            types_of(&of_kind.copied().collect::<Vec<_>>())
        };
        match random.below(5) {
            0 => state.cancel(Some(kind)).ok().map(|()| format!("cancel {kind}")),
            1 => {
                let new = self.make_keys(&types_for(&all));
                state.start_emergency(&new, now);
                Some(format!("emergency {kind}"))
            }
            _ => {
                let present = types_of(&all);
                let (new, removed) = match kind {
                    RolloverKind::Zsk | RolloverKind::Ksk => {
                        (types_for(&state.goal().published), Vec::new())
                    }
                    RolloverKind::Insecure => (Vec::new(), present),
                    RolloverKind::Algorithm => {
                        // An import can replace keys and change their types at once.
                        let wanted = any_types(random);
                        let mut is_new = |key_type: &KeyType| {
                            !present.contains(key_type) || random.below(4) == 0
                        };
                        let new =
                            wanted.iter().copied().filter(|key_type| is_new(key_type)).collect();
                        (new, present.iter().copied().filter(|old| !wanted.contains(old)).collect())
                    }
                };
                state
                    .start(&self.make_keys(&new), removed, now)
                    .ok()
                    .map(|()| format!("roll {kind}"))
            }
        }
    }

    pub fn make_keys(&mut self, types: &[KeyType]) -> Vec<Key> {
        let make = |&KeyType { algorithm, sep }: &KeyType| {
            // The tag is a sum of 16-bit words, so this step keeps the tags apart.
            self.keys_made += 16;
            let flags = Dnskey::ZONE | u16::from(sep);
            self.dnskeys.push(Dnskey {
                flags,
                algorithm,
                public_key: self.keys_made.to_be_bytes().into(),
            });
            Key::of(self.dnskeys.last().unwrap())
        };
        types.iter().map(make).collect()
    }

    pub fn dnskeys_of(&self, keys: &[Key]) -> Vec<Dnskey> {
        self.dnskeys.iter().filter(|dnskey| keys.contains(&Key::of(dnskey))).cloned().collect()
    }
}

/// Some algorithms, each with some layout.
pub fn any_types(random: &mut Random) -> Vec<KeyType> {
    const ALGORITHMS: [&[u8]; 6] = [&[13], &[13], &[13], &[15], &[13, 15], &[8, 14, 15]];
    // The SEP flags of one algorithm's keys. An imported combined key may lack the flag.
    const LAYOUTS: [&[bool]; 4] = [&[true], &[true, false], &[true, false], &[false]];
    let mut types = Vec::new();
    for &algorithm in random.pick(&ALGORITHMS) {
        types.extend(random.pick(&LAYOUTS).iter().map(|&sep| KeyType { algorithm, sep }));
    }
    types
}

pub fn types_of(keys: &[Key]) -> Vec<KeyType> {
    let mut types: Vec<KeyType> = keys.iter().map(|key| key.key_type()).collect();
    types.sort_unstable();
    types.dedup();
    types
}
