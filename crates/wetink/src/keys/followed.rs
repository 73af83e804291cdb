//! Keys that follow a [`KeyFolder`], as far as the guard allows.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use wetink_core::UnixTime;
use wetink_core::keys::offline::FollowerRoles;
use wetink_core::keys::{Key, Scope};
use wetink_core::sign::{Bundle, Dnskey, SigningKey};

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
    /// The key RRsets in service, if the folder's owner has had them signed ahead of time.
    pub bundle: Option<Arc<Bundle>>,
    /// Whether a DS needs the KSK of an earlier bundle, so that only the `held` keys are in service.
    pub keeps_previous_bundle: bool,
}

#[derive(Clone)]
pub struct HeldKey {
    pub dnskey: Dnskey,
    /// The KSK of a bundle has none.
    signing_key: Option<Arc<SigningKey>>,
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
        let is_held = |dnskey: &Dnskey| self.held.iter().any(|held| held.dnskey == *dnskey);
        let held = self.held.iter().map(|held| UsedKey {
            dnskey: &held.dnskey,
            signing_key: held.signing_key.as_ref(),
            usage: held.usage,
        });
        let from_folder = self.keys_as_the_folder_says().filter(move |key| !is_held(key.dnskey));
        let from_folder = from_folder.map(|mut key| {
            if self.keeps_previous_bundle {
                key.usage = Usage { in_ds: key.usage.in_ds, ..Usage::default() };
            }
            // A KSK that is elsewhere signs only through a bundle.
            key.usage.signs_keys &= key.signing_key.is_some() || self.bundle.is_some();
            key
        });
        from_folder.chain(held)
    }

    /// The keys that the folder has sign the DNSKEY RRset.
    pub fn staying_signers(&self) -> Vec<Dnskey> {
        let signers = self.keys_as_the_folder_says().filter(|key| key.usage.signs_keys);
        signers.map(|key| key.dnskey.clone()).collect()
    }

    /// The next of the times in the key files and the bundles.
    pub fn next_event(&self, now: UnixTime) -> Option<UnixTime> {
        let events = self.folder.keys.iter().filter_map(|key| self.folder.next_event(key, now));
        let of_bundles = self.folder.owner().and_then(|state| state.next_bundle_event(now));
        events.map(|(_, time)| time).chain(of_bundles).min()
    }

    fn following(
        folder: Arc<KeyFolder>,
        context: &KeyContext<'_>,
        path: &Path,
        guard: &Guard,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let now = context.now.unix();
        let mut keys = Self {
            usages: folder.usages(now),
            folder,
            held: Vec::new(),
            bundle: None,
            keeps_previous_bundle: false,
        };
        if let Some(roles) =
            keys.folder.owner().and_then(|state| state.follower_roles(context.zone.apex(), now))
        {
            keys.use_bundle(roles);
        }
        let had_bundle = earlier.is_some_and(|earlier| earlier.bundle.is_some());
        if had_bundle
            && keys.staying_signers().iter().all(|key| !key.is_sep())
            && keys.folder.owner().is_none()
        {
            bail!("{} has lost the key state of {}", path.display(), context.zone.name);
        }
        let no_key = || {
            let zone = &context.zone.name;
            anyhow!("{} has no key for {zone} that is published and active now", path.display())
        };
        // The old keys of a rollover, without the new ones, look like a zone that goes insecure.
        let is_whole = keys.has_last_signers(guard, earlier);
        if keys.folder.goes_insecure() && !is_whole {
            bail!(
                "{} has lost the files of a key that signs {}",
                path.display(),
                context.zone.name
            );
        }
        let is_unsigned = !keys.can_sign() && is_whole && keys.is_meant_to_be_unsigned(guard, now);
        if is_unsigned {
            keys.usages.fill(Usage::default());
        } else if !keys.can_sign() && earlier.is_some() {
            return Err(no_key());
        }
        if !earlier.is_some_and(|earlier| keys.hold_bundle(context, guard, earlier)) {
            keys.hold(context, guard, earlier);
        }
        if is_unsigned || keys.can_sign() { Ok(keys) } else { Err(no_key()) }
    }

    fn use_bundle(&mut self, FollowerRoles { bundle, data_signers }: FollowerRoles) {
        for (key, usage) in self.folder.keys.iter().zip(&mut self.usages) {
            usage.published = bundle.dnskeys().contains(&key.dnskey);
            usage.signs_keys = bundle.signers().contains(&key.dnskey);
            usage.signs_data = data_signers.contains(&Key::of(&key.dnskey));
        }
        self.bundle = Some(bundle);
    }

    /// Goes on as `earlier` did if a DS needs a KSK of its bundle, while the signatures of that outlast
    /// their TTL. Says whether it does.
    fn hold_bundle(&mut self, context: &KeyContext<'_>, guard: &Guard, earlier: &Self) -> bool {
        let is_usable = |bundle: &&Arc<Bundle>| context.now.unix() < bundle.usable_until();
        let Some(bundle) = earlier.bundle.as_ref().filter(is_usable) else { return false };
        if guard.evidence().allows(context.zone.apex(), &self.staying_signers()) {
            return false;
        }
        let in_use = earlier.used_keys().filter(|key| key.usage.published || key.usage.signs());
        let hold = |key: UsedKey<'_>| HeldKey {
            dnskey: key.dnskey.clone(),
            signing_key: key.signing_key.cloned(),
            usage: Usage { in_ds: false, ..key.usage },
        };
        self.held = in_use.map(hold).collect();
        self.bundle = Some(bundle.clone());
        self.keeps_previous_bundle = true;
        true
    }

    /// Whether published keys that are not revoked sign both the DNSKEY RRset and the data.
    fn can_sign(&self) -> bool {
        let valid =
            || self.used_keys().filter(|key| key.usage.published && !key.dnskey.is_revoked());
        valid().any(|key| key.usage.signs_keys) && valid().any(|key| key.usage.signs_data)
    }

    /// Whether the folder still has every key that the zone was last signed with. Another wetink
    /// archives those itself, and its state leaves no doubt.
    fn has_last_signers(&self, guard: &Guard, earlier: Option<&Self>) -> bool {
        let is_in_folder =
            |dnskey: &Dnskey| self.folder.keys.iter().any(|key| key.dnskey == *dnskey);
        let has_all = match earlier {
            Some(earlier) => earlier
                .keys_as_the_folder_says()
                .all(|key| !key.usage.signs() || is_in_folder(key.dnskey)),
            None => guard.evidence().signers.of_keys.iter().all(is_in_folder),
        };
        has_all || self.folder.owner().is_some()
    }

    /// Whether a folder in which no key signs means that, rather than being lost or half copied.
    fn is_meant_to_be_unsigned(&self, guard: &Guard, now: UnixTime) -> bool {
        let keys = &self.folder.keys;
        // Times cannot say that the parent was asked, so the evidence must show that it has acted.
        let all_are_deleted = !keys.is_empty() && keys.iter().all(|key| key.is_deleted(now));
        let has_no_ds = !guard.evidence().sets.is_empty() && !guard.evidence().has_ds();
        guard.was_unsigned() || self.folder.goes_insecure() || (all_are_deleted && has_no_ds)
    }

    /// Keeps the keys in service that a DS needs, and those that signed the data beside them.
    fn hold(&mut self, context: &KeyContext<'_>, guard: &Guard, earlier: Option<&Self>) {
        let find = |dnskey: &Dnskey| {
            let mut known = self.used_keys().chain(earlier.into_iter().flat_map(Self::used_keys));
            let key = known.find_map(|key| key.signing_key.filter(|_| key.dnskey == dnskey))?;
            let wanted = self.used_keys().find(|key| key.dnskey == dnskey).map(|key| key.usage);
            Some(HeldKey {
                dnskey: dnskey.clone(),
                signing_key: Some(key.clone()),
                usage: Usage { published: true, ..wanted.unwrap_or_default() },
            })
        };
        let needed = guard.needed(context.zone, &self.staying_signers(), Scope::Cached);
        let mut held: Vec<HeldKey> = needed.iter().filter_map(find).collect();
        let data_signers = &guard.evidence().signers.of_data;
        let is_held_zsk = |zsk: &&Dnskey| {
            !needed.contains(zsk) && held.iter().any(|ksk| ksk.dnskey.algorithm == zsk.algorithm)
        };
        let mut held_zsks: Vec<HeldKey> =
            data_signers.iter().filter(is_held_zsk).filter_map(find).collect();
        for zsk in &mut held_zsks {
            zsk.usage.signs_data = true;
        }
        for ksk in &mut held {
            let algorithm = ksk.dnskey.algorithm;
            ksk.usage.signs_keys = true;
            ksk.usage.signs_data |= data_signers.contains(&ksk.dnskey)
                || held_zsks.iter().all(|zsk| zsk.dnskey.algorithm != algorithm);
        }
        held.append(&mut held_zsks);
        if !held.is_empty() {
            // The bundle lacks the held keys, which sign the DNSKEY RRset by themselves instead.
            self.bundle = None;
        }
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
