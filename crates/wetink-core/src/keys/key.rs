//! How the key state names a key.

use crate::sign::Dnskey;

/// A key of a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    /// The algorithm's number.
    pub algorithm: u8,
    /// With the algorithm, it names the key.
    pub tag: u16,
    /// Whether its DNSKEY has the SEP flag.
    pub sep: bool,
}

/// What a key has in common with its successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyType {
    /// The algorithm's number.
    pub algorithm: u8,
    /// Whether the DNSKEY has the SEP flag.
    pub sep: bool,
}

impl Key {
    /// Whether the data of a DS record begins with this tag and algorithm (RFC 4034 §5.1).
    pub fn is_named_in_ds(self, ds: &[u8]) -> bool {
        let [high, low] = self.tag.to_be_bytes();
        ds.starts_with(&[high, low, self.algorithm])
    }

    /// The name of `dnskey`.
    pub fn of(dnskey: &Dnskey) -> Self {
        Self { algorithm: dnskey.algorithm, tag: dnskey.tag(), sep: dnskey.is_sep() }
    }

    /// Its algorithm and its SEP flag.
    pub fn key_type(self) -> KeyType {
        KeyType { algorithm: self.algorithm, sep: self.sep }
    }
}
