//! A key state as an operator thinks of it: rollovers, their phases, and what happens next.

use std::fmt;

use wetink_wire::Name;

use super::{DsStage, Key, KeyState, ManagedKey, Margins, ParentView, Retirement, TypeChange};
use crate::UnixTime;
use crate::sign::Dnskey;

/// This is more than overlapping rollovers take. Bundles can hold any number of later ones.
const MAX_FORECAST_STEPS: usize = 16;

/// What a rollover replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RolloverKind {
    /// The ZSKs.
    Zsk,
    /// The KSKs or combined keys.
    Ksk,
    /// Whole algorithms, or a combined key and split keys by each other.
    Algorithm,
    /// All keys, by none.
    Insecure,
}

/// The stages of a rollover, in order. Each kind skips those that it has no need of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// A new algorithm signs before it is published, until no cache has data without it.
    PreSign,
    /// The new keys are published, until no cache has a DNSKEY RRset without them.
    Publish,
    /// CDS and CDNSKEY ask for the new DS, until the parent has it.
    Parent,
    /// The old keys stay published, until no cache has their signatures or their DS.
    Drain,
    /// An old algorithm signs though it is not published, until no cache has its DNSKEY.
    Withdraw,
}

/// A rollover that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rollover {
    /// What it replaces.
    pub kind: RolloverKind,
    /// Where it stands.
    pub phase: Phase,
    /// Whether it is on its way back.
    pub is_cancelled: bool,
    /// Whether it replaces stolen keys.
    pub is_emergency: bool,
}

/// A step that one key takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// It joins the DNSKEY RRset.
    Publish,
    /// The parent is asked for its DS.
    AskParent,
    /// It begins to sign the data.
    Activate,
    /// It leaves the DNSKEY RRset.
    Unpublish,
    /// It stops signing the data, or the parent is asked to drop its DS.
    Retire,
    /// The last of its signatures go.
    Archive,
}

/// A step to come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScheduledChange {
    /// When, at the earliest.
    pub time: UnixTime,
    /// Whose step it is.
    pub key: Key,
    /// What happens.
    pub change: Change,
}

impl RolloverKind {
    /// Its name in commands and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Zsk => "zsk",
            Self::Ksk => "ksk",
            Self::Algorithm => "algorithm",
            Self::Insecure => "insecure",
        }
    }

    /// Whether it can call for a change of the DS.
    pub fn involves_parent(self) -> bool {
        self != Self::Zsk
    }
}

impl fmt::Display for RolloverKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Phase {
    /// Its name in the manual and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::PreSign => "pre-sign",
            Self::Publish => "publish",
            Self::Parent => "parent",
            Self::Drain => "drain",
            Self::Withdraw => "withdraw",
        }
    }
}

impl KeyState {
    /// The rollovers that are under way. That of the ZSKs comes last.
    pub fn rollovers(&self) -> Vec<Rollover> {
        let of_types = self.type_change.as_ref().map(|change| Rollover {
            kind: change.kind,
            phase: self.phase_of_type_change(change),
            is_cancelled: change.is_cancelled,
            is_emergency: false,
        });
        let of_keys = [RolloverKind::Ksk, RolloverKind::Zsk].map(|kind| self.replacement(kind));
        of_types.into_iter().chain(of_keys.into_iter().flatten()).collect()
    }

    /// Whether the key is on its way out, and its successor has taken over or the parent has been
    /// asked to drop it.
    pub fn is_retiring(&self, key: Key) -> bool {
        let Some(managed) = self.managed(key) else { return false };
        let rollover = match managed.retirement {
            Some(_) => self.replacement(self.kind_for(key)),
            None if self.type_is_removed(key) => self.rollovers().first().copied(),
            None => None,
        };
        rollover.is_some_and(|rollover| rollover.phase >= Phase::Parent)
    }

    /// Whether a stolen key is still in use.
    pub fn is_in_emergency(&self) -> bool {
        self.keys.iter().any(|key| key.retirement == Some(Retirement::Stolen))
    }

