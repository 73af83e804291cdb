//! BIND's key files: the DNSKEY record in `K<zone>+<algorithm>+<tag>.key`, and `Field: value`
//! lines in the `.private` beside it. No error quotes either file.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use wetink_core::sign::{Algorithm, Dnskey, Secret, SigningKey};
use wetink_wire::{Name, Rtype, rdata};
use zeroize::Zeroizing;

use super::timing::Timing;
use crate::record_text;
use crate::storage::{FileSystem, Stamper, names};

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
/// Twice the size of the largest real key file. A buffer this long never grows, which would leave
/// a copy of the secret behind.
const MAX_FILE_LEN: usize = 8192;

/// The extensions of a key's two files.
pub const EXTENSIONS: [&str; 2] = ["key", "private"];

/// The text of a key's two files.
#[derive(Serialize, Deserialize)]
pub struct KeyFiles {
    /// Their path without its extension, or that of the one file that both came from.
    pub stem: PathBuf,
    pub is_one_file: bool,
    pub public: String,
    pub private: Zeroizing<String>,
}

impl KeyFiles {
    pub fn read(fs: &dyn FileSystem, stem: &Path) -> Result<Self> {
        let read = |extension| {
            let path = stem.with_added_extension(extension);
            read_text(fs, &path)
                .with_context(|| format!("cannot read the key file {}", path.display()))
        };
        Ok(Self {
            stem: stem.to_owned(),
            is_one_file: false,
            public: read("key")?.to_string(),
            private: read("private")?,
        })
    }

    pub fn new(apex: Name<'_>, key: &Dnskey, secret: &Secret) -> Self {
        let public = format!("{apex} IN DNSKEY {}\n", rdata::display(Rtype::DNSKEY, &key.rdata()));
        let name = Algorithm::from_number(key.algorithm).map_or("", Algorithm::name);
        let mut private = Zeroizing::new(String::with_capacity(MAX_FILE_LEN));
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
        Self {
            stem: stem(apex, key.algorithm, key.tag()).into(),
            is_one_file: false,
            public,
            private,
        }
    }

    /// The public key, which must be of the zone `apex`.
    pub fn dnskey(&self, apex: Name<'_>) -> Result<Dnskey> {
        let read = || {
            let record = record_text::parse(&self.public)
                .ok()
                .filter(|record| record.rtype() == Rtype::DNSKEY);
            let record = record.context("it does not hold exactly one DNSKEY record")?;
            ensure!(record.owner() == apex, "it is a key of {}, not of {apex}", record.owner());
            Dnskey::read(record.rdata()).context("its protocol is not 3")
        };
        read().with_context(|| self.cannot_use("key"))
    }

    pub fn signing_key(&self, apex: Name<'_>) -> Result<Arc<SigningKey>> {
        self.signing_key_as(self.dnskey(apex)?)
    }

    /// The private key, joined with a DNSKEY whose flags may differ from those in the file.
    pub fn signing_key_as(&self, dnskey: Dnskey) -> Result<Arc<SigningKey>> {
        let secret = secret(&self.private, dnskey.algorithm);
        let key = secret.and_then(|secret| Ok(SigningKey::new(dnskey, &secret)?));
        key.map(Arc::new).with_context(|| self.cannot_use("private"))
    }

    /// Whether the key is for something other than signing a zone, such as SIG(0).
    pub fn is_for_other_use(&self) -> bool {
        record_text::parse(&self.public).is_ok_and(|record| {
            let has_zone_flag = |key: Dnskey| key.flags & Dnskey::ZONE != 0;
            record.rtype() == Rtype::KEY
                || (record.rtype() == Rtype::DNSKEY
                    && Dnskey::read(record.rdata()).is_some_and(|key| !has_zone_flag(key)))
        })
    }

    /// Whether it is another signer's key, which `dnssec-importkey` has given times but no secret.
    pub fn is_external(&self) -> bool {
        field(&self.private, "External").is_some()
    }

    pub fn timing(&self) -> Result<Timing> {
        Timing::read(|name| field(&self.private, name)).with_context(|| self.cannot_use("private"))
    }

