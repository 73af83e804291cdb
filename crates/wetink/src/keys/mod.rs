//! Keys on disk.

mod bind;
mod generate;
mod pkcs8;
mod store;

pub use store::KeyStore;
use wetink_core::sign::Dnskey;
use wetink_wire::{Name, Rtype, rdata};

/// The DS record that the parent of `apex` needs for `key`.
pub fn ds_record(apex: Name<'_>, key: &Dnskey) -> String {
    format!("{apex} IN DS {}", rdata::display(Rtype::DS, &key.ds(apex)))
}
