//! The part of a key state that is about KSKs which are not stored with the other keys.

use std::sync::Arc;

use super::Key;
use crate::UnixTime;
use crate::sign::{Bundle, Dnskey};

/// It is empty if all of a zone's keys are stored together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExternalState {
    /// Those of the zone's keys that are stored elsewhere.
    pub ksks: Vec<ExternalKsk>,
    /// The key RRsets in service, if one of those KSKs signs them.
    pub bundle: Option<Arc<Bundle>>,
    /// What an offline KSK has signed, in order of time.
    pub imported: Arc<[Arc<Bundle>]>,
    /// The ZSKs that requests have named, in the order in which they are to be used.
    pub zsks: Vec<PlannedZsk>,
    /// When the last imported signature of a DNSKEY RRset with a stolen ZSK expires.
    pub stolen_until: Option<UnixTime>,
    /// The label of the latest KSK in a token. It outlasts that key, which must not come back.
    pub last_label: Option<String>,
}

/// A KSK whose private half followers do not get.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExternalKsk {
    /// Its public half.
    pub dnskey: Dnskey,
    /// Where its private half is.
    pub location: KskLocation,
}

/// Where an [`ExternalKsk`] is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KskLocation {
    /// In a file on the server that owns the keys.
    File,
    /// In a PKCS#11 token.
    Token {
        /// The label of its key pair there.
        label: String,
    },
    /// On a machine that signs requests.
    Offline,
}

/// A ZSK that a key signing request has named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlannedZsk {
    /// Its name.
    pub key: Key,
    /// Whether a new request may still bring it in.
    pub status: ZskStatus,
}

/// What has become of a [`PlannedZsk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZskStatus {
    /// The zone has not had it yet.
    Unused,
    /// The zone has or has had it. It is kept while a bundle names it, so that a clock which has
    /// been ahead loses nothing.
    Used,
    /// It existed when an emergency rollover began, so it counts as stolen.
    Stolen,
}

impl ExternalState {
    /// The key of this name, if it is stored elsewhere.
    pub fn ksk(&self, key: Key) -> Option<&ExternalKsk> {
        self.ksks.iter().find(|ksk| Key::of(&ksk.dnskey) == key)
    }

    /// Whether nothing on this server can sign with the key.
    pub fn is_offline(&self, key: Key) -> bool {
        self.ksk(key).is_some_and(|ksk| ksk.location == KskLocation::Offline)
    }

    /// Notes where a KSK is. Without a location, it is with the other keys.
    pub fn set_location(&mut self, dnskey: &Dnskey, location: Option<KskLocation>) {
        if let Some(KskLocation::Token { label }) = &location {
            self.last_label = Some(label.clone());
        }
        match (self.ksks.iter_mut().find(|ksk| ksk.dnskey == *dnskey), location) {
            (Some(known), Some(location)) => known.location = location,
            (None, Some(location)) => {
                self.ksks.push(ExternalKsk { dnskey: dnskey.clone(), location })
            }
            (_, None) => self.ksks.retain(|ksk| ksk.dnskey != *dnskey),
        }
    }

    /// What has become of a ZSK, if a request has named it.
    pub fn zsk_status(&self, key: Key) -> Option<ZskStatus> {
        self.zsks.iter().find(|zsk| zsk.key == key).map(|zsk| zsk.status)
    }

    /// Drops the imported bundles, and the ZSKs that only they need.
    pub fn forget_offline_ksk(&mut self) {
        self.imported = Arc::default();
        self.zsks.clear();
        self.stolen_until = None;
    }

    /// The time up to which there are signatures of the key RRsets.
    pub fn signed_until(&self) -> Option<UnixTime> {
        let in_service = self.bundle.as_ref()?;
        self.imported.iter().chain([in_service]).map(|bundle| bundle.validity().end).max()
    }
}