    /// The steps that come before the parent has to act, in order. A wait that has not begun is
    /// taken to begin `now`. The `needed` keys stay, as in [`ParentView`].
    pub fn forecast(
        &self,
        apex: Name<'_>,
        needed: &[Key],
        margins: Margins,
        now: UnixTime,
    ) -> Vec<ScheduledChange> {
        let mut state = self.clone();
        state.limit_waits(margins, now);
        let mut time = now;
        let mut changes = Vec::new();
        let ds_allows = |signers: &[Dnskey]| {
            needed.iter().all(|&key| signers.iter().any(|signer| Key::of(signer) == key))
        };
        for _ in 0..MAX_FORECAST_STEPS {
            state.begin_waits(margins, time);
            let deadlines = [
                state.record_deadline(),
                state.ds_deadline(),
                state.next_bundle_with_other_keys(time),
            ];
            let Some(deadline) = deadlines.into_iter().flatten().min() else { break };
            time = time.max(deadline);
            let before = state.clone();
            state.advance(ParentView { needed, last_ds_check: time }, time);
            state.advance_bundles(apex, &ds_allows, time);
            for key in &before.keys {
                let change = before.change_of(key, &state);
                changes.extend(change.map(|change| ScheduledChange { time, key: key.key, change }));
            }
        }
        changes
    }

    /// The most notable way in which `old` differs in the `later` state.
    fn change_of(&self, old: &ManagedKey, later: &Self) -> Option<Change> {
        let key = old.key;
        let Some(new) = later.managed(key) else {
            return Some(if old.dnskey.is_served { Change::Unpublish } else { Change::Archive });
        };
        let published = (old.dnskey.is_served, new.dnskey.is_served);
        let asked = (self.requested_ds.contains(&key), later.requested_ds.contains(&key));
        let signs = (old.data_signature.is_served, new.data_signature.is_served);
        match (published, asked, signs) {
            ((false, true), _, _) => Some(Change::Publish),
            ((true, false), _, _) => Some(Change::Unpublish),
            (_, (false, true), _) => Some(Change::AskParent),
            (_, _, (false, true)) => Some(Change::Activate),
            (_, (true, false), _) | (_, _, (true, false)) => Some(Change::Retire),
            _ => None,
        }
    }

    /// The rollover of the ZSKs, or that of the KSKs.
    fn replacement(&self, kind: RolloverKind) -> Option<Rollover> {
        if kind == RolloverKind::Ksk && !self.standby.is_empty() {
            let phase = self.phase_of_ds_change().unwrap_or(Phase::Drain);
            return Some(Rollover { kind, phase, is_cancelled: false, is_emergency: false });
        }
        self.retired(kind).next()?;
        let any_is = |why| self.retired(kind).any(|key| key.retirement == Some(why));
        let phase = if kind == RolloverKind::Ksk {
            self.phase_of_ds_change().unwrap_or(Phase::Drain)
        } else if self.retired(kind).any(|key| key.data_signature.is_served) {
            Phase::Publish
        } else {
            Phase::Drain
        };
        Some(Rollover {
            kind,
            phase,
            is_cancelled: any_is(Retirement::Cancelled),
            is_emergency: any_is(Retirement::Stolen),
        })
    }

    fn phase_of_type_change(&self, change: &TypeChange) -> Phase {
        let is_unpublished =
            |key: &ManagedKey| self.of_algorithm(key.key.algorithm).all(|k| !k.dnskey.is_served);
        if self.keys.iter().any(|key| self.stays_after_rollovers(key) && is_unpublished(key)) {
            return Phase::PreSign;
        }
        if let Some(phase) = self.phase_of_ds_change() {
            return phase;
        }
        let mut removed = self.keys.iter().filter(|key| self.type_is_removed(key.key));
        let signers = self.roles().data_signers;
        let awaits_its_turn =
            |key: &Key| change.added.contains(&key.key_type()) && !signers.contains(key);
        if self.goal().data_signers.iter().any(awaits_its_turn) {
            Phase::Publish
        } else if change.removed.is_empty() || removed.any(|key| key.dnskey.is_served) {
            Phase::Drain
        } else {
            Phase::Withdraw
        }
    }

    /// The phase that the DS puts a rollover in, until the parent has acted.
    fn phase_of_ds_change(&self) -> Option<Phase> {
        if !self.ds_goal_is_requested() {
            Some(Phase::Publish)
        } else if self.ds_stage() == Some(DsStage::Requested) {
            Some(Phase::Parent)
        } else {
            None
        }
    }
}
