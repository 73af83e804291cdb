//! The KSKs that followers do not get, in `<state-dir>/ksk/<zone>/`. Besides those of
//! `share-ksk = false`, it takes the files of a KSK that has gone offline, for the operator to delete.

use std::path::PathBuf;

use anyhow::{Context, Result};
use wetink_core::UnixTime;
use wetink_core::keys::{Key, KeyState};

use super::{ARCHIVE, KeyStore, use_in};
use crate::keys::bind::{self, KeyFiles};
use crate::storage::atomic;

impl KeyStore<'_> {
    /// The files of such a KSK. They are still with the other keys if their move has failed.
    pub fn read_ksk(&self, key: &Key) -> Result<KeyFiles> {
        KeyFiles::read(self.fs, &self.stem_in(&self.ksk_folder, key))
            .or_else(|error| KeyFiles::read(self.fs, &self.stem(key)).or(Err(error)))
    }

    /// The files of all of them.
    pub fn read_ksks(&self) -> Result<Vec<KeyFiles>> {
        if !self.exists(&self.ksk_folder)? {
            return Ok(Vec::new());
        }
        let mut ksks = Vec::new();
        for stem in self.stems(&self.ksk_folder)? {
            // A crash can leave a public half alone.
            if self.exists(&stem.with_added_extension("private"))? {
                ksks.push(KeyFiles::read(self.fs, &stem)?);
            }
        }
        Ok(ksks)
    }

    /// The private half of an offline KSK, if this server still has one.
    pub fn find_offline_ksk(&self, state: &KeyState) -> Option<PathBuf> {
        let offline = state.all_keys().into_iter().filter(|&key| state.external.is_offline(key));
        let folders =
            [self.ksk_folder.clone(), self.ksk_folder.join(ARCHIVE), self.folder.join(ARCHIVE)];
        let stems =
            offline.flat_map(|key| folders.iter().map(move |folder| self.stem_in(folder, &key)));
        stems
            .map(|stem| stem.with_added_extension("private"))
            .find(|path| self.fs.metadata(path).is_ok())
    }

    /// Moves the files of the state's external KSKs here, and archives all others.
    pub(super) fn update_ksk_folder(&self, state: &KeyState, now: UnixTime) -> Result<()> {
        let ksks: Vec<Key> = state.external.ksks.iter().map(|ksk| Key::of(&ksk.dnskey)).collect();
        let in_folder = state.keys_in_folder();
        // A ZSK may have the tag of an external KSK, and so the names of its files.
        let has_own_name =
            |ksk: &&Key| in_folder.iter().all(|key| self.stem(key) != self.stem(ksk));
        for ksk in ksks.iter().filter(has_own_name) {
            self.move_to_ksk_folder(ksk)?;
        }
        if !self.exists(&self.ksk_folder)? {
            return Ok(());
        }
        for ksk in ksks.iter().filter(|&&ksk| !state.external.is_offline(ksk)) {
            let stem = self.stem_in(&self.ksk_folder, ksk);
            if self.exists(&stem.with_added_extension("private"))? {
                self.set_times(&stem, use_in(state, *ksk), now)?;
            }
        }
        self.archive_all_but(&self.ksk_folder, &ksks, now)
    }

    /// Both files are copied before either is removed, so that a crash leaves a whole pair.
    fn move_to_ksk_folder(&self, ksk: &Key) -> Result<()> {
        let stem = self.stem(ksk);
        let [public, private] =
            bind::EXTENSIONS.map(|extension| stem.with_added_extension(extension));
        if !self.exists(&private)? {
            return Ok(());
        }
        self.write_key(&self.ksk_folder, ksk, &KeyFiles::read(self.fs, &stem)?)?;
        for path in [private, public] {
            self.fs
                .remove_file(&path)
                .with_context(|| format!("cannot remove {}", path.display()))?;
        }
        atomic::sync_dir(self.fs, &self.folder)?;
        let target = self.ksk_folder.display();
        tracing::info!(zone = %self.apex, "moved the KSK {} to {target}", ksk.tag);
        Ok(())
    }
}
