//! Reads keys that other programs have made.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use wetink_core::UnixTime;
use wetink_wire::Name;

use super::bind::{self, KeyFiles};
use super::pkcs8;
use crate::storage::RealFileSystem;

/// The keys in `paths`: either file of a BIND pair or their common stem, or PKCS#8 PEM. A PEM file
/// has no flags, so `sep` says whether its key gets the SEP flag.
pub fn read(paths: &[PathBuf], apex: Name<'_>, sep: bool, now: UnixTime) -> Result<Vec<KeyFiles>> {
    let mut keys: Vec<(KeyFiles, _)> = Vec::new();
    // `dnssec-policy` keeps a third file beside each pair, which `K*` matches too.
    for path in
        paths.iter().filter(|path| path.extension().is_none_or(|extension| extension != "state"))
    {
        let files = match bind::read_text(&RealFileSystem, path) {
            Ok(text) if text.contains("-----BEGIN") => {
                let pair = pkcs8::from_pem(&text)
                    .with_context(|| format!("cannot use {}", path.display()))?;
                KeyFiles { stem: path.clone(), is_one_file: true, ..pair.into_files(apex, sep) }
            }
            _ => KeyFiles::read(
                &RealFileSystem,
                path.to_str().and_then(bind::without_extension).map_or(path, Path::new),
            )?,
        };
        let dnskey = files.dnskey(apex)?;
        if keys.iter().any(|(_, known)| *known == dnskey) {
            continue;
        }
        let present_use = files.timing()?.use_at(now);
        if !present_use.active {
            // Caches may hold a retired key's signatures, or the parent its DS.
            let remedy = match present_use.published {
                true => {
                    "; it is still published, so list it in `extra-dnskeys` until nothing relies \
                     on it"
                }
                false => "",
            };
            tracing::warn!(
                "{} is left out, because its times say that it is not active{remedy}",
                files.stem.display()
            );
            continue;
        }
        files.signing_key(apex)?;
        files.warn_if_exposed(&RealFileSystem);
        keys.push((files, dnskey));
    }
    ensure!(!keys.is_empty(), "there is no active key to import");
    Ok(keys.into_iter().map(|(files, _)| files).collect())
}
