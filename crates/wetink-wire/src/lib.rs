//! The formats of the DNS: names, record data, messages and zone files.
//!
//! This crate is an internal part of the wetink server, not a library for other projects: its API
//! may change in any release.

#![forbid(unsafe_code)]

mod escape;
pub mod message;
mod name;
mod number;
pub mod rdata;
mod rtype;
mod text;
pub mod zonefile;

pub use name::{Name, NameBuf, NameError, ZoneName};
pub use rtype::{Rtype, UnknownRtype};
