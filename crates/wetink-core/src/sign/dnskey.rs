//! Public keys (RFC 4034 §2) and their digests (RFC 4034 §5).

use std::fmt;

use ring::digest;
use wetink_wire::{Name, Rtype, rdata};

/// A DNSSEC algorithm that wetink signs with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Algorithm {
    /// RSA with SHA-256 (RFC 5702).
    RsaSha256 = 8,
    /// RSA with SHA-512 (RFC 5702).
    RsaSha512 = 10,
    /// ECDSA on P-256 with SHA-256 (RFC 6605).
    #[default]
    EcdsaP256 = 13,
    /// ECDSA on P-384 with SHA-384 (RFC 6605).
    EcdsaP384 = 14,
    /// EdDSA on Curve25519 (RFC 8080).
    Ed25519 = 15,
}

impl Algorithm {
    /// Every algorithm, the default first.
    const ALL: [Self; 5] =
        [Self::EcdsaP256, Self::EcdsaP384, Self::Ed25519, Self::RsaSha256, Self::RsaSha512];

    /// The algorithm with this number in the IANA registry.
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|&algorithm| algorithm as u8 == number)
    }

    /// Whether its keys are RSA keys, which do not show what digest they are used with.
    pub fn is_rsa(self) -> bool {
        matches!(self, Self::RsaSha256 | Self::RsaSha512)
    }

    /// Its name in the IANA registry, which BIND uses too.
    pub const fn name(self) -> &'static str {
        match self {
            Self::RsaSha256 => "RSASHA256",
            Self::RsaSha512 => "RSASHA512",
            Self::EcdsaP256 => "ECDSAP256SHA256",
            Self::EcdsaP384 => "ECDSAP384SHA384",
            Self::Ed25519 => "ED25519",
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The data of a DNSKEY record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dnskey {
    /// [`Self::ZONE`], with or without [`Self::SEP`] and [`Self::REVOKE`].
    pub flags: u16,
    /// The algorithm's number. Another provider's key may have one that wetink cannot sign with.
    pub algorithm: u8,
    /// The key, in its algorithm's format.
    pub public_key: Vec<u8>,
}

impl Dnskey {
    /// The flag of a key that may sign a zone.
    pub const ZONE: u16 = 0x0100;
    /// The flag of a key that the parent's DS is meant to point to.
    pub const SEP: u16 = 0x0001;
    /// The flag of a key that nothing may be validated with any more (RFC 5011 §2.1).
    pub const REVOKE: u16 = 0x0080;
    const PROTOCOL: u8 = 3;

    /// Reads a record's data.
    pub fn read(rdata: &[u8]) -> Option<Self> {
        let (&[high, low, Self::PROTOCOL, algorithm], key) = rdata.split_first_chunk()? else {
            return None;
        };
        Some(Self { flags: u16::from_be_bytes([high, low]), algorithm, public_key: key.to_vec() })
    }

    /// The record's data.
    pub fn rdata(&self) -> Vec<u8> {
        [&self.flags.to_be_bytes()[..], &[Self::PROTOCOL, self.algorithm], &self.public_key]
            .concat()
    }

    /// Whether [`Self::SEP`] is set.
    pub fn is_sep(&self) -> bool {
        self.flags & Self::SEP != 0
    }

    /// Whether [`Self::REVOKE`] is set.
    pub fn is_revoked(&self) -> bool {
        self.flags & Self::REVOKE != 0
    }

    /// The key tag (RFC 4034 appendix B).
    pub fn tag(&self) -> u16 {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let sum: u32 = self.rdata().chunks(2).map(word).sum();
        (sum + (sum >> 16)) as u16
    }

    /// The data of the DS record for this key in the zone `apex`, with SHA-256 (RFC 4509).
    pub fn ds(&self, apex: Name<'_>) -> Vec<u8> {
        self.digest(apex, 2, &digest::SHA256)
    }

    /// That DS record, as a line for the parent's zone file.
    pub fn ds_record(&self, apex: Name<'_>) -> String {
        format!("{apex} IN DS {}", rdata::display(Rtype::DS, &self.ds(apex)))
    }

    /// Whether `ds` is the data of a DS record for this key, with any usual digest.
    pub fn matches_ds(&self, apex: Name<'_>, ds: &[u8]) -> bool {
        let hashes =
            [(1, &digest::SHA1_FOR_LEGACY_USE_ONLY), (2, &digest::SHA256), (4, &digest::SHA384)];
        hashes.into_iter().any(|(number, hash)| self.digest(apex, number, hash) == ds)
    }

    fn digest(&self, apex: Name<'_>, number: u8, hash: &'static digest::Algorithm) -> Vec<u8> {
        let owner_and_key = [apex.to_lowercase().as_name().wire(), &self.rdata()].concat();
        let digest = digest::digest(hash, &owner_and_key);
        [&self.tag().to_be_bytes()[..], &[self.algorithm, number], digest.as_ref()].concat()
    }
}
