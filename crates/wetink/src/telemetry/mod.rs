//! What the server records about itself: counters, the log, and the progress of loads.

pub mod counters;
pub mod log;
pub mod progress;
pub mod refusals;
