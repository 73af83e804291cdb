//! A zone's own keys, in `<state-dir>/keys/<zone>/`.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use wetink_core::sign::{Algorithm, Dnskey, SigningKey};
use wetink_wire::{Name, NameBuf};

use super::bind;
use super::generate::generate;
use crate::{clock, durable};

pub struct KeyStore {
    apex: NameBuf,
    pub folder: PathBuf,
}

impl KeyStore {
    pub fn new(state_dir: &Path, apex: Name<'_>) -> Self {
        Self { apex: apex.to_buf(), folder: state_dir.join("keys").join(durable::file_name(apex)) }
    }

    /// All keys. One that is damaged is an error, since a new key would make the zone bogus.
    pub fn load(&self) -> Result<Vec<Arc<SigningKey>>> {
        let exists = self.folder.try_exists();
        if !exists.with_context(|| format!("cannot look at {}", self.folder.display()))? {
            return Ok(Vec::new());
        }
        let stems = bind::list(&self.folder, self.apex.as_name())?;
        stems.iter().map(|stem| bind::read(stem, self.apex.as_name())).collect()
    }

    /// Makes the zone's first key. Its folder appears at once, so a crash leaves no half of a pair.
    pub fn create(&self, algorithm: Algorithm) -> Result<()> {
        let (apex, pair) = (self.apex.as_name(), generate(algorithm)?);
        let flags = Dnskey::ZONE | Dnskey::ENTRY_POINT;
        let dnskey = Dnskey { flags, algorithm: pair.algorithm as u8, public_key: pair.public_key };
        let (public, private) = bind::format(apex, &dnskey, &pair.secret, clock::now());
        let draft = durable::draft_of(&self.folder);
        // A draft that a crash left behind was never served.
        let _ = fs::remove_dir_all(&draft);
        durable::create_dir(&draft)?;
        let stem = draft.join(bind::stem(apex, &dnskey));
        durable::write_new(&bind::with_extension(&stem, "key"), public.as_bytes())?;
        durable::write_new(&bind::with_extension(&stem, "private"), private.as_bytes())?;
        durable::sync_dir(&draft)?;
        durable::rename(&draft, &self.folder)
    }
}
