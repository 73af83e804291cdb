//! What an operator can have done to a zone's keys, with or without a running server.

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};
use wetink_core::keys::{
    Confirmation, DsStage, KeyState, RolloverError, RolloverKind, Scope, Signers,
};
use wetink_core::sign::Dnskey;

use super::bind::{self, KeyFiles};
use super::ksk_store::FirstKeys;
use super::ksr::KsrFile;
use super::offline::RequestPeriod;
use super::own::{Draft, OwnKeys};
use super::{Guard, KeyContext, Keyring, name_keys, refuse_catalog};
use crate::config::KskStore;

/// A kind of rollover, as a command names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RolloverChoice {
    /// The zone-signing key. The parent is not involved
    Zsk,
    /// The key-signing key or combined key. The parent must change its DS
    #[value(alias = "csk")]
    Ksk,
    /// Whatever keys do not agree with `algorithm` and `split-keys`
    Algorithm,
    /// All keys, by none. The parent must remove its DS
    Insecure,
}

/// With `force`, a command overrides the guard.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum KeyCommand {
    /// `algorithms` replaces the setting, unless it is empty.
    Rollover {
        kind: Option<RolloverChoice>,
        algorithms: Vec<u8>,
    },
    Emergency {
        kind: Option<RolloverChoice>,
    },
    Cancel {
        kind: Option<RolloverChoice>,
    },
    Confirm {
        force: bool,
    },
    Import {
        keys: Vec<KeyFiles>,
        replace: bool,
        force: bool,
    },
    /// Gives a zone its first keys.
    Create {
        keys: Vec<KeyFiles>,
    },
    /// Makes the ZSKs that a key signing request needs.
    Request {
        period: RequestPeriod,
    },
    ImportResponse {
        file: KsrFile,
        force: bool,
    },
}

impl From<RolloverChoice> for RolloverKind {
    fn from(choice: RolloverChoice) -> Self {
        match choice {
            RolloverChoice::Zsk => Self::Zsk,
            RolloverChoice::Ksk => Self::Ksk,
            RolloverChoice::Algorithm => Self::Algorithm,
            RolloverChoice::Insecure => Self::Insecure,
        }
    }
}

impl KeyCommand {
    /// Whether the command needs a fresh check of the parent's DS first.
    pub fn depends_on_ds(&self) -> bool {
        matches!(
            self,
            Self::Cancel { .. }
                | Self::Confirm { .. }
                | Self::Import { .. }
                | Self::ImportResponse { .. }
        )
    }

    /// Carries the command out on the zone's `present` keys, or else on those that are stored, and
    /// returns the keys as they are afterwards, unless they await a first response. If it fails, it
    /// has changed nothing.
    pub fn execute(
        self,
        present: Option<&Keyring>,
        context: &KeyContext<'_>,
        guard: &mut Guard,
    ) -> Result<Option<Keyring>> {
        refuse_catalog(context.zone)?;
        let mut changed_guard = guard.clone();
        let keys = if context.zone.followed_folder().is_some() {
            self.execute_on_followed(present, context, &mut changed_guard)?
        } else {
            Keyring::from(self.execute_on_own(present, context, &mut changed_guard)?)
        };
        *guard = changed_guard;
        Ok(Some(keys).filter(|keys| !keys.state().is_some_and(KeyState::awaits_first_bundle)))
    }

    /// All that can be done here to followed keys is to let go of those that the guard holds.
    fn execute_on_followed(
        self,
        present: Option<&Keyring>,
        context: &KeyContext<'_>,
        guard: &mut Guard,
    ) -> Result<Keyring> {
        let zone = context.zone;
        let refusal = format!("{} follows the folder in `keys`; change the keys there", zone.name);
        ensure!(matches!(self, Self::Confirm { force: true }), refusal);
        let Some(keys) = Keyring::load(context, guard, present)? else { bail!(refusal) };
        let held = guard.needed(zone, &keys.staying_signers(), Scope::Cached);
        ensure!(!held.is_empty(), refusal);
        guard.release(zone, &held);
        Keyring::load(context, guard, present)?.ok_or_else(|| context.no_keys())
    }

    fn execute_on_own(
        self,
        present: Option<&Keyring>,
        context: &KeyContext<'_>,
        guard: &mut Guard,
    ) -> Result<OwnKeys> {
        let own = match present {
            Some(Keyring::Own(own)) => Some(OwnKeys::clone(own)),
            _ => OwnKeys::load(context)?,
        };
        let is_about_request = matches!(self, Self::Request { .. } | Self::ImportResponse { .. });
        let own = own.filter(|own| is_about_request || !own.state.awaits_first_bundle());
        let Some(mut own) = own else { return self.create(context, guard) };
        let is_offline = own.state.has_offline_ksk();
        let kind_or_default =
            |kind: Option<RolloverChoice>| kind.map_or(own.default_kind(), Into::into);
        let draft = match self {
            Self::Rollover { kind, .. } if is_offline => {
                own.draft_offline_rollover(context, kind_or_default(kind))?
            }
            Self::Emergency { kind } if is_offline => {
                own.draft_offline_emergency(kind_or_default(kind))?
            }
            Self::Cancel { kind } if is_offline => {
                own.draft_offline_cancellation(kind.map(Into::into))?
            }
            Self::Import { keys, replace: false, .. } if is_offline => {
                own.draft_offline_import(context, keys)?
            }
            Self::Request { period } => own.draft_request(context, period)?,
            Self::ImportResponse { file, force } => {
                let draft = own.draft_response(context, guard, &file, force)?;
                if force && is_offline {
                    guard.release(
                        context.zone,
                        &keys_that_hold_a_bundle(&draft.state, context, guard),
                    );
                }
                draft
            }
            Self::Rollover { kind, algorithms } => {
                let mut policy = context.policy().clone();
                if !algorithms.is_empty() {
                    policy.algorithms = algorithms;
                }
                own.draft_rollover(context, kind_or_default(kind), &policy.wanted())?
            }
            Self::Emergency { kind } => own.draft_emergency(context, kind_or_default(kind))?,
            Self::Cancel { kind } => own.draft_cancellation(context, kind.map(Into::into))?,
            Self::Confirm { force: false } => confirm(&own, context, guard)?,
            Self::Confirm { force: true } => confirm_by_force(&own, context, guard)?,
            Self::Import { keys, replace, force } => {
                if force && replace {
                    guard.release(context.zone, &guard.needed(context.zone, &[], Scope::Cached));
                } else if replace {
                    check_may_replace(context, guard, &keys)?;
                }
                if !force {
                    own.refuse_stolen(context, &keys)?;
                }
                own.draft_import(context, guard, keys, replace)?
            }
            Self::Create { .. } => bail!("{} has keys already", context.zone.name),
        };
        draft.state.check_external_ksks()?;
        own.commit(context, guard, draft)?;
        Ok(own)
    }

