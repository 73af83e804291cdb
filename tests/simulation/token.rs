//! A token that can be taken away.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use wetink_core::sign::{Algorithm, SigningKey};
use wetink_wire::Name;

use crate::config::KeyPolicy;
use crate::keys::generate;
use crate::keys::token::{PublicKey, TokenAccess, TokenBackend};

pub const SETTINGS: &str =
    "ksk-store = 'pkcs11'\npkcs11 = { module = 'm', token = 't', pin-file = 'p' }\n";

#[derive(Default)]
pub struct Token {
    keys: Mutex<HashMap<String, (Algorithm, Arc<SigningKey>)>>,
    is_gone: AtomicBool,
}

impl Token {
    pub fn set_gone(&self, is_gone: bool) {
        self.is_gone.store(is_gone, Ordering::Relaxed);
    }

    fn key(&self, label: &str) -> Result<Option<(Algorithm, Arc<SigningKey>)>> {
        ensure!(!self.is_gone.load(Ordering::Relaxed), "the token is gone");
        Ok(self.keys.lock().unwrap().get(label).cloned())
    }
}

impl TokenBackend for Token {
    fn find(&self, _: TokenAccess<'_>, label: &str) -> Result<Option<PublicKey>> {
        let public = |(algorithm, key): (_, Arc<SigningKey>)| PublicKey {
            algorithm,
            octets: key.dnskey().public_key.clone(),
        };
        Ok(self.key(label)?.map(public))
    }

    fn generate(
        &self,
        call: TokenAccess<'_>,
        label: &str,
        algorithm: Algorithm,
        _: usize,
    ) -> Result<PublicKey> {
        assert!(self.key(label)?.is_none(), "the label {label} is taken");
        let mut policy = KeyPolicy::default();
        policy.algorithms = vec![algorithm as u8];
        let key = generate::first_keys(Name::ROOT, &policy)?[0].signing_key(Name::ROOT)?;
        self.keys.lock().unwrap().insert(label.to_owned(), (algorithm, key));
        Ok(self.find(call, label)?.unwrap())
    }

    fn sign(
        &self,
        _: TokenAccess<'_>,
        label: &str,
        _: Algorithm,
        message: &[u8],
    ) -> Result<Vec<u8>> {
        let (_, key) = self.key(label)?.context("no such key")?;
        Ok(key.signature_of(message).unwrap())
    }
}
