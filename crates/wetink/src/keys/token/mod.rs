//! KSKs in a PKCS#11 token.
//!
//! `pkcs11` talks to the token, on the one thread that `worker` has for it. So a token that hangs
//! holds up no caller for longer than that caller chooses.

mod labels;
mod pin;
mod pkcs11;
mod worker;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
pub use labels::{LabelLookup, LabelledKey, Labels};
pub use pkcs11::check_module;
use wetink_core::sign::{Algorithm, Dnskey};
pub use worker::Pkcs11Worker;

use crate::config::TokenConfig;

/// How long a command, or a zone that needs a new key, waits for each reply of the token.
pub const TIMEOUT: Duration = Duration::from_secs(20);
/// The same for signing that nobody waits for.
pub const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(60);

/// The operations of a token, so that a simulation can supply its own.
pub trait TokenBackend: Send + Sync {
    /// The key pair with this label, if there is one.
    fn find(&self, access: TokenAccess<'_>, label: &str) -> Result<Option<PublicKey>>;
    /// Makes a key pair. An RSA modulus has at least `min_len` octets.
    fn generate(
        &self,
        access: TokenAccess<'_>,
        label: &str,
        algorithm: Algorithm,
        min_len: usize,
    ) -> Result<PublicKey>;
    /// Returns the signature in the format of an RRSIG record.
    fn sign(
        &self,
        access: TokenAccess<'_>,
        label: &str,
        algorithm: Algorithm,
        message: &[u8],
    ) -> Result<Vec<u8>>;
}

/// Which token an operation is for, and how long the caller waits.
#[derive(Clone, Copy)]
pub struct TokenAccess<'a> {
    pub config: &'a TokenConfig,
    pub timeout: Duration,
}

/// The public half of a key pair in a token.
#[derive(Clone)]
pub struct PublicKey {
    /// An RSA key does not say its digest, and is given as RSASHA256.
    pub algorithm: Algorithm,
    /// In the format of a DNSKEY record.
    pub octets: Vec<u8>,
}

/// A KSK in a token.
#[derive(Clone)]
pub struct TokenKsk {
    pub label: String,
    pub dnskey: Dnskey,
}

#[derive(Clone, Copy)]
pub struct Token<'a> {
    pub backend: &'a dyn TokenBackend,
    pub access: TokenAccess<'a>,
}

impl PublicKey {
    /// The key as a KSK of `algorithm`, unless it is of another kind.
    pub fn as_ksk(&self, algorithm: Algorithm) -> Option<Dnskey> {
        if algorithm != self.algorithm && !(algorithm.is_rsa() && self.algorithm.is_rsa()) {
            return None;
        }
        let flags = Dnskey::ZONE | Dnskey::SEP;
        Some(Dnskey { flags, algorithm: algorithm as u8, public_key: self.octets.clone() })
    }
}

impl Token<'_> {
    pub fn find(&self, label: &str) -> Result<Option<PublicKey>> {
        self.backend.find(self.access, label).with_context(|| self.error_context("look for", label))
    }

    pub fn generate(
        &self,
        label: String,
        algorithm: Algorithm,
        min_len: usize,
    ) -> Result<TokenKsk> {
        let made = self.backend.generate(self.access, &label, algorithm, min_len);
        let dnskey = made.and_then(|key| key.as_ksk(algorithm).context("it has made another kind"));
        Ok(TokenKsk { dnskey: dnskey.with_context(|| self.error_context("make", &label))?, label })
    }

    /// Each signature is verified, since a label can be given to another key.
    pub fn sign(&self, label: &str, dnskey: &Dnskey, message: &[u8]) -> Result<Vec<u8>> {
        let sign = || {
            let algorithm =
                Algorithm::from_number(dnskey.algorithm).context("unknown algorithm")?;
            let signature = self.backend.sign(self.access, label, algorithm, message)?;
            ensure!(
                dnskey.verifies(message, &signature),
                "its signature does not verify with the KSK {}; see that the label is that key's, \
                 and that an RSA key has at least 2,048 bits",
                dnskey.tag()
            );
            Ok(signature)
        };
        sign().with_context(|| self.error_context("sign with", label))
    }

    fn error_context(&self, what: &str, label: &str) -> String {
        format!("cannot {what} the key `{label}` in the token `{}`", self.access.config.label)
    }
}
