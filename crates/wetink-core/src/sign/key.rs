//! Private keys. All of the project's signing goes through here, to ring.

use ring::rand::SystemRandom;
use ring::rsa::{self, KeyPairComponents, PublicKeyComponents};
use ring::signature::{self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair};
use zeroize::Zeroizing;

use super::{Algorithm, Dnskey, SigningFailed};

/// The sizes of RSA modulus that ring signs with.
const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=4096;

/// The private half of a key, as big-endian numbers.
pub enum Secret {
    /// An ECDSA scalar or an Ed25519 seed.
    Scalar(Zeroizing<Vec<u8>>),
    /// n, e, d, p, q, dP, dQ and qInv (RFC 8017 appendix A.1.2).
    Rsa(Box<[Zeroizing<Vec<u8>>; 8]>),
}

/// Why a key cannot sign. No message holds key material.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    /// The algorithm's number is not one of [`Algorithm`].
    #[error(
        "algorithm {0} is not supported; use 13, 14, 15 or 8. Roll the zone to one of them on its \
         present server first"
    )]
    Unsupported(u8),
    /// The modulus has this many bits.
    #[error(
        "the RSA key has {0} bits, and wetink signs with 2,048 to 4,096. Roll the key on its \
         present server first, or publish only its public half beside a larger RSA key \
         (`extra-dnskeys`)"
    )]
    RsaSize(usize),
    /// The DNSKEY's zone flag is clear.
    #[error("it is not a zone key (RFC 4034 §2.1.1)")]
    NotZoneKey,
    /// The halves are not of one key.
    #[error("the private key is damaged, or does not match its public key")]
    Mismatch,
}

/// A key that can sign.
pub struct SigningKey {
    dnskey: Dnskey,
    tag: u16,
    pair: RingKeyPair,
}

enum RingKeyPair {
    Ecdsa(EcdsaKeyPair, usize),
    Ed25519(Ed25519KeyPair),
    Rsa(rsa::KeyPair),
}

impl SigningKey {
    /// Joins the halves of a key, and checks that they belong together.
    pub fn new(dnskey: Dnskey, secret: &Secret) -> Result<Self, KeyError> {
        let algorithm = Algorithm::from_number(dnskey.algorithm);
        let public = &dnskey.public_key;
        let algorithm = algorithm.ok_or(KeyError::Unsupported(dnskey.algorithm))?;
        if dnskey.flags & Dnskey::ZONE == 0 {
            return Err(KeyError::NotZoneKey);
        }
        let pair = match (algorithm, secret) {
            (Algorithm::EcdsaP256, Secret::Scalar(scalar)) => {
                ecdsa(&signature::ECDSA_P256_SHA256_FIXED_SIGNING, scalar, public)
            }
            (Algorithm::EcdsaP384, Secret::Scalar(scalar)) => {
                ecdsa(&signature::ECDSA_P384_SHA384_FIXED_SIGNING, scalar, public)
            }
            (Algorithm::Ed25519, Secret::Scalar(seed)) => {
                Ed25519KeyPair::from_seed_and_public_key(seed, public)
                    .ok()
                    .map(RingKeyPair::Ed25519)
            }
            (Algorithm::RsaSha256, Secret::Rsa(numbers)) => rsa(numbers, public)?,
            _ => None,
        };
        Ok(Self { tag: dnskey.tag(), pair: pair.ok_or(KeyError::Mismatch)?, dnskey })
    }

    /// The public half.
    pub fn dnskey(&self) -> &Dnskey {
        &self.dnskey
    }

    /// The key tag.
    pub fn tag(&self) -> u16 {
        self.tag
    }

    pub(super) fn signature_len(&self) -> usize {
        match &self.pair {
            RingKeyPair::Ecdsa(_, len) => *len,
            RingKeyPair::Ed25519(_) => 64,
            RingKeyPair::Rsa(pair) => pair.public().modulus_len(),
        }
    }

    /// Fills `out`, which is [`signature_len`](Self::signature_len) octets long.
    pub(super) fn sign(&self, message: &[u8], out: &mut [u8]) -> Result<(), SigningFailed> {
        let random = SystemRandom::new();
        match &self.pair {
            RingKeyPair::Ecdsa(pair, _) => {
                out.copy_from_slice(pair.sign(&random, message)?.as_ref())
            }
            RingKeyPair::Ed25519(pair) => out.copy_from_slice(pair.sign(message).as_ref()),
            RingKeyPair::Rsa(pair) => {
                pair.sign(&signature::RSA_PKCS1_SHA256, &random, message, out)?
            }
        }
        Ok(())
    }
}

/// A DNSKEY holds both coordinates (RFC 6605 §4), so it is as long as a signature.
fn ecdsa(
    curve: &'static EcdsaSigningAlgorithm,
    scalar: &[u8],
    public: &[u8],
) -> Option<RingKeyPair> {
    // BIND drops the leading zeros of a scalar.
    let mut padded = Zeroizing::new(vec![0; public.len() / 2]);
    let scalar = without_leading_zeros(scalar);
    let start = padded.len().checked_sub(scalar.len())?;
    padded[start..].copy_from_slice(scalar);
    let point = [&[4], public].concat();
    let pair =
        EcdsaKeyPair::from_private_key_and_public_key(curve, &padded, &point, &SystemRandom::new());
    Some(RingKeyPair::Ecdsa(pair.ok()?, public.len()))
}

fn rsa(numbers: &[Zeroizing<Vec<u8>>; 8], public: &[u8]) -> Result<Option<RingKeyPair>, KeyError> {
    let [n, e, d, p, q, dp, dq, q_inv] = numbers.each_ref().map(|n| without_leading_zeros(n));
    let bits = n.first().map_or(0, |high| 8 * n.len() - high.leading_zeros() as usize);
    if !RSA_BITS.contains(&bits) {
        return Err(KeyError::RsaSize(bits));
    }
    // The DNSKEY holds the exponent's length, the exponent and the modulus (RFC 3110 §2).
    if public != [&[e.len() as u8], e, n].concat() {
        return Ok(None);
    }
    let public_key = PublicKeyComponents { n, e };
    let components = KeyPairComponents { public_key, d, p, q, dP: dp, dQ: dq, qInv: q_inv };
    // ring finds a wrong dP or dQ only when it checks a signature that it has made.
    let signs = |pair: &rsa::KeyPair| {
        let mut out = vec![0; n.len()];
        pair.sign(&signature::RSA_PKCS1_SHA256, &SystemRandom::new(), &[], &mut out).is_ok()
    };
    Ok(rsa::KeyPair::from_components(&components).ok().filter(signs).map(RingKeyPair::Rsa))
}

fn without_leading_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&octet| octet == 0).count()..]
}
