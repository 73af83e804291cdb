//! Requests to other servers: SOA queries, transfers, NOTIFY, and DS queries to resolvers.
//!
//! An [`Exchange`] makes a request and interprets its responses, without I/O. [`send`] carries one
//! over the network.

mod client;
mod exchange;

use std::sync::Arc;

pub use client::send;
pub use exchange::{Exchange, Step};
use wetink_core::keys::DsSet;
use wetink_core::transfer::TransferReceiver;
use wetink_core::zone::Zone;
use wetink_wire::ZoneName;

use crate::config::Peer;

pub struct Query {
    pub zone: ZoneName,
    pub peer: Peer,
    pub kind: QueryKind,
}

pub enum QueryKind {
    Soa,
    Notify,
    Ds,
    /// IXFR from `base`, or AXFR without one.
    Transfer {
        base: Option<Arc<Zone>>,
        max_octets: u64,
    },
}

pub enum Answer {
    Serial(u32),
    NotifyAcknowledged,
    Ds(DsSet),
    /// It has had the last message.
    Transfer(Box<TransferReceiver>),
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    TimedOut(&'static str),
    /// The network has reported an error, such as a closed port.
    #[error("{0}")]
    Unreachable(String),
    /// The peer has answered, but with an error or with something that cannot be used.
    #[error("{0}")]
    BadAnswer(String),
}

impl Failure {
    pub const NO_ANSWER: Self = Self::TimedOut("it does not answer");
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Unreachable(error.to_string())
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::BadAnswer(format!("{error:#}"))
    }
}
