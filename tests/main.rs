//! Tests of the real program. Those that need other programs are ignored; `tests/run` runs all.

mod api;
mod computed;
mod docs;
mod keys;
mod migrate;
mod operate;
mod query;
mod support;
mod transfer;
