//! Key files, imports and rollovers.

mod files;
mod followed;
mod import;
mod rollovers;
mod state;
