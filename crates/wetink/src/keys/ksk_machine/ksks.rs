//! Finds a zone's KSKs: in a folder, in single files, or in a token.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use wetink_core::sign::{Algorithm, Dnskey, SigningKey, pem};
use wetink_wire::Name;

use crate::keys::bind::{self, KeyFiles};
use crate::keys::timing::Timing;
use crate::keys::token::{LabelledKey, Labels, Token, TokenKsk};
use crate::keys::{import, listings};
use crate::record_text;
use crate::storage::{FileSystem, RealFileSystem};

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
pub struct KskQuery<'a> {
    pub apex: Name<'a>,
    pub algorithms: &'a [u8],
}

impl<'a> OfflineKsk<'a> {
    pub(super) fn in_token(token: Token<'a>, TokenKsk { label, dnskey }: TokenKsk) -> Self {
        let place = format!("`{label}` in the token `{}`", token.access.config.label);
        Self {
            dnskey,
            place,
            timing: Timing::default(),
            private: PrivateHalf::InToken(token, label),
        }
    }

    pub(super) fn sign(&self, message: &[u8]) -> Result<Vec<u8>> {
        match &self.private {
            PrivateHalf::InMemory(key) => {
                key.signature_of(message).context("the library has failed to make a signature")
            }
            PrivateHalf::InToken(token, label) => token.sign(label, &self.dnskey, message),
        }
    }
}

impl KskQuery<'_> {
    /// An RSA key in PEM or in a token does not say its digest, and takes that of the ZSKs.
    fn algorithm_for(&self, found: Algorithm) -> Algorithm {
        let mut of_zsks =
            self.algorithms.iter().filter_map(|&number| Algorithm::from_number(number));
        of_zsks.find(|algorithm| algorithm.is_rsa() && found.is_rsa()).unwrap_or(found)
    }
}

/// The zone's KSKs in a folder, oldest first, or the one in a file.
pub fn find_in_files(path: &Path, wanted: KskQuery<'_>) -> Result<Vec<OfflineKsk<'static>>> {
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
            "{} has no KSK for {}; name the folder that has it. Only a zone that has never had one \
             needs `wetink keys generate`",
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
    wanted: KskQuery<'_>,
) -> Result<Vec<OfflineKsk<'a>>> {
    let name = &token.access.config.label;
    let mut keys = Vec::new();
    for label in labels {
        let key = token.find(label)?;
        let key = key.with_context(|| format!("the token `{name}` has no key `{label}`"))?;
        keys.push(LabelledKey { label: label.clone(), key });
    }
    if labels.is_empty() {
        let labels = Labels::new(None, wanted.apex);
        (keys, _) = labels.list_all(&token)?;
        ensure!(
            !keys.is_empty(),
            "the token `{name}` has no key `{}`; name the KSK with --label",
            labels.first()
        );
    }
    let mut ksks = Vec::new();
    for found in keys {
        let algorithm = wanted.algorithm_for(found.key.algorithm);
        let ksk = found.into_ksk(algorithm).context("the key is of an unknown kind")?;
        ksks.push(OfflineKsk::in_token(token, ksk));
    }
    Ok(ksks)
}

/// `folder` may also be a state folder, or its `keys`.
pub(super) fn zone_folder(folder: &Path, apex: Name<'_>) -> PathBuf {
    let within = |folder: &Path| listings::zone_folder(&RealFileSystem, folder, apex);
    within(folder).or_else(|| within(&folder.join("keys"))).unwrap_or_else(|| folder.to_owned())
}

pub(super) fn read_bind_folder(folder: &Path, apex: Name<'_>) -> Result<Vec<OfflineKsk<'static>>> {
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

fn read_file(path: &Path, wanted: KskQuery<'_>) -> Result<OfflineKsk<'static>> {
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

pub(super) fn from_files(files: &KeyFiles, apex: Name<'_>) -> Result<OfflineKsk<'static>> {
    let key = files.signing_key(apex)?;
    files.warn_if_exposed(&RealFileSystem);
    Ok(OfflineKsk {
        dnskey: key.dnskey().clone(),
        place: files.stem.display().to_string(),
        timing: files.timing()?,
        private: PrivateHalf::InMemory(key),
    })
}
