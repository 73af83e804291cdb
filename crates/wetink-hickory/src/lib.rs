#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod error;
mod handler;
mod key;
mod responder;
mod response;
mod signing;
mod zone;
mod zones;

pub use error::Error;
pub use handler::Handler;
pub use key::SigningKey;
pub use responder::Responder;
pub use zone::SignedZone;
pub use zones::{Settings, Zones};
