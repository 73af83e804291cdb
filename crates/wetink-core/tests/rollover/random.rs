//! Seeded choices, so that a failure can be repeated.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

pub struct Random(SipHasher13);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(SipHasher13::new_with_keys(seed, 0))
    }

    pub fn below(&mut self, limit: u64) -> u64 {
        self.0.write_u8(0);
        self.0.finish() % limit
    }

    /// Seconds come up as often as weeks.
    pub fn up_to(&mut self, max: u64) -> u64 {
        let halvings = self.below(max.ilog2().into());
        self.below((max >> halvings) + 1)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}
