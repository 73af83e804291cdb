//! BIND's `dnssec-policy`, and the files of its keys.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use wetink_core::sign::Algorithm;
use wetink_wire::Name;

use crate::config::values;
use crate::keys::import::ImportedFile;
use crate::migrate::plan::Settings;
use crate::migrate::statement::Statement;
use crate::storage::names;

/// The names of the `.key` files in each folder that has been listed, in lower case and as they are.
#[derive(Default)]
pub struct KeyFolders(BTreeMap<PathBuf, BTreeMap<String, PathBuf>>);

impl KeyFolders {
    pub fn keys(&mut self, folder: &Path, apex: Name<'_>) -> Result<Vec<ImportedFile>> {
        if !self.0.contains_key(folder) {
            let files = list(folder)
                .with_context(|| format!("cannot list the keys in {}", folder.display()))?;
            self.0.insert(folder.to_owned(), files);
        }
        let prefix = format!("k{}+", names::file_stem(apex).to_ascii_lowercase());
        let files = self.0[folder]
            .range(prefix.clone()..)
            .take_while(|(name, _)| name.starts_with(&prefix));
        Ok(files.map(|(_, path)| ImportedFile { path: path.clone(), sep: None }).collect())
    }
}

fn list(folder: &Path) -> std::io::Result<BTreeMap<String, PathBuf>> {
    let mut files = BTreeMap::new();
    let entries = match Path::new(".").join(folder).read_dir() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(files),
        entries => entries?,
    };
    for entry in entries {
        let name = entry?.file_name();
        let lowercase = name.to_string_lossy().to_ascii_lowercase();
        if lowercase.ends_with(".key") {
            files.insert(lowercase, folder.join(name));
        }
    }
    Ok(files)
}

/// Adds the settings that correspond to a `dnssec-policy` statement.
pub fn add_policy(policy: &Statement, settings: &mut Settings) -> Result<()> {
    let options = policy.settings();
    ensure!(
        !options.is_on("offline-ksk"),
        "its KSK is offline; see \"An offline KSK\" in the manual"
    );
    options.ignore(&["inline-signing"]);
    let time =
        |keyword| options.get(keyword).map(|option| duration(option, option.value())).transpose();
    for (keyword, setting) in [
        ("dnskey-ttl", "dnskey-ttl"),
        ("zone-propagation-delay", "propagation-delay"),
        ("parent-ds-ttl", "parent-ds-ttl"),
    ] {
        if let Some(seconds) = time(keyword)? {
            settings.set_time(setting, seconds);
        }
    }
    settings.set_signature_times(time("signatures-validity")?, time("signatures-refresh")?);

    let mut algorithms: Vec<String> = Vec::new();
    for key in options.get("keys").map_or(&[][..], Statement::list) {
        let name = key.argument("algorithm").unwrap_or_default().to_ascii_uppercase();
        let number = match &*name {
            "ECDSA256" => Some(Algorithm::EcdsaP256 as u8),
            "ECDSA384" => Some(Algorithm::EcdsaP384 as u8),
            _ => values::algorithm(&name).ok(),
        };
        let algorithm = number.and_then(Algorithm::from_number);
        let algorithm = algorithm.with_context(|| format!("wetink does not sign with {name}"))?;
        if !algorithms.contains(&algorithm.to_string()) {
            algorithms.push(algorithm.to_string());
        }
        let lifetime = duration(key, key.argument("lifetime").unwrap_or("unlimited"))?;
        if key.keyword() == "zsk" {
            settings.set("split-keys", true);
            settings.set_lifetime("zsk-lifetime", lifetime);
        } else {
            settings.set_lifetime("ksk-lifetime", lifetime);
        }
    }
    settings.set_list("algorithm", algorithms);
    Ok(())
}

/// A time as in a zone file or in ISO 8601, in seconds. `unlimited` is zero.
fn duration(statement: &Statement, text: &str) -> Result<u32> {
    let seconds = match text.to_ascii_uppercase().strip_prefix('P') {
        _ if text == "unlimited" => Some(0),
        Some(period) => iso_duration(period),
        None => values::seconds(text).ok(),
    };
    seconds.with_context(|| format!("{}: the time is not valid", statement.place))
}

/// BIND counts a month as 31 days.
fn iso_duration(period: &str) -> Option<u32> {
    const DAY: u32 = crate::clock::DAY;
    let (date, time) = period.split_once('T').unwrap_or((period, ""));
    let date_units = [('Y', 365 * DAY), ('M', 31 * DAY), ('W', 7 * DAY), ('D', DAY)];
    let time_units = [('H', 3600), ('M', 60), ('S', 1)];
    let mut seconds: u32 = 0;
    for (mut rest, units) in [(date, &date_units[..]), (time, &time_units)] {
        for &(letter, unit) in units {
            if let Some((count, after)) = rest.split_once(letter) {
                seconds = seconds.checked_add(count.parse::<u32>().ok()?.checked_mul(unit)?)?;
                rest = after;
            }
        }
        if !rest.is_empty() {
            return None;
        }
    }
    Some(seconds)
}
