//! Key files, imports and rollovers.

mod faults;
mod files;
mod followed;
mod import;
mod rollovers;
mod state;
