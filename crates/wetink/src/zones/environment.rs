//! The disk and the clock, as the work on zones sees them.

use std::path::PathBuf;
use std::sync::Arc;

use wetink_core::lifecycle::Now;
use wetink_core::presigned::SigningContext;

use crate::background;
use crate::clock::{Clock, SystemClock};
use crate::config::ZoneConfig;
use crate::keys::{KeyContext, Listings};
use crate::storage::{FileSystem, RealFileSystem, StateDir};

pub struct Environment {
    pub state_dir: StateDir,
    pub listings: Listings,
    clock: Arc<dyn Clock>,
}

impl Environment {
    pub fn new(fs: Arc<dyn FileSystem>, clock: Arc<dyn Clock>, state_dir: PathBuf) -> Self {
        Self { state_dir: StateDir::new(fs, state_dir), listings: Listings::default(), clock }
    }

    /// This machine's own disk and clock.
    pub fn real(state_dir: PathBuf) -> Self {
        Self::new(Arc::new(RealFileSystem), Arc::new(SystemClock), state_dir)
    }

    pub fn now(&self) -> Now {
        self.clock.now()
    }

    pub fn signing(&self) -> SigningContext {
        SigningContext { now: self.now().unix(), threads: background::cores() }
    }

    pub fn keys<'a>(&'a self, zone: &'a ZoneConfig) -> KeyContext<'a> {
        KeyContext { zone, state_dir: &self.state_dir, listings: &self.listings, now: self.now() }
    }
}
