//! What the server records about itself: counters, the log, dnstap, and the progress of loads.

pub mod counters;
pub mod dnstap;
pub mod log;
pub mod progress;
pub mod refusals;
