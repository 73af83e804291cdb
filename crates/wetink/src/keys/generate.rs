//! Makes new keys.

use anyhow::{Result, anyhow, bail};
use ring::rand::SystemRandom;
use ring::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair,
};
use wetink_core::sign::Algorithm;
use wetink_wire::Name;

use super::bind::KeyFiles;
use super::pkcs8;
use crate::config::KeyPolicy;

/// The keys that `policy` gives a zone without any.
pub fn first_keys(apex: Name<'_>, policy: &KeyPolicy) -> Result<Vec<KeyFiles>> {
    let mut keys: Vec<KeyFiles> = Vec::new();
    for (algorithm, sep) in policy.wanted() {
        let mut attempts = std::iter::repeat_with(|| generate(apex, algorithm, sep));
        // Two keys with one tag would have one file name.
        let taken = |new: &KeyFiles| keys.iter().any(|key| key.stem == new.stem);
        let new = attempts.find(|attempt| !attempt.as_ref().is_ok_and(taken));
        keys.extend(new.transpose()?);
    }
    Ok(keys)
}

pub fn generate(apex: Name<'_>, algorithm: u8, sep: bool) -> Result<KeyFiles> {
    let random = SystemRandom::new();
    let document = match Algorithm::from_number(algorithm) {
        Some(Algorithm::EcdsaP256) => {
            EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &random)
        }
        Some(Algorithm::EcdsaP384) => {
            EcdsaKeyPair::generate_pkcs8(&ECDSA_P384_SHA384_FIXED_SIGNING, &random)
        }
        Some(Algorithm::Ed25519) => Ed25519KeyPair::generate_pkcs8(&random),
        Some(Algorithm::RsaSha256 | Algorithm::RsaSha512) | None => bail!(
            "wetink cannot make RSA keys; make one with `dnssec-keygen -a RSASHA256 -b 2048 \
             {apex}`, and add it with `wetink keys import`"
        ),
    };
    let document = document.map_err(|_| anyhow!("the system gave no random numbers"))?;
    Ok(pkcs8::read(document.as_ref())?.into_files(apex, sep))
}
