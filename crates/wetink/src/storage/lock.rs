//! The sole right to write to a state folder.

use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::{RealFileSystem, StateDir, atomic};

/// It ends with the process, however that ends.
pub struct StateLock {
    _file: File,
    run_dir: PathBuf,
}

impl StateLock {
    pub fn take(state_dir: &Path) -> Result<Self> {
        let folder = state_dir.display();
        let remedy = || {
            format!(
                "cannot use the state folder {folder}; set `state-dir` to one that this user can \
                 write to"
            )
        };
        let run_dir = state_dir.join(StateDir::RUN);
        atomic::create_dir(&RealFileSystem, &run_dir).with_context(remedy)?;
        let file = OpenOptions::new()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(run_dir.join("lock"))
            .with_context(remedy)?;
        match file.try_lock() {
            Ok(()) => Ok(Self { _file: file, run_dir }),
            Err(TryLockError::WouldBlock) => bail!(
                "the state folder {folder} is in use by another wetink; stop that, or set another \
                 `state-dir`"
            ),
            Err(TryLockError::Error(error)) => Err(error).with_context(remedy),
        }
    }

    /// The folder of the lock, where its holder may put the control socket.
    pub fn run_dir(&self) -> &Path {
        &self.run_dir
    }
}
