//! Knot's signing policies, and the keys in its KASP database.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use wetink_core::sign::Algorithm;

use super::Translator;
use crate::clock::{self, DAY};
use crate::config::values;
use crate::keys::import::ImportedFile;
use crate::migrate::plan::{Settings, ZonePlan};
use crate::migrate::statement::Scopes;

const DEFAULT_ZSK_LIFETIME: u32 = 30 * DAY;

/// A line of `keymgr --extended list`.
struct ListedKey<'a> {
    id: &'a str,
    fields: HashMap<&'a str, &'a str>,
}

impl<'a> Translator<'a> {
    pub(super) fn signing(
        &mut self,
        settings: &Scopes<'a>,
        modules: &[&str],
        zone: &mut ZonePlan,
    ) -> Result<()> {
        let online = modules.iter().find_map(|module| module.strip_prefix("mod-onlinesign"));
        let of_module = online
            .and_then(|id| self.entry("mod-onlinesign", id.strip_prefix('/')?)?.value("policy"));
        let of_zone = settings.value("dnssec-policy");
        let id = if online.is_some() { of_module } else { of_zone }.unwrap_or("default");
        zone.is_signed_here = settings.is_on("dnssec-signing") || online.is_some();
        if !zone.is_signed_here {
            return Ok(());
        }
        let policy = self.entry("policy", id).unwrap_or_default();
        ensure!(
            !policy.is_on("offline-ksk"),
            "its KSK is offline; see \"An offline KSK\" in the manual"
        );
        let keystore =
            policy.value("keystore").and_then(|id| self.entry("keystore", id)).unwrap_or_default();
        ensure!(
            keystore.value("backend").is_none_or(|backend| backend == "pem"),
            "its keys are in a token; see \"A KSK in a token\" in the manual"
        );
        let folder = self.kasp_db.join(keystore.value("config").unwrap_or("keys"));
        self.add_keys(&folder, zone)?;
        match policy.get("cds-cdnskey-publish").map(|cds| (cds, cds.value())) {
            None | Some((_, "rollover")) => {}
            Some((_, "always")) => zone.settings.set("publish-cds", "always"),
            Some((cds, _)) => {
                self.plan.omit(cds, "`cds-cdnskey-publish`: there is a CDS in rollovers")
            }
        }
        add_policy(&policy, &mut zone.settings)
    }

    /// Takes the algorithms from the keys, since a policy that is `manual` need not name theirs.
    fn add_keys(&mut self, folder: &Path, zone: &mut ZonePlan) -> Result<()> {
        let Some(database) = self.copy_of(&self.kasp_db.clone())? else { return Ok(()) };
        let args = [
            "-e".into(),
            "-D".into(),
            database.into(),
            zone.name.to_string().into(),
            "list".into(),
        ];
        let printed = std::fs::read_to_string(self.tools.run("keymgr", &args)?)?;
        let mut algorithms: Vec<String> = Vec::new();
        for key in printed.lines().filter_map(ListedKey::read).filter(ListedKey::is_published) {
            let tag = key.field("tag");
            if !key.signs() {
                let what = format!(
                    "the key {tag} of {}, which is only published; let any rollover end, and migrate anew",
                    zone.name
                );
                self.plan.omissions.insert((zone.place.clone(), what));
                continue;
            }
            let algorithm = key.field("algorithm").parse().ok().and_then(Algorithm::from_number);
            let algorithm = algorithm
                .with_context(|| format!("wetink lacks the algorithm of its key {tag}"))?;
            if !algorithms.contains(&algorithm.to_string()) {
                algorithms.push(algorithm.to_string());
            }
            let is_ksk = key.field("ksk") == "yes";
            if !is_ksk {
                zone.settings.set("split-keys", true);
            }
            zone.keys.push(ImportedFile {
                path: folder.join(format!("{}.pem", key.id)),
                sep: Some(is_ksk),
            });
        }
        zone.settings.set_list("algorithm", algorithms);
        Ok(())
    }
}

impl<'a> ListedKey<'a> {
    fn read(line: &'a str) -> Option<Self> {
        let mut words = line.split_whitespace();
        Some(Self {
            id: words.next()?,
            fields: words.filter_map(|word| word.split_once('=')).collect(),
        })
    }

    fn field(&self, name: &str) -> &'a str {
        self.fields.get(name).copied().unwrap_or_default()
    }

    /// Whether the time in any of these fields has come. Zero means never.
    fn has_reached(&self, names: &[&str]) -> bool {
        let mut times = names.iter().filter_map(|name| self.field(name).parse::<u64>().ok());
        times.any(|time| (1..=clock::unix_time()).contains(&time))
    }

    fn is_published(&self) -> bool {
        self.has_reached(&["pre-active", "publish", "ready", "active"])
            && !self.has_reached(&["remove"])
    }

    /// A KSK signs from the time at which it is published.
    fn signs(&self) -> bool {
        let has_begun = self.field("ksk") == "yes" || self.has_reached(&["active"]);
        has_begun && self.field("public-only") != "yes" && !self.has_reached(&["retire", "revoke"])
    }
}

fn add_policy(policy: &Scopes<'_>, settings: &mut Settings) -> Result<()> {
    policy.ignore(&["algorithm", "single-type-signing"]);
    let time = |name| {
        let read =
            |text| duration(text).with_context(|| format!("the time in `{name}` is not valid"));
        policy.value(name).map(read).transpose()
    };
    for name in ["dnskey-ttl", "propagation-delay"] {
        if let Some(seconds) = time(name)? {
            settings.set_time(name, seconds);
        }
    }
    settings.set_signature_times(time("rrsig-lifetime")?, time("rrsig-refresh")?);
    for (name, default) in [("zsk-lifetime", DEFAULT_ZSK_LIFETIME), ("ksk-lifetime", 0)] {
        let lifetime = time(name)?.unwrap_or(default);
        settings.set_lifetime(name, if policy.is_on("manual") { 0 } else { lifetime });
    }
    Ok(())
}

/// In seconds. Knot has `M` for months and `y` for years, beside the units of a zone file.
fn duration(text: &str) -> Option<u32> {
    for (letter, days) in [('M', 30), ('y', 365)] {
        if let Some(count) = text.strip_suffix(letter) {
            return count.parse::<u32>().ok()?.checked_mul(days * DAY);
        }
    }
    values::seconds(text).ok()
}