    /// Gives a zone its first own keys. It may have been served with a followed folder's, or with
    /// some that are lost.
    fn create(self, context: &KeyContext<'_>, guard: &mut Guard) -> Result<OwnKeys> {
        let first = match self {
            Self::Import { keys, force, .. } => {
                let first = OwnKeys::draft_first(context, keys, FirstKeys::Imported)?;
                if !force && !first.state.awaits_first_bundle() {
                    let mut dnskeys = bind::dnskeys(&first.new, context.zone.apex())?;
                    dnskeys.extend(first.state.external.ksks.iter().map(|ksk| ksk.dnskey.clone()));
                    let remedy = "import that key too, or add --force";
                    guard.check(context.zone, &dnskeys, Scope::Current, remedy)?;
                }
                first
            }
            // `keys generate` is how an operator says that the old keys are lost for good.
            Self::Create { keys } if context.policy().ksk_store != KskStore::Offline => {
                OwnKeys::draft_first(context, keys, FirstKeys::Generated)?
            }
            Self::Request { period } => OwnKeys::default().draft_request(context, period)?,
            _ => return Err(context.no_keys()),
        };
        guard.set_signers(Signers::default(), &[], false);
        OwnKeys::create(context, first)
    }
}

/// A DS for the new keys does not make it safe to drop the present ones at once, since caches also
/// hold the present DNSKEY RRset.
fn check_may_replace(context: &KeyContext<'_>, guard: &Guard, new: &[KeyFiles]) -> Result<()> {
    let apex = context.zone.apex();
    if guard.evidence().is_repaired_by(apex, &bind::dnskeys(new, apex)?) {
        return Ok(());
    }
    guard.check(
        context.zone,
        &[],
        Scope::Cached,
        "leave --replace out for a rollover, or add --force",
    )
}

fn confirm(own: &OwnKeys, context: &KeyContext<'_>, guard: &Guard) -> Result<Draft> {
    let has_source = guard.has_source(context.zone);
    let mut draft = own.draft();
    if has_source && matches!(draft.state.ds_stage(), Some(DsStage::Confirmed { .. })) {
        // The checks have seen the new DS first, which should not fail the operator's script.
        return Ok(draft);
    }
    let how = if has_source { Confirmation::ToBeChecked } else { Confirmation::Trusted };
    draft.state.confirm_ds(how)?;
    let needed = own.chain_of_trust(context.zone, guard).old_keys_the_ds_needs(&own.state);
    ensure!(
        needed.is_empty(),
        "the parent's DS still points to {}, and {} would be bogus without it. Have the parent \
         make the change that `wetink keys list` shows. The rollover goes on by itself once that \
         is seen, which a cache can delay by the DS's TTL. If what is seen from here is wrong, add \
         --force",
        name_keys(&own.dnskeys(&needed)),
        context.zone.name,
    );
    Ok(draft)
}

/// Releases the old keys now, so that the guard does not hold them when the wait ends.
fn confirm_by_force(own: &OwnKeys, context: &KeyContext<'_>, guard: &mut Guard) -> Result<Draft> {
    let mut draft = own.draft();
    let confirmed = draft.state.confirm_ds(Confirmation::Trusted);
    // This also finds a key that the zone was last served with and no longer has, as after a
    // backup has been restored.
    let mut leaving =
        guard.needed(context.zone, &own.dnskeys(&own.state.requested_ds), Scope::Cached);
    let held = keys_that_hold_a_bundle(&own.state, context, guard);
    for key in own.dnskeys(own.state.former_ds()).into_iter().chain(held) {
        if !leaving.contains(&key) {
            leaving.push(key);
        }
    }
    if confirmed.is_err() && leaving.is_empty() {
        return Err(RolloverError::NotWaiting.into());
    }
    guard.release(context.zone, &leaving);
    Ok(draft)
}

/// The KSKs that a DS needs, and that the bundle for the present time lacks.
fn keys_that_hold_a_bundle(
    state: &KeyState,
    context: &KeyContext<'_>,
    guard: &Guard,
) -> Vec<Dnskey> {
    let due = state.due_bundle(context.now.unix()).filter(|_| state.has_offline_ksk());
    due.map(|due| guard.needed(context.zone, due.signers(), Scope::Cached)).unwrap_or_default()
}
