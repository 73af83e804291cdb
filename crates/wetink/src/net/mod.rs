//! The listeners, and the client for other servers.

mod batch;
mod clerk;
pub mod client;
mod connections;
mod encrypted;
mod handler;
mod relay;
mod signers;
mod socket;
mod stream;
pub mod tcp;
pub mod worker;

pub use connections::{Connection, Connections};
pub use signers::Signers;
pub use socket::Sockets;
