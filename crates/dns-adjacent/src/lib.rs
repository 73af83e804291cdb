#![doc = include_str!("../README.md")]
#![no_std]
#![forbid(unsafe_code)]

#[cfg(test)]
extern crate std;

mod alphabet;
#[cfg(test)]
mod enumeration;
mod limits;
mod name;
mod space;
mod text;
mod underscore;

pub use alphabet::Alphabet;
pub use name::Name;
pub use space::{Depth, Space};

/// Why a name cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The octets are not one uncompressed name that ends in the root label.
    Malformed,
    /// A label is empty, or longer than 63 octets.
    LabelLength,
    /// The name is longer than 255 octets.
    NameLength,
    /// A backslash is followed by neither one character nor three digits up to 255.
    BadEscape,
    /// The name is neither the apex nor below it.
    OutsideZone,
}

impl core::fmt::Display for Error {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str(match self {
            Self::Malformed => "not an uncompressed name in wire form",
            Self::LabelLength => "a label is empty or longer than 63 octets",
            Self::NameLength => "the name is longer than 255 octets",
            Self::BadEscape => "a backslash needs one character, or three digits up to 255",
            Self::OutsideZone => "the name is neither the apex nor below it",
        })
    }
}

impl core::error::Error for Error {}
