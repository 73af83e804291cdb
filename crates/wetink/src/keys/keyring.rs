//! A zone's keys, whether they are its own or those of a followed folder.

use std::sync::Arc;

use anyhow::{Context, Result};
use wetink_core::UnixTime;
use wetink_core::keys::{Cds, Key, KeyRoles, KeyState, Phase};
use wetink_core::sign::{Dnskey, KeySet, SigningKey};

use super::followed::{self, FollowedKeys};
use super::own::OwnKeys;
use super::{KeyContext, ds_record, find, generate, identify};
use crate::config::KeyPolicy;
use crate::storage::Stamp;

/// The methods that change it take an `Arc`, and copy it only if something does change.
#[derive(Clone)]
pub enum Keyring {
    Own(OwnKeys),
    Followed(FollowedKeys),
}

impl Keyring {
    /// The zone's keys, unless it has none yet. Nothing is written.
    pub fn load(context: &KeyContext<'_>) -> Result<Option<Self>> {
        Ok(match context.zone.followed_folder() {
            Some(folder) => Some(Self::Followed(FollowedKeys::load(context, folder, &[])?)),
            None => OwnKeys::load(&context.store(), context.now.unix())?.map(Self::Own),
        })
    }

    /// Loads the keys for a server, and finishes any change that was cut short.
    pub fn open(context: &KeyContext<'_>) -> Result<Option<Self>> {
        let mut keyring = Self::load(context)?;
        if let Some(Self::Own(own)) = &mut keyring {
            own.recover(&context.store(), context.now.unix())?;
        }
        Ok(keyring)
    }

    /// Makes and stores the first keys of a zone that has none.
    pub fn generate(context: &KeyContext<'_>) -> Result<Self> {
        context.check_may_generate()?;
        let apex = context.zone.apex();
        let first = generate::first_keys(apex, context.policy())?;
        let own = OwnKeys::create(&context.store(), first, context.now.unix())?;
        for key in own.keys.iter().map(|key| key.dnskey()).filter(|key| key.is_sep()) {
            tracing::info!(
                "made a key; give the parent zone this record: {}",
                ds_record(apex, key)
            );
        }
        Ok(Self::Own(own))
    }

    /// The zone's keys or else, held in memory alone, ones like its first start would make.
    pub fn load_or_temporary(context: &KeyContext<'_>) -> Result<Self> {
        match Self::load(context)? {
            Some(keyring) => Ok(keyring),
            None => Self::temporary(context),
        }
    }

    /// Keys like those that [`generate`](Self::generate) would make, held in memory alone.
    pub fn temporary(context: &KeyContext<'_>) -> Result<Self> {
        let apex = context.zone.apex();
        let files = generate::first_keys(apex, context.policy())?;
        let keys: Vec<_> =
            files.iter().map(|files| files.signing_key(apex)).collect::<Result<_>>()?;
        let state = KeyState::new(
            keys.iter().map(|key| identify(key.dnskey(), context.now.unix())).collect(),
        );
        Ok(Self::Own(OwnKeys { state, keys, stamp: Stamp::default() }))
    }

    /// Whether the files are sure to be as they were when they were last read or written.
    pub fn is_current(&self, context: &KeyContext<'_>) -> bool {
        match (self, context.zone.followed_folder()) {
            (Self::Own(own), None) => context.store().stamp(&own.state).matches(own.stamp),
            (Self::Followed(followed), Some(folder)) => followed.is_current(context, folder),
            _ => false,
        }
    }

    /// Changes and stores the state of the zone's own keys, if that is what they are. Says whether
    /// their roles or the phase have changed.
    pub fn update_state(
        self: &mut Arc<Self>,
        context: &KeyContext<'_>,
        update: impl FnOnce(&mut KeyState),
    ) -> Result<bool> {
        let Self::Own(own) = &**self else { return Ok(false) };
        let mut state = own.state.clone();
        update(&mut state);
        if state == own.state {
            return Ok(false);
        }
        let mut own = own.clone();
        let changed = own.set_state(&context.store(), state, context.now.unix())?;
        *self = Arc::new(Self::Own(own));
        Ok(changed)
    }

