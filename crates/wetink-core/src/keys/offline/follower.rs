//! What a server does with a copy of a key state that has bundles. It does as the owner does, but
//! the copy may be old. So it takes later bundles by itself, as far as that is safe without knowing
//! what the owner knows.

use std::sync::Arc;

use wetink_wire::Name;

use super::{has_algorithm, lacks_zsk};
use crate::UnixTime;
use crate::keys::{Key, KeyState};
use crate::sign::Bundle;

/// What a follower serves.
pub struct FollowerRoles {
    /// The key RRsets.
    pub bundle: Arc<Bundle>,
    /// The keys that sign everything else.
    pub data_signers: Vec<Key>,
}

impl KeyState {
    /// None if the zone is served without a bundle.
    pub fn follower_roles(&self, apex: Name<'_>, now: UnixTime) -> Option<FollowerRoles> {
        let mut data_signers = self.roles().data_signers;
        if !self.has_offline_ksk() {
            return Some(FollowerRoles { bundle: self.external.bundle.clone()?, data_signers });
        }
        let base = self.fallback_bundle(now)?;
        let renewed = self.latest_usable(now, |later| only_adds_to(base, later));
        let bundle = self.with_safe_cds(apex, renewed.unwrap_or(base).clone());

        // Once a ZSK's time is over, its successor signs beside it. The ZSK can then go at any time.
        let is_overdue = |&zsk: &Key| {
            lacks_zsk(&bundle, zsk) || self.due_bundle(now).is_some_and(|due| lacks_zsk(due, zsk))
        };
        let lacks_signer = |algorithm| data_signers.iter().all(|zsk| zsk.algorithm != algorithm);
        if data_signers.iter().any(is_overdue)
            || bundle.signers().iter().any(|ksk| lacks_signer(ksk.algorithm))
        {
            data_signers.retain(|zsk| !has_algorithm(&bundle, zsk.algorithm));
            data_signers.extend(self.own_zsks(&bundle));
        }
        Some(FollowerRoles { bundle, data_signers })
    }
}

/// Whether `later` has all the keys and signers of `base`, and no other algorithm.
fn only_adds_to(base: &Bundle, later: &Bundle) -> bool {
    later.start() >= base.start()
        && base.dnskeys().iter().all(|key| later.dnskeys().contains(key))
        && base.signers().iter().all(|key| later.signers().contains(key))
        && later.signers().iter().all(|key| has_algorithm(base, key.algorithm))
}
