//! What NSEC3 white lies and a complete NSEC3 chain have in common (RFC 5155).

use data_encoding::BASE32_DNSSEC;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA1_OUTPUT_LEN, digest};
use wetink_wire::{Name, NameBuf, Rtype};

use crate::rrset::Rrset;

/// The length of a hash in base 32.
const LABEL_LEN: usize = 32;
/// A longer apex has no room for a hash below it (RFC 5155 §10.1).
pub(crate) const MAX_APEX_LEN: usize = Name::MAX_LEN - 1 - LABEL_LEN;
/// SHA-1, no opt-out, no extra iterations, no salt (RFC 9276 §3.1).
const PARAMETERS: [u8; 5] = [1, 0, 0, 0, 0];
/// The apex's NSEC3PARAM RRset. Its packed form is a length, and then the [`PARAMETERS`].
pub(crate) const NSEC3PARAM: Rrset<'static> =
    Rrset { rtype: Rtype::NSEC3PARAM, ttl: 0, packed: &[0, 5, 1, 0, 0, 0, 0] };

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Hash(pub(crate) [u8; SHA1_OUTPUT_LEN]);

impl Hash {
    /// The hash of a name, with no salt and no extra iterations (RFC 5155 §5).
    pub(crate) fn of(name: Name<'_>) -> Self {
        let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, name.to_lowercase().as_name().wire());
        Self(std::array::from_fn(|index| hash.as_ref()[index]))
    }

    /// The hash one above or below, wrapping around at the ends.
    pub(crate) fn step(mut self, by: i8) -> Self {
        for octet in self.0.iter_mut().rev() {
            let (sum, carry) = octet.overflowing_add_signed(by);
            *octet = sum;
            if !carry {
                break;
            }
        }
        self
    }

    /// The owner of its NSEC3 record, under an apex of at most [`MAX_APEX_LEN`].
    pub(crate) fn owner(self, apex: Name<'_>) -> NameBuf {
        let mut label = [0; LABEL_LEN];
        BASE32_DNSSEC.encode_mut(&self.0, &mut label);
        apex.child(&label).expect("the apex has room for a hash")
    }
}

/// Writes the data of an NSEC3 record, up to its type bitmap (RFC 5155 §3.2).
pub(crate) fn write_start(next: Hash, rdata: &mut Vec<u8>) {
    rdata.extend(PARAMETERS);
    rdata.push(SHA1_OUTPUT_LEN as u8);
    rdata.extend(next.0);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_carry_and_wrap() {
        assert_eq!(Hash([0xff; 20]).step(1).0, [0; 20]);
        assert_eq!(Hash([0; 20]).step(-1).0, [0xff; 20]);
        let mut hash = [7; 20];
        hash[19] = 0;
        assert_eq!(Hash(hash).step(-1).0[17..], [7, 6, 0xff]);
    }
}
