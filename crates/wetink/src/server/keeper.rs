//! Looks after every zone's keys, on a timer.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use wetink_core::UnixTime;
use wetink_wire::NameBuf;

use super::Shared;
use super::zone::{ManagedZone, Writer};
use crate::clock;
use crate::config::Role;
use crate::keys::parent::{self, DsSet, DsStatus};
use crate::keys::report::KeyReport;
use crate::keys::{KeyCommand, Keyring, Listings};

const TICK: Duration = Duration::from_millis(500);
/// A larger difference between the wall clock's progress and the monotonic clock's is a jump.
const CLOCK_SLACK: u64 = 2;
/// The longest pause between DS checks while a rollover waits for the parent.
const EAGER_CHECKS: u32 = 300;
static DS_CHECKS_AT_ONCE: Semaphore = Semaphore::const_new(16);

pub struct Upkeep {
    /// Whether answers are made with the keys' present duties, so that their wait may begin.
    pub duties_in_service: bool,
    pub ds: DsStatus,
    last_ds_check: Option<Instant>,
    checking_ds: bool,
    clock_offset: i64,
    /// So that a lasting fault is logged once.
    pub fault: Option<String>,
}

impl Default for Upkeep {
    fn default() -> Self {
        let (duties_in_service, ds, last_ds_check, checking_ds, fault) = Default::default();
        Self {
            duties_in_service,
            ds,
            last_ds_check,
            checking_ds,
            clock_offset: clock::offset(),
            fault,
        }
    }
}

pub async fn run(shared: Arc<Shared>) {
    loop {
        tokio::time::sleep(TICK).await;
        let zones = shared.zones.load_full();
        let round = spawn_blocking(move || {
            let listings = Listings::default();
            for zone in zones.all() {
                let Some(mut writer) = zone.idle_writer() else { continue };
                writer.look_after_keys(|writer| writer.tick(&listings));
                if let Some(resolvers) = writer.resolvers_to_ask() {
                    tokio::spawn(check_ds(zone.clone(), writer.config.name.clone(), resolvers));
                }
            }
        });
        let _ = round.await;
    }
}

async fn check_ds(zone: Arc<ManagedZone>, apex: NameBuf, resolvers: Vec<SocketAddr>) {
    let _turn = DS_CHECKS_AT_ONCE.acquire().await;
    let mut seen = Vec::new();
    for &resolver in &resolvers {
        match parent::ask(resolver, apex.as_name()).await {
            Ok(set) => seen.push(set),
            Err(error) => tracing::warn!(zone = %apex, "{error:#}"),
        }
    }
    spawn_blocking(move || {
        zone.writer().look_after_keys(|writer| writer.saw_parent(&seen, resolvers.len()))
    });
}

impl Writer {
    /// Carries out an operator's order.
    pub fn obey(&mut self, order: KeyCommand) -> Result<()> {
        if self.keys.is_none() {
            self.keys = Keyring::load(
                &self.config,
                &self.site.state_dir,
                &Listings::default(),
                clock::now(),
            )?;
        }
        Keyring::obey(&mut self.keys, order, &self.config, &self.site.state_dir, clock::now())?;
        self.duties_changed()
    }

    /// The time, after moving the keys' deadlines along with any jump that the clock has made.
    pub fn follow_clock(&mut self) -> Result<UnixTime> {
        let (now, offset) = (clock::now(), clock::offset());
        let jump = offset - self.upkeep.clock_offset;
        if let Some(keys) = self.keys.as_mut().filter(|_| jump.unsigned_abs() > CLOCK_SLACK) {
            keys.note(now, |state| state.clock_jumped(jump))?;
        }
        self.upkeep.clock_offset = offset;
        Ok(now)
    }

    fn look_after_keys(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) {
        let fault = work(self).err().map(|error| format!("{error:#}"));
        if let Some(new) = fault.as_ref().filter(|_| fault != self.upkeep.fault) {
            tracing::error!(zone = %self.config.name, "cannot bring the keys up to date: {new}");
        }
        self.upkeep.fault = fault;
    }

    fn tick(&mut self, listings: &Listings) -> Result<()> {
        let now = self.follow_clock()?;
        self.replaced = None;
        self.expire_if_due()?;
        if self.keys.is_none() && matches!(self.config.role, Role::Member { .. }) {
            self.keys = self.open_keys(&self.config, listings)?;
        }
        let Some(keys) = &mut self.keys else { return Ok(()) };
        if self.upkeep.duties_in_service {
            keys.note(now, |state| state.served(self.config.policy.keys.margins, now))?;
        } else if self.zone.is_some() && !self.expired {
            return self.serve_duties();
        }
        if keys.tick(&self.config, listings, now)? { self.duties_changed() } else { Ok(()) }
    }

    fn duties_changed(&mut self) -> Result<()> {
        if let Some(keys) = &self.keys {
            let report = keys.report(&self.config, clock::now());
            let describe = |key: &KeyReport| format!("{} {} {}", key.role, key.tag, key.state);
            let keys: Vec<_> = report.keys.iter().map(describe).collect();
            tracing::info!(zone = %report.zone, "keys: [{}]", keys.join(", "));
            if let Some(action) = &report.action {
                tracing::warn!(zone = %report.zone, "to do: {action}");
            }
        }
        self.upkeep.duties_in_service = false;
        self.serve_duties()
    }

    fn serve_duties(&mut self) -> Result<()> {
        self.republish()?;
        if !self.upkeep.duties_in_service {
            return Ok(());
        }
        let (now, margins) = (clock::now(), self.config.policy.keys.margins);
        self.keys
            .iter_mut()
            .try_for_each(|keys| keys.note(now, |state| state.served(margins, now)).map(drop))
    }

    fn resolvers_to_ask(&mut self) -> Option<Vec<SocketAddr>> {
        let policy = &self.config.policy.keys;
        let eager = if self.keys.as_ref()?.awaits_parent() {
            EAGER_CHECKS.min(policy.dnskey_ttl)
        } else {
            u32::MAX
        };
        let interval = Duration::from_secs(policy.ds_check_interval.min(eager).into());
        let due = self.upkeep.last_ds_check.is_none_or(|last| last.elapsed() >= interval);
        (due && !self.upkeep.checking_ds && !policy.resolvers.is_empty()).then(|| {
            (self.upkeep.last_ds_check, self.upkeep.checking_ds) = (Some(Instant::now()), true);
            policy.resolvers.clone()
        })
    }

    fn saw_parent(&mut self, seen: &[DsSet], asked: usize) -> Result<()> {
        self.upkeep.checking_ds = false;
        let Some(keys) = self.keys.as_mut().filter(|_| !seen.is_empty()) else { return Ok(()) };
        self.upkeep.ds = keys.judge_parent(seen, &self.config);
        // A resolver that did not answer may still have the old DS.
        let went_on = seen.len() == asked
            && keys.follow_parent(seen, self.config.name.as_name(), clock::now())?;
        if went_on { self.duties_changed() } else { Ok(()) }
    }
}
