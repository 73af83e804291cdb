//! Tests of the real program. Those that need other programs are ignored; `tests/run` runs all.

mod container;
mod keys;
mod loading;
mod methods;
mod settings;
mod support;
mod tools;
mod transports;
mod validators;
mod walking;
