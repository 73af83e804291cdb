//! Follows the `include` statements of the old settings, within bounds.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use zeroize::Zeroizing;

use super::statement::{self, MAX_DEPTH, Place};
use crate::config::expand_include;

/// Each of very many zones may include a few files.
const MAX_INCLUDES: usize = 500_000;

pub struct Includes {
    /// The files that are being read, from the main one inwards.
    open: Vec<PathBuf>,
    count: usize,
}

impl Includes {
    pub fn new(main_file: &Path) -> Self {
        Self { open: vec![canonical(main_file)], count: 0 }
    }

    /// Reads a file that the statement at `place` includes. It counts as open until `close`.
    pub fn open(&mut self, path: &Path, place: &Place) -> Result<Zeroizing<Vec<u8>>> {
        let canonical = canonical(path);
        ensure!(!self.open.contains(&canonical), "{place}: {} includes itself", path.display());
        ensure!(self.open.len() < MAX_DEPTH, "{place}: includes are nested too deeply");
        ensure!(self.count < MAX_INCLUDES, "{place}: there are more than {MAX_INCLUDES} includes");
        let octets = statement::read_file(path).with_context(|| cannot_include(place))?;
        self.open.push(canonical);
        self.count += 1;
        Ok(octets)
    }

    pub fn close(&mut self) {
        self.open.pop();
    }
}

/// The files that the statement at `place` names by `pattern`.
pub fn expand(folder: &Path, pattern: &str, place: &Place) -> Result<Vec<PathBuf>> {
    expand_include(folder, pattern).with_context(|| cannot_include(place))
}

fn cannot_include(place: &Place) -> String {
    format!("{place}: cannot include that")
}

fn canonical(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}
