//! Which of a zone's keys are published and which sign, and how that changes safely.
//!
//! [`KeyState`] holds the keys that the zone is to have, and what caches may hold of each. A
//! command only changes that goal (`commands`). [`KeyState::advance`] then takes each step towards
//! it that no cache can find bogus (`steps`), and every step is followed by a wait (`waits`). So
//! rollovers can overlap, and a cancellation or an emergency needs no rules of its own.
//!
//! [`DsEvidence`] holds what the parent has been seen with, and says which keys must stay.
//!
//! A KSK may be stored apart from the other keys (`external`). If it is [`offline`], the bundles
//! that it has signed take the place of the goal.

mod commands;
mod drift;
mod evidence;
mod external;
mod key;
pub mod offline;
mod parent;
mod progress;
mod remote_rrset;
mod roles;
mod state;
mod steps;
mod ttl_tracker;
mod waits;

pub use commands::{Confirmation, RolloverError};
pub use drift::{Drift, OwnKeySet};
pub use evidence::{DsEvidence, Scope, SeenDs, Signers, validates};
pub use external::{ExternalKsk, ExternalState, KskLocation, PlannedZsk, ZskStatus};
pub use key::{Key, KeyType};
pub use parent::{ChainOfTrust, DsCheck};
pub use progress::{Change, Phase, Rollover, RolloverKind, ScheduledChange};
pub use remote_rrset::RemoteRrset;
pub use roles::{Cds, KeyRoles};
pub use state::{
    DsChange, DsStage, KeyState, ManagedKey, RecordState, Retirement, TypeChange, Wait,
};
pub use steps::ParentView;
pub use ttl_tracker::TtlTracker;
pub use waits::{Margins, Ttls};
