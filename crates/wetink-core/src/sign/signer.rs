//! Makes the RRSIGs of one zone (RFC 4034 §3).

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use wetink_wire::message::Class;
use wetink_wire::{Name, Rtype, ZoneName, rdata};

use super::{Dnskey, Lifetimes, SigningFailed, SigningKey, ValidityWindow};
use crate::rrset::{self, Rrset};

/// The octets of an RRSIG before the signer's name.
const FIXED_LEN: usize = 18;

/// What a zone's keys do at one moment. Without any, the zone is unsigned.
#[derive(Clone, Default)]
pub struct KeySet {
    /// The DNSKEY RRset.
    pub published: Vec<Dnskey>,
    /// The keys that sign DNSKEY, CDS and CDNSKEY.
    pub key_signers: Vec<Arc<SigningKey>>,
    /// The keys that sign everything else.
    pub data_signers: Vec<Arc<SigningKey>>,
    /// The keys that CDS and CDNSKEY ask the parent for, if those are published. Asking for none
    /// has the DS removed.
    pub wanted_ds: Option<Vec<Dnskey>>,
    /// The TTL of the key records.
    pub ttl: u32,
}

impl KeySet {
    /// Each of `keys` is published, and signs everything.
    pub fn of_combined_keys(keys: Vec<Arc<SigningKey>>, ttl: u32) -> Self {
        let published = keys.iter().map(|key| key.dnskey().clone()).collect();
        Self { published, key_signers: keys.clone(), data_signers: keys, wanted_ds: None, ttl }
    }
}

/// Signs for one zone with one [`KeySet`].
pub struct Signer {
    apex: ZoneName,
    keys: KeySet,
    /// The packed records that the signer adds to the apex, by type.
    key_records: Box<[(Rtype, Vec<u8>)]>,
    lifetimes: Lifetimes,
    id: u64,
}

/// An RRset as it is signed.
#[derive(Clone, Copy)]
pub(crate) struct SigningInput<'a> {
    /// For an answer made from a wildcard, the wildcard (RFC 4035 §5.3.2).
    pub(crate) owner: Name<'a>,
    pub(crate) rrset: Rrset<'a>,
}

impl SigningInput<'_> {
    /// Appends the RRset in canonical form (RFC 4034 §6.2).
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let Rrset { rtype, ttl, .. } = self.rrset;
        for record in self.rrset.records() {
            let start = out.len();
            out.extend_from_slice(self.owner.wire());
            out[start..].make_ascii_lowercase();
            out.extend(rtype.0.to_be_bytes());
            out.extend(Class::IN.0.to_be_bytes());
            out.extend(ttl.to_be_bytes());
            rrset::pack_with(out, |out| out.extend_from_slice(record));
            let start = out.len() - record.len();
            rdata::canonicalize(rtype, &mut out[start..]);
        }
    }
}

impl Signer {
    /// A signer for the zone `apex`.
    pub fn new(apex: Name<'_>, keys: KeySet, lifetimes: Lifetimes) -> Self {
        let rdata = |keys: &[Dnskey]| keys.iter().map(Dnskey::rdata).collect::<Vec<_>>();
        let (cds, cdnskey) = match keys.wanted_ds.as_deref() {
            // These records ask the parent to delete the DS (RFC 8078 §4).
            Some([]) => (vec![vec![0; 5]], vec![vec![0, 0, 3, 0, 0]]),
            Some(wanted) => (wanted.iter().map(|key| key.ds(apex)).collect(), rdata(wanted)),
            None => (Vec::new(), Vec::new()),
        };
        let sets =
            [(Rtype::DNSKEY, rdata(&keys.published)), (Rtype::CDS, cds), (Rtype::CDNSKEY, cdnskey)];
        let packed = |(rtype, records): (Rtype, Vec<Vec<u8>>)| {
            let mut packed = Vec::new();
            rrset::pack_set(&mut packed, rtype, records.iter().map(Vec::as_slice));
            packed.shrink_to_fit();
            (rtype, packed)
        };
        let key_records = sets.into_iter().filter(|set| !set.1.is_empty()).map(packed).collect();
        let apex = ZoneName::from(apex);
        let mut id = DefaultHasher::new();
        for signers in [&keys.key_signers, &keys.data_signers] {
            signers.iter().map(|key| key.dnskey().rdata()).collect::<Vec<_>>().hash(&mut id);
        }
        (&apex, lifetimes).hash(&mut id);
        Self { apex, keys, key_records, lifetimes, id: id.finish() }
    }

