//! Everything that is read from or written to disk for a zone, apart from its keys.
//!
//! All of it goes through a [`FileSystem`], so that a simulation can supply one that fails.

pub mod alias_addresses;
pub mod atomic;
pub mod created_zones;
pub mod deleted_zones;
pub mod disabled_members;
mod file_system;
pub mod journal;
mod lock;
pub mod members;
pub mod names;
pub mod pin_attempt;
pub mod serials;
pub mod served_serial;
mod stamp;
mod state_dir;
mod versioned;
pub mod zone_file;

pub use file_system::{File, FileSystem, Metadata, RealFileSystem};
pub use lock::StateLock;
pub use stamp::{Stamp, Stamper};
pub use state_dir::StateDir;
pub use versioned::Versioned;
