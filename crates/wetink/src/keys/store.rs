//! A zone's own keys on disk, in `<state-dir>/keys/<zone>/`. `docs/keys.md` has the format.
//!
//! The state file is the truth, and is replaced in one step. A key's files are written before the
//! state names it, and archived after the state has dropped it.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, KeyState};
use wetink_core::sign::SigningKey;
use wetink_wire::{Name, NameBuf};

use super::bind::{self, KeyFiles};
use super::timing::{Timing, Use};
use crate::durable;

const VERSION: u32 = 1;
const STATE: &str = "state.toml";
const ARCHIVE: &str = "archive";

#[derive(Serialize, Deserialize)]
struct StateFile<S> {
    version: u32,
    state: S,
}

pub struct KeyStore {
    apex: NameBuf,
    pub folder: PathBuf,
}

impl KeyStore {
    pub fn new(state_dir: &Path, apex: Name<'_>) -> Self {
        Self { apex: apex.to_buf(), folder: state_dir.join("keys").join(durable::file_name(apex)) }
    }

    /// The state and the keys that it names, unless the zone has never had any. Damage is an error,
    /// since a new key would make the zone bogus.
    pub fn load(&self, now: UnixTime) -> Result<Option<(KeyState, Vec<Arc<SigningKey>>)>> {
        let state = self.read_state()?;
        let stems = match &state {
            Some(state) => state.all_keys().iter().map(|key| self.stem(key)).collect(),
            None if self.folder.exists() => self.stems()?,
            None => Vec::new(),
        };
        let read = |stem: &PathBuf| {
            let files = KeyFiles::read(stem)?;
            files.warn_if_exposed();
            let key = files.signing_key(self.apex.as_name())?;
            let named_so = *stem == self.stem(&super::identify(key.dnskey(), now));
            ensure!(
                named_so,
                "{} holds another key than its name says",
                stem.with_added_extension("key").display()
            );
            Ok(key)
        };
        let keys = stems.iter().map(read).collect::<Result<Vec<_>>>()?;
        // Keys without a state are all in use.
        let found = keys.iter().map(|key| super::identify(key.dnskey(), now)).collect();
        Ok(state.or((!keys.is_empty()).then(|| KeyState::new(found))).map(|state| (state, keys)))
    }

    /// Stores a zone's first keys. Their folder appears at once, so a crash leaves all or nothing.
    pub fn create(&self, keys: &mut [KeyFiles], now: UnixTime) -> Result<()> {
        let draft = durable::draft_of(&self.folder);
        // A draft that a crash left behind was never served.
        let _ = fs::remove_dir_all(&draft);
        durable::create_dir(&draft)?;
        for files in keys {
            let stem = draft.join(self.prepare(
                files,
                Use { published: true, active: true, synced: false },
                now,
            )?);
            durable::write_new(&stem.with_added_extension("key"), files.public.as_bytes())?;
            durable::write_new(&stem.with_added_extension("private"), files.private.as_bytes())?;
        }
        durable::sync_dir(&draft)?;
        durable::rename(&draft, &self.folder)
    }

    /// Stores a key that the state is about to name.
    pub fn add(&self, files: &mut KeyFiles, now: UnixTime) -> Result<()> {
        let stem = self.folder.join(self.prepare(
            files,
            Use { published: false, active: false, synced: false },
            now,
        )?);
        durable::replace(&stem.with_added_extension("private"), files.private.as_bytes())?;
        durable::replace(&stem.with_added_extension("key"), files.public.as_bytes())
    }

    /// Whether a key with this algorithm and tag is stored or archived.
    pub fn has(&self, key: &Key) -> bool {
        let name = format!("{}.private", bind::stem(self.apex.as_name(), key.algorithm, key.tag));
        [self.folder.join(&name), self.folder.join(ARCHIVE).join(&name)]
            .iter()
            .any(|path| path.exists())
    }

    pub fn save(&self, state: &KeyState) -> Result<()> {
        let text = toml::to_string(&StateFile { version: VERSION, state })?;
        durable::replace(&self.folder.join(STATE), text.as_bytes())
    }

    /// Makes the key files agree with `state`. Their times then let other servers follow this one,
    /// and keys that it does not name are in the archive.
    pub fn tidy(&self, state: &KeyState, now: UnixTime) -> Result<()> {
        let (duties, keys) = (state.roles(), state.all_keys());
        for key in &keys {
            let wanted = Use {
                published: duties.published.contains(key),
                active: duties.sign_keys.contains(key) || duties.sign_data.contains(key),
                synced: matches!(&duties.cds, Cds::Keys(asked) if asked.contains(key)),
            };
            let mut files = KeyFiles::read(&self.stem(key))?;
            let timing = files.timing()?;
            if timing.saying(wanted, now) != timing {
                files.set_timing(&timing.saying(wanted, now));
                durable::replace(
                    &files.stem.with_added_extension("private"),
                    files.private.as_bytes(),
                )?;
            }
        }
        let retired = self
            .stems()?
            .into_iter()
            .filter(|stem| !keys.iter().any(|key| self.stem(key) == *stem));
        retired.into_iter().try_for_each(|stem| self.archive(&stem))
    }

    fn archive(&self, stem: &Path) -> Result<()> {
        let archive = self.folder.join(ARCHIVE);
        durable::create_dir(&archive)?;
        for file in ["key", "private"].map(|extension| stem.with_added_extension(extension)) {
            let mut place = archive.join(file.file_name().unwrap_or_default());
            while place.exists() {
                place.add_extension("later");
            }
            if file.exists() {
                durable::rename(&file, &place)?;
            }
        }
        tracing::info!(
            zone = %self.apex,
            "moved the key {} to {}", stem.display(), archive.display()
        );
        Ok(())
    }

    fn read_state(&self) -> Result<Option<KeyState>> {
        let path = self.folder.join(STATE);
        let read = || {
            let text = match fs::read_to_string(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
                text => text?,
            };
            let StateFile::<serde::de::IgnoredAny> { version, .. } = toml::from_str(&text)?;
            ensure!(version == VERSION, "it has version {version}, which needs a newer wetink");
            Ok(Some(toml::from_str::<StateFile<KeyState>>(&text)?.state))
        };
        read().with_context(|| format!("cannot use the key state {}", path.display()))
    }

    /// Gives a new key its first times, and returns the name of its files.
    fn prepare(&self, files: &mut KeyFiles, first_use: Use, now: UnixTime) -> Result<String> {
        files.set_timing(&Timing::default().saying(first_use, now));
        let key = files.dnskey(self.apex.as_name())?;
        Ok(bind::stem(self.apex.as_name(), key.algorithm, key.tag()))
    }

    fn stem(&self, key: &Key) -> PathBuf {
        self.folder.join(bind::stem(self.apex.as_name(), key.algorithm, key.tag))
    }

    fn stems(&self) -> Result<Vec<PathBuf>> {
        Ok(bind::list(&self.folder)?.into_iter().map(|(stem, _)| stem).collect())
    }
}
