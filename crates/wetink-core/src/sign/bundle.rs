//! A zone's key RRsets with signatures that were made ahead of time, so that the server which
//! answers needs no KSK.

use std::ops::Range;

use wetink_wire::{Name, Rtype};

use super::rrsig::{RrsigFields, labels_of};
use super::{Dnskey, SigningInput};
use crate::UnixTime;
use crate::rrset::{self, Rrset};

/// The data of the CDS that asks the parent to delete the DS (RFC 8078 §4).
const DELETE_CDS: [u8; 5] = [0; 5];
/// The data of the CDNSKEY that does so.
const DELETE_CDNSKEY: [u8; 5] = [0, 0, 3, 0, 0];

/// A zone's DNSKEY, CDS or CDNSKEY RRset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRrset {
    /// Which of the three it is.
    pub rtype: Rtype,
    /// Its TTL.
    pub ttl: u32,
    /// The data of each record.
    pub records: Vec<Vec<u8>>,
    /// The data of each of its RRSIGs.
    pub rrsigs: Vec<Vec<u8>>,
}

/// The key RRsets that are served from one time on, and their signatures.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bundle {
    start: UnixTime,
    rrsets: Vec<KeyRrset>,
    dnskeys: Vec<Dnskey>,
    signers: Vec<Dnskey>,
    validity: Range<UnixTime>,
}

/// A bundle that is yet to be signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnsignedBundle {
    /// As from [`KeyRrset::all`].
    pub rrsets: Vec<KeyRrset>,
    /// The keys that are to sign each of them.
    pub signers: Vec<Dnskey>,
}

/// What is wrong with the signatures of a bundle.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    /// There is no DNSKEY RRset, or it has no RRSIG.
    #[error("the bundle has no signed DNSKEY RRset")]
    Unsigned,
    /// An RRSIG names a key that the DNSKEY RRset lacks.
    #[error("the signature is by the key {0}, which is not a KSK of its bundle")]
    UnknownKey(u16),
    /// The signer's name or the count of labels is wrong.
    #[error("the signature is for another zone")]
    OtherZone,
    /// The RRset has another TTL than was signed.
    #[error("the signature is for a TTL of {0}, which its records do not have")]
    OtherTtl(u32),
    /// The signature does not verify, or the key is of a kind that wetink does not take.
    #[error("the signature by the key {0} does not verify, so it or its records have been changed")]
    Invalid(u16),
    /// A parent takes CDS and CDNSKEY only from a key that its DS leads to (RFC 7344 §4.1).
    #[error("the {0} RRset lacks a signature by the KSK {1}")]
    Missing(Rtype, u16),
}

impl KeyRrset {
    /// The key RRsets of a zone, without signatures, in order of type. `wanted_ds` is as in
    /// [`KeySet`](super::KeySet).
    pub fn all(
        apex: Name<'_>,
        published: &[Dnskey],
        wanted_ds: Option<&[Dnskey]>,
        ttl: u32,
    ) -> Vec<Self> {
        let rdata = |keys: &[Dnskey]| keys.iter().map(Dnskey::rdata).collect::<Vec<_>>();
        let (cds, cdnskey) = match wanted_ds {
            Some([]) => (vec![DELETE_CDS.to_vec()], vec![DELETE_CDNSKEY.to_vec()]),
            Some(wanted) => (wanted.iter().map(|key| key.ds(apex)).collect(), rdata(wanted)),
            None => (Vec::new(), Vec::new()),
        };
        let sets =
            [(Rtype::DNSKEY, rdata(published)), (Rtype::CDS, cds), (Rtype::CDNSKEY, cdnskey)];
        let sets = sets.into_iter().filter(|(_, records)| !records.is_empty());
        sets.map(|(rtype, records)| Self { rtype, ttl, records, rrsigs: Vec::new() }.sorted())
            .collect()
    }

    /// Puts the records in canonical order (RFC 4034 §6.3). These types have no names in their data.
    fn sorted(mut self) -> Self {
        self.records.sort_unstable();
        self.records.dedup();
        self
    }

    pub(super) fn packed_records(&self) -> Vec<u8> {
        pack(&self.records)
    }

    pub(super) fn packed_rrsigs(&self) -> Vec<u8> {
        pack(&self.rrsigs)
    }

