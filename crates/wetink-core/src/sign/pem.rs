//! Reads private keys in PKCS#8 (RFC 5958), which the libraries generate and Knot stores, and in
//! the older PEM forms for RSA and ECDSA, which PowerDNS exports.
//!
//! The parsers' own errors are dropped, because they can quote octets of the key.

use data_encoding::BASE64;
use pkcs1::RsaPrivateKeyRef;
use pkcs8::der::Decode;
use pkcs8::der::asn1::OctetStringRef;
use pkcs8::{ObjectIdentifier, PrivateKeyInfoRef};
use sec1::EcPrivateKey;
use zeroize::Zeroizing;

use super::{Algorithm, Secret};

const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");

/// Why a file's content cannot be used as a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PemError {
    /// It has no block of a kind that is known.
    #[error("it is not an unencrypted PKCS#8 key; `openssl pkcs8 -topk8 -nocrypt` makes it one")]
    NoKey,
    /// Its block cannot be decoded.
    #[error("it is encrypted, or not base64")]
    NotBase64,
    /// Its DER cannot be read, or does not fit together.
    #[error("it is not a whole, unencrypted private key")]
    Damaged,
    /// It is for another algorithm.
    #[error("it is not a P-256, P-384, Ed25519 or RSA key")]
    Unsupported,
}

/// A key from a file that says neither its zone nor its flags.
pub struct BareKey {
    /// An RSA key in PEM does not say its digest, and is given as RSASHA256.
    pub algorithm: Algorithm,
    /// In the format of a DNSKEY record.
    pub public_key: Vec<u8>,
    /// The private half.
    pub secret: Secret,
}

impl BareKey {
    /// None if `secret` is no key of the algorithm.
    pub fn new(algorithm: Algorithm, secret: Secret) -> Option<Self> {
        Some(Self { algorithm, public_key: secret.public_key(algorithm)?, secret })
    }
}

/// Reads the first private key in a PEM file (RFC 7468).
pub fn read(text: &str) -> Result<BareKey, PemError> {
    if let Some(der) = decode(text, "PRIVATE KEY")? {
        return read_pkcs8(&der);
    }
    if let Some(der) = decode(text, "RSA PRIVATE KEY")? {
        return rsa(&der).ok_or(PemError::Damaged);
    }
    let der = decode(text, "EC PRIVATE KEY")?.ok_or(PemError::NoKey)?;
    let key = EcPrivateKey::from_der(&der).or(Err(PemError::Damaged))?;
    let curve = key.parameters.and_then(|parameters| parameters.named_curve());
    ecdsa(ecdsa_algorithm(curve)?, &der).ok_or(PemError::Damaged)
}

/// The content of the first block with this label. Files may have other text around it, and any
/// white space within it (RFC 7468 §2).
fn decode(text: &str, label: &str) -> Result<Option<Zeroizing<Vec<u8>>>, PemError> {
    let block = text.split_once(&format!("-----BEGIN {label}-----"));
    let Some((content, _)) = block.and_then(|(_, rest)| rest.split_once("-----END")) else {
        return Ok(None);
    };
    // A vector that grew would leave copies of the key in freed memory.
    let mut base64 = Zeroizing::new(Vec::with_capacity(content.len()));
    base64.extend(content.split_whitespace().flat_map(str::bytes));
    let der = BASE64.decode(&base64).or(Err(PemError::NotBase64))?;
    Ok(Some(Zeroizing::new(der)))
}

/// Reads a private key in PKCS#8, as DER.
pub fn read_pkcs8(der: &[u8]) -> Result<BareKey, PemError> {
    let Ok(info) = PrivateKeyInfoRef::from_der(der) else {
        return old_ring_seed(der).and_then(ed25519).ok_or(PemError::Damaged);
    };
    let key = info.private_key.as_bytes();
    let curve = info.algorithm.parameters_oid().ok();
    let bare = match info.algorithm.oid {
        EC => ecdsa(ecdsa_algorithm(curve)?, key),
        // The seed is in a second OCTET STRING (RFC 8410 §7).
        ED25519 => <&OctetStringRef>::from_der(key).ok().and_then(|seed| ed25519(seed.as_bytes())),
        RSA => rsa(key),
        _ => return Err(PemError::Unsupported),
    };
    bare.ok_or(PemError::Damaged)
}

fn ecdsa_algorithm(curve: Option<ObjectIdentifier>) -> Result<Algorithm, PemError> {
    match curve {
        Some(P256) => Ok(Algorithm::EcdsaP256),
        Some(P384) => Ok(Algorithm::EcdsaP384),
        _ => Err(PemError::Unsupported),
    }
}

