//! Verifies signatures that were made elsewhere: by an offline KSK, or in a token.

use aws_lc_rs::signature::{self as aws, RsaPublicKeyComponents, UnparsedPublicKey};

use super::backend::point;
use super::secret::without_leading_zeros;
use super::{Algorithm, Dnskey};

impl Dnskey {
    /// Whether this key has made `signature` of `message`. It is false for an algorithm that wetink
    /// does not sign with.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let key = &self.public_key;
        let verified = match Algorithm::from_number(self.algorithm) {
            Some(Algorithm::EcdsaP256) => {
                UnparsedPublicKey::new(&aws::ECDSA_P256_SHA256_FIXED, point(key))
                    .verify(message, signature)
            }
            Some(Algorithm::EcdsaP384) => {
                UnparsedPublicKey::new(&aws::ECDSA_P384_SHA384_FIXED, point(key))
                    .verify(message, signature)
            }
            Some(Algorithm::Ed25519) => {
                UnparsedPublicKey::new(&aws::ED25519, key).verify(message, signature)
            }
            Some(algorithm @ (Algorithm::RsaSha256 | Algorithm::RsaSha512)) => {
                let parameters = match algorithm {
                    Algorithm::RsaSha512 => &aws::RSA_PKCS1_2048_8192_SHA512,
                    _ => &aws::RSA_PKCS1_2048_8192_SHA256,
                };
                let Some(components) = rsa_components(key) else { return false };
                components.verify(parameters, message, signature)
            }
            None => return false,
        };
        verified.is_ok()
    }

    /// The length of an RSA key's modulus, in octets.
    pub fn modulus_len(&self) -> Option<usize> {
        Algorithm::from_number(self.algorithm).filter(|algorithm| algorithm.is_rsa())?;
        Some(rsa_components(&self.public_key)?.n.len())
    }
}

/// A DNSKEY has the exponent's length, the exponent and the modulus (RFC 3110 §2). The form for
/// exponents of over 255 octets is not read, since the library takes none that long.
fn rsa_components(key: &[u8]) -> Option<RsaPublicKeyComponents<&[u8]>> {
    let (&exponent_len, rest) = key.split_first()?;
    let (exponent, modulus) = rest.split_at_checked(exponent_len.into())?;
    Some(RsaPublicKeyComponents {
        n: without_leading_zeros(modulus),
        e: without_leading_zeros(exponent),
    })
}
