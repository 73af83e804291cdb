//! The listeners.

mod batch;
pub mod client;
mod connections;
mod socket;
mod stream;
pub mod tcp;
pub mod worker;

pub use connections::Connections;
pub use socket::Sockets;
pub use stream::Signers;
