//! The NSEC3 record and the signatures of one name.

use std::sync::Arc;

use wetink_wire::{Name, Rtype, rdata};

use super::PresignError;
use crate::UnixTime;
use crate::nsec3::{self, Hash, NSEC3PARAM};
use crate::rrset::{self, Rrset};
use crate::sign::{Signer, SigningInput};
use crate::zone::{Node, Record, Zone};

/// All that signing adds for one name, in one allocation.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct SignedName {
    /// The name, the data of its NSEC3, and that of each RRSIG. Each follows its length.
    fields: Arc<[u8]>,
    signed_at: UnixTime,
}

impl SignedName {
    /// Holds a new name's place in the chain until it is signed.
    pub(super) fn placeholder(owner: Name<'_>) -> Self {
        let mut fields = Vec::new();
        rrset::pack_with(&mut fields, |out| out.extend_from_slice(owner.wire()));
        Self { fields: fields.into(), signed_at: 0 }
    }

    pub(super) fn owner(&self) -> Name<'_> {
        let wire = rrset::unpack(&self.fields).next().unwrap_or_default();
        Name::split_from(wire).map_or(Name::ROOT, |(owner, _)| owner)
    }

    /// No signature of it is older than this.
    pub(super) fn signed_at(&self) -> UnixTime {
        self.signed_at
    }

    /// The RRSIG records at the name itself.
    pub(super) fn rrsig_records(&self) -> impl Iterator<Item = Record> {
        let of_data = self.rrsigs().filter(|rrsig| covered_type(rrsig) != Rtype::NSEC3);
        of_data.map(|rrsig| rrsig_record(self.owner(), rrsig))
    }

    /// The NSEC3 record and its RRSIGs.
    pub(super) fn nsec3_records(&self, hash: Hash, zone: &Zone) -> Vec<Record> {
        let owner = hash.owner(zone.apex());
        let owner = owner.as_name();
        let nsec3 = Record::new(owner, Rtype::NSEC3, zone.negative_ttl(), self.nsec3());
        let rrsigs = self.rrsigs_of(Rtype::NSEC3).map(|rrsig| rrsig_record(owner, rrsig));
        [nsec3].into_iter().chain(rrsigs).collect()
    }

    fn nsec3(&self) -> &[u8] {
        rrset::unpack(&self.fields).nth(1).unwrap_or_default()
    }

    fn rrsigs(&self) -> impl Iterator<Item = &[u8]> {
        rrset::unpack(&self.fields).skip(2)
    }

    fn rrsigs_of(&self, rtype: Rtype) -> impl Iterator<Item = &[u8]> {
        self.rrsigs().filter(move |rrsig| covered_type(rrsig) == rtype)
    }
}

/// An RRSIG begins with the type that it covers (RFC 4034 §3.1).
fn covered_type(rrsig: &[u8]) -> Rtype {
    Rtype(u16::from_be_bytes([rrsig[0], rrsig[1]]))
}

/// An RRSIG has the TTL of its RRset (RFC 4034 §3), which is also its fourth field.
fn rrsig_record(owner: Name<'_>, rrsig: &[u8]) -> Record {
    let ttl = u32::from_be_bytes([rrsig[4], rrsig[5], rrsig[6], rrsig[7]]);
    Record::new(owner, Rtype::RRSIG, ttl, rrsig)
}

/// The RRsets that signing adds to the apex.
pub(super) fn apex_rrsets(signer: &Signer) -> impl Iterator<Item = Rrset<'_>> {
    signer.key_rrsets().chain(signer.signs().then_some(NSEC3PARAM))
}

pub(super) struct NameToSign<'z> {
    pub(super) hash: Hash,
    /// Its successor in the chain.
    pub(super) next: Hash,
    pub(super) node: Node<'z>,
    /// The name in an earlier version with the same keys, if its signatures may be kept.
    pub(super) reusable: Option<(&'z SignedName, Node<'z>)>,
}

