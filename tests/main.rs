//! Tests of the real program. Those that need other programs are ignored; `tests/run` runs all.

mod container;
mod dnsviz;
mod keys;
mod loading;
mod methods;
mod overload;
mod protocol;
mod settings;
mod support;
mod tcp;
mod tools;
mod transports;
mod validators;
mod walking;
mod zone_files;
