//! Keys, signatures, and the caches that spare most of them.

mod dnskey;
mod key;
mod lifetime;
mod node_cache;
mod signer;
mod span_cache;

pub use dnskey::{Algorithm, Dnskey};
pub use key::{KeyError, Secret, SigningKey};
pub use lifetime::Lifetimes;
pub(crate) use lifetime::{Freshness, SignatureKind, ValidityWindow};
pub(crate) use node_cache::{NodeCache, Slot};
pub use signer::{KeySet, Signer};
pub(crate) use signer::{SigningFailed, SigningInput};
pub(crate) use span_cache::SpanCache;
