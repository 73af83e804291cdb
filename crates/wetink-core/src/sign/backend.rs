//! The libraries that make signatures, behind one interface: ring for P-256, and aws-lc-rs for
//! Ed25519, P-384 and RSA. `docs/architecture.md` says why.

use aws_lc_rs::rsa::{self, KeyPairComponents, PublicKeyComponents};
use aws_lc_rs::signature as aws;
use ring::signature as ring_signature;
use zeroize::Zeroizing;

#[cfg(feature = "crypto-mb")]
use super::crypto_mb::Scalar;
use super::secret::{self, without_leading_zeros};
use super::{Algorithm, KeyError, Secret};

/// The sizes of RSA modulus that the library signs with, and that DNSSEC allows (RFC 5702 §2).
const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=4096;

/// A private key that is ready to sign.
pub(super) trait Backend: Send + Sync {
    /// The length of each signature, in the format of an RRSIG record.
    fn signature_len(&self) -> usize;

    /// Fills `out`, which is [`signature_len`](Self::signature_len) octets long.
    fn sign(&self, message: &[u8], out: &mut [u8]) -> Result<(), SigningFailed>;

    /// About how many signatures of P-256 take as long as one of its own.
    fn cost(&self) -> u32 {
        1
    }

    /// The private key, if it is one that can sign in a batch.
    #[cfg(feature = "crypto-mb")]
    fn p256_scalar(&self) -> Option<&Scalar> {
        None
    }
}

/// The library could not sign, as when the operating system gives no random numbers.
#[derive(Debug)]
pub(crate) struct SigningFailed;

/// Joins the halves of a key, and checks that they belong together.
pub(super) fn open(
    algorithm: Algorithm,
    public_key: &[u8],
    secret: &Secret,
) -> Result<Box<dyn Backend>, KeyError> {
    if !matches!(algorithm, Algorithm::EcdsaP256 | Algorithm::Ed25519) {
        // aws-lc takes 30 ms to seed its generator, which a worker's first signature must not wait
        // for. A failure would show at that signature.
        let _ = aws_lc_rs::rand::fill(&mut [0]);
    }
    let backend = match (algorithm, secret) {
        (Algorithm::EcdsaP256, Secret::Scalar(scalar)) => P256::open(scalar, public_key),
        (Algorithm::EcdsaP384, Secret::Scalar(scalar)) => P384::open(scalar, public_key),
        (Algorithm::Ed25519, Secret::Scalar(seed)) => Ed25519::open(seed, public_key),
        (Algorithm::RsaSha256 | Algorithm::RsaSha512, Secret::Rsa(numbers))
            if secret.public_key(algorithm).as_deref() == Some(public_key) =>
        {
            return Rsa::open(algorithm, numbers);
        }
        _ => None,
    };
    backend.ok_or(KeyError::Mismatch)
}

/// The uncompressed point (SEC 1 §2.3.3) of an ECDSA DNSKEY.
pub(super) fn point(public_key: &[u8]) -> Vec<u8> {
    [&[4], public_key].concat()
}

struct P256 {
    pair: ring_signature::EcdsaKeyPair,
    #[cfg(feature = "crypto-mb")]
    scalar: Scalar,
}

impl P256 {
    fn open(scalar: &[u8], public_key: &[u8]) -> Option<Box<dyn Backend>> {
        let scalar = secret::padded(scalar, 32)?;
        let pair = ring_signature::EcdsaKeyPair::from_private_key_and_public_key(
            &ring_signature::ECDSA_P256_SHA256_FIXED_SIGNING,
            &scalar,
            &point(public_key),
            &ring::rand::SystemRandom::new(),
        );
        Some(Box::new(Self {
            pair: pair.ok()?,
            #[cfg(feature = "crypto-mb")]
            scalar: Scalar::from_be_bytes(scalar.first_chunk()?)?,
        }))
    }
}

impl Backend for P256 {
    fn signature_len(&self) -> usize {
        64
    }

