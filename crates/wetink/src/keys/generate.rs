//! Makes new keys.

use anyhow::{Result, anyhow, bail};
use ring::rand::SystemRandom;
use ring::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair,
};
use wetink_core::sign::Algorithm;

use super::pkcs8::{self, Pair};

pub fn generate(algorithm: Algorithm) -> Result<Pair> {
    let random = SystemRandom::new();
    let document = match algorithm {
        Algorithm::EcdsaP256 => {
            EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &random)
        }
        Algorithm::EcdsaP384 => {
            EcdsaKeyPair::generate_pkcs8(&ECDSA_P384_SHA384_FIXED_SIGNING, &random)
        }
        Algorithm::Ed25519 => Ed25519KeyPair::generate_pkcs8(&random),
        Algorithm::RsaSha256 => bail!(
            "wetink cannot make RSA keys; make one with `dnssec-keygen -a RSASHA256 -b 2048`, \
             and add it with `wetink keys import`"
        ),
    };
    pkcs8::read(document.map_err(|_| anyhow!("the system gave no random numbers"))?.as_ref())
}
