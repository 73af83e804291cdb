//! Makes an offline KSK.

use std::path::Path;

use anyhow::Result;
use wetink_core::UnixTime;
use wetink_core::keys::{Key, KeyType};
use wetink_core::sign::Algorithm;
use wetink_wire::Name;

use super::ksks::{OfflineKsk, from_files, read_bind_folder, zone_folder};
use crate::keys::timing::{KeyUse, Timing};
use crate::keys::token::{Labels, Token};
use crate::keys::{bind, generate};
use crate::storage::{FileSystem, RealFileSystem, atomic};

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
    let (keys, free_label) = Labels::new(label, apex).list_all(&token)?;
    let newest = keys.into_iter().rev().find_map(|key| key.into_ksk(algorithm));
    let min_len = newest.as_ref().and_then(|ksk| ksk.dnskey.modulus_len()).unwrap_or(0);
    let (ksk, is_new) = match newest.filter(|_| !successor) {
        Some(newest) => (newest, false),
        None => (token.generate(free_label, algorithm, min_len)?, true),
    };
    Ok((OfflineKsk::in_token(token, ksk), is_new))
}
