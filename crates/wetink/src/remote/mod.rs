//! Requests to other servers: SOA queries, transfers, NOTIFY, and questions about a zone's
//! keys and DS. The health checks of pools and the resolving of aliases are here too.
//!
//! An [`Exchange`] makes a request and interprets its responses, without I/O. [`send`] carries one
//! over the network.

mod apex;
mod client;
mod exchange;
pub mod health_check;
mod request;
pub mod resolver;
mod tls;

use std::net::IpAddr;
use std::sync::Arc;

pub use client::{ask_at_once, send};
pub use exchange::{Exchange, Step};
use wetink_core::keys::RemoteRrset;
use wetink_core::lifecycle::PrimarySerial;
use wetink_core::transfer::TransferReceiver;
use wetink_core::zone::{Record, Zone};
use wetink_wire::{Rtype, ZoneName};

use crate::config::{Peer, ZoneConfig};

pub struct Query {
    pub zone: ZoneName,
    pub peer: Peer,
    /// The address to send from, unless the system is to choose.
    pub source: Option<IpAddr>,
    pub kind: QueryKind,
}

impl Query {
    pub fn new(zone: &ZoneConfig, peer: Peer, kind: QueryKind) -> Self {
        let source = zone.source_for(peer.address.ip());
        Self { zone: zone.name.clone(), peer, source, kind }
    }
}

pub enum QueryKind {
    /// The primary's serial. `ours` is that of our copy.
    Soa { ours: Option<u32> },
    /// With the zone's SOA.
    Notify(Record),
    /// An RRset at the apex, with its signatures. The DS is asked of a resolver.
    Apex(Rtype),
    /// IXFR from `base`, or AXFR without one.
    Transfer { base: Option<Arc<Zone>>, max_octets: u64 },
}

pub enum Answer {
    Serial(PrimarySerial),
    NotifyAcknowledged,
    Apex(RemoteRrset),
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
