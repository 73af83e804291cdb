//! The one writer of a zone: it joins content and keys, and puts them in service.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};

use anyhow::{Context, Result};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use wetink_core::denial::Denial;
use wetink_core::keys::Ttls;
use wetink_core::sign::Signer;
use wetink_core::transfer::History;
use wetink_core::zone::{Diff, Zone};
use wetink_core::zone_table::{SignedZone, ZoneSlot, ZoneStatus};

use super::keeper::Upkeep;
use super::notify;
use crate::config::{Role, ZoneConfig};
use crate::journal::{Head, Journal};
use crate::keys::Keyring;
use crate::{clock, lock};

/// What all zones have in common.
pub struct Site {
    pub state_dir: PathBuf,
    pub journal: Journal,
    pub runtime: Handle,
}

impl Site {
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> Task {
        Task(self.runtime.spawn(work).abort_handle())
    }
}

/// Work in the background, which ends when this is dropped.
pub struct Task(AbortHandle);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub struct ManagedZone {
    pub slot: Arc<ZoneSlot>,
    pub history: Arc<Mutex<History>>,
    /// Has a secondary check its primaries now.
    pub refresh: Notify,
    writer: Mutex<Writer>,
}

/// Queries never look at this, so they never wait for it.
pub struct Writer {
    slot: Arc<ZoneSlot>,
    history: Arc<Mutex<History>>,
    pub site: Arc<Site>,
    pub config: Arc<ZoneConfig>,
    pub keys: Option<Keyring>,
    pub upkeep: Upkeep,
    pub zone: Option<Arc<Zone>>,
    pub head: Head,
    /// The version before. If a worker were the last to let go of it, it would have to free it.
    pub replaced: Option<Arc<Zone>>,
    /// Why the latest load or transfer failed, if it did.
    pub fault: Option<String>,
    pub expired: bool,
    /// The task that follows the primaries.
    pub follower: Option<Task>,
    notifier: Option<Task>,
    /// The serial in service.
    served: Option<u32>,
    fell_back: bool,
}

impl ManagedZone {
    pub fn new(config: Arc<ZoneConfig>, site: Arc<Site>) -> Self {
        let (slot, history) = (Arc::<ZoneSlot>::default(), Arc::<Mutex<History>>::default());
        let writer = Writer {
            slot: slot.clone(),
            history: history.clone(),
            site,
            config,
            keys: None,
            upkeep: Upkeep::default(),
            zone: None,
            head: Head::default(),
            replaced: None,
            fault: None,
            expired: false,
            follower: None,
            notifier: None,
            served: None,
            fell_back: false,
        };
        Self { slot, history, refresh: Notify::new(), writer: Mutex::new(writer) }
    }

    pub fn writer(&self) -> MutexGuard<'_, Writer> {
        lock(&self.writer)
    }

    /// The writer, unless it is busy.
    pub fn idle_writer(&self) -> Option<MutexGuard<'_, Writer>> {
        match self.writer.try_lock() {
            Ok(writer) => Some(writer),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

impl Writer {
    /// Puts a new version in service once `store` has made it durable. `diff` leads to it from the
    /// present version; without one, the two are compared.
    pub fn commit(
        &mut self,
        zone: Arc<Zone>,
        head: Head,
        diff: Option<Diff>,
        store: impl FnOnce(&Journal, &Head) -> Result<()>,
    ) -> Result<()> {
        let content = self.prepare(&zone)?;
        store(&self.site.journal, &head)?;
        let older = self.zone.replace(zone.clone());
        if let Some(older) = older.as_ref().filter(|older| !Arc::ptr_eq(older, &zone)) {
            if diff.is_none() {
                zone.inherit_signatures(older);
            }
            self.remember_change(older, &zone, diff);
        }
        (self.head, self.replaced) = (head, older);
        self.install(content);
        Ok(())
    }

    /// Takes the zone out of service, until a first transfer.
    pub fn clear(&mut self) {
        (self.zone, self.expired) = (None, false);
        *lock(&self.history) = History::default();
        self.install(self.unloaded());
    }

    /// Serves the present version again, after a change to the keys or to whether it has expired.
    pub fn republish(&mut self) -> Result<()> {
        let Some(zone) = self.zone.clone() else { return Ok(()) };
        let content = self.prepare(&zone)?;
        self.install(content);
        Ok(())
    }

    /// RFC 1034 §4.3.5. A catalog is not served, and its members outlast its primary.
    pub fn has_expired(&self, zone: &Zone, head: &Head) -> bool {
        self.config.role != Role::Catalog
            && clock::now() > head.refreshed + u64::from(zone.soa().expire)
    }

    /// The keys, for work that cannot do without.
    pub fn keys(&self) -> Result<&Keyring> {
        self.keys.as_ref().with_context(|| format!("{} has no keys", self.config.name))
    }

    /// Keeps the change for incremental transfers, if there can be any.
    fn remember_change(&self, older: &Zone, zone: &Zone, diff: Option<Diff>) {
        if self.config.acl.transfer.is_empty() {
            return lock(&self.history).push(None, zone);
        }
        let diff = diff.unwrap_or_else(|| Diff::between(older, zone));
        if older.soa().serial == zone.soa().serial && !diff.is_empty() {
            let name = zone.apex();
            tracing::warn!(zone = %name, "the serial has not changed, so no secondary will follow");
        }
        lock(&self.history).push(Some(diff), zone);
    }

    /// Does all that can fail on the way to serving `zone`.
    fn prepare(&mut self, zone: &Arc<Zone>) -> Result<ZoneStatus> {
        if self.keys.is_none() || self.expired {
            return Ok(self.unloaded());
        }
        let (now, denial, policy) =
            (self.follow_clock()?, self.denial_for(zone), &self.config.policy);
        let ttls = Ttls { data: zone.statistics().max_ttl, keys: policy.keys.dnskey_ttl };
        self.keys
            .iter_mut()
            .try_for_each(|keys| keys.note(now, |state| state.will_serve(ttls, now)).map(drop))?;
        let signer = Arc::new(Signer::new(
            zone.apex(),
            self.keys()?.key_set(&policy.keys),
            policy.lifetimes,
        ));
        Ok(ZoneStatus::Serving(SignedZone {
            zone: zone.clone(),
            signer,
            denial,
            coarse_prefix: policy.coarse_prefix(),
        }))
    }

    fn install(&mut self, content: ZoneStatus) {
        self.upkeep.duties_in_service = matches!(content, ZoneStatus::Serving(_));
        let serial = self.upkeep.duties_in_service.then_some(self.head.serial);
        self.slot.publish(content);
        // Secondaries hear of a version when they can have it, which may be long after it came.
        let is_news = std::mem::replace(&mut self.served, serial) != serial && serial.is_some();
        if is_news && !self.config.policy.notify.is_empty() {
            self.notifier = Some(self.site.spawn(notify::send_all(self.config.clone())));
        }
    }

    fn unloaded(&self) -> ZoneStatus {
        match self.config.role {
            Role::Catalog => ZoneStatus::Catalog,
            _ if self.expired => ZoneStatus::Expired,
            _ => ZoneStatus::NotLoaded,
        }
    }

    /// A zone that is in service stays so, whatever its names have become.
    fn denial_for(&mut self, zone: &Zone) -> Denial {
        let denial = self.config.denial_for(zone);
        if let (Err(misfit), false) =
            (&denial, std::mem::replace(&mut self.fell_back, denial.is_err()))
        {
            tracing::warn!(zone = %zone.apex(), "falling back to the absolute method: {misfit:#}");
        }
        denial.unwrap_or(Denial::ABSOLUTE)
    }
}
