//! A zone's own keys on disk, in `<state-dir>/keys/<zone>/`. `docs/state.md` has the format.
//!
//! The state file decides which keys are in use, and is replaced in one step. A key's files are
//! written before the state names it, and archived after the state has dropped it.

pub mod ds_file;
mod ksk_folder;
mod v1;
mod v2;
mod v3;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use wetink_core::UnixTime;
use wetink_core::keys::{ExternalState, Key, KeyState, ZskStatus};
use wetink_core::sign::SigningKey;
use wetink_wire::Name;

use super::bind::{self, KeyFiles};
use super::timing::{KeyUse, Timing};
use super::usage::Usage;
use crate::storage::{FileSystem, Stamp, Stamper, StateDir, Versioned, atomic};

pub const STATE: &str = "state.toml";
pub const ARCHIVE: &str = "archive";

/// How often the keys are read at most, if their state keeps changing.
const MAX_READS: usize = 5;

type StoredKeys = (KeyState, Vec<Arc<SigningKey>>);

pub struct KeyStore<'a> {
    fs: &'a dyn FileSystem,
    pub apex: Name<'a>,
    pub folder: PathBuf,
    /// The KSKs that followers do not get.
    pub ksk_folder: PathBuf,
}

impl<'a> KeyStore<'a> {
    pub fn new(state_dir: &'a StateDir, apex: Name<'a>) -> Self {
        Self {
            fs: state_dir.fs(),
            apex,
            folder: state_dir.key_folder(apex),
            ksk_folder: state_dir.ksk_folder(apex),
        }
    }

    /// The state and the keys that it names, unless the zone has never had any. Damage is an error,
    /// since a new key would make the zone bogus.
    pub fn load(&self, now: UnixTime) -> Result<Option<StoredKeys>> {
        // Commands read without a lock, so a server may add or archive a key in the meantime.
        let mut state = read_state(self.fs, &self.folder)?;
        for _ in 1..MAX_READS {
            let loaded = self.load_keys(state.clone(), now);
            // A state and all the keys that it names belong together, whatever has changed since.
            if state.is_some() && loaded.is_ok() {
                return loaded;
            }
            let later = read_state(self.fs, &self.folder)?;
            if later == state {
                return loaded;
            }
            state = later;
        }
        self.load_keys(state, now)
    }

    fn load_keys(&self, state: Option<KeyState>, now: UnixTime) -> Result<Option<StoredKeys>> {
        let stems = match &state {
            Some(state) => state.keys_in_folder().iter().map(|key| self.stem(key)).collect(),
            None if self.exists(&self.folder)? => self.stems(&self.folder)?,
            None => Vec::new(),
        };
        let mut keys = Vec::with_capacity(stems.len());
        for stem in stems {
            let files = KeyFiles::read(self.fs, &stem)?;
            files.warn_if_exposed(self.fs);
            let key = files.signing_key(self.apex)?;
            ensure!(
                stem == self.stem(&Key::of(key.dnskey())),
                "{} holds another key than its name says",
                stem.with_added_extension("key").display()
            );
            keys.push(key);
        }
        let state = match state {
            Some(state) => state,
            None if keys.is_empty() => return Ok(None),
            // Without a state file, all keys in the folder are in use.
            None => {
                let names: Vec<Key> = keys.iter().map(|key| Key::of(key.dnskey())).collect();
                KeyState::new(&names, now)
            }
        };
        Ok(Some((state, keys)))
    }

    /// Changes whenever the folder does, or a file that `state` depends on.
    pub fn stamp(&self, state: &KeyState) -> Stamp {
        let mut stamper = Stamper::without_age_check();
        stamper.add_path(self.fs, &self.folder);
        stamper.add_path(self.fs, &self.folder.join(STATE));
        for key in state.keys_in_folder() {
            bind::stamp_files(&mut stamper, self.fs, &self.stem(&key));
        }
        if !state.external.ksks.is_empty() {
            stamper.add_path(self.fs, &self.ksk_folder);
        }
        stamper.finish()
    }

