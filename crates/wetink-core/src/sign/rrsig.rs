//! The data of an RRSIG record (RFC 4034 §3.1).

use wetink_wire::{Name, Rtype};

/// The octets before the signer's name.
pub(super) const FIXED_LEN: usize = 18;

/// All fields but the signature.
#[derive(Clone, Copy)]
pub(super) struct RrsigFields<'a> {
    pub(super) covered: Rtype,
    pub(super) algorithm: u8,
    pub(super) labels: u8,
    pub(super) original_ttl: u32,
    pub(super) expiration: u32,
    pub(super) inception: u32,
    pub(super) key_tag: u16,
    pub(super) signer: Name<'a>,
}

impl<'a> RrsigFields<'a> {
    /// Also returns the signature.
    pub(super) fn read(rdata: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (fixed, rest) = rdata.split_first_chunk::<FIXED_LEN>()?;
        let (signer, signature) = Name::split_from(rest).ok()?;
        let number = |at: usize| u32::from_be_bytes(std::array::from_fn(|index| fixed[at + index]));
        let fields = Self {
            covered: Rtype(u16::from_be_bytes([fixed[0], fixed[1]])),
            algorithm: fixed[2],
            labels: fixed[3],
            original_ttl: number(4),
            expiration: number(8),
            inception: number(12),
            key_tag: u16::from_be_bytes([fixed[16], fixed[17]]),
            signer,
        };
        Some((fields, signature))
    }

    /// Appends them. They begin both the record's data and what is signed (RFC 4034 §3.1.8.1).
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.covered.0.to_be_bytes());
        out.extend([self.algorithm, self.labels]);
        for number in [self.original_ttl, self.expiration, self.inception] {
            out.extend(number.to_be_bytes());
        }
        out.extend(self.key_tag.to_be_bytes());
        out.extend_from_slice(self.signer.wire());
    }
}

/// The Labels field of a signature at `owner` (RFC 4034 §3.1.3).
pub(super) fn labels_of(owner: Name<'_>) -> u8 {
    (owner.labels().count() - usize::from(owner.is_wildcard())) as u8
}
