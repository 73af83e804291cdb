//! The decisions of the wetink server. There are no sockets, files or clocks here: requests, keys
//! and the time are arguments, and responses are results.
//!
//! Start reading at [`respond`].

#![forbid(unsafe_code)]

pub mod access;
mod answer;
pub mod budget;
pub mod catalog;
pub mod denial;
pub mod explain;
pub mod network;
mod plan;
mod render;
pub mod respond;
pub mod rollover;
pub mod sign;
pub mod transfer;
pub mod tsig;
pub mod update;
pub mod zone;

/// Seconds since 1970-01-01 00:00 UTC.
pub type UnixTime = u64;
