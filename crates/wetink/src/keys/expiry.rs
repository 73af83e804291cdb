//! Counts down to the end of a zone's last bundle, after which the zone is bogus.

use wetink_core::UnixTime;
use wetink_core::keys::{KeyState, KskLocation};

use super::Keyring;
use crate::clock;
use crate::config::{KSK_STORES, KskStore};

/// How a zone with an offline KSK gets new bundles.
pub(super) const REQUEST: &str =
    "run `wetink keys request`, have that signed, and run `wetink keys import-response`";

const DAY: u64 = clock::DAY as u64;
/// How long before the end an operator is asked to go to an offline KSK.
const OFFLINE_NOTICE: u64 = 28 * DAY;

#[derive(Clone, Copy)]
pub struct BundleExpiry {
    /// When the last signature of the key RRsets expires.
    pub time: UnixTime,
    /// When the signatures in service become valid.
    inception: UnixTime,
    /// Where the KSK is.
    pub store: KskStore,
    /// From when on the operator must act.
    notice: UnixTime,
    is_followed: bool,
}

impl Keyring {
    /// None if the key RRsets are signed as they are asked for.
    pub fn bundle_expiry(&self) -> Option<BundleExpiry> {
        let state = self.state_of_owner()?;
        let time = state.external.signed_until()?;
        let store = store_of_zone(state);
        let notice = match store {
            KskStore::Offline => time.saturating_sub(OFFLINE_NOTICE),
            // Its owner should have renewed the bundle several times by then.
            _ => state.external.bundle.as_ref()?.start().midpoint(time),
        };
        let inception = self.bundle()?.validity().start;
        Some(BundleExpiry { time, inception, store, notice, is_followed: self.state().is_none() })
    }
}

impl BundleExpiry {
    pub fn store_name(&self) -> &'static str {
        KSK_STORES.name_of(self.store)
    }

    /// The whole days that are left, once the operator must act.
    pub fn days_left(&self, now: UnixTime) -> Option<u64> {
        (self.notice..self.time).contains(&now).then(|| (self.time - now - 1) / DAY)
    }

    /// When [`days_left`](Self::days_left) next changes.
    pub fn next_event(&self, now: UnixTime) -> Option<UnixTime> {
        match self.days_left(now) {
            Some(days) => Some(self.time - days * DAY),
            None => Some(self.notice).filter(|&notice| notice > now),
        }
    }

    /// What the operator must do before the end.
    pub fn task(&self, now: UnixTime) -> Option<String> {
        if let Some(error) = self.error(now) {
            return Some(error);
        }
        let left = match self.days_left(now)? {
            0 => "less than a day".to_owned(),
            1 => "1 day".to_owned(),
            days => format!("{days} days"),
        };
        let time = clock::timestamp(self.time);
        Some(format!(
            "the last signature of the DNSKEY RRset expires in {left}, at {time}; {}",
            self.remedy()
        ))
    }

    /// The zone's error, unless the signatures in service are valid.
    pub fn error(&self, now: UnixTime) -> Option<String> {
        if now < self.inception {
            return Some(format!(
                "THE ZONE IS BOGUS if this server's clock is right: the signature of its DNSKEY RRset \
                 is not valid before {}; correct the clock, or {}",
                clock::timestamp(self.inception),
                self.remedy()
            ));
        }
        (now >= self.time).then(|| {
            format!(
                "THE ZONE IS BOGUS: the last signature of its DNSKEY RRset expired at {}; {}",
                clock::timestamp(self.time),
                self.remedy()
            )
        })
    }

    fn remedy(&self) -> &'static str {
        match self.store {
            _ if self.is_followed => {
                "see that the owner of the keys gets new signatures, and that its folder is copied here"
            }
            KskStore::Offline => REQUEST,
            KskStore::Pkcs11 => "see that the server runs, and can use the token",
            KskStore::File => "see that the server runs, and can read the KSK's files",
        }
    }
}

pub(super) fn store_for_location(location: &KskLocation) -> KskStore {
    match location {
        KskLocation::File => KskStore::File,
        KskLocation::Token { .. } => KskStore::Pkcs11,
        KskLocation::Offline => KskStore::Offline,
    }
}

fn store_of_zone(state: &KeyState) -> KskStore {
    let has_token =
        state.external.ksks.iter().any(|ksk| store_for_location(&ksk.location) == KskStore::Pkcs11);
    if state.has_offline_ksk() {
        KskStore::Offline
    } else if has_token {
        KskStore::Pkcs11
    } else {
        KskStore::File
    }
}