/// Finds the seed in an Ed25519 key that ring made before version 0.17. It gave the public key an
/// explicit tag where RFC 5958 §2 has an implicit one, so the `pkcs8` crate refuses these keys.
fn old_ring_seed(der: &[u8]) -> Option<&[u8]> {
    const BEFORE_SEED: &[u8] = b"\x30\x53\x02\x01\x01\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    const BEFORE_PUBLIC_KEY: &[u8] = b"\xa1\x23\x03\x21\x00";
    let (seed, rest) = der.strip_prefix(BEFORE_SEED)?.split_at_checked(32)?;
    let public_key = rest.strip_prefix(BEFORE_PUBLIC_KEY)?;
    if public_key.len() == 32 { Some(seed) } else { None }
}

/// Reads an `ECPrivateKey` (RFC 5915 §3). If it includes its public key, that must be the right one.
fn ecdsa(algorithm: Algorithm, der: &[u8]) -> Option<BareKey> {
    let key = EcPrivateKey::from_der(der).ok()?;
    let bare = BareKey::new(algorithm, Secret::Scalar(Zeroizing::new(key.private_key.to_vec())))?;
    // A point is one octet for its form, and then one coordinate or both (SEC 1 §2.3.3).
    let is_consistent =
        |point: &[u8]| point.get(1..).is_some_and(|x| bare.public_key.starts_with(x));
    if key.public_key.is_none_or(is_consistent) { Some(bare) } else { None }
}

fn ed25519(seed: &[u8]) -> Option<BareKey> {
    BareKey::new(Algorithm::Ed25519, Secret::Scalar(Zeroizing::new(seed.to_vec())))
}

/// Reads an `RSAPrivateKey` (RFC 8017 appendix A.1.2).
fn rsa(der: &[u8]) -> Option<BareKey> {
    let key = RsaPrivateKeyRef::from_der(der).ok()?;
    let numbers = [
        key.modulus,
        key.public_exponent,
        key.private_exponent,
        key.prime1,
        key.prime2,
        key.exponent1,
        key.exponent2,
        key.coefficient,
    ];
    let numbers = numbers.map(|number| Zeroizing::new(number.as_bytes().to_vec()));
    BareKey::new(Algorithm::RsaSha256, Secret::Rsa(Box::new(numbers)))
}

#[cfg(test)]
mod tests {
    use data_encoding::HEXLOWER;
    use ring::rand::SystemRandom;
    use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};

    use super::*;

    const BEGIN: &str = "-----BEGIN PRIVATE KEY-----";
    const END: &str = "-----END PRIVATE KEY-----";

    fn p256_key() -> Vec<u8> {
        let key =
            EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new());
        key.unwrap().as_ref().to_vec()
    }

    #[test]
    fn pem_may_have_any_line_length_and_text_around_it() {
        let der = p256_key();
        let base64 = BASE64.encode(&der);
        for width in [1, 63, 64, 76, 1000] {
            for separator in ["\n", "\r\n", " \n\n\t", " "] {
                for before in ["", "\u{feff}", "Public Key Info:\n\tcurve: SECP256R1\n\n"] {
                    let lines: Vec<_> =
                        base64.as_bytes().chunks(width).map(String::from_utf8_lossy).collect();
                    let body = lines.join(separator);
                    let text = format!("{before}{BEGIN}{separator}{body}{separator}{END}\nmore\n");
                    assert_eq!(read(&text).unwrap().public_key, der[der.len() - 64..]);
                }
            }
        }
    }

    #[test]
    fn every_encoding_of_an_ed25519_key_gives_the_same_key() {
        let seed = [7; 32];
        let expected = ed25519(&seed).unwrap().public_key;
        let public = HEXLOWER.encode(&expected);
        let key = format!("300506032b657004220420{}", HEXLOWER.encode(&seed));
        let attributes = "a00f300d0603551d0f3106030400800000";
        for (form, hex) in [
            ("version 1", format!("302e020100{key}")),
            ("version 1 with attributes", format!("303f020100{key}{attributes}")),
            ("version 2", format!("3051020101{key}812100{public}")),
            ("version 2 with attributes", format!("3062020101{key}{attributes}812100{public}")),
            ("ring 0.16", format!("3053020101{key}a123032100{public}")),
        ] {
            let pair = read_pkcs8(&HEXLOWER.decode(hex.as_bytes()).unwrap()).expect(form);
            assert_eq!(pair.public_key, expected, "{form}");
        }
    }

    #[test]
    fn errors_do_not_quote_the_key() {
        let der = p256_key();
        let error = |base64: &str| {
            let error = read(&format!("{BEGIN}\n{base64}\n{END}\n")).err().unwrap();
            format!("{error:#}")
        };
        for length in 1..der.len() {
            assert_eq!(
                error(&BASE64.encode(&der[..length])),
                PemError::Damaged.to_string(),
                "{length} octets"
            );
        }
        assert_eq!(error(&format!("!{}", BASE64.encode(&der))), "it is encrypted, or not base64");
    }
}
