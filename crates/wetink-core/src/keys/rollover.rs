//! Key rollovers (RFC 6781 §4.1): key state and the time in, new state and the next deadline out.
//!
//! Every rollover takes a zone from one set of keys to another through the same phases, and skips
//! those that it has no need of. A wait begins only once its phase is being served (see
//! [`KeyState::start_wait`]), so a crash can lengthen a wait but never cut one short.

use super::{KeyRoles, TtlTracker, roles};
use crate::UnixTime;

/// A key of a zone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    /// The algorithm's number.
    pub algorithm: u8,
    /// With the algorithm, it names the key.
    pub tag: u16,
    /// Whether its DNSKEY has the SEP flag.
    pub sep: bool,
    /// When the zone got it.
    pub since: UnixTime,
}

/// The steps of a rollover, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// A new algorithm signs before it is published, until no cache has data without it.
    PreSign,
    /// The new keys are published, until no cache has a DNSKEY RRset without them.
    Publish,
    /// The new keys sign, and CDS and CDNSKEY ask for the new DS, until the parent has it.
    Parent,
    /// The old keys stay published, until no cache has their signatures or their DS.
    Drain,
    /// An old algorithm signs though it is not published, until no cache has its DNSKEY.
    Withdraw,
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

/// A rollover under way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rollover {
    /// Where it stands.
    pub phase: Phase,
    /// When the phase ends. Absent until it is served, and while the parent is awaited.
    pub until: Option<UnixTime>,
    /// All keys that the zone has afterwards. None if it is going insecure.
    pub to: Vec<Key>,
}

/// The TTLs of what is being served, in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Ttls {
    /// The largest of the zone's data and denials.
    pub data: u32,
    /// The TTL of the DNSKEY RRset.
    pub keys: u32,
}

/// What waits must allow for besides TTLs, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Margins {
    /// How long a change takes, once stored, to reach all servers of the zone or of its parent.
    pub propagation: u32,
    /// The minimum TTL to assume for the parent's DS.
    pub parent_ds_ttl: u32,
}

/// Why a rollover cannot take a step that was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RolloverError {
    /// Only one rollover can be under way at a time.
    #[error("a rollover is already under way; `wetink keys list` shows what it waits for")]
    Busy,
    /// The keys are the present ones.
    #[error("there is nothing to change")]
    NoChange,
    /// The phase is not [`Phase::Parent`].
    #[error("no rollover is waiting for the parent; `wetink keys list` shows the next step")]
    NotWaiting,
}

/// All that must be remembered about a zone's keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyState {
    /// The keys in use, or those that a rollover started from. None if the zone is insecure.
    pub keys: Vec<Key>,
    /// The rollover that is under way.
    pub rollover: Option<Rollover>,
    /// Whether any cache may hold something signed by these keys.
    pub served: bool,
    /// The largest TTL of the zone's data.
    pub data_ttl: TtlTracker,
    /// The TTL of the DNSKEY RRset.
    pub key_ttl: TtlTracker,
    /// The largest TTL that the parent's DS has been seen with.
    pub ds_ttl: u32,
}

impl KeyState {
    /// The state of a zone that starts out with `keys`.
    pub fn new(keys: Vec<Key>) -> Self {
        Self { keys, ..Self::default() }
    }

    /// The keys in use, and those that the rollover brings.
    pub fn all_keys(&self) -> Vec<Key> {
        roles::union(&self.keys, self.rollover.as_ref().map_or(&[], |rollover| &rollover.to))
    }

    /// What each key is to do now.
    pub fn roles(&self) -> KeyRoles {
        match &self.rollover {
            Some(rollover) => KeyRoles::during(rollover.phase, &self.keys, &rollover.to),
            None => KeyRoles::of(&self.keys),
        }
    }

    /// Starts a rollover after which the zone has exactly the keys `to`.
    pub fn start(&mut self, to: Vec<Key>) -> Result<(), RolloverError> {
        if self.rollover.is_some() {
            return Err(RolloverError::Busy);
        }
        if roles::same_keys(&self.keys, &to) {
            return Err(RolloverError::NoChange);
        }
        self.enter_next_phase(None, to);
        Ok(())
    }

    /// Gives the zone the keys `to` with no waiting, and drops any rollover. Caches that hold the
    /// old keys find the zone bogus.
    pub fn replace(&mut self, to: Vec<Key>) {
        self.keys = to;
        self.rollover = None;
    }

    /// Notes the TTLs of a version of the zone. Store the state before that version is served.
    pub fn will_serve(&mut self, ttls: Ttls, now: UnixTime) {
        self.served = true;
        self.data_ttl.set(ttls.data, now);
        self.key_ttl.set(ttls.keys, now);
    }

