//! Reads keys that other programs have made.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use wetink_core::keys::Key;
use wetink_core::sign::pem::{self, BareKey};
use wetink_core::sign::{Algorithm, Dnskey, KeyError};

use super::bind::{self, KeyFiles};
use super::folder::{self, FolderKey};
use super::usage::Usage;
use super::{Guard, KeyContext, bind_state, store};
use crate::config::ZoneConfig;
use crate::storage::{RealFileSystem, zone_file};

/// A file that the operator has named.
pub struct ImportedFile {
    pub path: PathBuf,
    /// Whether its key gets the SEP flag, if the operator has said. Only a file without a DNSKEY
    /// record needs that.
    pub sep: Option<bool>,
}

struct Importer<'a> {
    zone: &'a ZoneConfig,
    /// The DNSKEYs in the zone's file, which has them if the old server has signed it.
    published: Vec<Dnskey>,
    has_several_files: bool,
}

/// The keys among `files` that are in use, or that the parent's DS points to. With `force`, keys
/// that are out of use are taken if there are no others.
pub fn read(
    files: &[ImportedFile],
    context: &KeyContext<'_>,
    force: bool,
) -> Result<Vec<KeyFiles>> {
    let zone = context.zone;
    let now = context.now.unix();
    let importer =
        Importer { zone, published: dnskeys_in_file(zone), has_several_files: files.len() > 1 };
    let mut found: Vec<KeyFiles> = Vec::new();
    let mut keys: Vec<FolderKey> = Vec::new();
    let mut stems = Vec::new();
    for file in files.iter().filter(|file| !is_by_product(&file.path)) {
        let stem = stem_of(&file.path);
        if stems.contains(&stem) {
            continue;
        }
        let read = importer.read(file, &stem)?;
        stems.push(stem);
        match FolderKey::read(&RealFileSystem, &read, zone.apex(), now)? {
            Some(key) if keys.iter().any(|other| other.dnskey == key.dnskey) => {}
            Some(key) => {
                keys.push(key);
                found.push(read);
            }
            None => tracing::warn!(
                "{} is left out, because it is not a key that signs the zone",
                read.stem.display()
            ),
        }
    }

    let usages = folder::usages_in_bind(&keys, now);
    let guard = Guard::read(context);
    let mut reasons: Vec<Option<&str>> =
        keys.iter().zip(usages).map(|(key, usage)| why_left_out(key, usage)).collect();
    let none_is_active = reasons.iter().all(Option::is_some);
    // A key that was made without a schedule is meant only if no other is.
    let takes_all = none_is_active && (force || keys.iter().all(FolderKey::is_unscheduled));
    for (key, reason) in keys.iter().zip(&mut reasons).filter(|(key, _)| !key.dnskey.is_revoked()) {
        let repairs =
            guard.evidence().is_repaired_by(zone.apex(), std::slice::from_ref(&key.dnskey));
        if takes_all || (repairs && key.dnskey.is_sep()) {
            *reason = None;
        }
    }

    let mut chosen: Vec<(KeyFiles, Dnskey)> = Vec::new();
    for ((files, key), reason) in found.into_iter().zip(keys).zip(reasons) {
        if let Some(why) = reason {
            tracing::warn!("{} is left out, because {why}", files.stem.display());
            continue;
        }
        files.signing_key(zone.apex())?;
        refuse_clash(&files, &key.dnskey, &chosen)?;
        files.warn_if_exposed(&RealFileSystem);
        importer.warn_if_unpublished(&files, &key.dnskey);
        chosen.push((files, key.dnskey));
    }
    ensure!(
        !chosen.is_empty(),
        "there is no active key to import; --force takes one that is out of use"
    );
    Ok(chosen.into_iter().map(|(files, _)| files).collect())
}

