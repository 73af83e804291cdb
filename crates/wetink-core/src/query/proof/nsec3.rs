//! NSEC3 white lies (RFC 7129 appendix B): each record reaches one step either side of a hash.

use data_encoding::BASE32_DNSSEC;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA1_OUTPUT_LEN, digest};
use wetink_wire::message::Section;
use wetink_wire::{Name, Rtype};

use super::Prover;
use crate::denial::NSEC3_LABEL_LEN;
use crate::query::plan::{CacheLocation, Plan};
use crate::sign::Slot;
use crate::zone::{ExistingName, Rrset};

/// SHA-1, no opt-out, no extra iterations, no salt (RFC 9276 §3.1).
const PARAMETERS: [u8; 5] = [1, 0, 0, 0, 0];
/// The apex's NSEC3PARAM RRset. Its packed form is a length, and then the [`PARAMETERS`].
pub(super) const NSEC3PARAM: Rrset<'static> =
    Rrset { rtype: Rtype::NSEC3PARAM, ttl: 0, packed: &[0, 5, 1, 0, 0, 0, 0] };

#[derive(Clone, Copy)]
struct Hash([u8; SHA1_OUTPUT_LEN]);

impl Hash {
    /// The hash of a name, with no salt and no extra iterations (RFC 5155 §5).
    fn of(name: Name<'_>) -> Self {
        let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, name.to_lowercase().as_name().wire());
        Self(std::array::from_fn(|index| hash.as_ref()[index]))
    }

    /// The hash one above or below, wrapping around at the ends.
    fn step(mut self, by: i8) -> Self {
        for octet in self.0.iter_mut().rev() {
            let (sum, carry) = octet.overflowing_add_signed(by);
            *octet = sum;
            if !carry {
                break;
            }
        }
        self
    }
}

impl<'z> Prover<'z> {
    /// Adds the NSEC3 that shows the types of a name that exists.
    pub(super) fn match_hash(&self, existing: ExistingName<'z, '_>, plan: &mut Plan<'z>) {
        let ExistingName { name, node } = existing;
        // An empty non-terminal and an unsigned delegation have no RRSIG (RFC 5155 §7.1).
        let signed = node.own_rrsets().any(|set| !node.is_cut() || set.rtype == Rtype::DS);
        let extra: &[Rtype] = if signed { &[Rtype::RRSIG] } else { &[] };
        let hash = Hash::of(name);
        let cache = CacheLocation::Node(node.signatures, Slot::Types);
        self.add_nsec3(hash, hash.step(1), cache, plan, |out| {
            self.write_types(Some(node), extra, out)
        });
    }

    /// Adds the NSEC3 that denies `name`. That a neighbouring hash belongs to a real name is as
    /// unlikely as finding a preimage, so there is no test for existence.
    pub(super) fn cover_hash(&self, name: Name<'_>, cache: CacheLocation<'z>, plan: &mut Plan<'z>) {
        let hash = Hash::of(name);
        self.add_nsec3(hash.step(-1), hash.step(1), cache, plan, |_| {});
    }

    fn add_nsec3(
        &self,
        owner: Hash,
        next: Hash,
        cache: CacheLocation<'z>,
        plan: &mut Plan<'z>,
        write_types: impl FnOnce(&mut Vec<u8>),
    ) {
        let zone = &self.signed.zone;
        let mut label = [0; NSEC3_LABEL_LEN];
        BASE32_DNSSEC.encode_mut(&owner.0, &mut label);
        let owner = zone.apex().child(&label).expect("the zone fits the method");
        if plan.has(owner.as_name(), Rtype::NSEC3) {
            return;
        }
        let ttl = zone.negative_ttl();
        plan.add_synthesized(
            Section::Authority,
            owner.as_name(),
            Rtype::NSEC3,
            ttl,
            cache,
            |rdata| {
                rdata.extend(PARAMETERS);
                rdata.push(SHA1_OUTPUT_LEN as u8);
                rdata.extend(next.0);
                write_types(rdata);
            },
        );
    }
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
