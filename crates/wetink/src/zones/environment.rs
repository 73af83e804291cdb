//! The disk, the clock, the token and the other zones, as the work on a zone sees them.

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use wetink_core::lifecycle::Now;
use wetink_core::presigned::SigningContext;
use wetink_core::query::Service;

use crate::background;
use crate::clock::{Clock, SystemClock};
use crate::config::ZoneConfig;
use crate::keys::token::{Pkcs11Worker, TokenBackend};
use crate::keys::{KeyContext, Listings};
use crate::storage::{FileSystem, RealFileSystem, StateDir};

pub struct Environment {
    pub state_dir: StateDir,
    pub listings: Listings,
    /// What queries are answered from, and aliases are read from.
    pub service: Arc<ArcSwap<Service>>,
    clock: Arc<dyn Clock>,
    tokens: Arc<dyn TokenBackend>,
}

impl Environment {
    pub fn new(
        fs: Arc<dyn FileSystem>,
        clock: Arc<dyn Clock>,
        tokens: Arc<dyn TokenBackend>,
        state_dir: PathBuf,
    ) -> Self {
        Self {
            state_dir: StateDir::new(fs, state_dir),
            listings: Listings::default(),
            service: Arc::default(),
            clock,
            tokens,
        }
    }

    /// This machine's own disk, clock and tokens.
    pub fn real(state_dir: PathBuf) -> Self {
        let tokens = Arc::new(Pkcs11Worker::new(Some(state_dir.clone())));
        Self::new(Arc::new(RealFileSystem), Arc::new(SystemClock), tokens, state_dir)
    }

    pub fn now(&self) -> Now {
        self.clock.now()
    }

    pub fn signing(&self) -> SigningContext {
        SigningContext { now: self.now().unix(), threads: background::cores() }
    }

    pub fn keys<'a>(&'a self, zone: &'a ZoneConfig) -> KeyContext<'a> {
        KeyContext {
            zone,
            state_dir: &self.state_dir,
            listings: &self.listings,
            tokens: &*self.tokens,
            soa_expire: None,
            now: self.now(),
        }
    }
}
