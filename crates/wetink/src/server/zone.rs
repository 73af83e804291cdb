//! The one writer of a zone: it joins content and keys, and puts them in service.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, Error, Result, bail};
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use wetink_core::catalog::{Content, SignedZone, ZoneSlot};
use wetink_core::denial::Denial;
use wetink_core::rollover::Ttls;
use wetink_core::sign::Signer;
use wetink_core::transfer::History;
use wetink_core::zone::{Diff, Zone};

use super::keeper::Upkeep;
use super::notify;
use crate::config::{Role, ZoneConfig};
use crate::journal::{Head, Journal};
use crate::keys::{Keyring, Listings};
use crate::{advice, clock, content, lock};

/// What all zones have in common.
pub struct Site {
    pub state_dir: PathBuf,
    pub journal: Journal,
    pub runtime: Handle,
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
    pub follower: Option<AbortHandle>,
    notifier: Option<AbortHandle>,
    /// The serial in service.
    served: Option<u32>,
    fell_back: bool,
}

pub enum Failure {
    Content(Error),
    Keys(Error),
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let (Failure::Content(error) | Failure::Keys(error)) = failure;
        error
    }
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
        self.writer.try_lock().ok()
    }
}

impl Writer {
    /// Reads the zone's content and keys under new settings. After a failure, the old stay.
    pub fn load(
        &mut self,
        config: Arc<ZoneConfig>,
        max_udp_size: u16,
        listings: &Listings,
    ) -> Result<(), Failure> {
        // Taking a right away must not depend on a zone file being sound.
        self.slot.set_access(config.access.clone());
        Arc::make_mut(&mut self.config).access = config.access.clone();
        // Loading may store a merge with the journal, so a reload must know by then that it can go on.
        let reopened = self.keys.is_some().then(|| self.open_keys(&config, listings));
        let reopened = reopened.transpose().map_err(Failure::Keys)?;
        let same_copy =
            self.zone.clone().filter(|_| config.is_secondary() && self.config.is_secondary());
        let content = match same_copy {
            Some(zone) => Some((zone, self.head.clone())),
            None => content::load(&config, &self.site.journal).map_err(Failure::Content)?,
        };
        if let (Some((zone, _)), None, false) = (&content, &self.zone, config.is_secondary()) {
            config.denial_for(zone).map_err(Failure::Content)?;
        }
        match reopened.map_or_else(|| self.open_keys(&config, listings), Ok) {
            Ok(keys) => self.keys = keys,
            // Its keys may be on their way, and the keeper goes on looking.
            Err(_) if matches!(config.role, Role::Member { .. }) => {}
            Err(error) => return Err(Failure::Keys(error)),
        }
        self.config = config.clone();
        let Some((zone, head)) = content else {
            (self.zone, self.expired) = (None, false);
            self.install(self.unloaded());
            return Ok(());
        };
        self.expired = config.is_secondary() && self.has_expired(&zone, &head);
        self.commit(zone.clone(), head, None, |_, _| Ok(())).map_err(Failure::Keys)?;
        if let Content::Ready(signed) = &**self.slot.load() {
            let (serial, records, denial) =
                (zone.soa().serial, zone.shape().records, signed.denial);
            tracing::info!(zone = %config.name, serial, records, %denial, "loaded");
            let action = self.keys.as_ref().and_then(|keys| keys.action(&config));
            for advice in advice::oversized_denials(signed, max_udp_size).into_iter().chain(action)
            {
                tracing::warn!(zone = %config.name, "{advice}");
            }
        }
        Ok(())
    }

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
        let (older, wanted) =
            (self.zone.replace(zone.clone()), !self.config.access.transfer.is_empty());
        if let Some(older) =
            older.as_ref().filter(|older| diff.is_none() && !Arc::ptr_eq(older, &zone))
        {
            zone.inherit_signatures(older);
        }
        let compared =
            || older.as_ref().filter(|_| wanted).map(|older| Diff::between(older, &zone));
        let (diff, same_serial) = (
            diff.or_else(compared),
            older.as_ref().is_some_and(|older| older.soa().serial == head.serial),
        );
        if same_serial && diff.as_ref().is_some_and(|diff| !diff.is_empty()) {
            tracing::warn!(zone = %zone.apex(), "the zone has changed but its serial has not, so secondaries will not follow");
        }
        lock(&self.history).push(diff.filter(|_| wanted), &zone);
        (self.head, self.replaced) = (head, older);
        self.install(content);
        Ok(())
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

    /// The zone's keys, which are made if it may have new ones. A catalog has none.
    pub fn open_keys(&self, config: &ZoneConfig, listings: &Listings) -> Result<Option<Keyring>> {
        let (state_dir, now) = (&self.site.state_dir, clock::now());
        if config.role == Role::Catalog {
            return Ok(None);
        }
        match Keyring::load(config, state_dir, listings, now)? {
            None if self.keys.is_none() => Keyring::generate(config, state_dir, now).map(Some),
            // A new key would make the zone bogus.
            None => bail!(
                "the keys of {} are not in {}; restore or import them",
                config.name,
                state_dir.display()
            ),
            keys => Ok(keys.inspect(|keys| keys.recover(now))),
        }
    }

    /// The keys, for work that cannot do without.
    pub fn keys(&self) -> Result<&Keyring> {
        self.keys.as_ref().with_context(|| format!("{} has no keys", self.config.name))
    }

    /// Does all that can fail on the way to serving `zone`.
    fn prepare(&mut self, zone: &Arc<Zone>) -> Result<Content> {
        if self.keys.is_none() || self.expired {
            return Ok(self.unloaded());
        }
        let (now, denial, policy) =
            (self.follow_clock()?, self.denial_for(zone), &self.config.policy);
        let ttls = Ttls { data: zone.shape().max_ttl, keys: policy.keys.dnskey_ttl };
        self.keys
            .iter_mut()
            .try_for_each(|keys| keys.note(now, |state| state.will_serve(ttls, now)).map(drop))?;
        let signer = Arc::new(Signer::new(
            zone.apex(),
            self.keys()?.key_set(&policy.keys),
            policy.lifetimes,
        ));
        Ok(Content::Ready(SignedZone {
            zone: zone.clone(),
            signer,
            denial,
            coarse_prefix: policy.coarse_prefix(),
        }))
    }

    fn install(&mut self, content: Content) {
        self.upkeep.duties_in_service = matches!(content, Content::Ready(_));
        let serial = self.upkeep.duties_in_service.then_some(self.head.serial);
        self.slot.publish(content);
        // Secondaries hear of a version when they can have it, which may be long after it came.
        let is_news = std::mem::replace(&mut self.served, serial) != serial && serial.is_some();
        if is_news && !self.config.policy.notify.is_empty() {
            let notifier = self.site.runtime.spawn(notify::send_all(self.config.clone()));
            self.notifier.replace(notifier.abort_handle()).inspect(AbortHandle::abort);
        }
    }

    fn unloaded(&self) -> Content {
        match self.config.role {
            Role::Catalog => Content::Private,
            _ if self.expired => Content::Expired,
            _ => Content::Missing,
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