    fn sign(&self, message: &[u8], out: &mut [u8]) -> Result<(), SigningFailed> {
        let signature = self.pair.sign(&ring::rand::SystemRandom::new(), message);
        out.copy_from_slice(signature.or(Err(SigningFailed))?.as_ref());
        Ok(())
    }

    #[cfg(feature = "crypto-mb")]
    fn p256_scalar(&self) -> Option<&Scalar> {
        Some(&self.scalar)
    }
}

struct P384(aws::EcdsaKeyPair);

impl P384 {
    fn open(scalar: &[u8], public_key: &[u8]) -> Option<Box<dyn Backend>> {
        let pair = aws::EcdsaKeyPair::from_private_key_and_public_key(
            &aws::ECDSA_P384_SHA384_FIXED_SIGNING,
            &secret::padded(scalar, 48)?,
            &point(public_key),
        );
        Some(Box::new(Self(pair.ok()?)))
    }
}

impl Backend for P384 {
    fn signature_len(&self) -> usize {
        96
    }

    fn cost(&self) -> u32 {
        5
    }

    fn sign(&self, message: &[u8], out: &mut [u8]) -> Result<(), SigningFailed> {
        let signature = self.0.sign(&aws_lc_rs::rand::SystemRandom::new(), message);
        out.copy_from_slice(signature.or(Err(SigningFailed))?.as_ref());
        Ok(())
    }
}

struct Ed25519(aws::Ed25519KeyPair);

impl Ed25519 {
    fn open(seed: &[u8], public_key: &[u8]) -> Option<Box<dyn Backend>> {
        Some(Box::new(Self(aws::Ed25519KeyPair::from_seed_and_public_key(seed, public_key).ok()?)))
    }
}

impl Backend for Ed25519 {
    fn signature_len(&self) -> usize {
        64
    }

    fn sign(&self, message: &[u8], out: &mut [u8]) -> Result<(), SigningFailed> {
        out.copy_from_slice(self.0.try_sign(message).or(Err(SigningFailed))?.as_ref());
        Ok(())
    }
}

struct Rsa {
    pair: rsa::KeyPair,
    padding: &'static dyn aws::RsaEncoding,
}

impl Rsa {
    fn open(
        algorithm: Algorithm,
        numbers: &[Zeroizing<Vec<u8>>; 8],
    ) -> Result<Box<dyn Backend>, KeyError> {
        let [n, e, d, p, q, dp, dq, q_inv] = numbers.each_ref().map(|n| without_leading_zeros(n));
        let bits = bit_len(n);
        if !RSA_BITS.contains(&bits) {
            return Err(KeyError::RsaSize(bits));
        }
        if bit_len(e) > KeyError::MAX_RSA_EXPONENT_BITS {
            return Err(KeyError::RsaExponent(bit_len(e)));
        }
        let public_key = PublicKeyComponents { n, e };
        let components = KeyPairComponents { public_key, d, p, q, dP: dp, dQ: dq, qInv: q_inv };
        let pair = rsa::KeyPair::from_components(&components).or(Err(KeyError::Mismatch))?;
        let padding: &dyn aws::RsaEncoding = match algorithm {
            Algorithm::RsaSha512 => &aws::RSA_PKCS1_SHA512,
            _ => &aws::RSA_PKCS1_SHA256,
        };
        Ok(Box::new(Self { pair, padding }))
    }
}

impl Backend for Rsa {
    fn signature_len(&self) -> usize {
        self.pair.public_modulus_len()
    }

    /// It grows with the cube of the modulus's length, from 27 for 2,048 bits.
    fn cost(&self) -> u32 {
        (27.0 * (self.signature_len() as f32 / 256.0).powi(3)) as u32
    }

    fn sign(&self, message: &[u8], out: &mut [u8]) -> Result<(), SigningFailed> {
        let random = aws_lc_rs::rand::SystemRandom::new();
        self.pair.sign(self.padding, &random, message, out).or(Err(SigningFailed))
    }
}

/// The size of a number that has no leading zero octet.
fn bit_len(number: &[u8]) -> usize {
    number.first().map_or(0, |high| 8 * number.len() - high.leading_zeros() as usize)
}