    /// Stores a zone's first keys. Their folder appears at once, so a crash leaves all or nothing.
    pub fn create(&self, keys: &mut [KeyFiles], state: &KeyState, now: UnixTime) -> Result<()> {
        let draft = atomic::draft_of(&self.folder);
        // A draft that a crash left behind was never served.
        let _ = self.fs.remove_dir_all(&draft);
        atomic::create_dir(self.fs, &draft)?;
        let write = |path: &Path, text: &str| {
            atomic::write_new(self.fs, path, |file| file.write_all(text.as_bytes()))
        };
        for files in keys {
            let key = Key::of(&files.dnskey(self.apex)?);
            files.set_timing(&Timing::default().with_use(use_in(state, key), now));
            if state.external.ksk(key).is_some() {
                self.write_key(&self.ksk_folder, &key, files)?;
                continue;
            }
            let stem = self.stem_in(&draft, &key);
            write(&stem.with_added_extension("key"), &files.public)?;
            write(&stem.with_added_extension("private"), &files.private)?;
        }
        if needs_version_3(state) {
            write(&draft.join(STATE), &print_state(state)?)?;
        }
        atomic::sync_dir(self.fs, &draft)?;
        if read_state(self.fs, &self.folder)?.is_some_and(|state| state.awaits_first_bundle()) {
            self.make_way_for(&draft)?;
        }
        atomic::rename(self.fs, &draft, &self.folder)
    }

    /// Removes a folder whose ZSKs have never got a response, once they are in the archive of the
    /// `draft` that takes its place.
    fn make_way_for(&self, draft: &Path) -> Result<()> {
        for folder in [self.folder.join(ARCHIVE), self.folder.clone()] {
            let stems = if self.exists(&folder)? { self.stems(&folder)? } else { Vec::new() };
            for stem in stems {
                let files = KeyFiles::read(self.fs, &stem)?;
                self.write_key(&draft.join(ARCHIVE), &Key::of(&files.dnskey(self.apex)?), &files)?;
            }
        }
        let archive = self.folder.join(ARCHIVE);
        tracing::warn!(zone = %self.apex, "the ZSKs that awaited a response go to {}", archive.display());
        let removed = self.fs.remove_dir_all(&self.folder);
        removed.with_context(|| format!("cannot remove {}", self.folder.display()))
    }

    /// Makes the folder's own name durable, in case [`create`](Self::create) failed at that.
    pub fn sync_parents(&self) -> Result<()> {
        let keys = atomic::parent(&self.folder);
        atomic::sync_dir(self.fs, keys)?;
        atomic::sync_dir(self.fs, atomic::parent(keys))
    }

    /// Stores a key that the next `state` names.
    pub fn add(&self, files: &mut KeyFiles, state: &KeyState, now: UnixTime) -> Result<()> {
        let key = Key::of(&files.dnskey(self.apex)?);
        files.set_timing(&Timing::default().with_use(KeyUse::NONE, now));
        let folder =
            if state.external.ksk(key).is_some() { &self.ksk_folder } else { &self.folder };
        self.write_key(folder, &key, files)
    }

    pub fn has_state(&self) -> Result<bool> {
        self.exists(&self.folder.join(STATE))
    }

