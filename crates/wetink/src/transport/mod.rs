//! The listeners, and the client for other servers.

mod batch;
pub mod client;
mod connections;
mod dispatcher;
mod encrypted;
mod handler;
mod relay;
mod socket;
mod stream;
pub mod tcp;
pub mod udp;
mod worker_handles;

pub use connections::{Connection, Connections};
pub use socket::Sockets;
pub use worker_handles::WorkerHandles;
