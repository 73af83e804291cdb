//! A zone's KSKs on the machine that signs its requests: in a folder, in single files, or in a token.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use wetink_core::UnixTime;
use wetink_core::keys::{Key, KeyType};
use wetink_core::sign::{Algorithm, Dnskey, SigningKey, pem};
use wetink_wire::Name;

use super::bind::{self, KeyFiles};
use super::timing::{KeyUse, Timing};
use super::token::{Labels, PublicKey, Token, TokenKsk};
use super::{generate, import, listings};
use crate::record_text;
use crate::storage::{FileSystem, RealFileSystem, atomic};

pub struct OfflineKsk<'a> {
    pub dnskey: Dnskey,
    /// Where it is, for the operator.
    pub place: String,
    /// A key without times is always in use.
    pub(super) timing: Timing,
    private: PrivateHalf<'a>,
}

enum PrivateHalf<'a> {
    InMemory(Arc<SigningKey>),
    InToken(Token<'a>, String),
}

/// The zone that KSKs are looked for, and the algorithms of its ZSKs.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub apex: Name<'a>,
    pub algorithms: &'a [u8],
}

impl OfflineKsk<'_> {
    pub(super) fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        match &self.private {
            PrivateHalf::InMemory(key) => {
                key.signature_of(message).context("the library has failed to make a signature")
            }
            PrivateHalf::InToken(token, label) => token.sign(label, &self.dnskey, message),
        }
    }
}

impl Wanted<'_> {
    /// An RSA key in PEM or in a token does not say its digest, and takes that of the ZSKs.
    fn algorithm_for(&self, found: Algorithm) -> Algorithm {
        let mut of_zsks =
            self.algorithms.iter().filter_map(|&number| Algorithm::from_number(number));
        of_zsks.find(|algorithm| algorithm.is_rsa() && found.is_rsa()).unwrap_or(found)
    }
}

/// The zone's KSKs in a folder, oldest first, or the one in a file.
pub fn read(path: &Path, wanted: Wanted<'_>) -> Result<Vec<OfflineKsk<'static>>> {
    if !path.is_dir() {
        return Ok(vec![read_file(path, wanted)?]);
    }
    let ksks = read_bind_folder(path, wanted.apex)?;
    if !ksks.is_empty() {
        return Ok(ksks);
    }
    // Knot keeps all keys of all zones in one folder, and their roles in its database.
    let mut pem_files = Vec::new();
    for folder in [path.to_owned(), path.join("keys")] {
        let files = RealFileSystem.list_dir(&folder).unwrap_or_default().into_iter();
        let files = files.map(|name| folder.join(name));
        pem_files.extend(files.filter(|file| file.extension().is_some_and(|end| end == "pem")));
    }
    match &pem_files[..] {
        [] => bail!(
            "{} has no KSK for {1}; `wetink keys generate --origin {1} --keys {0}` makes one",
            path.display(),
            wanted.apex
        ),
        [only] => Ok(vec![read_file(only, wanted)?]),
        _ => bail!(
            "{} has several PEM files, which do not say their zone or role; name each KSK's file \
             with --keys, oldest first",
            path.display()
        ),
    }
}

/// The keys with these labels or, without any, all that have the zone's.
pub fn find_in_token<'a>(
    token: Token<'a>,
    labels: &[String],
    wanted: Wanted<'_>,
) -> Result<Vec<OfflineKsk<'a>>> {
    let name = &token.call.config.name;
    let mut keys = Vec::new();
    for label in labels {
        let key = token.find(label)?;
        keys.push((
            label.clone(),
            key.with_context(|| format!("the token `{name}` has no key `{label}`"))?,
        ));
    }
    if labels.is_empty() {
        let labels = Labels::new(None, wanted.apex);
        (keys, _) = labels.list(&token)?;
        ensure!(
            !keys.is_empty(),
            "the token `{name}` has no key `{}`; name the KSK with --label",
            labels.first()
        );
    }
    let mut ksks = Vec::new();
    for (label, key) in keys {
        let dnskey = key.as_ksk(wanted.algorithm_for(key.algorithm));
        ksks.push(OfflineKsk {
            dnskey: dnskey.context("the key is of an unknown kind")?,
            place: format!("`{label}` in the token `{name}`"),
            timing: Timing::default(),
            private: PrivateHalf::InToken(token, label),
        });
    }
    Ok(ksks)
}

/// Makes a KSK in a folder, unless that has one of the algorithm and no `successor` is asked for.
/// Returns the newest KSK of the algorithm, and whether it is new.
pub fn generate_in_folder(
    folder: &Path,
    apex: Name<'_>,
    algorithm: Algorithm,
    successor: bool,
    now: UnixTime,
) -> Result<(OfflineKsk<'static>, bool)> {
    let fs = &RealFileSystem;
    atomic::create_dir(fs, folder)?;
    let mut present = read_bind_folder(folder, apex)?;
    present.retain(|ksk| ksk.dnskey.algorithm == algorithm as u8);
    let min_len = present.iter().filter_map(|ksk| ksk.dnskey.modulus_len()).max().unwrap_or(0);
    if let Some(newest) = present.pop().filter(|_| !successor) {
        return Ok((newest, false));
    }
    let folder = zone_folder(folder, apex);
    let stem_of = |algorithm, tag| folder.join(bind::stem(apex, algorithm, tag));
    let is_taken = |key: &Key| {
        Ok(fs.exists(&stem_of(key.algorithm, key.tag).with_added_extension("private"))?)
    };
    let key_type = KeyType { algorithm: algorithm as u8, sep: true };
    let mut files = generate::keys(apex, &[key_type], |_| min_len, is_taken)?.remove(0);
    let in_use = KeyUse { published: true, active: true, synced: false };
    files.set_timing(&Timing::default().with_use(in_use, now));
    files.stem = folder.join(&files.stem);
    atomic::replace_text(fs, &files.stem.with_added_extension("private"), &files.private)?;
    atomic::replace_text(fs, &files.stem.with_added_extension("key"), &files.public)?;
    Ok((from_files(&files, apex)?, true))
}

