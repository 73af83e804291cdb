//! Keys, signatures, and the caches that spare most of them.

mod backend;
mod dnskey;
mod key;
mod lifetime;
mod node_cache;
pub mod pem;
mod secret;
mod signer;
mod span_cache;

pub(crate) use backend::SigningFailed;
pub use dnskey::{Algorithm, Dnskey};
pub use key::{KeyError, SigningKey};
pub use lifetime::Lifetimes;
pub(crate) use lifetime::{CLOCK_SLACK, Freshness, SignatureKind, ValidityWindow};
pub(crate) use node_cache::{NodeCache, Slot};
pub use secret::Secret;
pub(crate) use signer::SigningInput;
pub use signer::{KeySet, Signer};
pub(crate) use span_cache::SpanCache;
