//! Reads private keys in PKCS#8 (RFC 5958), the format that ring generates and Knot stores.
//!
//! The parsers' own errors are dropped, because they can quote octets of the key.

use anyhow::{Context, Result, anyhow, bail};
use pkcs1::RsaPrivateKeyRef;
use pkcs8::der::asn1::OctetStringRef;
use pkcs8::der::{Decode, pem};
use pkcs8::{ObjectIdentifier, PrivateKeyInfoRef};
use ring::signature::{Ed25519KeyPair, KeyPair};
use sec1::EcPrivateKey;
use wetink_core::sign::{Algorithm, Dnskey, Secret};
use wetink_wire::Name;
use zeroize::Zeroizing;

use super::bind::KeyFiles;

const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");
const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");

const BEGIN: &str = "-----BEGIN PRIVATE KEY-----";
const END: &str = "-----END PRIVATE KEY-----";
const DAMAGED: &str = "it is not a whole, unencrypted PKCS#8 key with its public half";

/// A private key and its public key.
pub struct Pair {
    algorithm: Algorithm,
    /// In the format of a DNSKEY record.
    public_key: Vec<u8>,
    secret: Secret,
}

impl Pair {
    pub fn into_files(self, apex: Name<'_>, sep: bool) -> KeyFiles {
        let flags = Dnskey::ZONE | if sep { Dnskey::SEP } else { 0 };
        let dnskey = Dnskey { flags, algorithm: self.algorithm as u8, public_key: self.public_key };
        KeyFiles::new(apex, &dnskey, &self.secret)
    }
}

/// Reads the first private key in a PEM file (RFC 7468 §10).
pub fn from_pem(text: &str) -> Result<Pair> {
    let strict = strict_pem(text).context(
        "it is not an unencrypted PKCS#8 key; `openssl pkcs8 -topk8 -nocrypt` makes it one",
    )?;
    let mut buffer = Zeroizing::new(vec![0; strict.len()]);
    let (_, der) = pem::decode(&strict, &mut buffer).map_err(|_| anyhow!("it is not base64"))?;
    read(der)
}

/// Rewrites the first private key in the strict form of RFC 7468 §3, which the decoder requires.
/// Files may have other text around the key, and any white space within it (RFC 7468 §2).
fn strict_pem(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let (_, rest) = text.split_once(BEGIN)?;
    let (base64, _) = rest.split_once("-----END")?;
    // A vector that grew would leave copies of the key in freed memory.
    let capacity = BEGIN.len() + 2 * base64.len() + 1 + END.len();
    let mut strict = Zeroizing::new(Vec::with_capacity(capacity));
    strict.extend(BEGIN.bytes());
    for (index, octet) in base64.split_whitespace().flat_map(str::bytes).enumerate() {
        if index % pem::BASE64_WRAP_WIDTH == 0 {
            strict.push(b'\n');
        }
        strict.push(octet);
    }
    strict.push(b'\n');
    strict.extend(END.bytes());
    Some(strict)
}

/// Reads a private key in DER.
pub fn read(der: &[u8]) -> Result<Pair> {
    let Ok(info) = PrivateKeyInfoRef::from_der(der) else {
        return old_ring_seed(der).and_then(ed25519).context(DAMAGED);
    };
    let key = info.private_key.as_bytes();
    let curve = info.algorithm.parameters_oid().ok();
    let pair = match (info.algorithm.oid, curve) {
        (EC, Some(P256)) => ecdsa(Algorithm::EcdsaP256, key),
        (EC, Some(P384)) => ecdsa(Algorithm::EcdsaP384, key),
        // The seed is in a second OCTET STRING (RFC 8410 §7).
        (ED25519, _) => {
            <&OctetStringRef>::from_der(key).ok().and_then(|seed| ed25519(seed.as_bytes()))
        }
        (RSA, _) => rsa(key),
        _ => bail!("it is not a P-256, P-384, Ed25519 or RSA key"),
    };
    pair.context(DAMAGED)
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

/// Reads an `ECPrivateKey` (RFC 5915 §3), which must include its public key.
fn ecdsa(algorithm: Algorithm, der: &[u8]) -> Option<Pair> {
    let key = EcPrivateKey::from_der(der).ok()?;
    // A DNSKEY leaves out the octet that says the point is uncompressed (RFC 6605 §4).
    let public_key = key.public_key?.get(1..)?.to_vec();
    let secret = Secret::Scalar(Zeroizing::new(key.private_key.to_vec()));
    Some(Pair { algorithm, public_key, secret })
}

/// Derives the public key from the seed, because version 1 of PKCS#8 does not store it.
fn ed25519(seed: &[u8]) -> Option<Pair> {
    let pair = Ed25519KeyPair::from_seed_unchecked(seed).ok()?;
    let public_key = pair.public_key().as_ref().to_vec();
    let secret = Secret::Scalar(Zeroizing::new(seed.to_vec()));
    Some(Pair { algorithm: Algorithm::Ed25519, public_key, secret })
}

/// Reads an `RSAPrivateKey` (RFC 8017 appendix A.1.2).
fn rsa(der: &[u8]) -> Option<Pair> {
    let key = RsaPrivateKeyRef::from_der(der).ok()?;
    // A DNSKEY has the exponent's length, the exponent and the modulus (RFC 3110 §2).
    let exponent = key.public_exponent.as_bytes();
    let exponent_length = u8::try_from(exponent.len()).ok()?;
    let public_key = [&[exponent_length], exponent, key.modulus.as_bytes()].concat();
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
    Some(Pair {
        algorithm: Algorithm::RsaSha256,
        public_key,
        secret: Secret::Rsa(Box::new(numbers)),
    })
}

#[cfg(test)]
mod tests {
    use data_encoding::{BASE64, HEXLOWER};
    use ring::rand::SystemRandom;
    use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};

    use super::*;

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
                    assert_eq!(from_pem(&text).unwrap().public_key, der[der.len() - 64..]);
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
            let pair = read(&HEXLOWER.decode(hex.as_bytes()).unwrap()).expect(form);
            assert_eq!(pair.public_key, expected, "{form}");
        }
    }

    #[test]
    fn errors_do_not_quote_the_key() {
        let der = p256_key();
        let error = |base64: &str| {
            let error = from_pem(&format!("{BEGIN}\n{base64}\n{END}\n")).err().unwrap();
            format!("{error:#}")
        };
        for length in 1..der.len() {
            assert_eq!(error(&BASE64.encode(&der[..length])), DAMAGED, "{length} octets");
        }
        assert_eq!(error(&format!("!{}", BASE64.encode(&der))), "it is not base64");
    }
}
