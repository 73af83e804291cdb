//! What an operator can have done to a zone's own keys, with or without a running server.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::bind::KeyFiles;
use super::own::OwnKeys;
use super::{KeyContext, Keyring, RolloverKind, refuse_catalog};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum KeyCommand {
    /// `algorithms` replaces the setting, unless it is empty.
    Rollover {
        kind: Option<RolloverKind>,
        algorithms: Vec<u8>,
    },
    Confirm,
    Import {
        keys: Vec<KeyFiles>,
        replace: bool,
    },
}

impl KeyCommand {
    /// Carries the command out on the zone's `present` keys, or else on those that are stored, and
    /// returns the keys as they are afterwards.
    pub fn execute(self, present: Option<&Keyring>, context: &KeyContext<'_>) -> Result<Keyring> {
        let zone = &context.zone.name;
        refuse_catalog(context.zone)?;
        ensure!(
            context.zone.followed_folder().is_none(),
            "{zone} follows the folder in `keys`; change the keys there"
        );
        let store = context.store();
        let now = context.now.unix();
        let own = match present {
            Some(Keyring::Own(own)) => Some(own.clone()),
            _ => OwnKeys::load(&store, now)?,
        };
        let Some(mut own) = own else {
            let Self::Import { keys, .. } = self else { return Err(context.no_keys()) };
            return OwnKeys::create(&store, keys, now).map(Keyring::Own);
        };
        match self {
            Self::Rollover { kind, algorithms } => {
                let mut policy = context.policy().clone();
                if !algorithms.is_empty() {
                    policy.algorithms = algorithms;
                }
                own.roll(&store, kind, &policy, now)?;
            }
            Self::Confirm => {
                let mut state = own.state.clone();
                state.parent_is_ready()?;
                own.set_state(&store, state, now)?;
            }
            Self::Import { keys, replace } => own.import(&store, keys, replace, now)?,
        }
        Ok(Keyring::Own(own))
    }
}
