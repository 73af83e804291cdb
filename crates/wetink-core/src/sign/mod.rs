//! Keys, signatures, and the caches that spare most of them.

mod backend;
#[cfg(all(feature = "crypto-mb", not(target_arch = "x86_64")))]
compile_error!("the feature `crypto-mb` is only for x86-64");

mod batch;
mod bundle;
#[cfg(feature = "crypto-mb")]
mod crypto_mb;
mod dnskey;
mod key;
mod lifetime;
mod memory_account;
mod node_cache;
pub mod pem;
mod rrsig;
mod secret;
mod signer;
mod span_cache;
mod verify;

pub(crate) use backend::SigningFailed;
pub use batch::Batching;
pub(crate) use batch::{SigningTask, sign_all};
pub use bundle::{Bundle, KeyRrset, SignatureError, UnsignedBundle};
pub use dnskey::{Algorithm, Dnskey};
pub use key::{KeyError, SigningKey};
pub use lifetime::Lifetimes;
pub(crate) use lifetime::{CLOCK_SLACK, Freshness, SignatureKind, ValidityWindow};
pub use memory_account::MemoryAccount;
pub(crate) use node_cache::{CacheEntry, NodeCache, Slot};
pub use secret::{Secret, rsa_public_key};
pub(crate) use signer::SigningInput;
pub use signer::{KeySet, Signer};
pub(crate) use span_cache::SpanCache;
