//! The guard that every change of a zone's keys must pass: no key that a DS RRset in some cache
//! depends on may stop signing. It holds the evidence for that, and keeps it on disk.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use wetink_core::UnixTime;
use wetink_core::keys::{DsCheck, DsEvidence, RemoteRrset, Scope, Signers};
use wetink_core::sign::Dnskey;

use super::store::ds_file::{self, DsFile};
use super::{KeyContext, name_keys};
use crate::config::ZoneConfig;

/// What each of the zone's `resolvers` has for its DS, if it has answered.
pub type DsAnswers = Vec<Option<RemoteRrset>>;

#[derive(Clone, Default)]
pub struct Guard {
    file: DsFile,
    is_loaded: bool,
    /// Whether `file` has changed since it was read or written.
    is_dirty: bool,
    /// The monotonic time at which the last check began.
    last_check: Option<Duration>,
    /// The resolvers that did not answer it.
    silent_resolvers: Vec<SocketAddr>,
    local_parent: LocalParent,
    local_parent_has_changed: bool,
}

/// The zone's parent, if this server has it too.
#[derive(Clone, Default, PartialEq, Eq)]
pub enum LocalParent {
    #[default]
    None,
    /// It is not yet known whether the enclosing zone has the delegation.
    Loading,
    /// Its DS RRset for the zone.
    Serving(Arc<RemoteRrset>),
}

impl Guard {
    /// The guard of a zone, for a command that works on the files.
    pub fn read(context: &KeyContext<'_>) -> Self {
        let mut guard = Self::default();
        guard.load(context);
        guard
    }

    /// Reads the stored evidence, unless that has been done. The next check replaces evidence that
    /// cannot be read, so that is no reason to keep the zone out of service.
    pub fn load(&mut self, context: &KeyContext<'_>) {
        if std::mem::replace(&mut self.is_loaded, true) {
            return;
        }
        self.file = ds_file::read(context.state_dir, context.zone.apex()).unwrap_or_else(|error| {
            tracing::warn!(zone = %context.zone.name, "{error:#}; the DS counts as not yet seen");
            DsFile::default()
        });
        self.change(|file| file.evidence.limit_deadlines(context.now.unix()));
    }

    pub fn store(&mut self, context: &KeyContext<'_>) -> Result<()> {
        if self.is_dirty {
            ds_file::write(context.state_dir, context.zone.apex(), &self.file)?;
            self.is_dirty = false;
        }
        Ok(())
    }

    pub fn evidence(&self) -> &DsEvidence {
        &self.file.evidence
    }

    /// Whether the zone was last served unsigned, as its followed folder said.
    pub fn was_unsigned(&self) -> bool {
        self.file.is_unsigned
    }

    pub fn set_local_parent(&mut self, parent: LocalParent) {
        self.local_parent_has_changed |= parent != self.local_parent;
        self.local_parent = parent;
    }

    /// Whether there is any way to look at the parent's DS.
    pub fn has_source(&self, zone: &ZoneConfig) -> bool {
        !zone.policy.keys.resolvers.is_empty() || self.local_parent != LocalParent::None
    }

    /// Those of the zone's resolvers that did not answer the last check.
    pub fn silent_resolvers(&self, zone: &ZoneConfig) -> Vec<SocketAddr> {
        let mut silent = self.silent_resolvers.clone();
        silent.retain(|address| zone.policy.keys.resolvers.contains(address));
        silent
    }

    pub fn is_local_parent_loading(&self) -> bool {
        self.local_parent == LocalParent::Loading
    }

    /// Whether a parent served here has changed since the last check.
    pub fn is_check_due(&self) -> bool {
        self.local_parent_has_changed
    }

    /// When the parent's DS was last looked at. If it never can be, the present time.
    pub fn last_check_time(&self, context: &KeyContext<'_>) -> UnixTime {
        if !self.has_source(context.zone) {
            return context.now.unix();
        }
        let age = |started: Duration| context.now.monotonic.saturating_sub(started);
        self.last_check.map_or(0, |started| context.now.wall.saturating_sub(age(started)).as_secs())
    }

