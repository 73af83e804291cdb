//! Reads the answer to a question for a zone's DS, DNSKEY or SOA.

use anyhow::{Result, ensure};
use wetink_core::keys::RemoteRrset;
use wetink_wire::message::{Flags, Message, Section};
use wetink_wire::{Name, Rtype};

pub fn read(response: &Message<'_>, apex: Name<'_>, rtype: Rtype) -> Result<RemoteRrset> {
    let flags = response.header.flags;
    if rtype == Rtype::DS {
        // A referral has no answer either, and must not be taken to mean that there is no DS.
        ensure!(flags.has(Flags::RA) || flags.has(Flags::AA), "it is not a resolver");
    } else {
        ensure!(flags.has(Flags::AA), "it is not authoritative for the zone");
    }
    let mut rrset = RemoteRrset::default();
    let mut negative_ttl = 0;
    for record in response.records() {
        let is_at_apex = response.owner(&record)?.as_name() == apex;
        let rdata = &response.octets[record.rdata];
        match record.section {
            Section::Answer if is_at_apex && record.rtype == rtype => {
                rrset.ttl = rrset.ttl.max(record.ttl);
                rrset.records.push(rdata.to_vec());
            }
            Section::Answer if is_at_apex && record.rtype == Rtype::RRSIG => {
                if let Some(rrsig) = Rrsig::read(rdata).filter(|rrsig| rrsig.covered == rtype) {
                    // A resolver counts the TTL down, but the signature has the whole of it.
                    rrset.ttl = rrset.ttl.max(rrsig.original_ttl);
                    rrset.signers.push((rrsig.algorithm, rrsig.tag));
                }
            }
            Section::Authority if record.rtype == Rtype::SOA => {
                // The zone's own server denies the DS whatever the parent has (RFC 4035 §3.1.4.1).
                ensure!(
                    rtype != Rtype::DS || !is_at_apex || apex.is_root(),
                    "it answers from the zone itself, not from its parent"
                );
                negative_ttl = record.ttl;
            }
            _ => {}
        }
    }
    if rrset.records.is_empty() {
        rrset.ttl = negative_ttl;
    }
    rrset.records.sort_unstable();
    rrset.records.dedup();
    Ok(rrset)
}

/// Some of the fixed fields of an RRSIG record (RFC 4034 §3.1).
struct Rrsig {
    covered: Rtype,
    algorithm: u8,
    original_ttl: u32,
    tag: u16,
}

impl Rrsig {
    fn read(rdata: &[u8]) -> Option<Self> {
        Some(Self {
            covered: Rtype(u16::from_be_bytes(*rdata.first_chunk()?)),
            algorithm: *rdata.get(2)?,
            original_ttl: u32::from_be_bytes(*rdata.get(4..)?.first_chunk()?),
            tag: u16::from_be_bytes(*rdata.get(16..)?.first_chunk()?),
        })
    }
}
