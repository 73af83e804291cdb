//! Reads the PIN, and keeps one that a token has refused from being tried again, since tokens lock.

use std::path::Path;

use anyhow::{Context, Error, Result, anyhow, ensure};
use cryptoki::types::AuthPin;

use crate::keys::bind;
use crate::storage::refused_pin::{self, PinFileVersion};
use crate::storage::{FileSystem, RealFileSystem, StateDir};

pub struct PinReader {
    /// Without one, a refusal is remembered only while the program runs.
    state_dir: Option<StateDir>,
    refused: Option<PinFileVersion>,
}

impl PinReader {
    pub fn new(state_dir: Option<StateDir>) -> Self {
        Self { state_dir, refused: None }
    }

    /// The PIN, and the version of its file.
    pub fn read(&self, path: &Path) -> Result<(AuthPin, PinFileVersion)> {
        let cannot_read = || format!("cannot read the PIN file {}", path.display());
        let file = RealFileSystem.metadata(path).with_context(cannot_read)?;
        let version = PinFileVersion::of(&file);
        let stored = self.state_dir.as_ref().map(refused_pin::read).transpose();
        let stored = stored.context("no PIN is tried until this file is removed")?.flatten();
        if [self.refused, stored].contains(&Some(version)) {
            return Err(refusal(path));
        }
        let text = bind::read_text(&RealFileSystem, path).with_context(cannot_read)?;
        let pin = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
        ensure!(!pin.is_empty(), "the PIN file {} is empty", path.display());
        ensure!(!pin.contains('\n'), "the PIN file {} has more than one line", path.display());
        Ok((pin.into(), version))
    }

    pub fn note_accepted(&mut self) {
        self.refused = None;
        if let Some(state_dir) = &self.state_dir {
            refused_pin::remove(state_dir);
        }
    }

    /// Returns the error to report.
    pub fn note_refused(&mut self, path: &Path, version: PinFileVersion) -> Error {
        self.refused = Some(version);
        let Some(state_dir) = &self.state_dir else {
            return anyhow!(
                "the token has refused the PIN in {}; check it before you try again, since tokens lock",
                path.display()
            );
        };
        if let Err(error) = refused_pin::write(state_dir, version) {
            tracing::warn!("{error:#}; a restart would try the refused PIN again");
        }
        refusal(path)
    }
}

fn refusal(path: &Path) -> Error {
    anyhow!(
        "the token has refused the PIN in {}. Since tokens lock, it is not tried again until that \
         file changes: correct it, or `touch` it once the token takes this PIN",
        path.display()
    )
}
