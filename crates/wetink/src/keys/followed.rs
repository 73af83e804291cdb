//! Keys that follow a [`KeyFolder`], as far as the guard allows.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use wetink_core::UnixTime;
use wetink_core::keys::Scope;
use wetink_core::sign::{Dnskey, SigningKey};

use super::folder::KeyFolder;
use super::usage::{Usage, UsedKey};
use super::{Guard, KeyContext};

#[derive(Clone)]
pub struct FollowedKeys {
    pub folder: Arc<KeyFolder>,
    /// What the folder has each of its keys do.
    usages: Vec<Usage>,
    /// The keys that do more than that, or that are no longer in the folder, because a DS needs them.
    pub held: Vec<HeldKey>,
}

#[derive(Clone)]
pub struct HeldKey {
    pub key: Arc<SigningKey>,
    pub usage: Usage,
}

impl FollowedKeys {
    /// Reads the folder at `path`. `earlier` are the keys that the zone has been served with.
    pub fn load(
        context: &KeyContext<'_>,
        path: &Path,
        guard: &Guard,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let folder = KeyFolder::read(context, path, earlier.map(|earlier| &*earlier.folder))?;
        Self::following(Arc::new(folder), context, path, guard, earlier)
    }

    /// Does what the folder says now. If it cannot, the keys stay as they are, since resolvers
    /// trust no others.
    pub fn advance(&mut self, context: &KeyContext<'_>, path: &Path, guard: &Guard) -> Result<()> {
        let mut reread = Ok(());
        if !self.folder.is_current(context, path) {
            match Self::load(context, path, guard, Some(self)) {
                Ok(new) => {
                    *self = new;
                    return Ok(());
                }
                // A bad file must not stop the schedule of the keys that are known.
                Err(error) => reread = Err(error),
            }
        }
        let known = Self::following(self.folder.clone(), context, path, guard, Some(self));
        reread.and(known.map(|known| *self = known))
    }

    pub fn used_keys(&self) -> impl Iterator<Item = UsedKey<'_>> {
        let is_held = |dnskey: &Dnskey| self.held.iter().any(|held| held.key.dnskey() == dnskey);
        let held = self.held.iter().map(|held| UsedKey {
            dnskey: held.key.dnskey(),
            signing_key: Some(&held.key),
            usage: held.usage,
        });
        self.keys_as_the_folder_says().filter(move |key| !is_held(key.dnskey)).chain(held)
    }

    /// The keys that the folder has sign the DNSKEY RRset.
    pub fn staying_signers(&self) -> Vec<Dnskey> {
        let signers = self.keys_as_the_folder_says().filter(|key| key.usage.signs_keys);
        signers.map(|key| key.dnskey.clone()).collect()
    }

    /// The next of the times in the key files.
    pub fn next_event(&self, now: UnixTime) -> Option<UnixTime> {
        let events = self.folder.keys.iter().filter_map(|key| self.folder.next_event(key, now));
        events.map(|(_, time)| time).min()
    }

    fn following(
        folder: Arc<KeyFolder>,
        context: &KeyContext<'_>,
        path: &Path,
        guard: &Guard,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let now = context.now.unix();
        let mut keys = Self { usages: folder.usages(now), folder, held: Vec::new() };
        let is_unsigned = !keys.can_sign() && keys.may_be_unsigned(guard, earlier, now);
        if is_unsigned {
            keys.usages.fill(Usage::default());
        }
        keys.hold(context, guard, earlier);
        ensure!(
            is_unsigned || keys.can_sign(),
            "{} has no key for {} that is published and active now",
            path.display(),
            context.zone.name
        );
        Ok(keys)
    }

    /// Whether published keys that are not revoked sign both the DNSKEY RRset and the data.
    fn can_sign(&self) -> bool {
        let valid =
            || self.used_keys().filter(|key| key.usage.published && !key.dnskey.is_revoked());
        valid().any(|key| key.usage.signs_keys) && valid().any(|key| key.usage.signs_data)
    }

    /// Whether a folder in which no key signs means that, rather than being lost or half copied.
    fn may_be_unsigned(&self, guard: &Guard, earlier: Option<&Self>, now: UnixTime) -> bool {
        let keys = &self.folder.keys;
        let is_in_folder = |used: UsedKey<'_>| keys.iter().any(|key| key.dnskey == *used.dnskey);
        let mut signers = earlier
            .into_iter()
            .flat_map(Self::keys_as_the_folder_says)
            .filter(|key| key.usage.signs());
        // Another wetink archives its last keys, so they are rightly gone from its folder.
        let is_whole = keys.is_empty() || signers.all(is_in_folder);
        // Times cannot say that the parent was asked, so the evidence must show that it has acted.
        let all_are_deleted = !keys.is_empty() && keys.iter().all(|key| key.is_deleted(now));
        let has_no_ds = !guard.evidence().sets.is_empty() && !guard.evidence().has_ds();
        guard.was_unsigned()
            || (is_whole && (self.folder.goes_insecure() || (all_are_deleted && has_no_ds)))
    }

    /// Keeps the keys in service that a DS needs, and those that signed the data beside them.
    fn hold(&mut self, context: &KeyContext<'_>, guard: &Guard, earlier: Option<&Self>) {
        let find = |dnskey: &Dnskey| {
            let mut known = self.used_keys().chain(earlier.into_iter().flat_map(Self::used_keys));
            let key = known.find_map(|key| key.signing_key.filter(|_| key.dnskey == dnskey))?;
            let wanted = self.used_keys().find(|key| key.dnskey == dnskey).map(|key| key.usage);
            Some(HeldKey {
                key: key.clone(),
                usage: Usage { published: true, ..wanted.unwrap_or_default() },
            })
        };
        let needed = guard.needed(context.zone, &self.staying_signers(), Scope::Cached);
        let mut held: Vec<HeldKey> = needed.iter().filter_map(find).collect();
        let data_signers = &guard.evidence().signers.of_data;
        let is_companion = |zsk: &&Dnskey| {
            !needed.contains(zsk)
                && held.iter().any(|ksk| ksk.key.dnskey().algorithm == zsk.algorithm)
        };
        let mut companions: Vec<HeldKey> =
            data_signers.iter().filter(is_companion).filter_map(find).collect();
        for zsk in &mut companions {
            zsk.usage.signs_data = true;
        }
        for ksk in &mut held {
            let algorithm = ksk.key.dnskey().algorithm;
            ksk.usage.signs_keys = true;
            ksk.usage.signs_data |= data_signers.contains(ksk.key.dnskey())
                || companions.iter().all(|zsk| zsk.key.dnskey().algorithm != algorithm);
        }
        held.append(&mut companions);
        self.held = held;
    }

    fn keys_as_the_folder_says(&self) -> impl Iterator<Item = UsedKey<'_>> {
        self.folder.keys.iter().zip(&self.usages).map(|(key, &usage)| UsedKey {
            dnskey: &key.dnskey,
            signing_key: key.signing_key.as_ref(),
            usage,
        })
    }
}
