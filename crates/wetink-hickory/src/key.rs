//! A zone's private key.

use std::fmt;
use std::sync::Arc;

use wetink_core::sign::pem::{self, BareKey, PemError};
use wetink_core::sign::{self, Dnskey};

use crate::Error;

/// A private key for P-256, P-384, Ed25519 or RSA. It is cheap to clone.
#[derive(Clone)]
pub struct SigningKey(pub(crate) Arc<sign::SigningKey>);

impl SigningKey {
    /// Reads the first private key in the text of a PEM file. It must not be encrypted.
    pub fn from_pem(text: &str) -> Result<Self, Error> {
        Self::new(pem::read(text))
    }

    /// Reads a key in PKCS#8 as DER, the form in which hickory generates and stores its keys.
    pub fn from_pkcs8(der: &[u8]) -> Result<Self, Error> {
        Self::new(pem::read_pkcs8(der))
    }

    fn new(key: Result<BareKey, PemError>) -> Result<Self, Error> {
        let unusable =
            |cause: &dyn fmt::Display| Error::new(format!("cannot use the key: {cause}"));
        let BareKey { algorithm, public_key, secret } = key.map_err(|cause| unusable(&cause))?;
        let flags = Dnskey::ZONE | Dnskey::SEP;
        let dnskey = Dnskey { flags, algorithm: algorithm as u8, public_key };
        let key = sign::SigningKey::new(dnskey, &secret).map_err(|cause| unusable(&cause))?;
        Ok(Self(Arc::new(key)))
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SigningKey").field("tag", &self.0.tag()).finish_non_exhaustive()
    }
}
