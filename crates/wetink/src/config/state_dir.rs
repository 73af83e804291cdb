//! Finds the state folder that a settings file names, without reading the whole file.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Config, DEFAULT_STATE_DIR};

/// A line that starts with `[` can also lie within a string or list. After this many that did, the
/// top of the file is taken to be broken.
const MAX_FALSE_HEADERS: usize = 16;

/// It takes the same time however many zones there are, and works whatever is wrong with them.
pub fn state_dir_in(path: &Path) -> Result<PathBuf> {
    let settings = top_level_settings(path);
    match settings.as_ref().map(|settings| settings.get("state-dir")) {
        Some(None) => Ok(path.with_file_name(DEFAULT_STATE_DIR)),
        Some(Some(toml::Value::String(folder))) => Ok(path.parent().unwrap_or(path).join(folder)),
        // Loading the file explains what is wrong with it.
        _ => Config::load(path).map(|config| config.state_dir),
    }
}

/// The settings before the first table header, if they can be read.
fn top_level_settings(path: &Path) -> Option<toml::Table> {
    let mut text = String::new();
    let mut false_headers = 0;
    for line in BufReader::new(File::open(path).ok()?).lines() {
        let line = line.ok()?;
        let line = line.trim_start_matches('\u{feff}');
        if line.trim_start().starts_with('[') {
            match text.parse() {
                Ok(settings) => return Some(settings),
                Err(_) if false_headers == MAX_FALSE_HEADERS => return None,
                Err(_) => false_headers += 1,
            }
        }
        text.extend([line, "\n"]);
    }
    text.parse().ok()
}
