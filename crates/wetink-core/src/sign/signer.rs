//! Makes the RRSIGs of one zone (RFC 4034 §3).

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use wetink_wire::message::Class;
use wetink_wire::{Name, Rtype, ZoneName, rdata};

use super::rrsig::{FIXED_LEN, RrsigFields, labels_of};
use super::{Bundle, Dnskey, KeyRrset, Lifetimes, SigningFailed, SigningKey, ValidityWindow};
use crate::rrset::{self, Rrset};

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
    /// If there is one, it is served as the key records, and there are no `key_signers`.
    pub bundle: Option<Arc<Bundle>>,
}

impl KeySet {
    /// Each of `keys` is published, and signs everything.
    pub fn of_combined_keys(keys: Vec<Arc<SigningKey>>, ttl: u32) -> Self {
        let published = keys.iter().map(|key| key.dnskey().clone()).collect();
        Self { published, key_signers: keys.clone(), data_signers: keys, ttl, ..Self::default() }
    }
}

/// Signs for one zone with one [`KeySet`].
pub struct Signer {
    apex: ZoneName,
    keys: KeySet,
    key_rrsets: Box<[PackedKeyRrset]>,
    lifetimes: Lifetimes,
    id: u64,
}

/// An RRset that the signer adds to the apex.
#[derive(PartialEq, Eq)]
struct PackedKeyRrset {
    rtype: Rtype,
    ttl: u32,
    records: Box<[u8]>,
    /// Empty unless it comes from a bundle.
    rrsigs: Box<[u8]>,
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
        let pack = |rrset: &KeyRrset| PackedKeyRrset {
            rtype: rrset.rtype,
            ttl: rrset.ttl,
            records: rrset.packed_records().into(),
            rrsigs: rrset.packed_rrsigs().into(),
        };
        let key_rrsets = match &keys.bundle {
            Some(bundle) => bundle.rrsets().iter().map(pack).collect(),
            None => KeyRrset::all(apex, &keys.published, keys.wanted_ds.as_deref(), keys.ttl)
                .iter()
                .map(pack)
                .collect(),
        };
        let apex = ZoneName::from(apex);
        let mut id = DefaultHasher::new();
        for signers in [&keys.key_signers, &keys.data_signers] {
            signers.iter().map(|key| key.dnskey().rdata()).collect::<Vec<_>>().hash(&mut id);
        }
        (&apex, lifetimes).hash(&mut id);
        Self { apex, keys, key_rrsets, lifetimes, id: id.finish() }
    }

    /// Whether the zone is signed at all.
    pub fn signs(&self) -> bool {
        !self.keys.data_signers.is_empty()
    }

    /// Whether both publish the same key records, and make the same signatures.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.id == other.id && self.key_rrsets == other.key_rrsets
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
        self.key_rrsets.iter().map(|set| Rrset {
            rtype: set.rtype,
            ttl: set.ttl,
            packed: &set.records,
        })
    }

    /// The packed RRSIGs of one of those, if it comes from a bundle.
    pub(crate) fn rrsigs_from_bundle(&self, rtype: Rtype) -> Option<&[u8]> {
        self.keys.bundle.as_ref()?;
        self.key_rrsets.iter().find(|set| set.rtype == rtype).map(|set| &*set.rrsigs)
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
        rrsigs.clear();
        if self.is_key_rrset(input)
            && let Some(from_bundle) = self.rrsigs_from_bundle(input.rrset.rtype)
        {
            rrsigs.extend_from_slice(from_bundle);
            return Ok(());
        }
        for key in self.keys_for(input) {
            scratch.clear();
            self.write_rrsig_fields(key, input, window, scratch);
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

    /// Appends all of an RRSIG's data but the signature.
    pub(crate) fn write_rrsig_fields(
        &self,
        key: &SigningKey,
        input: SigningInput<'_>,
        window: ValidityWindow,
        out: &mut Vec<u8>,
    ) {
        let fields = RrsigFields {
            covered: input.rrset.rtype,
            algorithm: key.dnskey().algorithm,
            labels: labels_of(input.owner),
            original_ttl: input.rrset.ttl,
            expiration: window.expiration,
            inception: window.inception,
            key_tag: key.tag(),
            signer: self.apex.as_name(),
        };
        fields.write(out);
    }

    fn keys_for(&self, input: SigningInput<'_>) -> &[Arc<SigningKey>] {
        self.signing_keys(self.is_key_rrset(input))
    }

    /// The keys that sign the key RRsets, or those that sign all others.
    pub(crate) fn signing_keys(&self, is_key_rrset: bool) -> &[Arc<SigningKey>] {
        if is_key_rrset { &self.keys.key_signers } else { &self.keys.data_signers }
    }

    /// The parent validates CDS and CDNSKEY through its DS, so the KSKs sign them (RFC 7344 §4.1).
    pub(crate) fn is_key_rrset(&self, input: SigningInput<'_>) -> bool {
        matches!(input.rrset.rtype, Rtype::DNSKEY | Rtype::CDS | Rtype::CDNSKEY)
            && input.owner == self.apex.as_name()
    }
}
