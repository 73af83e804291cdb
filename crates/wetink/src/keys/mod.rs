//! Keys on disk.

mod bind;
mod generate;
mod pkcs8;
mod store;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
pub use store::KeyStore;
use wetink_core::sign::{Algorithm, Dnskey, KeySet, SigningKey};
use wetink_wire::{Name, Rtype, rdata};

use crate::config::ZoneConfig;

/// The DS record that the parent of `apex` needs for `key`.
pub fn ds_record(apex: Name<'_>, key: &Dnskey) -> String {
    format!("{apex} IN DS {}", rdata::display(Rtype::DS, &key.ds(apex)))
}

pub fn all_active(keys: Vec<Arc<SigningKey>>, config: &ZoneConfig) -> KeySet {
    let published = keys.iter().map(|key| key.dnskey().clone()).collect();
    KeySet { published, sign_keys: keys.clone(), sign_data: keys, ttl: config.policy.dnskey_ttl }
}

/// The keys that the zone has or, held in memory alone, one like its first start would make.
pub fn preview(config: &ZoneConfig, state_dir: &Path) -> Result<KeySet> {
    let mut keys = KeyStore::new(state_dir, config.name.as_name()).load()?;
    if keys.is_empty() {
        let pkcs8::Pair { algorithm, public_key, secret } =
            generate::generate(Algorithm::default())?;
        let dnskey = Dnskey { flags: Dnskey::ZONE, algorithm: algorithm as u8, public_key };
        keys.push(Arc::new(SigningKey::new(dnskey, &secret)?));
    }
    Ok(all_active(keys, config))
}
