//! The zones that were created through the API. Each has its first version in
//! `<state-dir>/created-zones/<zone>.zone`, and its changes in its journal. `docs/state.md` has the
//! format.

use std::collections::{BTreeSet, HashSet};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use wetink_core::zone::Zone;
use wetink_wire::{Name, NameBuf, ZoneName};

use super::file_system::if_found;
use super::{FileSystem, RealFileSystem, StateDir, atomic, names, zone_file};
use crate::config::{Config, ZoneConfig, ZoneDefaults, ZoneFile};

const HEADER: &str = "; wetink zone, version ";
const VERSION: &str = "1";
const TRAILER: &str = "; crc32 ";
const FILE_SUFFIX: &str = ".zone";
const MARKER_SUFFIX: &str = ".created";

pub struct CreatedZones {
    folder: PathBuf,
    pub names: BTreeSet<ZoneName>,
}

impl CreatedZones {
    pub fn none(state_dir: &StateDir) -> Self {
        Self { folder: state_dir.created_zones_folder(), names: BTreeSet::new() }
    }

    /// The zones that have a file, a [marker](write_marker) or both.
    pub fn list(state_dir: &StateDir) -> Result<Self> {
        let fs = state_dir.fs();
        let mut zones = Self::none(state_dir);
        for (stem, path) in files_with_suffix(fs, &state_dir.journal_folder(), MARKER_SUFFIX)? {
            let from_text = || fs.read_text(&path).ok()??.trim().parse::<NameBuf>().ok();
            zones.names.extend(zone_of(&stem, from_text));
        }
        for (stem, path) in files_with_suffix(fs, &zones.folder, FILE_SUFFIX)? {
            let file = ZoneFile { path, directory: None };
            match zone_of(&stem, || zone_file::find_apex(fs, &file).ok()) {
                Some(zone) => _ = zones.names.insert(zone),
                None => {
                    tracing::warn!("{} does not have the name of its zone", file.path.display())
                }
            }
        }
        Ok(zones)
    }

    /// The settings that the zone `name` has, or would have once it is created.
    pub fn config_of(&self, name: &ZoneName, defaults: &ZoneDefaults) -> Arc<ZoneConfig> {
        Arc::new(defaults.created(name.clone(), self.path_of(name.as_name())))
    }

    pub fn path_of(&self, apex: Name<'_>) -> PathBuf {
        self.folder.join(names::file_name(apex) + FILE_SUFFIX)
    }

    /// The settings of those that a server with `config` serves.
    pub fn configs(&self, config: &Config) -> Vec<Arc<ZoneConfig>> {
        let Some(defaults) = &config.zone_defaults else { return Vec::new() };
        let listed: HashSet<&ZoneName> = config.zones.iter().map(|zone| &zone.name).collect();
        let served = self.names.iter().filter(|name| !listed.contains(name));
        served.map(|name| self.config_of(name, defaults)).collect()
    }

    /// Fails if the settings do not go with these zones, or there is none at all to serve.
    pub fn check_settings(&self, config: &Config) -> Result<()> {
        for catalog in config.zones.iter().filter(|zone| zone.is_catalog()) {
            ensure!(
                !self.names.contains(&catalog.name),
                "the catalog {} has the name of a zone that was created through the API; give it another",
                catalog.name
            );
        }
        config.require_zones(config.zone_defaults.is_some() && !self.names.is_empty())
    }

    /// For a command. There are none for a user who cannot read the state folder.
    pub fn as_far_as_readable(config: &Config) -> Self {
        let state_dir = StateDir::new(Arc::new(RealFileSystem), config.state_dir.clone());
        Self::list(&state_dir).unwrap_or_else(|_| Self::none(&state_dir))
    }
}

/// The name of each without the suffix, and its path.
fn files_with_suffix(
    fs: &dyn FileSystem,
    folder: &Path,
    suffix: &str,
) -> Result<Vec<(String, PathBuf)>> {
    let files = if_found(fs.list_dir(folder))
        .with_context(|| format!("cannot list {}", folder.display()))?;
    let found = files.into_iter().flatten().filter_map(|file| {
        Some((file.to_str()?.strip_suffix(suffix)?.to_owned(), folder.join(&file)))
    });
    Ok(found.collect())
}

/// A very long name is shortened in the name of a file, and so is read from its content.
fn zone_of(stem: &str, from_content: impl FnOnce() -> Option<NameBuf>) -> Option<ZoneName> {
    let fits = |zone: &ZoneName| names::file_name(zone.as_name()) == stem;
    names::zone_of(stem).filter(fits).or_else(|| from_content().map(ZoneName::from)).filter(fits)
}

