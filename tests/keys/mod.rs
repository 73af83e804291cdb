//! Key files, imports and rollovers.

mod cancel;
mod family;
mod faults;
mod files;
mod followed;
mod generate;
mod guard;
mod import;
mod name_servers;
mod named;
mod offline;
mod offline_files;
mod rollovers;
mod runbooks;
mod secondaries;
mod state;
mod token;
mod unshared;
mod upgrade;
