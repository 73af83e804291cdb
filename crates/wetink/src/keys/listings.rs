//! Finds a zone's files in a followed key folder. One folder may hold the keys of very many zones,
//! so its listing is kept until the folder changes.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use wetink_core::lifecycle::Now;
use wetink_wire::Name;

use super::bind;
use crate::mutex::lock;
use crate::storage::{FileSystem, Stamp, Stamper, names};

/// Some file systems do not stamp a folder when its files change. So a listing is also made anew
/// after this long for each key in it, which keeps the cost the same for any size.
const MAX_AGE_PER_KEY: Duration = Duration::from_millis(5);

/// Each listing has its own lock, so a folder that hangs delays only its own zones.
#[derive(Default)]
pub struct Listings(Mutex<HashMap<PathBuf, Arc<Mutex<Listing>>>>);

#[derive(Default)]
struct Listing {
    stamp: Stamp,
    valid_until: Duration,
    /// The name of each key's files, in the order of [`zone_in`].
    stems: Vec<String>,
}

impl Listings {
    /// The path of each of the zone's keys, without an extension.
    pub fn stems(
        &self,
        fs: &dyn FileSystem,
        folder: &Path,
        apex: Name<'_>,
        now: Now,
    ) -> Result<Vec<PathBuf>> {
        if let Some(own_folder) = zone_folder(fs, folder, apex) {
            return stems_in(fs, &own_folder, apex);
        }
        let zone = names::file_stem(apex).to_ascii_lowercase();
        let listing = lock(&self.0).entry(folder.to_owned()).or_default().clone();
        let mut listing = lock(&listing);
        listing.bring_up_to_date(fs, folder, now)?;
        let first = listing.stems.partition_point(|stem| zone_in(stem) < zone);
        let of_zone = listing.stems[first..].iter().take_while(|stem| zone_in(stem) == zone);
        Ok(of_zone.map(|stem| folder.join(stem)).collect())
    }

    /// Forgets all listings, including those of folders that are no longer followed.
    pub fn clear(&self) {
        lock(&self.0).clear();
    }
}

impl Listing {
    fn bring_up_to_date(&mut self, fs: &dyn FileSystem, folder: &Path, now: Now) -> Result<()> {
        let mut stamper = Stamper::new(now.wall);
        stamper.add_path(fs, folder);
        let stamp = stamper.finish();
        if stamp.matches(self.stamp) && now.monotonic < self.valid_until {
            return Ok(());
        }
        let mut stems = bind::list(fs, folder)?;
        stems.sort_by_cached_key(|stem| zone_in(stem));
        stems.shrink_to_fit();
        let valid_until = now.monotonic + MAX_AGE_PER_KEY * stems.len() as u32;
        *self = Self { stamp, valid_until, stems };
        Ok(())
    }
}

/// The path of each of the zone's keys in `folder` itself, without an extension.
pub fn stems_in(fs: &dyn FileSystem, folder: &Path, apex: Name<'_>) -> Result<Vec<PathBuf>> {
    let zone = names::file_stem(apex).to_ascii_lowercase();
    let stems = bind::list(fs, folder)?.into_iter().filter(|stem| zone_in(stem) == zone);
    Ok(stems.map(|stem| folder.join(stem)).collect())
}

/// The zone's own folder within `folder`. Another wetink's `keys` folder has one for each zone.
pub fn zone_folder(fs: &dyn FileSystem, folder: &Path, apex: Name<'_>) -> Option<PathBuf> {
    let path = folder.join(names::file_name(apex));
    if fs.metadata(&path).is_ok_and(|found| found.is_dir) { Some(path) } else { None }
}

/// The zone that a key's files are named after, in lower case.
fn zone_in(stem: &str) -> String {
    bind::zone_part(stem).unwrap_or_default().to_ascii_lowercase()
}