/// Signs one name after another, with the same buffers.
pub(super) struct NameSigner<'z> {
    zone: &'z Zone,
    signer: &'z Signer,
    expire: u32,
    now: UnixTime,
    /// The [fields](SignedName::fields) of the present name.
    fields: Vec<u8>,
    scratch: Vec<u8>,
    rrsigs: Vec<u8>,
}

impl<'z> NameSigner<'z> {
    pub(super) fn new(zone: &'z Zone, signer: &'z Signer, now: UnixTime) -> Self {
        Self {
            zone,
            signer,
            expire: zone.soa().expire,
            now,
            fields: Vec::new(),
            scratch: Vec::new(),
            rrsigs: Vec::new(),
        }
    }

    pub(super) fn sign(&mut self, name: &NameToSign<'z>) -> Result<SignedName, PresignError> {
        let owner = self.zone.name_of(name.node);
        let owner = owner.as_name();
        let mut packed_nsec3 = Vec::new();
        rrset::pack_with(&mut packed_nsec3, |rdata| self.write_nsec3(name, rdata));
        let nsec3 =
            Rrset { rtype: Rtype::NSEC3, ttl: self.zone.negative_ttl(), packed: &packed_nsec3 };
        self.fields.clear();
        rrset::pack_with(&mut self.fields, |out| out.extend_from_slice(owner.wire()));
        self.fields.extend_from_slice(&packed_nsec3);

        let mut signed_at = self.now;
        for rrset in self.signed_rrsets(name.node) {
            let unchanged = name.reusable.filter(|&(_, old_node)| {
                self.signed_rrsets(old_node).any(|old_rrset| old_rrset == rrset)
            });
            let input = SigningInput { owner, rrset };
            signed_at = signed_at.min(self.add_rrsigs(input, unchanged.map(|(old, _)| old))?);
        }
        let unchanged = name.reusable.filter(|(old, _)| old.nsec3() == nsec3.first());
        let nsec3_owner = name.hash.owner(self.zone.apex());
        let input = SigningInput { owner: nsec3_owner.as_name(), rrset: nsec3 };
        signed_at = signed_at.min(self.add_rrsigs(input, unchanged.map(|(old, _)| old))?);
        Ok(SignedName { fields: self.fields.as_slice().into(), signed_at })
    }

    /// Takes the RRSIGs from `unchanged`, or else makes them. Returns when they were made.
    fn add_rrsigs(
        &mut self,
        input: SigningInput<'_>,
        unchanged: Option<&SignedName>,
    ) -> Result<UnixTime, PresignError> {
        if let Some(old) = unchanged {
            for rrsig in old.rrsigs_of(input.rrset.rtype) {
                rrset::pack_with(&mut self.fields, |out| out.extend_from_slice(rrsig));
            }
            return Ok(old.signed_at);
        }
        let lifetimes = self.signer.lifetimes();
        let window = lifetimes.window_for_secondaries(input.rrset.ttl, self.expire, self.now);
        let signed = self.signer.sign(input, window, &mut self.scratch, &mut self.rrsigs);
        signed.or(Err(PresignError::SigningFailed))?;
        self.fields.extend_from_slice(&self.rrsigs);
        Ok(self.now)
    }

    fn signed_rrsets(&self, node: Node<'z>) -> impl Iterator<Item = Rrset<'z>> + use<'z> {
        let added = node.is_apex().then(|| apex_rrsets(self.signer));
        node.authoritative_rrsets().chain(added.into_iter().flatten())
    }

    /// An empty non-terminal and an unsigned delegation have no RRSIG (RFC 5155 §7.1).
    fn write_nsec3(&self, name: &NameToSign<'z>, out: &mut Vec<u8>) {
        let mut types: Vec<Rtype> = self.signed_rrsets(name.node).map(|set| set.rtype).collect();
        if !types.is_empty() {
            types.push(Rtype::RRSIG);
        }
        if name.node.is_cut() {
            types.push(Rtype::NS);
        }
        types.sort_unstable();
        nsec3::write_start(name.next, out);
        rdata::write_type_bitmap(types, out);
    }
}
