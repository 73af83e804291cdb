//! The zones that were created through the API. Each has its first version in
//! `<state-dir>/created-zones/<zone>.zone`, and its changes in its journal. `docs/state.md` has the
//! format.

use std::collections::{BTreeSet, HashSet};
use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use wetink_core::zone::Zone;
use wetink_wire::{Name, ZoneName};

use super::file_system::if_found;
use super::{FileSystem, RealFileSystem, StateDir, atomic, names, zone_file};
use crate::config::{Config, ZoneConfig, ZoneDefaults, ZoneFile};

const HEADER: &str = "; wetink zone, version ";
const VERSION: &str = "1";
const MAX_HEADER_LEN: u64 = 64;
const SUFFIX: &str = ".zone";

pub struct CreatedZones {
    folder: PathBuf,
    pub names: BTreeSet<ZoneName>,
}

impl CreatedZones {
    pub fn none(state_dir: &StateDir) -> Self {
        Self { folder: state_dir.created_zones_folder(), names: BTreeSet::new() }
    }

    pub fn list(state_dir: &StateDir) -> Result<Self> {
        let mut zones = Self::none(state_dir);
        let files = if_found(state_dir.fs().list_dir(&zones.folder))
            .with_context(|| format!("cannot list {}", zones.folder.display()))?;
        for file in files.unwrap_or_default() {
            let Some(stem) = file.to_str().and_then(|name| name.strip_suffix(SUFFIX)) else {
                continue;
            };
            match zones.zone_of(state_dir.fs(), stem) {
                Some(zone) => _ = zones.names.insert(zone),
                None => tracing::warn!(
                    "{} is not served, since it does not have the name of its zone",
                    zones.folder.join(&file).display()
                ),
            }
        }
        Ok(zones)
    }

    /// The settings that the zone `name` has, or would have once it is created.
    pub fn config_of(&self, name: &ZoneName, defaults: &ZoneDefaults) -> Arc<ZoneConfig> {
        Arc::new(defaults.created(name.clone(), self.path_of(name.as_name())))
    }

    pub fn path_of(&self, apex: Name<'_>) -> PathBuf {
        self.folder.join(names::file_name(apex) + SUFFIX)
    }

    /// A very long name is shortened in the name of its file, and so is read from the records.
    fn zone_of(&self, fs: &dyn FileSystem, stem: &str) -> Option<ZoneName> {
        let fits = |zone: &ZoneName| names::file_name(zone.as_name()) == stem;
        let from_records = || {
            let path = self.folder.join(format!("{stem}{SUFFIX}"));
            zone_file::find_apex(fs, &ZoneFile { path, directory: None }).ok().map(ZoneName::from)
        };
        names::zone_of(stem).filter(fits).or_else(from_records).filter(fits)
    }
}

/// The settings of the created zones that a server with `config` has. There are none for a user who
/// cannot read the state folder.
pub fn configs(config: &Config) -> Vec<Arc<ZoneConfig>> {
    let state_dir = StateDir::new(Arc::new(RealFileSystem), config.state_dir.clone());
    let (Some(defaults), Ok(created)) = (&config.zone_defaults, CreatedZones::list(&state_dir))
    else {
        return Vec::new();
    };
    let listed: HashSet<&ZoneName> = config.zones.iter().map(|zone| &zone.name).collect();
    let served = created.names.iter().filter(|name| !listed.contains(name));
    served.map(|name| created.config_of(name, defaults)).collect()
}

/// Writes `zone` as a zone file. An ALIAS has its type as a number, with which the zone loads
/// whatever has become of the target.
pub fn write(fs: &dyn FileSystem, path: &Path, zone: &Zone) -> Result<()> {
    atomic::create_dir(fs, atomic::parent(path))?;
    atomic::replace(fs, path, |file| {
        let mut out = BufWriter::new(file);
        writeln!(out, "{HEADER}{VERSION}")?;
        zone.records().try_for_each(|record| writeln!(out, "{record}"))?;
        out.flush()
    })
}

/// Fails if a later release has written the file. Any other fault is left for its reader to report.
pub fn check_version(fs: &dyn FileSystem, path: &Path) -> Result<()> {
    let mut line = String::new();
    if let Ok(file) = fs.open(path) {
        let _ = BufReader::new(file.take(MAX_HEADER_LEN)).read_line(&mut line);
    }
    let version = line.trim_end().strip_prefix(HEADER).unwrap_or(VERSION);
    ensure!(
        version == VERSION,
        "{} has version {}, which needs a newer wetink",
        path.display(),
        version.escape_debug()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const SAMPLE: &str = include_str!("../../samples/created-zone-1.zone");

    #[test]
    fn version_1_still_opens_and_a_later_one_does_not() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("created-zones/example.test.zone");
        atomic::replace_text(&RealFileSystem, &path, SAMPLE).unwrap();
        let state_dir = StateDir::new(Arc::new(RealFileSystem), folder.path().to_owned());
        let apex = CreatedZones::list(&state_dir).unwrap().names.pop_first().unwrap();
        check_version(&RealFileSystem, &path).unwrap();
        let file = ZoneFile { path: path.clone(), directory: None };
        let progress = Arc::default();
        let loaded =
            zone_file::load(&RealFileSystem, &file, apex.as_name(), &progress, Duration::ZERO);
        write(&RealFileSystem, &path, &loaded.unwrap().zone).unwrap();
        assert_eq!(std::fs::read_to_string(&path).unwrap(), SAMPLE);

        std::fs::write(&path, SAMPLE.replace("version 1", "version 2")).unwrap();
        let error = check_version(&RealFileSystem, &path).unwrap_err();
        assert!(error.to_string().contains("needs a newer wetink"), "{error}");
    }
}
