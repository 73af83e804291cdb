//! What the stored TOML files have in common.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::FileSystem;

/// The one field that every version of a stored TOML file has.
#[derive(Deserialize)]
pub struct Versioned {
    pub version: u32,
}

/// What `parse` makes of the file, if there is one.
pub(super) fn read<T>(
    fs: &dyn FileSystem,
    path: &Path,
    parse: impl Fn(&str) -> Result<T>,
) -> Result<Option<T>> {
    let read = || fs.read_text(path)?.as_deref().map(parse).transpose();
    read().with_context(|| format!("cannot use {}", path.display()))
}

/// Reads a format that has had only the `known` version.
pub(super) fn parse<T: DeserializeOwned>(text: &str, known: u32) -> Result<T> {
    let damaged = |error: toml::de::Error| anyhow!("it is damaged: {}", error.message());
    let Versioned { version } = toml::from_str(text).map_err(damaged)?;
    ensure!(version == known, "it has version {version}, which needs a newer wetink");
    toml::from_str(text).map_err(damaged)
}
