//! Tells whether files have changed, without reading them.
//!
//! The inode and the ctime are compared as well as the size and the mtime, so neither `cp -p` nor
//! `touch -r` nor a swapped symbolic link hides an edit.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use super::{FileSystem, Metadata};

/// The kernel takes file times from a clock that ticks at least this often.
const KERNEL_TICK: Duration = Duration::from_millis(20);
/// The tick of a file system that stores whole seconds.
const COARSE_TICK: Duration = Duration::from_secs(2);

/// A digest of the metadata of some files.
#[derive(Clone, Copy, Default)]
pub struct Stamp(Option<u64>);

impl Stamp {
    /// Whether the files are sure to be as they were at the `earlier` stamp.
    pub fn matches(self, earlier: Self) -> bool {
        self.0.is_some() && self.0 == earlier.0
    }
}

/// Makes a [`Stamp`]. The order of the files does not matter.
pub struct Stamper {
    sum: Option<u64>,
    wall: Duration,
}

impl Stamper {
    /// For files that are about to be read. `wall` is the present time.
    pub fn new(wall: Duration) -> Self {
        Self { sum: Some(0), wall }
    }

    /// For a stamp that is only compared with an earlier one, or for files that this server has
    /// just written itself.
    pub fn without_age_check() -> Self {
        Self::new(Duration::MAX)
    }

    pub fn add_path(&mut self, fs: &dyn FileSystem, path: &Path) {
        self.add(path, fs.metadata(path));
    }

    pub fn add(&mut self, path: &Path, metadata: io::Result<Metadata>) {
        let mut hasher = DefaultHasher::new();
        path.as_os_str().hash(&mut hasher);
        match metadata {
            Ok(metadata) if self.can_vouch_for(&metadata) => metadata.hash(&mut hasher),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            _ => self.sum = None,
        }
        self.sum = self.sum.map(|sum| sum.wrapping_add(hasher.finish()));
    }

    pub fn finish(self) -> Stamp {
        Stamp(self.sum)
    }

    /// A file that changed within the present tick could change again and keep its ctime. A pipe
    /// has no metadata that follows its content.
    fn can_vouch_for(&self, metadata: &Metadata) -> bool {
        let tick = if metadata.changed.subsec_nanos() == 0 { COARSE_TICK } else { KERNEL_TICK };
        (metadata.is_file || metadata.is_dir) && metadata.changed + tick < self.wall
    }
}
