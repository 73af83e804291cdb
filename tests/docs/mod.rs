//! The README and the manual.

mod manual;
mod packages;
