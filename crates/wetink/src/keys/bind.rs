//! BIND's key files: the DNSKEY record in `K<zone>+<algorithm>+<tag>.key`, and `Field: value`
//! lines in the `.private` beside it. No error quotes either file.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use data_encoding::BASE64;
use wetink_core::UnixTime;
use wetink_core::sign::{Algorithm, Dnskey, Secret, SigningKey};
use wetink_wire::{Name, NameBuf, Rtype, rdata, zonefile};
use zeroize::Zeroizing;

use crate::{clock, durable};

const RSA_FIELDS: [&str; 8] = [
    "Modulus",
    "PublicExponent",
    "PrivateExponent",
    "Prime1",
    "Prime2",
    "Exponent1",
    "Exponent2",
    "Coefficient",
];
const TIME_FORMAT: &str = "%Y%m%d%H%M%S";
/// Several times the size of the largest real key file.
const LONGEST_FILE: u64 = 1 << 16;

/// The name of a key's files, without their extension.
pub fn stem(apex: Name<'_>, key: &Dnskey) -> String {
    format!("K{}+{:03}+{:05}", durable::file_stem(apex), key.algorithm, key.tag())
}

/// The keys of the zone `apex` in a folder, as paths without extension. Half a pair counts.
pub fn list(folder: &Path, apex: Name<'_>) -> Result<Vec<PathBuf>> {
    let prefix = format!("K{}+", durable::file_stem(apex)).to_ascii_lowercase();
    let context = || format!("cannot list the keys in {}", folder.display());
    let mut stems = Vec::new();
    for entry in fs::read_dir(folder).with_context(context)? {
        let name = entry.with_context(context)?.file_name();
        let stem = name.to_str().and_then(without_extension);
        let ours = stem.filter(|stem| stem.to_ascii_lowercase().starts_with(&prefix));
        stems.extend(ours.map(|stem| folder.join(stem)));
    }
    stems.sort();
    stems.dedup();
    Ok(stems)
}

pub fn without_extension(name: &str) -> Option<&str> {
    name.strip_suffix(".key").or_else(|| name.strip_suffix(".private"))
}

/// A stem has dots of its own, so `Path::with_extension` would cut it short.
pub fn with_extension(stem: &Path, extension: &str) -> PathBuf {
    let mut path = stem.as_os_str().to_owned();
    path.extend([".".as_ref(), std::ffi::OsStr::new(extension)]);
    path.into()
}

/// Reads the pair of files at `stem`, which must be a key of the zone `apex`.
pub fn read(stem: &Path, apex: Name<'_>) -> Result<Arc<SigningKey>> {
    let (public, private) = (with_extension(stem, "key"), with_extension(stem, "private"));
    let cannot_use = |path: &Path| format!("cannot use the key file {}", path.display());
    let dnskey = read_public(&public, apex).with_context(|| cannot_use(&public))?;
    let key =
        || Ok(SigningKey::new(dnskey.clone(), &secret(&read_text(&private)?, dnskey.algorithm)?)?);
    let key = key().map_err(|error: anyhow::Error| error.context(cannot_use(&private)))?;
    if fs::metadata(&private).is_ok_and(|file| file.permissions().mode() & 0o044 != 0) {
        tracing::warn!(
            "the private key {} is readable by others; run chmod 600 on it",
            private.display()
        );
    }
    Ok(Arc::new(key))
}

/// The text of a key's `.key` and `.private` files.
pub fn format(
    apex: Name<'_>,
    key: &Dnskey,
    secret: &Secret,
    now: UnixTime,
) -> (String, Zeroizing<String>) {
    let public = format!("{apex} IN DNSKEY {}\n", rdata::display(Rtype::DNSKEY, &key.rdata()));
    let name = Algorithm::from_number(key.algorithm).map_or("", Algorithm::name);
    // With room for all of it, so that growing leaves no copy behind.
    let mut private = Zeroizing::new(String::with_capacity(LONGEST_FILE as usize));
    *private += &format!("Private-key-format: v1.3\nAlgorithm: {} ({name})\n", key.algorithm);
    let fields: Vec<_> = match secret {
        Secret::Scalar(scalar) => vec![("PrivateKey", scalar)],
        Secret::Rsa(numbers) => RSA_FIELDS.into_iter().zip(numbers.iter()).collect(),
    };
    for (field, number) in fields {
        *private += &format!("{field}: ");
        BASE64.encode_append(number, &mut private);
        private.push('\n');
    }
    *private += &format!("Created: {}\n", clock::timestamp(now).strftime(TIME_FORMAT));
    (public, private)
}

fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    let mut text = Zeroizing::new(String::with_capacity(LONGEST_FILE as usize));
    File::open(path)?.take(LONGEST_FILE).read_to_string(&mut text)?;
    Ok(text)
}

fn read_public(path: &Path, apex: Name<'_>) -> Result<Dnskey> {
    let text = read_text(path)?;
    let text = "$TTL 0\n".as_bytes().chain(text.trim_start_matches('\u{feff}').as_bytes());
    let mut keys: Vec<(NameBuf, Dnskey)> = Vec::new();
    let read = zonefile::read(path, text, Some(Name::ROOT), &mut NoIncludes, |record| {
        let key = Dnskey::read(record.rdata).filter(|_| record.rtype == Rtype::DNSKEY);
        keys.extend(key.map(|key| (record.owner.to_buf(), key)));
    });
    let sound = read.problems.iter().all(|problem| problem.severity != zonefile::Severity::Error);
    let only = keys.pop().filter(|_| sound && keys.is_empty());
    let (owner, key) = only.context("it does not hold exactly one DNSKEY record")?;
    ensure!(owner.as_name() == apex, "it is a key of {owner}, not of {apex}");
    Ok(key)
}

fn field<'t>(text: &'t str, name: &str) -> Option<&'t str> {
    let mut fields =
        text.trim_start_matches('\u{feff}').lines().filter_map(|line| line.split_once(':'));
    fields.find(|(field, _)| field.trim() == name).map(|(_, value)| value.trim())
}

fn secret(text: &str, algorithm: u8) -> Result<Secret> {
    let version =
        field(text, "Private-key-format").context("it is not in BIND's private key format")?;
    ensure!(version.starts_with("v1."), "its Private-key-format is not version 1");
    let stated = field(text, "Algorithm").and_then(|value| value.split(' ').next()?.parse().ok());
    ensure!(stated == Some(algorithm), "its Algorithm is not that of the public key");
    let number = |name: &str| {
        let value = field(text, name).with_context(|| format!("it has no {name}"))?;
        BASE64
            .decode(value.as_bytes())
            .map(Zeroizing::new)
            .map_err(|_| anyhow!("its {name} is not base64"))
    };
    if field(text, RSA_FIELDS[0]).is_none() {
        return Ok(Secret::Scalar(number("PrivateKey")?));
    }
    let mut numbers: Box<[_; 8]> = Box::default();
    for (slot, name) in numbers.iter_mut().zip(RSA_FIELDS) {
        *slot = number(name)?;
    }
    Ok(Secret::Rsa(numbers))
}

struct NoIncludes;

impl zonefile::Files for NoIncludes {
    fn open(&mut self, _: &Path) -> io::Result<(PathBuf, Box<dyn Read>)> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
