//! Keys, signatures, and the caches that spare most of them.

mod cell;
mod dnskey;
mod key;
mod lifetime;
mod recent;
mod signer;

pub(crate) use cell::{SignatureCell, Slot};
pub use dnskey::{Algorithm, Dnskey};
pub use key::{KeyError, Secret, SigningKey};
pub use lifetime::Lifetimes;
pub(crate) use lifetime::{Freshness, Kind, Window};
pub(crate) use recent::Recent;
pub use signer::{KeySet, Signer};
pub(crate) use signer::{SigningFailed, Subject};