    /// Takes the resolvers' answers to a check that began at the monotonic time `started`, together
    /// with what a parent served here has now. If nobody has answered, old evidence lapses, except
    /// what holds a key back beside the `staying` ones.
    pub fn record(
        &mut self,
        context: &KeyContext<'_>,
        answers: DsAnswers,
        started: Duration,
        staying: Option<&[Dnskey]>,
    ) -> DsCheck {
        let is_loading = self.is_local_parent_loading();
        let resolvers = context.policy().resolvers.iter().zip(&answers);
        self.silent_resolvers =
            resolvers.filter(|(_, answer)| answer.is_none()).map(|(&address, _)| address).collect();
        let is_complete = answers.iter().all(Option::is_some) && !is_loading;
        let mut answers: Vec<RemoteRrset> = answers.into_iter().flatten().collect();
        if let LocalParent::Serving(ds) = &self.local_parent {
            answers.push(RemoteRrset::clone(ds));
        }
        self.local_parent_has_changed = false;
        // A parent that is still loading has not failed to answer, so nothing lapses for it.
        if !is_loading || !answers.is_empty() {
            self.change(|file| file.evidence.record(&answers, context.now.unix()));
            self.last_check = self.last_check.max(Some(started));
        }
        if !is_loading && answers.is_empty() {
            self.change(|file| {
                file.evidence.lapse(context.zone.apex(), staying, context.now.unix())
            });
        }
        DsCheck { is_complete: is_complete && !answers.is_empty(), answers }
    }

    /// Forgets the evidence that has lapsed.
    pub fn expire(&mut self, context: &KeyContext<'_>) {
        let now = context.now.unix();
        if self.has_source(context.zone) {
            self.change(|file| file.evidence.expire(now));
        } else {
            self.change(|file| file.evidence.expire_without_source(now));
        }
    }

    /// When [`expire`](Self::expire) next has something to forget.
    pub fn next_expiry(&self, zone: &ZoneConfig) -> Option<UnixTime> {
        let sets = self.evidence().sets.iter();
        sets.filter(|set| !set.is_current || !self.has_source(zone)).map(|set| set.until).min()
    }

    pub fn clock_jumped(&mut self, seconds: i64, now: UnixTime) {
        self.change(|file| {
            file.evidence.clock_jumped(seconds);
            file.evidence.limit_deadlines(now);
        });
    }

    /// The keys that must go on signing beside the `staying` ones.
    pub fn needed(&self, zone: &ZoneConfig, staying: &[Dnskey], scope: Scope) -> Vec<Dnskey> {
        self.evidence().needed(zone.apex(), staying, scope)
    }

    /// Tells whether every cached DS RRset still validates if only the given keys sign.
    pub fn ds_allows<'a>(&'a self, zone: &'a ZoneConfig) -> impl Fn(&[Dnskey]) -> bool + 'a {
        |signers| self.evidence().allows(zone.apex(), signers)
    }

    /// Fails if the zone would be bogus in some cache once the DNSKEY RRset is signed by exactly
    /// the `key_signers`, unless that mends a zone which is bogus already.
    pub fn check(
        &self,
        zone: &ZoneConfig,
        key_signers: &[Dnskey],
        scope: Scope,
        remedy: &str,
    ) -> Result<()> {
        let needed = self.needed(zone, key_signers, scope);
        ensure!(
            needed.is_empty() || self.evidence().is_repaired_by(zone.apex(), key_signers),
            "{} would be bogus without {}, which the parent's DS has been seen to point to; {remedy}",
            zone.name,
            name_keys(&needed),
        );
        Ok(())
    }

    /// Lets these keys go, whatever DS points to them.
    pub fn release(&mut self, zone: &ZoneConfig, keys: &[Dnskey]) {
        if keys.is_empty() {
            return;
        }
        tracing::warn!(zone = %zone.name, "by --force, no DS holds {} back", name_keys(keys));
        self.change(|file| {
            file.evidence.released.retain(|key| !keys.contains(key));
            file.evidence.released.extend_from_slice(keys);
        });
    }

    /// Notes the keys that the zone is served with, of which the `staying` ones are to stay.
    pub(super) fn set_signers(&mut self, signers: Signers, staying: &[Dnskey], is_unsigned: bool) {
        self.change(|file| {
            file.evidence.set_signers(signers, staying);
            file.is_unsigned = is_unsigned;
        });
    }

    fn change(&mut self, change: impl FnOnce(&mut DsFile)) {
        let before = self.file.clone();
        change(&mut self.file);
        self.is_dirty |= self.file != before;
    }
}