    /// Notes that the present [roles](Self::roles) are in service, which begins their wait.
    pub fn start_wait(&mut self, margins: Margins, now: UnixTime) {
        let Some(rollover) = self.rollover.as_mut().filter(|rollover| rollover.until.is_none())
        else {
            return;
        };
        let data_expiry = self.data_ttl.cache_expiry(now);
        let key_expiry = self.key_ttl.cache_expiry(now);
        let old = KeyRoles::of(&self.keys);
        let new = KeyRoles::of(&rollover.to);
        let expiry = match rollover.phase {
            Phase::Parent => return,
            Phase::PreSign => data_expiry,
            // Caches hold the unsigned data of an insecure zone, and its lack of a DNSKEY.
            Phase::Publish if self.keys.is_empty() => data_expiry.max(key_expiry),
            Phase::Publish | Phase::Withdraw => key_expiry,
            Phase::Drain => {
                let ds_expiry = now + u64::from(self.ds_ttl.max(margins.parent_ds_ttl));
                let mut expiry = now;
                if !roles::same_keys(&old.key_signers, &new.key_signers) {
                    expiry = expiry.max(ds_expiry);
                }
                if !roles::same_keys(&old.data_signers, &new.data_signers) {
                    expiry = expiry.max(data_expiry);
                }
                expiry
            }
        };
        // The time is in whole seconds, so up to one more has passed.
        rollover.until = Some(expiry + u64::from(margins.propagation) + 1);
    }

    /// Shortens a wait that is longer than one that began now would be.
    pub fn limit_wait(&mut self, margins: Margins, now: UnixTime) {
        let Some(until) = self.rollover.as_mut().and_then(|rollover| rollover.until.take()) else {
            return;
        };
        self.start_wait(margins, now);
        if let Some(rollover) = &mut self.rollover {
            rollover.until = rollover.until.min(Some(until));
        }
    }

    /// Ends the phase if its wait is over, and says whether it did.
    pub fn advance(&mut self, now: UnixTime) -> bool {
        let due =
            self.rollover.take_if(|rollover| rollover.until.is_some_and(|until| until <= now));
        let Some(ended) = due else { return false };
        self.enter_next_phase(Some(ended.phase), ended.to);
        true
    }

    /// Notes a TTL that the parent's DS was seen with.
    pub fn saw_ds_ttl(&mut self, ttl: u32) {
        self.ds_ttl = self.ds_ttl.max(ttl);
    }

    /// Whether the parent has ever been seen with a DS.
    pub fn has_seen_ds(&self) -> bool {
        self.ds_ttl > 0
    }

    /// Goes on, now that the parent has what the CDS asks for.
    pub fn parent_is_ready(&mut self) -> Result<(), RolloverError> {
        let waiting = self.rollover.take_if(|rollover| rollover.phase == Phase::Parent);
        let waiting = waiting.ok_or(RolloverError::NotWaiting)?;
        self.enter_next_phase(Some(Phase::Parent), waiting.to);
        Ok(())
    }

    /// Moves all deadlines along with a clock that has jumped, since caches did not age by that.
    pub fn clock_jumped(&mut self, seconds: i64) {
        let until = self.rollover.as_mut().and_then(|rollover| rollover.until.as_mut());
        let ttl_deadlines = [&mut self.data_ttl, &mut self.key_ttl].map(TtlTracker::deadline_mut);
        for deadline in ttl_deadlines.into_iter().chain([until]).flatten() {
            *deadline = deadline.saturating_add_signed(seconds);
        }
    }

    /// Enters the first phase after `ended` that the rollover needs, or completes the rollover.
    fn enter_next_phase(&mut self, ended: Option<Phase>, to: Vec<Key>) {
        let old = &self.keys[..];
        let new = &to[..];
        let has_own_algorithm = |these: &[Key], those: &[Key]| {
            !those.is_empty() && !roles::of_other_algorithms(these, those).is_empty()
        };
        let before = KeyRoles::of(old);
        let after = KeyRoles::of(new);
        let adds = |these: &[Key], to: &[Key]| these.iter().any(|key| !to.contains(key));
        let needed = |&phase: &Phase| match phase {
            Phase::PreSign => has_own_algorithm(new, old),
            // A DS may point to a key only once it has signed every cached DNSKEY RRset.
            Phase::Publish => adds(new, old) || adds(&after.key_signers, &before.key_signers),
            Phase::Parent => !roles::same_keys(&before.key_signers, &after.key_signers),
            Phase::Drain => !old.is_empty(),
            Phase::Withdraw => has_own_algorithm(old, new),
        };
        let all = [Phase::PreSign, Phase::Publish, Phase::Parent, Phase::Drain, Phase::Withdraw];
        match all.into_iter().filter(|&phase| Some(phase) > ended).find(needed) {
            Some(phase) => self.rollover = Some(Rollover { phase, until: None, to }),
            None => self.keys = to,
        }
    }
}
