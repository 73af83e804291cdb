//! NSEC3 white lies (RFC 7129 appendix B): each record reaches one step either side of a hash.

use wetink_wire::message::Section;
use wetink_wire::{Name, Rtype};

use super::Prover;
use crate::nsec3::{self, Hash};
use crate::query::plan::{CacheLocation, Plan};
use crate::sign::Slot;
use crate::zone::ExistingName;

impl<'z> Prover<'z> {
    /// Adds the NSEC3 that shows the types of a name that exists.
    pub(super) fn match_hash(&self, existing: ExistingName<'z, '_>, plan: &mut Plan<'z>) {
        let ExistingName { name, node, .. } = existing;
        // An empty non-terminal and an unsigned delegation have no RRSIG (RFC 5155 §7.1).
        let signed = node.authoritative_rrsets().next().is_some();
        let extra: &[Rtype] = if signed { &[Rtype::RRSIG] } else { &[] };
        let hash = Hash::of(name);
        let cache = CacheLocation::of_proof(existing, Slot::Types);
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
        hash: Hash,
        next: Hash,
        cache: CacheLocation<'z>,
        plan: &mut Plan<'z>,
        write_types: impl FnOnce(&mut Vec<u8>),
    ) {
        let zone = &self.signed.zone;
        let owner = hash.owner(zone.apex());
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
                nsec3::write_start(next, rdata);
                write_types(rdata);
            },
        );
    }
}
