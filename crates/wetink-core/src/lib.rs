//! The decisions of the wetink server. There are no sockets, files or clocks here: requests, keys
//! and the time are arguments, and responses are results.
//!
//! This crate is an internal part of the wetink server, not a library for other projects: its API
//! may change in any release.
//!
//! Start reading at [`query`] for how a request is answered, or at [`lifecycle`] for how a zone is
//! kept in service.

#![cfg_attr(not(feature = "crypto-mb"), forbid(unsafe_code))]

pub mod acl;
pub mod alias;
pub mod catalog;
pub mod computed;
pub mod denial;
pub mod keys;
pub mod lifecycle;
mod nsec3;
pub mod presigned;
pub mod proxy;
pub mod query;
mod rrset;
pub mod sign;
pub mod transfer;
pub mod tsig;
pub mod update;
pub mod zone;
pub mod zone_table;

/// Seconds since 1970-01-01 00:00 UTC.
pub type UnixTime = u64;

/// The longest that a cache is taken to keep anything, whatever its TTL: a week (RFC 8767 §4).
pub const MAX_CACHE_TTL: u32 = 7 * 24 * 3600;