    /// What an RRSIG with these fields signs (RFC 4034 §3.1.8.1).
    fn signed_data(&self, fields: RrsigFields<'_>) -> Vec<u8> {
        let mut data = Vec::new();
        fields.write(&mut data);
        let rrset = Rrset { rtype: self.rtype, ttl: self.ttl, packed: &self.packed_records() };
        SigningInput { owner: fields.signer, rrset }.write(&mut data);
        data
    }
}

fn pack(records: &[Vec<u8>]) -> Vec<u8> {
    let mut packed = Vec::new();
    for record in records {
        rrset::pack_with(&mut packed, |out| out.extend_from_slice(record));
    }
    packed.shrink_to_fit();
    packed
}

impl UnsignedBundle {
    /// Has `sign` make the signature of each signer for each RRset. The bundle starts at `start`.
    pub fn sign<E: From<SignatureError>>(
        &self,
        apex: Name<'_>,
        start: UnixTime,
        validity: Range<UnixTime>,
        mut sign: impl FnMut(&Dnskey, &[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Bundle, E> {
        let apex = apex.to_lowercase();
        let mut rrsets = self.rrsets.clone();
        for rrset in &mut rrsets {
            for key in &self.signers {
                let fields = RrsigFields {
                    covered: rrset.rtype,
                    algorithm: key.algorithm,
                    labels: labels_of(apex.as_name()),
                    original_ttl: rrset.ttl,
                    expiration: validity.end as u32,
                    inception: validity.start as u32,
                    key_tag: key.tag(),
                    signer: apex.as_name(),
                };
                let mut rrsig = Vec::new();
                fields.write(&mut rrsig);
                rrsig.extend(sign(key, &rrset.signed_data(fields))?);
                rrset.rrsigs.push(rrsig);
            }
        }
        Ok(Bundle::new(start, rrsets)?)
    }

    /// Whether `bundle` has these RRsets, signed by these keys.
    pub fn is_signed_as(&self, bundle: &Bundle) -> bool {
        let unsigned = |rrset: &KeyRrset| KeyRrset { rrsigs: Vec::new(), ..rrset.clone() };
        let has_signer = |key: &Dnskey| key.is_revoked() || bundle.signers.contains(key);
        bundle.rrsets.iter().map(unsigned).eq(self.rrsets.iter().cloned())
            && self.signers.iter().all(has_signer)
            && bundle.signers.iter().all(|key| self.signers.contains(key))
    }
}

impl Bundle {
    /// Nothing is verified yet.
    pub fn new(start: UnixTime, rrsets: Vec<KeyRrset>) -> Result<Self, SignatureError> {
        let mut rrsets: Vec<KeyRrset> = rrsets.into_iter().map(KeyRrset::sorted).collect();
        rrsets.sort_by_key(|rrset| rrset.rtype);
        let keys = rrsets.first().filter(|first| first.rtype == Rtype::DNSKEY);
        let keys = keys.filter(|keys| !keys.rrsigs.is_empty()).ok_or(SignatureError::Unsigned)?;
        let dnskeys: Vec<Dnskey> =
            keys.records.iter().filter_map(|key| Dnskey::read(key)).collect();

        let mut signers = Vec::new();
        for fields in fields_of(keys) {
            // A ZSK may have the tag of a KSK.
            let named = dnskeys.iter().filter(|key| is_named_by(key, fields));
            let signer = named.max_by_key(|key| key.is_sep());
            signers
                .extend(signer.filter(|key| !key.is_revoked() && !signers.contains(*key)).cloned());
        }

        // The times wrap around, and mean those nearest to the start (RFC 4034 §3.1.5).
        let time = |wrapped: u32| {
            start.saturating_add_signed(wrapped.wrapping_sub(start as u32).cast_signed().into())
        };
        let mut validity = 0..UnixTime::MAX;
        for fields in rrsets.iter().flat_map(fields_of) {
            validity.start = validity.start.max(time(fields.inception));
            validity.end = validity.end.min(time(fields.expiration));
        }
        Ok(Self { start, rrsets, dnskeys, signers, validity })
    }

    /// When it is meant to go into service.
    pub fn start(&self) -> UnixTime {
        self.start
    }

    /// In order of type, so the DNSKEY RRset comes first.
    pub fn rrsets(&self) -> &[KeyRrset] {
        &self.rrsets
    }

    /// The DNSKEY RRset.
    pub fn dnskeys(&self) -> &[Dnskey] {
        &self.dnskeys
    }

    /// The keys that sign it, apart from revoked ones.
    pub fn signers(&self) -> &[Dnskey] {
        &self.signers
    }

    /// The TTL of the DNSKEY RRset.
    pub fn ttl(&self) -> u32 {
        self.rrsets[0].ttl
    }

    /// The times at which all of its signatures are valid.
    pub fn validity(&self) -> Range<UnixTime> {
        self.validity.clone()
    }

    /// The time from which its signatures would expire before a cached DNSKEY RRset does.
    pub fn usable_until(&self) -> UnixTime {
        self.validity.end.saturating_sub(self.ttl().min(crate::MAX_CACHE_TTL).into())
    }

    /// Whether it has a CDS or CDNSKEY RRset.
    pub fn has_cds(&self) -> bool {
        self.rrsets.len() > 1
    }

    /// Whether those ask the parent to delete the DS.
    pub fn asks_to_delete_ds(&self) -> bool {
        self.cds_records().any(|record| is_deletion(record))
    }

    /// Whether a parent may follow either the CDS or the CDNSKEY (RFC 7344 §4, §4.1): both ask for
    /// deletion, or each names a signer.
    pub fn cds_validates(&self, apex: Name<'_>) -> bool {
        let is_for_signer = |record: &Vec<u8>| {
            self.signers.iter().any(|key| *record == key.rdata() || key.matches_ds(apex, record))
        };
        self.cds_records().all(|record| is_deletion(record))
            || self.rrsets[1..].iter().all(|rrset| rrset.records.iter().any(is_for_signer))
    }

    /// Those of its signers that the parent is asked to have a DS for.
    pub fn signers_in_cds(&self, apex: Name<'_>) -> Vec<Dnskey> {
        let is_in_cds = |key: &&Dnskey| {
            self.cds_records().any(|record| *record == key.rdata() || key.matches_ds(apex, record))
        };
        self.signers.iter().filter(is_in_cds).cloned().collect()
    }

    /// The same without CDS and CDNSKEY.
    pub fn without_cds(&self) -> Self {
        Self { rrsets: self.rrsets[..1].to_vec(), ..self.clone() }
    }

    /// Verifies each signature, whatever its times. An error comes with the data of the record
    /// that it is about.
    pub fn verify(&self, apex: Name<'_>) -> Result<(), (SignatureError, &[u8])> {
        for rrset in &self.rrsets {
            for rrsig in &rrset.rrsigs {
                self.verify_rrsig(apex, rrset, rrsig).map_err(|error| (error, &rrsig[..]))?;
            }
            for key in &self.signers {
                if !fields_of(rrset).any(|fields| is_named_by(key, fields)) {
                    let first = rrset.records.first().map_or(&[][..], Vec::as_slice);
                    return Err((SignatureError::Missing(rrset.rtype, key.tag()), first));
                }
            }
        }
        Ok(())
    }

    fn verify_rrsig(
        &self,
        apex: Name<'_>,
        rrset: &KeyRrset,
        rrsig: &[u8],
    ) -> Result<(), SignatureError> {
        let (fields, signature) = RrsigFields::read(rrsig).ok_or(SignatureError::Unsigned)?;
        if fields.signer != apex || fields.labels != labels_of(apex) {
            return Err(SignatureError::OtherZone);
        }
        if fields.original_ttl != rrset.ttl {
            return Err(SignatureError::OtherTtl(fields.original_ttl));
        }
        let is_ksk = |key: &&Dnskey| key.is_sep() && key.flags & Dnskey::ZONE != 0;
        let key = self.dnskeys.iter().filter(is_ksk).find(|key| is_named_by(key, fields));
        let key = key.ok_or(SignatureError::UnknownKey(fields.key_tag))?;
        let signer = apex.to_lowercase();
        let data = rrset.signed_data(RrsigFields { signer: signer.as_name(), ..fields });
        if key.verifies(&data, signature) {
            Ok(())
        } else {
            Err(SignatureError::Invalid(fields.key_tag))
        }
    }

    fn cds_records(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.rrsets[1..].iter().flat_map(|rrset| &rrset.records)
    }
}

fn is_deletion(record: &[u8]) -> bool {
    record == DELETE_CDS || record == DELETE_CDNSKEY
}

fn fields_of(rrset: &KeyRrset) -> impl Iterator<Item = RrsigFields<'_>> {
    rrset.rrsigs.iter().filter_map(|rrsig| RrsigFields::read(rrsig)).map(|(fields, _)| fields)
}

fn is_named_by(key: &Dnskey, fields: RrsigFields<'_>) -> bool {
    key.algorithm == fields.algorithm && key.tag() == fields.key_tag
}
