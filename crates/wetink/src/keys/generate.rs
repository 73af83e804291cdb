//! Makes new keys.

use anyhow::{Context, Result};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{self, KeySize};
use aws_lc_rs::signature::{ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair};
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair as P256KeyPair};
use wetink_core::keys::{Key, KeyType};
use wetink_core::sign::pem::{self, BareKey};
use wetink_core::sign::{Algorithm, Dnskey};
use wetink_wire::Name;

use super::bind::KeyFiles;
use crate::config::{KeyPolicy, KskStore};

/// The keys that `policy` gives a zone without any, apart from those that a token makes.
pub fn first_keys(apex: Name<'_>, policy: &KeyPolicy) -> Result<Vec<KeyFiles>> {
    let mut types = policy.wanted();
    types.retain(|key_type| !key_type.sep || policy.ksk_store != KskStore::Pkcs11);
    keys(apex, &types, |_| 0, |_| Ok(false))
}

/// One key of each type. An RSA key's modulus has at least `min_len` octets. A tag names a key's
/// files, so no key gets one that `is_taken` or that another new key has.
pub(super) fn keys(
    apex: Name<'_>,
    types: &[KeyType],
    min_len: impl Fn(KeyType) -> usize,
    is_taken: impl Fn(&Key) -> Result<bool>,
) -> Result<Vec<KeyFiles>> {
    let mut keys: Vec<KeyFiles> = Vec::new();
    while let Some(&key_type) = types.get(keys.len()) {
        let KeyType { algorithm, sep } = key_type;
        let known = Algorithm::from_number(algorithm);
        let known = known.with_context(|| format!("cannot make a key of algorithm {algorithm}"))?;
        let bare =
            generate(known, min_len(key_type)).context("the system gave no random numbers")?;
        let flags = Dnskey::ZONE | if sep { Dnskey::SEP } else { 0 };
        let dnskey = Dnskey { flags, algorithm, public_key: bare.public_key };
        let files = KeyFiles::new(apex, &dnskey, &bare.secret);
        if !is_taken(&Key::of(&dnskey))? && keys.iter().all(|other| other.stem != files.stem) {
            keys.push(files);
        }
    }
    Ok(keys)
}

fn generate(algorithm: Algorithm, min_len: usize) -> Option<BareKey> {
    let key = match algorithm {
        Algorithm::EcdsaP256 => {
            let random = ring::rand::SystemRandom::new();
            let document = P256KeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &random);
            pem::read_pkcs8(document.ok()?.as_ref())
        }
        Algorithm::EcdsaP384 => {
            let pair = EcdsaKeyPair::generate(&ECDSA_P384_SHA384_FIXED_SIGNING).ok()?;
            pem::read_pkcs8(pair.to_pkcs8v1().ok()?.as_ref())
        }
        Algorithm::Ed25519 => {
            pem::read_pkcs8(Ed25519KeyPair::generate().ok()?.to_pkcs8v1().ok()?.as_ref())
        }
        Algorithm::RsaSha256 | Algorithm::RsaSha512 => {
            let pair = rsa::KeyPair::generate(rsa_size(min_len)).ok()?;
            pem::read_pkcs8(pair.as_der().ok()?.as_ref())
        }
    };
    key.ok()
}

/// The smallest usual size whose modulus has `min_len` octets.
pub(super) fn rsa_size(min_len: usize) -> KeySize {
    let sizes = [KeySize::Rsa2048, KeySize::Rsa3072];
    sizes.into_iter().find(|size| size.len() >= min_len).unwrap_or(KeySize::Rsa4096)
}