    /// Whether a key with this algorithm and tag is stored or archived.
    pub fn has(&self, key: &Key) -> Result<bool> {
        for folder in [&self.folder, &self.ksk_folder] {
            for stem in [self.stem_in(folder, key), self.stem_in(&folder.join(ARCHIVE), key)] {
                if self.exists(&stem.with_added_extension("private"))? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    pub fn save(&self, state: &KeyState) -> Result<()> {
        self.replace(&self.folder.join(STATE), &print_state(state)?)
    }

    /// Makes the key files agree with `state`. Their times then say what each key does to tools
    /// that do not read the state, and keys that it does not name are in the archive.
    pub fn update_key_files(&self, state: &KeyState, now: UnixTime) -> Result<()> {
        self.update_ksk_folder(state, now)?;
        let keys = state.keys_in_folder();
        for key in &keys {
            // A request can hold very many of these, and their times stay as they are.
            if state.external.zsk_status(*key) != Some(ZskStatus::Unused) {
                self.set_times(&self.stem(key), use_in(state, *key), now)?;
            }
        }
        self.archive_all_but(&self.folder, &keys, now)
    }

    fn archive_all_but(&self, folder: &Path, keys: &[Key], now: UnixTime) -> Result<()> {
        let kept: HashSet<PathBuf> = keys.iter().map(|key| self.stem_in(folder, key)).collect();
        for stem in self.stems(folder)?.iter().filter(|stem| !kept.contains(*stem)) {
            // A stray or half-written key has no times to end, and is archived all the same.
            let _ = self.set_times(stem, KeyUse::NONE, now);
            self.archive(stem)?;
        }
        Ok(())
    }

    fn set_times(&self, stem: &Path, wanted: KeyUse, now: UnixTime) -> Result<()> {
        let mut files = KeyFiles::read(self.fs, stem)?;
        let before = files.timing()?;
        let after = before.with_use(wanted, now);
        if after != before {
            files.set_timing(&after);
            self.replace(&stem.with_added_extension("private"), &files.private)?;
        }
        Ok(())
    }

    fn archive(&self, stem: &Path) -> Result<()> {
        let archive = atomic::parent(stem).join(ARCHIVE);
        atomic::create_dir(self.fs, &archive)?;
        for file in bind::EXTENSIONS.map(|extension| stem.with_added_extension(extension)) {
            let mut target = archive.join(file.file_name().unwrap_or_default());
            while self.exists(&target)? {
                target.add_extension("later");
            }
            if self.exists(&file)? {
                atomic::rename(self.fs, &file, &target)?;
            }
        }
        tracing::info!(zone = %self.apex, "moved the key {} to {}", stem.display(), archive.display());
        Ok(())
    }

    fn write_key(&self, folder: &Path, key: &Key, files: &KeyFiles) -> Result<()> {
        atomic::create_dir(self.fs, folder)?;
        let stem = self.stem_in(folder, key);
        let mut halves = [("private", files.private.as_str()), ("key", files.public.as_str())];
        // Other tools go by the public halves. Among the KSKs, a private half means a whole key.
        if folder == self.ksk_folder {
            halves.reverse();
        }
        for (extension, text) in halves {
            self.replace(&stem.with_added_extension(extension), text)?;
        }
        Ok(())
    }

    fn stem(&self, key: &Key) -> PathBuf {
        self.stem_in(&self.folder, key)
    }

    fn stem_in(&self, folder: &Path, key: &Key) -> PathBuf {
        folder.join(bind::stem(self.apex, key.algorithm, key.tag))
    }

    fn stems(&self, folder: &Path) -> Result<Vec<PathBuf>> {
        Ok(bind::list(self.fs, folder)?.iter().map(|stem| folder.join(stem)).collect())
    }

    fn replace(&self, path: &Path, text: &str) -> Result<()> {
        atomic::replace(self.fs, path, |file| file.write_all(text.as_bytes()))
    }

    fn exists(&self, path: &Path) -> Result<bool> {
        self.fs.exists(path).with_context(|| format!("cannot look for {}", path.display()))
    }
}

/// The state in a zone's key folder, if that has one.
pub fn read_state(fs: &dyn FileSystem, folder: &Path) -> Result<Option<KeyState>> {
    let path = folder.join(STATE);
    let read = || fs.read_text(&path)?.as_deref().map(parse_state).transpose();
    read().with_context(|| format!("cannot use the key state {}", path.display()))
}

fn parse_state(text: &str) -> Result<KeyState> {
    let Versioned { version } = toml::from_str(text)?;
    match version {
        v1::VERSION => Ok(toml::from_str::<v1::StateFile>(text)?.into()),
        v2::VERSION => Ok(toml::from_str::<v2::StateFile>(text)?.into()),
        v3::VERSION => toml::from_str::<v3::StateFile>(text)?.into_state(),
        _ => bail!("it has version {version}, which needs a newer wetink"),
    }
}

fn print_state(state: &KeyState) -> Result<String> {
    if needs_version_3(state) {
        return Ok(toml::to_string(&v3::StateFile::new(state)?)?);
    }
    Ok(toml::to_string(&v2::StateFile::from(state))?)
}

fn needs_version_3(state: &KeyState) -> bool {
    state.external != ExternalState::default() || !state.standby.is_empty()
}

/// What the times in a key's files are to say.
fn use_in(state: &KeyState, key: Key) -> KeyUse {
    let usage = Usage::in_state(state, key);
    KeyUse { published: usage.published, active: usage.signs(), synced: usage.in_cds }
}
