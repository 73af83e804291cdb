//! Private keys. All of the project's signing goes through here.

use super::backend::{self, Backend};
use super::{Algorithm, Dnskey, Secret, SigningFailed};

/// Why a key cannot sign. No message holds key material.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// The algorithm's number is not one of [`Algorithm`].
    #[error(
        "algorithm {0} is not supported; use 13, 14, 15, 8 or 10. Roll the zone to one of them on \
         its present server first"
    )]
    Unsupported(u8),
    /// The modulus has this many bits.
    #[error(
        "the RSA key has {0} bits, and wetink signs with 2,048 to 4,096. Roll the key on its \
         present server first, or publish only its public half beside a larger RSA key \
         (`extra-dnskeys`)"
    )]
    RsaSize(usize),
    /// The public exponent has this many bits.
    #[error(
        "the RSA key's public exponent has {0} bits, and wetink signs with at most {max}. Roll the \
         key on its present server first",
        max = Self::MAX_RSA_EXPONENT_BITS
    )]
    RsaExponent(usize),
    /// The DNSKEY's zone flag is clear.
    #[error("it is not a zone key (RFC 4034 §2.1.1)")]
    NotZoneKey,
    /// The halves are not of one key.
    #[error("the private key is damaged, or does not match its public key")]
    Mismatch,
}

impl KeyError {
    /// The library's limit, which allows for the 2³² + 1 of old BIND keys.
    pub(super) const MAX_RSA_EXPONENT_BITS: usize = 33;
}

/// A key that can sign.
pub struct SigningKey {
    dnskey: Dnskey,
    tag: u16,
    backend: Box<dyn Backend>,
}

impl SigningKey {
    /// Joins the halves of a key, and checks that they belong together.
    pub fn new(dnskey: Dnskey, secret: &Secret) -> Result<Self, KeyError> {
        let algorithm = Algorithm::from_number(dnskey.algorithm);
        let algorithm = algorithm.ok_or(KeyError::Unsupported(dnskey.algorithm))?;
        if dnskey.flags & Dnskey::ZONE == 0 {
            return Err(KeyError::NotZoneKey);
        }
        let backend = backend::open(algorithm, &dnskey.public_key, secret)?;
        Ok(Self { tag: dnskey.tag(), backend, dnskey })
    }

    /// The public half.
    pub fn dnskey(&self) -> &Dnskey {
        &self.dnskey
    }

    /// The key tag.
    pub fn tag(&self) -> u16 {
        self.tag
    }

    /// The length of each signature. For RSA, that is the length of the modulus.
    pub fn signature_len(&self) -> usize {
        self.backend.signature_len()
    }

    /// A signature of `message`, unless the library fails.
    pub fn signature_of(&self, message: &[u8]) -> Option<Vec<u8>> {
        let mut signature = vec![0; self.signature_len()];
        self.sign(message, &mut signature).ok()?;
        Some(signature)
    }

    /// About how many signatures of P-256 take as long as one of its own.
    pub(crate) fn cost(&self) -> u32 {
        self.backend.cost()
    }

    #[cfg(feature = "crypto-mb")]
    pub(super) fn p256_scalar(&self) -> Option<&super::crypto_mb::Scalar> {
        self.backend.p256_scalar()
    }

    /// Fills `out`, which is [`signature_len`](Self::signature_len) octets long.
    pub(super) fn sign(&self, message: &[u8], out: &mut [u8]) -> Result<(), SigningFailed> {
        self.backend.sign(message, out)
    }
}

#[cfg(all(test, feature = "crypto-mb"))]
mod tests {
    use super::*;
    use crate::sign::crypto_mb::Scalar;
    use crate::sign::{Batching, SigningTask, sign_all};

    /// It fails whenever it is asked to sign alone.
    struct BatchOnly(Scalar);

    impl Backend for BatchOnly {
        fn signature_len(&self) -> usize {
            64
        }

        fn sign(&self, _: &[u8], _: &mut [u8]) -> Result<(), SigningFailed> {
            Err(SigningFailed)
        }

        fn p256_scalar(&self) -> Option<&Scalar> {
            Some(&self.0)
        }
    }

    #[test]
    fn crypto_mb_gets_batches_of_three_to_eight_if_the_processor_has_it() {
        let backend = Box::new(BatchOnly(Scalar::from_be_bytes(&[7; 32]).unwrap()));
        let dnskey = Dnskey { flags: Dnskey::ZONE, algorithm: 13, public_key: Vec::new() };
        let key = &SigningKey { dnskey, tag: 0, backend };
        for count in 1..=20 {
            let mut signatures = vec![[0; 64]; count];
            let tasks =
                signatures.iter_mut().map(|signature| SigningTask { key, message: b"", signature });
            let is_all_batched = Batching::get() == Batching::On && !matches!(count % 8, 1 | 2);
            assert_eq!(sign_all(tasks).is_ok(), is_all_batched, "{count}");
            assert!(!is_all_batched || !signatures.contains(&[0; 64]));
        }
    }
}
