//! A zone whose KSK is offline.
//!
//! The server plans its ZSKs and puts them into a request (`plan`). The KSK's machine turns that into
//! bundles, which are checked as they are imported (`import`). From then on the bundles say what is
//! published, and the server decides only when each goes into service and which ZSK signs
//! (`follow`). `handover` moves a zone between an online and an offline KSK, and `follower` is
//! what a server does with a copy of the state.

mod follow;
mod follower;
mod handover;
mod import;
mod plan;

pub use follow::{DsAllows, HeldBundle, HoldReason};
pub use follower::FollowerRoles;
pub use import::{ImportContext, ImportError, Refusal};
pub use plan::{PlanError, PlanSettings, RequestedKeys};

use super::Key;
use crate::UnixTime;
use crate::sign::{Bundle, Dnskey};

/// Whether the bundle's time has come, and its signatures outlast its TTL.
fn is_usable(bundle: &Bundle, now: UnixTime) -> bool {
    (bundle.start().max(bundle.validity().start)..bundle.usable_until()).contains(&now)
}

fn has_key(dnskeys: &[Dnskey], key: Key) -> bool {
    dnskeys.iter().any(|dnskey| Key::of(dnskey) == key)
}

/// Another provider's ZSK may have an algorithm that the zone is not signed with.
fn has_algorithm(bundle: &Bundle, algorithm: u8) -> bool {
    bundle.signers().iter().any(|key| key.algorithm == algorithm)
}

/// Whether a DS RRset for the keys in `ds` validates the bundle, in each algorithm that it has.
fn ds_validates(bundle: &Bundle, ds: &[Key]) -> bool {
    let signs = |algorithm: u8| {
        ds.iter().any(|&key| key.algorithm == algorithm && has_key(bundle.signers(), key))
    };
    ds.iter().all(|key| signs(key.algorithm))
}

/// Whether the bundle has the ZSK's algorithm, but not that key.
fn lacks_zsk(bundle: &Bundle, zsk: Key) -> bool {
    has_algorithm(bundle, zsk.algorithm) && !has_key(bundle.dnskeys(), zsk)
}