    /// Whether the zone is signed at all.
    pub fn signs(&self) -> bool {
        !self.keys.data_signers.is_empty()
    }

    /// Whether both publish the same key records, and make the same signatures.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.id == other.id && self.key_rrsets().eq(other.key_rrsets())
    }

    /// Whether both make the same signatures of everything but the key records.
    pub(crate) fn signs_data_like(&self, other: &Self) -> bool {
        self.lifetimes == other.lifetimes && self.data_signers().eq(other.data_signers())
    }

    fn data_signers(&self) -> impl Iterator<Item = &Dnskey> {
        self.keys.data_signers.iter().map(|key| key.dnskey())
    }

    /// An identifier that is equal for all signers whose signatures can stand in for each other.
    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    pub(crate) fn lifetimes(&self) -> &Lifetimes {
        &self.lifetimes
    }

    /// The RRsets that the signer adds to the apex, in order of type.
    pub(crate) fn key_rrsets(&self) -> impl Iterator<Item = Rrset<'_>> {
        self.key_records.iter().map(|(rtype, packed)| Rrset {
            rtype: *rtype,
            ttl: self.keys.ttl,
            packed,
        })
    }

    /// The length of the data of each RRSIG that `input` gets.
    pub(crate) fn rrsig_lens(&self, input: SigningInput<'_>) -> impl Iterator<Item = usize> {
        let prefix = FIXED_LEN + self.apex.as_name().wire().len();
        self.keys_for(input).iter().map(move |key| prefix + key.signature_len())
    }

    /// Replaces `rrsigs` with the packed RRSIGs of `input`. The octets to sign are assembled in
    /// `scratch`.
    pub(crate) fn sign(
        &self,
        input: SigningInput<'_>,
        window: ValidityWindow,
        scratch: &mut Vec<u8>,
        rrsigs: &mut Vec<u8>,
    ) -> Result<(), SigningFailed> {
        let labels = input.owner.labels().count() - usize::from(input.owner.is_wildcard());
        rrsigs.clear();
        for key in self.keys_for(input) {
            scratch.clear();
            scratch.extend(input.rrset.rtype.0.to_be_bytes());
            scratch.extend([key.dnskey().algorithm, labels as u8]);
            for number in [input.rrset.ttl, window.expiration, window.inception] {
                scratch.extend(number.to_be_bytes());
            }
            scratch.extend(key.tag().to_be_bytes());
            scratch.extend_from_slice(self.apex.as_name().wire());
            rrset::pack_with(rrsigs, |rrsig| {
                rrsig.extend_from_slice(scratch);
                rrsig.resize(rrsig.len() + key.signature_len(), 0);
            });
            input.write(scratch);
            let signature = rrsigs.len() - key.signature_len();
            key.sign(scratch, &mut rrsigs[signature..])?;
        }
        Ok(())
    }

    fn keys_for(&self, input: SigningInput<'_>) -> &[Arc<SigningKey>] {
        // The parent validates CDS and CDNSKEY through its DS, so the KSKs sign them
        // (RFC 7344 §4.1).
        let is_key_rrset = matches!(input.rrset.rtype, Rtype::DNSKEY | Rtype::CDS | Rtype::CDNSKEY);
        if is_key_rrset && input.owner == self.apex.as_name() {
            &self.keys.key_signers
        } else {
            &self.keys.data_signers
        }
    }
}
