//! Client addresses, grouped into networks.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

/// Spreads client networks over a table in a way that no client can predict.
#[derive(Clone, Default)]
pub struct NetworkHasher(RandomState);

impl NetworkHasher {
    /// An index below `len` that is the same for a whole /24 or /56, since one party has that many
    /// addresses to choose from.
    pub fn index(&self, client: IpAddr, len: usize) -> usize {
        let network = match client {
            IpAddr::V4(address) => u64::from(address.to_bits() >> 8) | 1 << 63,
            IpAddr::V6(address) => (address.to_bits() >> 72) as u64,
        };
        self.0.hash_one(network) as usize % len
    }
}