    /// Does what has come due. The keys may have changed even if this fails.
    pub fn advance(self: &mut Arc<Self>, context: &KeyContext<'_>) -> Result<()> {
        let now = context.now.unix();
        match &**self {
            Self::Own(own) => match own.next_scheduled(context.policy()) {
                Some((kind, time)) if time <= now => {
                    let mut own = own.clone();
                    own.roll(&context.store(), Some(kind), context.policy(), now)?;
                    *self = Arc::new(Self::Own(own));
                    Ok(())
                }
                _ => self.update_state(context, |state| _ = state.advance(now)).map(drop),
            },
            Self::Followed(followed) => {
                let folder = context.zone.followed_folder().context("no folder of keys is set")?;
                let mut reread = Ok(());
                if !followed.is_current(context, folder) {
                    match FollowedKeys::load(context, folder, &followed.schedule) {
                        Ok(new) => {
                            *self = Arc::new(Self::Followed(new));
                            return Ok(());
                        }
                        // A bad file must not stop the schedule of the keys that are known.
                        Err(error) => reread = Err(error),
                    }
                }
                // If no key is left to sign, the roles stay: resolvers trust only those keys.
                match followed::roles_at(&followed.schedule, folder, context.zone.apex(), now) {
                    Ok(roles) if roles == followed.roles => reread,
                    Ok(roles) => {
                        *self =
                            Arc::new(Self::Followed(FollowedKeys { roles, ..followed.clone() }));
                        reread
                    }
                    Err(error) => reread.and(Err(error)),
                }
            }
        }
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub fn next_event(&self, policy: &KeyPolicy, now: UnixTime) -> Option<UnixTime> {
        match self {
            Self::Own(own) => match &own.state.rollover {
                Some(rollover) => rollover.until,
                None => own.next_scheduled(policy).map(|(_, time)| time),
            },
            Self::Followed(followed) => followed.next_event(now),
        }
    }

    /// The phase of the rollover that is under way.
    pub fn phase(&self) -> Option<Phase> {
        match self {
            Self::Own(own) => own.phase(),
            Self::Followed(_) => None,
        }
    }

    pub fn awaits_parent(&self) -> bool {
        self.phase() == Some(Phase::Parent)
    }

    /// Whether a rollover's phase has a wait that has not begun.
    pub fn wait_not_started(&self) -> bool {
        let Self::Own(own) = self else { return false };
        own.state.rollover.as_ref().is_some_and(|rollover| rollover.until.is_none())
            && !self.awaits_parent()
    }

    /// Whether both have the same keys in the same roles, and are in the same phase.
    pub fn signs_like(&self, other: &Self) -> bool {
        let roles = self.roles();
        let same_dnskey = |key: &Key| self.dnskey(key) == other.dnskey(key);
        roles == other.roles()
            && self.phase() == other.phase()
            && roles.published.iter().all(same_dnskey)
    }

    /// What to publish and sign with.
    pub fn key_set(&self, policy: &KeyPolicy) -> KeySet {
        let KeyRoles { published, key_signers, data_signers, cds } = self.roles();
        if published.is_empty() {
            return KeySet::default();
        }
        let signers = |keys: &[Key]| {
            keys.iter().filter_map(|key| find(self.signing_keys(), key)).cloned().collect()
        };
        let dnskeys = |keys: &[Key]| -> Vec<Dnskey> {
            keys.iter().filter_map(|key| self.dnskey(key)).cloned().collect()
        };
        // Without the other providers' KSKs, the parent would drop their DS (RFC 8901 §8).
        let for_parent = |keys: &[Key]| {
            let mut wanted = dnskeys(keys);
            wanted.extend(policy.extra_dnskeys.iter().filter(|key| key.is_sep()).cloned());
            wanted
        };
        let wanted_ds = match cds {
            Cds::Keys(keys) => Some(for_parent(&keys)),
            Cds::Delete => Some(Vec::new()),
            Cds::Absent if policy.always_cds => {
                Some(for_parent(&self.trusted_by_parent())).filter(|keys| !keys.is_empty())
            }
            Cds::Absent => None,
        };
        KeySet {
            published: [&dnskeys(&published)[..], &policy.extra_dnskeys].concat(),
            key_signers: signers(&key_signers),
            data_signers: signers(&data_signers),
            wanted_ds,
            ttl: policy.dnskey_ttl,
        }
    }

    /// The keys that the parent's DS should point to now.
    pub fn keys_for_parent(&self) -> Vec<&Dnskey> {
        self.trusted_by_parent().iter().filter_map(|key| self.dnskey(key)).collect()
    }

    fn trusted_by_parent(&self) -> Vec<Key> {
        let roles = self.roles();
        match (roles.cds, self) {
            (Cds::Keys(keys), _) => keys,
            (Cds::Delete, _) => Vec::new(),
            // A new KSK signs before every cache has it, and the DS must not point to it yet.
            (Cds::Absent, Self::Own(own))
                if own.state.keys.iter().all(|key| roles.published.contains(key)) =>
            {
                KeyRoles::of(&own.state.keys).key_signers
            }
            (Cds::Absent, _) => roles.key_signers,
        }
    }

    pub(super) fn roles(&self) -> KeyRoles {
        match self {
            Self::Own(own) => own.state.roles(),
            Self::Followed(followed) => followed.roles.clone(),
        }
    }

    pub(super) fn dnskey(&self, key: &Key) -> Option<&Dnskey> {
        match self {
            Self::Own(own) => find(&own.keys, key).map(|key| key.dnskey()),
            Self::Followed(followed) => {
                followed.schedule.iter().find(|known| known.key == *key).map(|known| &known.dnskey)
            }
        }
    }

    fn signing_keys(&self) -> &[Arc<SigningKey>] {
        match self {
            Self::Own(own) => &own.keys,
            Self::Followed(followed) => &followed.signing_keys,
        }
    }
}