    pub fn set_timing(&mut self, timing: &Timing) {
        let mut private = Zeroizing::new(String::with_capacity(MAX_FILE_LEN));
        for line in self.private.lines().map(str::trim).filter(|line| !line.is_empty()) {
            match line.split_once(':').map(|(name, _)| name.trim_start_matches('\u{feff}')) {
                // BIND reads the times only from this version of the format on.
                Some("Private-key-format") => *private += "Private-key-format: v1.3\n",
                Some(name) if Timing::FIELDS.contains(&name) => {}
                _ => private.extend([line, "\n"]),
            }
        }
        *private += &timing.to_string();
        self.private = private;
    }

    pub fn warn_if_exposed(&self, fs: &dyn FileSystem) {
        let path = self.path("private");
        if fs.metadata(&path).is_ok_and(|file| file.mode & 0o044 != 0) {
            tracing::warn!(
                "the private key {} is readable by others; run chmod 600 on it",
                path.display()
            );
        }
    }

    fn cannot_use(&self, extension: &str) -> String {
        format!("cannot use the key file {}", self.path(extension).display())
    }

    fn path(&self, extension: &str) -> PathBuf {
        if self.is_one_file { self.stem.clone() } else { self.stem.with_added_extension(extension) }
    }
}

/// The public halves, which must all be of the zone `apex`.
pub fn dnskeys(keys: &[KeyFiles], apex: Name<'_>) -> Result<Vec<Dnskey>> {
    keys.iter().map(|files| files.dnskey(apex)).collect()
}

/// The name of a key's files, without their extension.
pub fn stem(apex: Name<'_>, algorithm: u8, tag: u16) -> String {
    format!("K{}+{algorithm:03}+{tag:05}", names::file_stem(apex))
}

/// The names of the keys in a folder without their extensions, in order. Half a pair counts.
pub fn list(fs: &dyn FileSystem, folder: &Path) -> Result<Vec<String>> {
    let files = fs
        .list_dir(folder)
        .with_context(|| format!("cannot list the keys in {}", folder.display()))?;
    let mut stems: Vec<String> = files
        .iter()
        .filter_map(|name| without_extension(name.to_str()?))
        .filter(|stem| zone_part(stem).is_some())
        .map(str::to_owned)
        .collect();
    stems.sort_unstable();
    stems.dedup();
    Ok(stems)
}

/// The [`names::file_stem`] of the zone, within the name of a key's file.
pub fn zone_part(name: &str) -> Option<&str> {
    name.strip_prefix('K')?.split_once('+').map(|(zone, _)| zone)
}

pub fn without_extension(name: &str) -> Option<&str> {
    name.strip_suffix(".key").or_else(|| name.strip_suffix(".private"))
}

/// Adds both files of the key at `stem` to a stamp.
pub fn stamp_files(stamper: &mut Stamper, fs: &dyn FileSystem, stem: &Path) {
    for extension in EXTENSIONS {
        stamper.add_path(fs, &stem.with_added_extension(extension));
    }
}

pub fn read_text(fs: &dyn FileSystem, path: &Path) -> io::Result<Zeroizing<String>> {
    let mut text = Zeroizing::new(String::with_capacity(MAX_FILE_LEN));
    fs.open(path)?.take(MAX_FILE_LEN as u64).read_to_string(&mut text)?;
    Ok(text)
}

/// The value of a `Name: value` line.
pub fn field<'t>(text: &'t str, name: &str) -> Option<&'t str> {
    let mut fields =
        text.trim_start_matches('\u{feff}').lines().filter_map(|line| line.split_once(':'));
    fields.find(|(field, _)| field.trim() == name).map(|(_, value)| value.trim())
}

/// The algorithm's number in a private key file.
pub fn algorithm(text: &str) -> Option<u8> {
    field(text, "Algorithm")?.split(' ').next()?.parse().ok()
}

pub fn secret(text: &str, algorithm: u8) -> Result<Secret> {
    let version =
        field(text, "Private-key-format").context("it is not in BIND's private key format")?;
    ensure!(version.starts_with("v1."), "its Private-key-format is not version 1");
    ensure!(
        self::algorithm(text) == Some(algorithm),
        "its Algorithm does not match the public key"
    );
    ensure!(
        field(text, "Label").is_none(),
        "it only names a key in an HSM, and wetink needs the key itself"
    );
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
