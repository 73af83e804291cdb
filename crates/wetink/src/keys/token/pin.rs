//! Reads the PIN, and keeps one that a token has refused from being tried again, since tokens lock.

use std::path::Path;

use anyhow::{Context, Error, Result, anyhow, ensure};
use cryptoki::types::AuthPin;

use crate::keys::bind;
use crate::storage::pin_attempt::{self, PinAttempt};
use crate::storage::{FileSystem, RealFileSystem, StateDir};

pub struct PinReader {
    /// Without one, a refusal is remembered only while the program runs.
    state_dir: Option<StateDir>,
    refused: Option<PinAttempt>,
}

/// How a login has ended.
pub enum Login {
    Accepted,
    Refused,
    /// It has failed for a reason that is not the PIN.
    Failed(Error),
}

impl PinReader {
    pub fn new(state_dir: Option<StateDir>) -> Self {
        Self { state_dir, refused: None }
    }

    /// Calls `log_in` with the PIN in `path`, unless that has been refused before.
    pub fn try_pin(&mut self, path: &Path, log_in: impl FnOnce(&AuthPin) -> Login) -> Result<()> {
        let cannot_read = || format!("cannot read the PIN file {}", path.display());
        let file = RealFileSystem.metadata(path).with_context(cannot_read)?;
        let [accepted, refused] = [true, false].map(|accepted| PinAttempt::new(&file, accepted));
        let stored = self.state_dir.as_ref().map(pin_attempt::read).transpose();
        let stored = stored.context("no PIN is tried until this file is removed")?.flatten();
        if [self.refused, stored].contains(&Some(refused)) {
            return Err(self.refusal(path));
        }
        let pin = parse(&bind::read_text(&RealFileSystem, path).with_context(cannot_read)?, path)?;

        // A new PIN counts as refused until the token has answered, since the server may stop first.
        let is_new = stored != Some(accepted);
        if is_new {
            self.store(Some(refused));
        }
        match log_in(&pin) {
            Login::Accepted => {
                if is_new {
                    self.store(Some(accepted));
                }
                Ok(())
            }
            Login::Refused => {
                self.refused = Some(refused);
                if !is_new {
                    self.store(Some(refused));
                }
                Err(self.refusal(path))
            }
            Login::Failed(error) => {
                if is_new {
                    self.store(None);
                }
                Err(error)
            }
        }
    }

    /// A disk that cannot be written is no reason to let the signatures expire.
    fn store(&self, attempt: Option<PinAttempt>) {
        let Some(state_dir) = &self.state_dir else { return };
        let stored = match attempt {
            Some(attempt) => pin_attempt::write(state_dir, attempt),
            None => pin_attempt::remove(state_dir),
        };
        if let Err(error) = stored {
            tracing::warn!("cannot note whether the token takes the PIN: {error:#}");
        }
    }

    fn refusal(&self, path: &Path) -> Error {
        let path = path.display();
        if self.state_dir.is_none() {
            return anyhow!(
                "the token has refused the PIN in {path}; check it before you try again, since tokens lock"
            );
        }
        anyhow!(
            "the token has refused the PIN in {path}, or never answered its first use. Since tokens \
             lock, it is not tried again until that file changes: correct it, or `touch` it once the \
             token takes this PIN"
        )
    }
}

fn parse(text: &str, path: &Path) -> Result<AuthPin> {
    let pin = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    ensure!(!pin.is_empty(), "the PIN file {} is empty", path.display());
    ensure!(!pin.contains('\n'), "the PIN file {} has more than one line", path.display());
    Ok(pin.into())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_restart_during_a_login_costs_a_new_pin_one_attempt_and_a_proven_one_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let pin = folder.path().join("pin");
        std::fs::write(&pin, "1234").unwrap();
        let start = || {
            PinReader::new(Some(StateDir::new(Arc::new(RealFileSystem), folder.path().to_owned())))
        };
        let is_tried = || start().try_pin(&pin, |_| Login::Accepted).is_ok();

        assert!(start().try_pin(&pin, |_| Login::Failed(anyhow!("no device"))).is_err());
        for is_proven in [false, true] {
            let log_in = |_: &AuthPin| {
                assert_eq!(is_tried(), is_proven);
                Login::Accepted
            };
            start().try_pin(&pin, log_in).unwrap();
        }
        assert!(start().try_pin(&pin, |_| Login::Refused).is_err());
        assert!(!is_tried());
    }
}
