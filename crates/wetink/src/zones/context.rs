//! What the manager lends to each zone's entry while it handles a message.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use wetink_core::lifecycle::{Now, Scheduler};
use wetink_wire::ZoneName;

use super::batch::Batches;
use super::message::{CheckedMember, Effect};
use super::outgoing::{Outgoing, Ticket};
use crate::remote::resolver::ResolveRequest;

/// Whose deadline it is.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Zone(ZoneName),
    /// Storing the catalogs' members has failed, and is tried again.
    StoreMembers,
    /// Storing the addresses of the zone's aliases, or a serial for them, is tried again.
    RetryStore(ZoneName),
    /// The zone takes in what has changed about the outside targets of its aliases.
    TargetsChanged(ZoneName),
    Check(Arc<CheckedMember>),
    Resolve(Arc<ResolveRequest>),
}

pub struct Context {
    pub now: Now,
    pub effects: Vec<Effect>,
    pub scheduler: Scheduler<Timer>,
    pub outgoing: Outgoing,
    pub batches: Batches,
    /// How often a zone that follows a key folder looks at its files.
    pub key_poll_interval: Duration,
    pub max_udp_size: u16,
    /// How many stored copies are yet to be deleted.
    pub copies_to_remove: usize,
    /// Whether the members of all catalogs are known.
    pub knows_all_zones: bool,
    /// The zones that have come, gone or published something since the manager last looked.
    pub published: Vec<ZoneName>,
    /// The zones whose pools or aliases may have changed since then.
    pub recomputed: Vec<ZoneName>,
    /// The zones that have a [`Recompute`](super::task::Task::Recompute) waiting or running.
    pub recomputing: BTreeSet<ZoneName>,
    last_number: u64,
}

impl Context {
    pub fn new(now: Now, sockets: usize) -> Self {
        Self {
            now,
            effects: Vec::new(),
            scheduler: Scheduler::default(),
            outgoing: Outgoing::new(sockets),
            batches: Batches::default(),
            key_poll_interval: Duration::ZERO,
            max_udp_size: 0,
            copies_to_remove: 0,
            knows_all_zones: false,
            published: Vec::new(),
            recomputed: Vec::new(),
            recomputing: BTreeSet::new(),
            last_number: 0,
        }
    }

    /// A number that has not been used before.
    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// A transfer counts against its peer's limit until it is stored, which bounds the memory of
    /// those that have been received.
    pub fn end_transfer(&mut self, ticket: &Ticket) {
        self.outgoing.end(ticket, false, &mut self.effects);
    }
}
