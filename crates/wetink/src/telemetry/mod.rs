//! What operators watch the server by: counters, metrics, health and logs.

pub mod counters;
pub mod http;
pub mod log;
mod metrics;