impl Importer<'_> {
    fn read(&self, file: &ImportedFile, stem: &Path) -> Result<KeyFiles> {
        let path = &file.path;
        let cannot_use = || format!("cannot use {}", path.display());
        let has_public_half = stem.with_added_extension("key").exists();
        let (bare, algorithm) = match bind::read_text(&RealFileSystem, path) {
            Ok(text) if text.contains("-----BEGIN") => {
                (pem::read(&text).with_context(cannot_use)?, None)
            }
            Ok(text)
                if text.contains("Private-key-format") && !(has_public_half && stem != path) =>
            {
                let bare = read_private_half(&text).with_context(cannot_use)?;
                let algorithm = bare.algorithm as u8;
                (bare, Some(algorithm))
            }
            _ => return KeyFiles::read(&RealFileSystem, stem),
        };

        let published = self.published.iter().find(|key| key.public_key == bare.public_key);
        let algorithm = algorithm.unwrap_or_else(|| self.algorithm_of(path, &bare, published));
        let flags = match (file.sep, published) {
            (None, Some(key)) => key.flags,
            (Some(false), _) => Dnskey::ZONE,
            (Some(true), _) => Dnskey::ZONE | Dnskey::SEP,
            (None, None) => {
                if self.has_several_files {
                    tracing::warn!(
                        "{} does not say its role, and is taken for a KSK; name a ZSK with --zsk",
                        path.display()
                    );
                }
                Dnskey::ZONE | Dnskey::SEP
            }
        };
        let dnskey = Dnskey { flags, algorithm, public_key: bare.public_key };
        let files = KeyFiles::new(self.zone.apex(), &dnskey, &bare.secret);
        Ok(KeyFiles { stem: path.clone(), is_one_file: true, ..files })
    }

    /// An RSA key in PEM does not say which digest it is used with, and that changes its DS.
    fn algorithm_of(&self, path: &Path, bare: &BareKey, published: Option<&Dnskey>) -> u8 {
        if let Some(key) = published {
            return key.algorithm;
        }
        let is_rsa = |number: &&u8| Algorithm::from_number(**number).is_some_and(Algorithm::is_rsa);
        let set: Vec<&u8> = self.zone.policy.keys.algorithms.iter().filter(is_rsa).collect();
        match set[..] {
            _ if !bare.algorithm.is_rsa() => bare.algorithm as u8,
            [&algorithm] => algorithm,
            _ => {
                tracing::warn!(
                    "{} is taken for RSASHA256, but may be RSASHA512, which has another DS. Compare \
                     `wetink keys ds` with the parent's DS, and if they differ, import it again with \
                     `--replace --algorithm RSASHA512`",
                    path.display()
                );
                Algorithm::RsaSha256 as u8
            }
        }
    }

    fn warn_if_unpublished(&self, files: &KeyFiles, dnskey: &Dnskey) {
        if !self.published.is_empty() && !self.published.contains(dnskey) {
            tracing::warn!(
                "{} (tag {}, flags {}) is not among the DNSKEYs of the signed zone file; see that \
                 it is the right key, with the right role",
                files.stem.display(),
                dnskey.tag(),
                dnskey.flags
            );
        }
    }
}

/// Reads what `pdnsutil export-zone-key` prints, which is a BIND `.private` file without a `.key`.
fn read_private_half(text: &str) -> Result<BareKey> {
    let number = bind::algorithm(text).context("it has no Algorithm")?;
    let algorithm = Algorithm::from_number(number).ok_or(KeyError::Unsupported(number))?;
    BareKey::new(algorithm, bind::secret(text, number)?).context("the private key is damaged")
}

/// A zone file that cannot be read yet is no reason to refuse its keys.
fn dnskeys_in_file(zone: &ZoneConfig) -> Vec<Dnskey> {
    let records =
        zone.file().and_then(|file| zone_file::dnskeys(&RealFileSystem, file, zone.apex()).ok());
    records.unwrap_or_default().iter().filter_map(|rdata| Dnskey::read(rdata)).collect()
}

/// Whether it is something that a signer keeps among its keys, so that a glob matches it too.
fn is_by_product(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_record_set = name.starts_with("dsset-") || name.starts_with("keyset-");
    is_record_set || name == store::STATE || (name == store::ARCHIVE && path.is_dir())
}

/// The common stem of a key's files, for any of those that BIND and ldns write.
pub(super) fn stem_of(path: &Path) -> PathBuf {
    let extensions = ["key", "private", "ds", bind_state::EXTENSION];
    match path.extension() {
        Some(extension) if extensions.iter().any(|&known| extension == known) => {
            path.with_extension("")
        }
        _ => path.to_owned(),
    }
}

fn why_left_out(key: &FolderKey, usage: Usage) -> Option<&'static str> {
    if key.dnskey.is_revoked() {
        Some("it is revoked")
    } else if usage.signs() {
        None
    } else if usage.published {
        // Caches may hold a retired key's signatures, or the parent its DS.
        Some(
            "it is not active; it is still published, so list it in `extra-dnskeys` until nothing \
             relies on it",
        )
    } else {
        Some("it is not active")
    }
}

/// The algorithm and the tag name a key's files.
fn refuse_clash(files: &KeyFiles, dnskey: &Dnskey, others: &[(KeyFiles, Dnskey)]) -> Result<()> {
    let Key { algorithm, tag, .. } = Key::of(dnskey);
    match others.iter().find(|(_, other)| other.algorithm == algorithm && other.tag() == tag) {
        Some((other, _)) => bail!(
            "{} and {} are different keys whose tags clash: both have the tag {tag}. A zone can \
             have only one of them, so roll the other on its present server first",
            other.stem.display(),
            files.stem.display()
        ),
        None => Ok(()),
    }
}
