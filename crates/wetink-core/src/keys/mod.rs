//! Which of a zone's keys are published and which sign, and how a rollover changes that.

mod ds;
mod roles;
mod rollover;
mod ttl_tracker;

pub use ds::DsSet;
pub use roles::{Cds, KeyRoles};
pub use rollover::{Key, KeyState, Margins, Phase, Rollover, RolloverError, Ttls};
pub use ttl_tracker::TtlTracker;
