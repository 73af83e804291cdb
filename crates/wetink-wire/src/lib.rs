//! The formats of the DNS: names, record data, messages and zone files.
//!
//! This crate is a part of the wetink server. It reads and writes; it decides nothing.

#![forbid(unsafe_code)]

mod escape;
pub mod message;
mod name;
pub mod rdata;
mod rtype;
mod text;
pub mod zonefile;

pub use name::{Name, NameBuf, NameError};
pub use rtype::{Rtype, UnknownRtype};
