//! Changes of a zone's goal. None of them but [`KeyState::replace`] changes what is served, which
//! is left to [`KeyState::advance`].

use super::{
    DsStage, Key, KeyRoles, KeyState, KeyType, ManagedKey, Retirement, Rollover, RolloverKind,
    TypeChange, Wait,
};
use crate::UnixTime;

/// How many stolen KSKs are remembered.
const MAX_STOLEN: usize = 16;

/// Why a command does not fit the state of the keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RolloverError {
    /// A zone has one ZSK rollover at a time, and one of any other kind.
    #[error("a rollover is already under way ({0}); `wetink keys list` shows what it waits for")]
    Busy(RolloverKind),
    /// The keys are the present ones.
    #[error(
        "there is nothing to change; if you have edited the settings, run `wetink reload` first"
    )]
    NoChange,
    /// The parent has not been asked for anything.
    #[error(
        "no rollover is waiting for the parent; `wetink keys list` shows the next step and its time"
    )]
    NotWaiting,
    /// No rollover of that kind is under way.
    #[error("no such rollover is under way; `wetink keys list` shows those that are")]
    NothingToCancel,
    /// The rollover is on its way back.
    #[error("the rollover has been cancelled already; `wetink keys rollover` would resume it")]
    AlreadyCancelled,
    /// The rollover leads away from a stolen key.
    #[error("an emergency rollover cannot be cancelled, since that would bring a stolen key back")]
    Emergency,
    /// The way back to an online KSK would overlap with a rollover of the offline one.
    #[error("the imported bundles roll the KSK; wait for that, or import some that do not")]
    BundlesChangeKsks,
    /// The goal has the offline KSK with this tag, whose bundles the zone has left.
    #[error(
        "that would bring back the offline KSK {0}; for that, set `ksk-store` and run `wetink keys \
         request`"
    )]
    NeedsOfflineKsk(u16),
    /// The goal has the KSK with this tag sign the data, and it is stored elsewhere.
    #[error(
        "that would have the KSK {0} sign the data, which only a key in the zone's own folder can; \
         with `ksk-store = \"file\"` and `share-ksk = true`, run `wetink keys rollover ksk` first"
    )]
    ExternalKskSignsData(u16),
}

/// How it is known that the parent has the DS that it was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confirmation {
    /// Every resolver shows it.
    Seen,
    /// The operator says so, and there is no other way to know.
    Trusted,
    /// The operator says so, and resolvers will show within the DS's TTL whether that is true.
    ToBeChecked,
}

impl KeyState {
    /// Fails if a rollover of this kind must wait for the end of another.
    pub fn check_may_start(&self, kind: RolloverKind) -> Result<(), RolloverError> {
        let is_in_the_way =
            |other: &Rollover| other.kind.involves_parent() == kind.involves_parent();
        match self.rollovers().into_iter().find(is_in_the_way) {
            Some(other) => Err(RolloverError::Busy(other.kind)),
            None => Ok(()),
        }
    }

    /// Fails if the goal has a KSK do what it cannot where it is. Every command must pass this.
    pub fn check_external_ksks(&self) -> Result<(), RolloverError> {
        if self.has_offline_ksk() {
            return Ok(());
        }
        let goal = self.goal();
        if let Some(ksk) = goal.published.iter().find(|&&key| self.external.is_offline(key)) {
            return Err(RolloverError::NeedsOfflineKsk(ksk.tag));
        }
        match goal.data_signers.iter().find(|&&key| self.external.ksk(key).is_some()) {
            Some(ksk) => Err(RolloverError::ExternalKskSignsData(ksk.tag)),
            None => Ok(()),
        }
    }

    /// Starts the rollovers after which the `new` keys have replaced all others of their types, and
    /// the zone has no key of the `removed` types.
    pub fn start(
        &mut self,
        new: &[Key],
        removed: Vec<KeyType>,
        now: UnixTime,
    ) -> Result<(), RolloverError> {
        let has_type = |key: &Key| self.keys.iter().any(|old| old.key.key_type() == key.key_type());
        let (successors, of_new_types): (Vec<Key>, Vec<Key>) =
            new.iter().copied().partition(has_type);
        let changes_types = !of_new_types.is_empty() || !removed.is_empty();
        if successors.is_empty() && !changes_types {
            return Err(RolloverError::NoChange);
        }
        for &key in &successors {
            self.check_may_start(self.kind_for(key))?;
        }
        if changes_types {
            self.check_may_start(RolloverKind::Algorithm)?;
            let removes_all = self.keys.iter().all(|old| removed.contains(&old.key.key_type()));
            let goes_insecure = new.is_empty() && removes_all;
            self.type_change = Some(TypeChange {
                kind: if goes_insecure { RolloverKind::Insecure } else { RolloverKind::Algorithm },
                added: of_new_types.iter().map(|key| key.key_type()).collect(),
                removed,
                is_cancelled: false,
            });
        }
        self.add_successors(new, Retirement::Replaced, now);
        Ok(())
    }

