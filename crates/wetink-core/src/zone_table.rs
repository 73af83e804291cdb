//! The zones that a server answers for.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use arc_swap::{ArcSwap, Guard};
use wetink_wire::message::Rcode;
use wetink_wire::{Name, NameBuf, ZoneName};

use crate::UnixTime;
use crate::acl::Acl;
use crate::denial::Denial;
use crate::presigned::PresignedZone;
use crate::sign::Signer;
use crate::transfer::Histories;
use crate::zone::Zone;

/// A zone in service: its data, its signer and its method of denial.
#[derive(Clone)]
pub struct SignedZone {
    /// The unsigned data that queries see, with the computed records.
    pub zone: Arc<Zone>,
    /// The same without them, as unsigned transfers and updates see it.
    pub written: Arc<Zone>,
    /// The keys.
    pub signer: Arc<Signer>,
    /// The method of denial, which the data fits.
    pub denial: Denial,
    /// The longest prefix of a label that one span may cover under overload, if any may.
    pub coarse_prefix: Option<u8>,
    /// What signed transfers send, if there are any and the first signing is done. It has the same
    /// data, but keeps the earlier keys until it has been signed with the present ones.
    pub presigned: Option<Arc<PresignedZone>>,
    /// False if its serial could not be stored, and so may stand for other records after a restart.
    pub may_transfer: bool,
    /// Whether an alias is being resolved, or a member checked, for the first time. A signed transfer
    /// waits for that, since a secondary may have better addresses than it would get.
    pub awaits_first_results: bool,
    /// Whether it is a catalog that this server produces. Of all questions, only that for its SOA is
    /// answered, so that it shows nobody the zones (RFC 9432 §7).
    pub is_catalog: bool,
    /// A cache for queries.
    pub apex_wildcard_span: ApexWildcardSpan,
}

/// The owner and the end of the span that denies the wildcard below the apex. Nearly every denial has
/// that span, so it is derived once, by the first query that needs it.
#[derive(Default)]
pub struct ApexWildcardSpan(pub(crate) OnceLock<Option<Box<[NameBuf; 2]>>>);

impl Clone for ApexWildcardSpan {
    /// A clone starts empty, since its zone may be given other data or another method of denial.
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl SignedZone {
    /// One that has no computed records, and has not been signed for transfers.
    pub fn new(zone: Arc<Zone>, signer: Signer, denial: Denial, coarse_prefix: Option<u8>) -> Self {
        let signer = Arc::new(signer);
        Self {
            written: zone.clone(),
            zone,
            signer,
            denial,
            coarse_prefix,
            presigned: None,
            may_transfer: true,
            awaits_first_results: false,
            is_catalog: false,
            apex_wildcard_span: ApexWildcardSpan::default(),
        }
    }
}

/// Whether a zone is in service, and if not, why not.
#[derive(Default)]
pub enum ZoneStatus {
    /// It is in service.
    Serving(SignedZone),
    /// It has not been loaded.
    #[default]
    NotLoaded,
    /// Its primary has been out of reach for too long.
    Expired,
    /// It is a catalog from elsewhere, which is for the server itself (RFC 9432 §7).
    Catalog,
}

/// Where each new version of a zone is published. Queries never wait for it.
#[derive(Default)]
pub struct ZoneSlot {
    status: ArcSwap<ZoneStatus>,
    acl: ArcSwap<Acl>,
    histories: Mutex<Histories>,
    /// Zero for a primary zone.
    refreshed: AtomicU64,
    counters: OnceLock<Box<ZoneCounters>>,
}

/// What has been asked of one zone, where that is counted.
#[derive(Default)]
pub struct ZoneCounters {
    /// Requests, whether or not they were answered.
    pub questions: AtomicU64,
    /// Responses, by their code.
    pub responses: [AtomicU64; Rcode::COUNT],
}

impl ZoneSlot {
    /// Replaces what the next query finds.
    pub fn publish(&self, status: ZoneStatus) {
        self.status.store(Arc::new(status));
    }

    /// What was published last.
    pub fn load(&self) -> Guard<Arc<ZoneStatus>> {
        self.status.load()
    }

    /// The latest changes, for IXFR. The lock is never held across I/O.
    pub fn histories(&self) -> MutexGuard<'_, Histories> {
        self.histories.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sets the time from which a secondary's expire time counts. A primary zone has none.
    pub fn set_refreshed(&self, time: Option<UnixTime>) {
        self.refreshed.store(time.unwrap_or(0), Ordering::Relaxed);
    }

    pub(crate) fn refreshed(&self) -> Option<UnixTime> {
        Some(self.refreshed.load(Ordering::Relaxed)).filter(|&time| time > 0)
    }

    /// They take memory only from the first call.
    pub fn counters(&self) -> &ZoneCounters {
        self.counters.get_or_init(Box::default)
    }

    /// Replaces the rules for transfers, updates and NOTIFY.
    pub fn set_acl(&self, acl: Arc<Acl>) {
        self.acl.store(acl);
    }

    pub(crate) fn acl(&self) -> Guard<Arc<Acl>> {
        self.acl.load()
    }
}

/// Zones by name.
#[derive(Clone, Default)]
pub struct ZoneTable {
    zones: HashMap<ZoneName, Arc<ZoneSlot>>,
    max_apex_len: usize,
}

impl ZoneTable {
    /// Adds or replaces the zone `apex`.
    pub fn insert(&mut self, apex: ZoneName, slot: Arc<ZoneSlot>) {
        self.max_apex_len = self.max_apex_len.max(apex.as_name().wire().len());
        self.zones.insert(apex, slot);
    }

    /// The zone with exactly this name.
    pub fn get(&self, apex: &ZoneName) -> Option<&ZoneSlot> {
        self.zones.get(apex).map(Arc::as_ref)
    }

    /// Removes the zone `apex`, and says whether there was one.
    pub fn remove(&mut self, apex: &ZoneName) -> bool {
        self.zones.remove(apex).is_some()
    }

    /// How many zones it has.
    pub fn count(&self) -> usize {
        self.zones.len()
    }

    /// All zones, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (&ZoneName, &ZoneSlot)> {
        self.zones.iter().map(|(apex, slot)| (apex, &**slot))
    }

    /// The deepest zone at or above `name`, and whether `name` is its apex.
    pub fn enclosing(&self, name: Name<'_>) -> Option<(&ZoneSlot, bool)> {
        let start = name.ancestors().find(|above| above.wire().len() <= self.max_apex_len)?;
        let lower = start.to_lowercase();
        let found = |apex: Name<'_>| Some((&**self.zones.get(apex.wire())?, apex == name));
        lower.as_name().ancestors().find_map(found)
    }
}
