//! Keeps every zone in service.
//!
//! The [`Manager`] holds each zone's state machine, and does no I/O: [`Message`]s go in, and
//! [`Effect`]s come out. What needs a disk is a [`Job`]. A zone has one at a time, which is given
//! the zone's data, validates and stores a change, and returns the new data for the manager to
//! publish. So zones need no locks, and one that is stuck holds up only itself.

pub mod advice;
mod api_request;
mod batch;
mod catalogs;
pub mod computed;
mod content;
mod context;
mod data;
mod diffs;
mod entries;
mod entry;
mod environment;
mod handle;
mod manager;
mod message;
mod monitors;
mod outgoing;
mod peer_command;
pub mod preview;
mod published;
mod secondaries;
mod served;
mod task;

pub use api_request::{ApiChange, ApiRefusal, ApiRequest, Author};
pub use batch::{BatchId, LoadRequest, LoadSummary};
pub use entries::CreatedListing;
pub use environment::Environment;
pub use handle::{NoTransfer, ZonesHandle};
pub use manager::Manager;
pub use message::{Admission, CheckTicket, Effect, Job, JobClass, Message};
pub use peer_command::PeerCommand;
pub use published::{Published, Snapshot};
pub use task::discard::discard_offline;
