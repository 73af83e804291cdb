//! The listeners.

mod batch;
mod connections;
mod socket;
pub mod tcp;
pub mod udp;

pub use connections::Connections;
pub use socket::Sockets;