/// The same in a token. Without a `label`, that is the zone's.
pub fn generate_in_token<'a>(
    token: Token<'a>,
    label: Option<&str>,
    apex: Name<'_>,
    algorithm: Algorithm,
    successor: bool,
) -> Result<(OfflineKsk<'a>, bool)> {
    let (keys, free_label) = Labels::new(label, apex).list(&token)?;
    let as_ksk = |(label, key): (String, PublicKey)| {
        Some(TokenKsk { label, dnskey: key.as_ksk(algorithm)? })
    };
    let newest = keys.into_iter().rev().find_map(as_ksk);
    let min_len = newest.as_ref().and_then(|ksk| ksk.dnskey.modulus_len()).unwrap_or(0);
    let (TokenKsk { label, dnskey }, is_new) = match newest.filter(|_| !successor) {
        Some(newest) => (newest, false),
        None => (token.generate(free_label, algorithm, min_len)?, true),
    };
    let place = format!("`{label}` in the token `{}`", token.call.config.name);
    let private = PrivateHalf::InToken(token, label);
    Ok((OfflineKsk { dnskey, place, timing: Timing::default(), private }, is_new))
}

/// `folder` may also be a state folder, or its `keys`.
fn zone_folder(folder: &Path, apex: Name<'_>) -> PathBuf {
    let within = |folder: &Path| listings::zone_folder(&RealFileSystem, folder, apex);
    within(folder).or_else(|| within(&folder.join("keys"))).unwrap_or_else(|| folder.to_owned())
}

fn read_bind_folder(folder: &Path, apex: Name<'_>) -> Result<Vec<OfflineKsk<'static>>> {
    let fs = &RealFileSystem;
    let folder = zone_folder(folder, apex);
    let mut ksks = Vec::new();
    for stem in listings::stems_in(fs, &folder, apex)? {
        // The folder may have the public halves of ZSKs, as BIND's does.
        let public = bind::read_text(fs, &stem.with_added_extension("key"));
        let is_ksk = |text: &str| {
            record_text::parse(text)
                .ok()
                .and_then(|record| Dnskey::read(record.rdata()))
                .is_none_or(|key| key.is_sep())
        };
        if public.is_ok_and(|text| !is_ksk(&text)) {
            continue;
        }
        let files = KeyFiles::read(fs, &stem)?;
        if !files.is_for_other_use() && !files.is_external() {
            // The time of the file tells apart keys that were made within a second.
            let written = fs.metadata(&stem.with_added_extension("key"))?.modified;
            ksks.push((from_files(&files, apex)?, written));
        }
    }
    ksks.sort_by_key(|(ksk, written)| (ksk.timing.created(), *written));
    Ok(ksks.into_iter().map(|(ksk, _)| ksk).collect())
}

fn read_file(path: &Path, wanted: Wanted<'_>) -> Result<OfflineKsk<'static>> {
    let fs = &RealFileSystem;
    let stem = import::stem_of(path);
    let files = match bind::read_text(fs, path) {
        Ok(text) if text.contains("-----BEGIN") => {
            let bare =
                pem::read(&text).with_context(|| format!("cannot use {}", path.display()))?;
            let algorithm = wanted.algorithm_for(bare.algorithm) as u8;
            let dnskey = Dnskey {
                flags: Dnskey::ZONE | Dnskey::SEP,
                algorithm,
                public_key: bare.public_key,
            };
            let files = KeyFiles::new(wanted.apex, &dnskey, &bare.secret);
            KeyFiles { stem: path.to_owned(), is_one_file: true, ..files }
        }
        Err(error) if !stem.with_added_extension("key").exists() => {
            return Err(error).with_context(|| format!("cannot read {}", path.display()));
        }
        _ => KeyFiles::read(fs, &stem)?,
    };
    let ksk = from_files(&files, wanted.apex)?;
    ensure!(
        ksk.dnskey.is_sep(),
        "{} is not a KSK: its flags are {}",
        path.display(),
        ksk.dnskey.flags
    );
    Ok(ksk)
}

fn from_files(files: &KeyFiles, apex: Name<'_>) -> Result<OfflineKsk<'static>> {
    let key = files.signing_key(apex)?;
    files.warn_if_exposed(&RealFileSystem);
    Ok(OfflineKsk {
        dnskey: key.dnskey().clone(),
        place: files.stem.display().to_string(),
        timing: files.timing()?,
        private: PrivateHalf::InMemory(key),
    })
}
