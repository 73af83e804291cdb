//! The private half of a key, and the public key that belongs to it.

use aws_lc_rs::agreement::{self, PrivateKey};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use zeroize::Zeroizing;

use super::Algorithm;

/// The private half of a key, as big-endian numbers.
pub enum Secret {
    /// An ECDSA scalar or an Ed25519 seed.
    Scalar(Zeroizing<Vec<u8>>),
    /// n, e, d, p, q, dP, dQ and qInv (RFC 8017 appendix A.1.2).
    Rsa(Box<[Zeroizing<Vec<u8>>; 8]>),
}

impl Secret {
    /// The public key in the format of a DNSKEY record, unless this is no key of `algorithm`.
    pub fn public_key(&self, algorithm: Algorithm) -> Option<Vec<u8>> {
        match (algorithm, self) {
            (Algorithm::EcdsaP256, Self::Scalar(scalar)) => {
                point(&agreement::ECDH_P256, &padded(scalar, 32)?)
            }
            (Algorithm::EcdsaP384, Self::Scalar(scalar)) => {
                point(&agreement::ECDH_P384, &padded(scalar, 48)?)
            }
            (Algorithm::Ed25519, Self::Scalar(seed)) => {
                Some(Ed25519KeyPair::from_seed_unchecked(seed).ok()?.public_key().as_ref().to_vec())
            }
            (Algorithm::RsaSha256 | Algorithm::RsaSha512, Self::Rsa(numbers)) => {
                rsa_public_key(&numbers[0], &numbers[1])
            }
            _ => None,
        }
    }
}

/// An RSA key as a DNSKEY has it: the exponent's length, the exponent and the modulus (RFC 3110 §2).
pub fn rsa_public_key(modulus: &[u8], exponent: &[u8]) -> Option<Vec<u8>> {
    let modulus = without_leading_zeros(modulus);
    let exponent = without_leading_zeros(exponent);
    Some([&[u8::try_from(exponent.len()).ok()?], exponent, modulus].concat())
}

/// Only the library's key agreement takes a bare scalar, but the point is the same for ECDSA.
fn point(curve: &'static agreement::Algorithm, scalar: &[u8]) -> Option<Vec<u8>> {
    let point = PrivateKey::from_private_key(curve, scalar).ok()?.compute_public_key().ok()?;
    // A DNSKEY leaves out the octet that says the point is uncompressed (RFC 6605 §4).
    Some(point.as_ref().get(1..)?.to_vec())
}

/// A scalar of exactly `len` octets. BIND and PowerDNS drop its leading zeros.
pub(super) fn padded(scalar: &[u8], len: usize) -> Option<Zeroizing<Vec<u8>>> {
    let scalar = without_leading_zeros(scalar);
    let mut padded = Zeroizing::new(vec![0; len]);
    padded[len.checked_sub(scalar.len())?..].copy_from_slice(scalar);
    Some(padded)
}

pub(super) fn without_leading_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&octet| octet == 0).count()..]
}
