//! Tests of the real program. Those that need other programs are ignored; `tests/run` runs all.

mod container;
mod keys;
mod loading;
mod settings;
mod support;
mod transports;
mod validators;
