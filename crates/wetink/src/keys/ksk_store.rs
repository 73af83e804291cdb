//! Makes new keys where the settings want them, and moves KSKs in files to where they belong.

use anyhow::{Context, Result, bail, ensure};
use wetink_core::keys::{Key, KeyState, KeyType, KskLocation};
use wetink_core::sign::{Algorithm, Dnskey};

use super::bind::{self, KeyFiles};
use super::own::{Draft, OwnKeys, types_of};
use super::token::{self, LabelLookup, Labels, TokenKsk};
use super::{KeyContext, generate};
use crate::config::{KeyPolicy, KskStore};

/// Where a zone's first keys come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FirstKeys {
    Generated,
    /// The zone is signed already, so a new KSK would make it bogus.
    Imported,
}

/// What becomes of a key that the token has under the label of a new KSK.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FoundKeys {
    Taken,
    /// Whoever has stolen the PIN may have put it there.
    Ignored,
}

impl OwnKeys {
    /// Makes one key of each type, none smaller than a present key of its type. The draft has them,
    /// but has not given them anything to do. Also returns their names.
    pub(super) fn draft_new_keys(
        &self,
        context: &KeyContext<'_>,
        types: &[KeyType],
    ) -> Result<(Draft, Vec<Key>)> {
        self.draft_keys(context, types, FoundKeys::Taken)
    }

    pub(super) fn draft_keys(
        &self,
        context: &KeyContext<'_>,
        types: &[KeyType],
        found: FoundKeys,
    ) -> Result<(Draft, Vec<Key>)> {
        let apex = context.zone.apex();
        let min_len = |key_type: KeyType| {
            let of_type = self.all_dnskeys().filter(|key| Key::of(key).key_type() == key_type);
            of_type.filter_map(Dnskey::modulus_len).max().unwrap_or(0)
        };
        // A combined key signs the data, which only a key in memory can.
        let is_ksk_alone = |key_type: &KeyType| {
            let zsk = KeyType { sep: false, ..*key_type };
            let has_zsk = self.state.goal().published.iter().any(|key| key.key_type() == zsk);
            key_type.sep && (has_zsk || types.contains(&zsk))
        };
        let uses_token = context.policy().ksk_store == KskStore::Pkcs11;
        let (in_token, in_files): (Vec<KeyType>, Vec<KeyType>) =
            types.iter().partition(|key_type| uses_token && is_ksk_alone(key_type));

        let mut draft = self.draft();
        let mut keys = Vec::new();
        for key_type in in_token {
            let ksk = match self.search_token(context, &draft.state, key_type.algorithm, found)? {
                LabelLookup::Found(ksk) => ksk,
                LabelLookup::FreeLabel(label) => {
                    make_in_token(context, label, key_type.algorithm, min_len(key_type))?
                }
            };
            self.refuse_same_tag(&ksk.dnskey)?;
            keys.push(add_token_ksk(&mut draft.state, ksk));
        }
        let is_taken = |key: &Key| {
            let is_ksk = [true, false]
                .iter()
                .any(|&sep| draft.state.external.ksk(Key { sep, ..*key }).is_some());
            Ok(is_ksk || context.store().has(key)?)
        };
        draft.new = generate::keys(apex, &in_files, min_len, is_taken)?;
        for dnskey in bind::dnskeys(&draft.new, apex)? {
            keys.push(Key::of(&dnskey));
            if !context.policy().share_ksk && is_ksk_alone(&Key::of(&dnskey).key_type()) {
                draft.state.external.set_location(&dnskey, Some(KskLocation::File));
            }
        }
        Ok((draft, keys))
    }

    /// The state of a zone that starts out with `files`, and with any KSKs that are elsewhere.
    pub fn draft_first(
        context: &KeyContext<'_>,
        mut files: Vec<KeyFiles>,
        origin: FirstKeys,
    ) -> Result<Draft> {
        let apex = context.zone.apex();
        let policy = context.policy();
        if !policy.share_ksk && origin == FirstKeys::Generated {
            keep_earlier_ksks(context, &mut files)?;
        }
        let dnskeys = bind::dnskeys(&files, apex)?;
        let mut keys: Vec<Key> = dnskeys.iter().map(Key::of).collect();
        let mut state = KeyState::default();
        if policy.ksk_store == KskStore::Offline && keys.iter().all(|key| !key.sep) {
            ensure!(
                types_of(&keys).len() == keys.len(),
                "import one ZSK of each algorithm; if a rollover is under way on the old server, let \
                 it end first"
            );
            state.add_planned_zsks(&keys);
            return Ok(Draft { state, new: files });
        }

        let has_ksk = |zsk: &Key| keys.iter().any(|key| key.sep && key.algorithm == zsk.algorithm);
        let mut need_token_ksk = keys.clone();
        need_token_ksk.retain(|zsk| policy.ksk_store == KskStore::Pkcs11 && !has_ksk(zsk));
        need_token_ksk.sort_by_key(|zsk| zsk.algorithm);
        need_token_ksk.dedup_by_key(|zsk| zsk.algorithm);
        for zsk in need_token_ksk {
            let ksk = match Self::default().search_token(
                context,
                &state,
                zsk.algorithm,
                FoundKeys::Taken,
            )? {
                LabelLookup::Found(ksk) => ksk,
                LabelLookup::FreeLabel(label) if origin == FirstKeys::Generated => {
                    make_in_token(context, label, zsk.algorithm, 0)?
                }
                LabelLookup::FreeLabel(label) => bail!(
                    "the token has no KSK `{label}` for the ZSK {}; set `ksk-label` to the label of \
                     the zone's KSK, or import that too",
                    zsk.tag
                ),
            };
            keys.push(add_token_ksk(&mut state, ksk));
        }
        state.replace(&keys, context.now.unix());
        let unshared = ksks_to_unshare(&state, policy);
        for ksk in dnskeys.iter().filter(|ksk| unshared.contains(&Key::of(ksk))) {
            state.external.set_location(ksk, Some(KskLocation::File));
        }
        Ok(Draft { state, new: files })
    }