fn marker_path(state_dir: &StateDir, apex: Name<'_>) -> PathBuf {
    state_dir.journal_folder().join(names::file_name(apex) + MARKER_SUFFIX)
}

/// With its marker, a zone whose file is lost is out of service. Without, it would pass for deleted,
/// and a produced catalog would have the secondaries delete their copies too.
pub fn write_marker(state_dir: &StateDir, apex: Name<'_>) -> Result<()> {
    atomic::replace_text(state_dir.fs(), &marker_path(state_dir, apex), &format!("{apex}\n"))
}

pub fn remove_marker(state_dir: &StateDir, apex: Name<'_>) -> Result<()> {
    atomic::remove(state_dir.fs(), &marker_path(state_dir, apex))
}

/// Writes `zone` as a zone file. An ALIAS is written as TYPE65401, so that the file loads even if the
/// target is gone.
pub fn write(fs: &dyn FileSystem, path: &Path, zone: &Zone) -> Result<()> {
    atomic::create_dir(fs, atomic::parent(path))?;
    atomic::replace(fs, path, |file| {
        let mut out = BufWriter::new(file);
        let mut checksum = crc32fast::Hasher::new();
        let records = zone.records().map(|record| format!("{record}\n"));
        for line in [format!("{HEADER}{VERSION}\n")].into_iter().chain(records) {
            checksum.update(line.as_bytes());
            out.write_all(line.as_bytes())?;
        }
        writeln!(out, "{TRAILER}{:08x}", checksum.finalize())?;
        out.flush()
    })
}

/// Fails if the file is damaged, or a later release has written it. One without the header is the
/// operator's own, and has no checksum.
pub fn verify(fs: &dyn FileSystem, path: &Path) -> Result<()> {
    let read = || -> io::Result<_> {
        let mut lines = BufReader::new(fs.open(path)?).split(b'\n');
        let first = lines.next().transpose()?.unwrap_or_default();
        let mut checksum = crc32fast::Hasher::new();
        let mut last = first.clone();
        for line in lines {
            checksum.update(&std::mem::replace(&mut last, line?));
            checksum.update(b"\n");
        }
        Ok((first, last, checksum.finalize()))
    };
    let shown = path.display();
    let (first, last, checksum) = read().with_context(|| format!("cannot read {shown}"))?;
    let Some(version) = first.strip_prefix(HEADER.as_bytes()) else { return Ok(()) };
    ensure!(
        version == VERSION.as_bytes(),
        "{shown} has version {}, which needs a newer wetink",
        version.escape_ascii()
    );
    ensure!(
        last == format!("{TRAILER}{checksum:08x}").as_bytes(),
        "{shown} is damaged: it is cut off, or its checksum is wrong; restore it, or if you have \
         edited it, remove its first line"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use wetink_core::zone::Builder;

    use super::*;

    const SAMPLE: &str = include_str!("../../samples/created-zone-1.zone");

    #[test]
    fn version_1_still_opens_and_a_later_one_does_not() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("created-zones/example.test.zone");
        atomic::replace_text(&RealFileSystem, &path, SAMPLE).unwrap();
        let state_dir = StateDir::new(Arc::new(RealFileSystem), folder.path().to_owned());
        let apex = CreatedZones::list(&state_dir).unwrap().names.pop_first().unwrap();
        verify(&RealFileSystem, &path).unwrap();
        let file = ZoneFile { path: path.clone(), directory: None };
        let progress = Arc::default();
        let loaded = zone_file::load(
            &RealFileSystem,
            &file,
            Builder::new(apex.as_name()),
            &progress,
            Duration::ZERO,
        );
        write(&RealFileSystem, &path, &loaded.unwrap().zone).unwrap();
        assert_eq!(std::fs::read_to_string(&path).unwrap(), SAMPLE);

        std::fs::write(&path, SAMPLE.replace("version 1", "version 2")).unwrap();
        let error = verify(&RealFileSystem, &path).unwrap_err();
        assert!(error.to_string().contains("needs a newer wetink"), "{error}");
    }

    #[test]
    fn a_file_that_is_cut_off_or_has_a_wrong_digit_is_damaged() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let cut_off = (HEADER.len() + 1..SAMPLE.len() - 1).map(|len| SAMPLE[..len].to_owned());
        for text in cut_off.chain([SAMPLE.replace("192.0.2.1", "192.0.2.2")]) {
            std::fs::write(&file, &text).unwrap();
            let error = verify(&RealFileSystem, file.path()).unwrap_err();
            assert!(error.to_string().contains("is damaged"), "{text}");
        }
    }
}
