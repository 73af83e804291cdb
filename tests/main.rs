//! Tests of the real program. Those that need other programs are ignored; `tests/run` runs all.

mod catalog;
mod container;
mod dnsviz;
mod fleet;
mod journal;
mod key_folder;
mod key_import;
mod key_state;
mod keys;
mod loading;
mod methods;
mod overload;
mod primary;
mod protocol;
mod rollovers;
mod secondary;
mod settings;
mod support;
mod tcp;
mod tools;
mod transports;
mod updates;
mod validators;
mod walking;
mod zone_files;