    /// Brings the KSKs that `share-ksk = false` has kept apart back to the other keys, if the
    /// setting has changed.
    pub(super) fn draft_sharing(&self, context: &KeyContext<'_>) -> Result<Draft> {
        let mut draft = self.draft();
        for ksk in self.dnskeys(&ksks_to_share(&self.state, context.policy())) {
            draft.new.push(context.store().read_ksk(&Key::of(&ksk))?);
            draft.state.external.set_location(&ksk, None);
        }
        Ok(draft)
    }

    fn search_token(
        &self,
        context: &KeyContext<'_>,
        state: &KeyState,
        algorithm: u8,
        found: FoundKeys,
    ) -> Result<LabelLookup> {
        let mut labels = Labels::new(context.policy().ksk_label.as_deref(), context.zone.apex());
        if let Some(label) = &self.state.external.last_label {
            labels.skip_past(label);
        }
        for ksk in &self.state.external.ksks {
            if let KskLocation::Token { label } = &ksk.location {
                labels.skip_past(label);
            }
        }
        // An RSA key could serve two algorithms, so it is the public key that is compared.
        let is_free = |ksk: &Dnskey| {
            let in_draft = state.external.ksks.iter().map(|other| &other.dnskey);
            found == FoundKeys::Taken
                && self
                    .all_dnskeys()
                    .chain(in_draft)
                    .all(|other| other.public_key != ksk.public_key)
                && !state.stolen.contains(&Key::of(ksk))
        };
        let lookup = labels.find_unused(
            &context.token(token::TIMEOUT)?,
            algorithm_of(algorithm)?,
            is_free,
        )?;
        if let LabelLookup::Found(TokenKsk { label, dnskey }) = &lookup {
            tracing::info!(zone = %context.zone.name, "found the KSK {} in the token, as `{label}`", dnskey.tag());
        }
        Ok(lookup)
    }
}

/// The KSKs in the zone's folder that `share-ksk = false` takes out of it. One that signs data, or
/// is to, stays.
pub(super) fn ksks_to_unshare(state: &KeyState, policy: &KeyPolicy) -> Vec<Key> {
    if policy.share_ksk || state.has_offline_ksk() {
        return Vec::new();
    }
    let data_signers = [state.roles().data_signers, state.goal().data_signers].concat();
    let mut ksks = state.all_keys();
    ksks.retain(|key| key.sep && !data_signers.contains(key) && state.external.ksk(*key).is_none());
    ksks
}

/// A zone that is on its way to a token or to an offline KSK does not give its KSK out again.
pub(super) fn ksks_to_share(state: &KeyState, policy: &KeyPolicy) -> Vec<Key> {
    let in_files = state.external.ksks.iter().filter(|ksk| ksk.location == KskLocation::File);
    in_files.filter(|_| !policy.keeps_ksk_apart()).map(|ksk| Key::of(&ksk.dnskey)).collect()
}

/// If only the folder of the other keys has been lost, the parent's DS still points to these.
fn keep_earlier_ksks(context: &KeyContext<'_>, files: &mut [KeyFiles]) -> Result<()> {
    let apex = context.zone.apex();
    let mut earlier = context.store().read_ksks()?;
    let types: Vec<KeyType> =
        bind::dnskeys(&earlier, apex)?.iter().map(|key| Key::of(key).key_type()).collect();
    let new_types: Vec<KeyType> =
        bind::dnskeys(files, apex)?.iter().map(|key| Key::of(key).key_type()).collect();
    for (ksk, key_type) in earlier.iter_mut().zip(&types) {
        let index = new_types.iter().position(|new| new == key_type);
        let index = index.filter(|_| types.iter().filter(|&other| other == key_type).count() == 1);
        let index = index.with_context(|| {
            format!(
                "{} has no keys, but {} has KSKs; restore the keys, or leave only the KSK there \
                 that the parent's DS points to",
                context.zone.name,
                context.store().ksk_folder.display()
            )
        })?;
        std::mem::swap(&mut files[index], ksk);
    }
    Ok(())
}

fn make_in_token(
    context: &KeyContext<'_>,
    label: String,
    algorithm: u8,
    min_len: usize,
) -> Result<TokenKsk> {
    let ksk = context.token(token::TIMEOUT)?.generate(label, algorithm_of(algorithm)?, min_len)?;
    tracing::info!(zone = %context.zone.name, "made the KSK {} in the token, as `{}`", ksk.dnskey.tag(), ksk.label);
    Ok(ksk)
}

fn add_token_ksk(state: &mut KeyState, TokenKsk { label, dnskey }: TokenKsk) -> Key {
    state.external.set_location(&dnskey, Some(KskLocation::Token { label }));
    Key::of(&dnskey)
}

fn algorithm_of(algorithm: u8) -> Result<Algorithm> {
    Algorithm::from_number(algorithm)
        .with_context(|| format!("cannot make a key of algorithm {algorithm}"))
}
