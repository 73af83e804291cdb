//! The zones that a server answers for.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use wetink_wire::Name;

use crate::acl::Acl;
use crate::denial::Denial;
use crate::sign::Signer;
use crate::zone::Zone;

/// Everything that answers for one zone are made from.
#[derive(Clone)]
pub struct SignedZone {
    /// The content.
    pub zone: Arc<Zone>,
    /// The keys.
    pub signer: Arc<Signer>,
    /// The method of denial, which the content fits.
    pub denial: Denial,
    /// The longest prefix of a label that one span may cover under overload, if any may.
    pub coarse_prefix: Option<u8>,
}

/// What a zone has to offer.
#[derive(Default)]
pub enum ZoneStatus {
    /// It is in service.
    Serving(SignedZone),
    /// It has not been loaded.
    #[default]
    NotLoaded,
    /// Its primary has been out of reach for too long.
    Expired,
    /// It is a catalog, which is for the server itself (RFC 9432 §7).
    Catalog,
}

/// Where a zone's one writer puts each new version. Readers never wait for it.
#[derive(Default)]
pub struct ZoneSlot {
    content: ArcSwap<ZoneStatus>,
    acl: ArcSwap<Acl>,
}

impl ZoneSlot {
    /// Puts `content` in service for the very next question.
    pub fn publish(&self, content: ZoneStatus) {
        self.content.store(Arc::new(content));
    }

    /// What is in service.
    pub fn load(&self) -> Guard<Arc<ZoneStatus>> {
        self.content.load()
    }

    /// Says who may do more than ask questions.
    pub fn set_acl(&self, access: Acl) {
        self.acl.store(Arc::new(access));
    }

    pub(crate) fn acl(&self) -> Guard<Arc<Acl>> {
        self.acl.load()
    }
}

/// Zones by name.
#[derive(Clone, Default)]
pub struct ZoneTable {
    zones: HashMap<Box<[u8]>, Arc<ZoneSlot>>,
    longest_apex: usize,
}

impl ZoneTable {
    /// Adds or replaces the zone `apex`.
    pub fn insert(&mut self, apex: Name<'_>, slot: Arc<ZoneSlot>) {
        self.longest_apex = self.longest_apex.max(apex.wire().len());
        self.zones.insert(apex.wire().to_ascii_lowercase().into(), slot);
    }

    /// The deepest zone at or above `name`, and whether `name` is its apex.
    pub(crate) fn enclosing(&self, name: Name<'_>) -> Option<(&ZoneSlot, bool)> {
        let start = name.ancestors().find(|above| above.wire().len() <= self.longest_apex)?;
        let lower = start.to_lowercase();
        let found = |apex: Name<'_>| Some((&**self.zones.get(apex.wire())?, apex == name));
        lower.as_name().ancestors().find_map(found)
    }
}