    /// Has the `new` keys replace all others of their types, whatever is under way. A key that an
    /// ordinary rollover has just brought counts as stolen too, since it was stored with the rest.
    pub fn start_emergency(&mut self, new: &[Key], now: UnixTime) {
        // Standby keys and the ZSKs of a request may have been stored with the rest too.
        self.cancel_standby();
        self.add_successors(new, Retirement::Stolen, now);
        let is_stolen_ksk =
            |key: &ManagedKey| key.retirement == Some(Retirement::Stolen) && !self.is_zsk(key.key);
        for key in self.keys_that(is_stolen_ksk) {
            if !self.stolen.contains(&key) {
                self.stolen.push(key);
            }
        }
        self.stolen.drain(..self.stolen.len().saturating_sub(MAX_STOLEN));
    }

    /// Takes back the rollover of this kind or, without one, every rollover that can be.
    pub fn cancel(&mut self, kind: Option<RolloverKind>) -> Result<(), RolloverError> {
        let mut rollovers = self.rollovers();
        rollovers.retain(|rollover| kind.is_none_or(|kind| kind == rollover.kind));
        let reason = match rollovers.first() {
            Some(rollover) if rollover.is_emergency => RolloverError::Emergency,
            Some(_) => RolloverError::AlreadyCancelled,
            None => RolloverError::NothingToCancel,
        };
        rollovers.retain(|rollover| !rollover.is_emergency && !rollover.is_cancelled);
        for rollover in &rollovers {
            self.reverse(rollover.kind, Retirement::Cancelled);
        }
        if rollovers.is_empty() { Err(reason) } else { Ok(()) }
    }

    /// Has a cancelled rollover of this kind go forward again, and says whether there was one.
    pub fn resume(&mut self, kind: RolloverKind) -> bool {
        let is_cancelled = |rollover: &Rollover| rollover.kind == kind && rollover.is_cancelled;
        let resumes = self.rollovers().iter().any(is_cancelled);
        if resumes {
            self.reverse(kind, Retirement::Replaced);
        }
        resumes
    }

    /// Goes on, now that the parent has what the CDS asks for.
    pub fn confirm_ds(&mut self, how: Confirmation) -> Result<(), RolloverError> {
        let awaits_parent = self.awaits_parent();
        let change = self.ds_change.as_mut().filter(|_| awaits_parent);
        let change = change.ok_or(RolloverError::NotWaiting)?;
        let needs_second_wait = match how {
            Confirmation::Seen => change.is_reversal,
            Confirmation::Trusted => false,
            Confirmation::ToBeChecked => true,
        };
        change.stage = DsStage::Confirmed { wait: Wait::NotBegun, needs_second_wait };
        Ok(())
    }

    /// Waits for the parent again, because it has turned out not to have the DS after all.
    pub(super) fn withdraw_confirmation(&mut self) {
        if let Some(change) = &mut self.ds_change {
            change.stage = DsStage::Requested;
        }
    }

    /// Gives the zone exactly these keys with no waiting, and drops any rollover. Caches that hold
    /// the old keys find the zone bogus.
    pub fn replace(&mut self, keys: &[Key], now: UnixTime) {
        let roles = KeyRoles::of(keys);
        self.keys = keys.iter().map(|&key| ManagedKey::settled(key, &roles, now)).collect();
        self.type_change = None;
        self.requested_ds = roles.key_signers;
        self.ds_change = None;
        self.standby.clear();
        self.external.ksks.retain(|ksk| keys.contains(&Key::of(&ksk.dnskey)));
        self.external.forget_offline_ksk();
    }

    fn add_successors(&mut self, new: &[Key], why: Retirement, now: UnixTime) {
        for old in &mut self.keys {
            if new.iter().any(|key| key.key_type() == old.key.key_type()) {
                old.retirement = Some(why);
            }
        }
        self.keys.extend(new.iter().map(|&key| ManagedKey::unused(key, now)));
    }

    /// Swaps the keys that come and those that go. The latter then go for this reason.
    fn reverse(&mut self, kind: RolloverKind, why: Retirement) {
        if kind == RolloverKind::Ksk && !self.standby.is_empty() {
            return self.cancel_standby();
        }
        if let Some(change) = self.type_change.as_mut().filter(|change| change.kind == kind) {
            std::mem::swap(&mut change.added, &mut change.removed);
            change.is_cancelled = why == Retirement::Cancelled;
            return;
        }
        let types: Vec<KeyType> = self.retired(kind).map(|old| old.key.key_type()).collect();
        for key in self.keys.iter_mut().filter(|key| types.contains(&key.key.key_type())) {
            key.retirement = match key.retirement {
                Some(_) => None,
                None => Some(why),
            };
        }
    }
}
