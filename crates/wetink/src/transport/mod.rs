//! The listeners. They read requests and write responses, and know the rest of the server only as
//! the [`Dispatcher`].

mod batch;
mod client;
mod connections;
mod dispatcher;
mod encrypted;
mod hickory;
mod https;
mod listening;
mod memory_quota;
mod multiplexed;
mod proxy;
mod quic;
mod socket;
mod tcp;
pub mod tls;
mod worker;
mod worker_handles;

pub use connections::{Connection, Connections, raise_descriptor_limit};
use dispatcher::Dispatcher;
pub use listening::{IdleTransports, Transports};
pub use socket::Sockets;
