#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod error;
mod handler;
mod key;
mod response;
mod signing;
mod zone;
mod zones;

pub use error::Error;
pub use handler::{Handler, Responder};
pub use key::SigningKey;
pub use zone::SignedZone;
pub use zones::{Settings, Zones};
