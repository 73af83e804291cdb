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
mod rollovers;
mod runbooks;
mod secondaries;
mod state;
mod upgrade;
