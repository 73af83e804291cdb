//! Tests of the real program. Those that need other programs are ignored; `tests/run` runs all.

mod support;
