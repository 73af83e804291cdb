//! Stores the keys of a zone that the old server has served signed.

use anyhow::{Context, Result, bail, ensure};
use wetink_core::sign::Dnskey;
use wetink_wire::{Rtype, rdata};

use super::plan::{Settings, ZonePlan};
use crate::keys::{self, Guard, KeyCommand, KeyContext};

const REMEDY: &str = "see \"Without the old private key\" in the manual";

pub struct ImportedKeys {
    /// Those that the parent should have.
    pub ds_records: Vec<String>,
    /// What the zone's table needs besides.
    pub settings: Settings,
    pub omissions: Vec<String>,
}

/// `published` are the DNSKEYs among the zone's records. If this fails, nothing is stored.
pub fn import(
    context: &KeyContext<'_>,
    zone: &ZonePlan,
    published: &[Dnskey],
) -> Result<ImportedKeys> {
    ensure!(!zone.keys.is_empty(), "it is signed, but its private keys are not here; {REMEDY}");
    let apex = context.zone.apex();
    let found = keys::import::read(&zone.keys, context, false);
    let mut keys = Vec::new();
    let mut dnskeys = Vec::new();
    for files in found.with_context(|| format!("its keys cannot be used; {REMEDY}"))? {
        let dnskey = files.dnskey(apex)?;
        // Where a person signs, the times in a key's files do not show whether it is in use.
        if zone.is_signed_here || published.contains(&dnskey) {
            keys.push(files);
            dnskeys.push(dnskey);
        }
    }

    // Caches and the parent depend on the published keys, so each role needs one of those.
    let role = |key: &Dnskey| (key.algorithm, key.is_sep());
    let has_role =
        |key: &&Dnskey| dnskeys.iter().any(|own| role(own) == role(key) && published.contains(own));
    let mut others: Vec<&Dnskey> = published.iter().filter(|key| !dnskeys.contains(key)).collect();
    if let Some(key) = others.iter().find(|key| !has_role(key)) {
        bail!("it is signed with the key {}, whose private half is not here; {REMEDY}", key.tag());
    }
    others.retain(|key| !key.is_revoked());

    let mut omissions = Vec::new();
    for file in &zone.keys {
        if keys
            .iter()
            .all(|files| files.stem != file.path && files.stem != file.path.with_extension(""))
        {
            omissions.push(format!("the key {}, which does not sign now", file.path.display()));
        }
    }
    omissions.extend(others.iter().map(|key| {
        format!(
            "the private half of the key {} of {apex}; it stays published in `extra-dnskeys`, until you \
             remove it",
            key.tag()
        )
    }));
    let mut settings = Settings::default();
    let text = |key: &&Dnskey| rdata::display(Rtype::DNSKEY, &key.rdata()).to_string();
    settings.set_list("extra-dnskeys", others.iter().map(text).collect());

    let import = KeyCommand::Import { keys, replace: false, force: false };
    let keyring = import.execute(None, context, &mut Guard::default())?;
    let for_parent = keyring.map(|keys| keys.keys_for_parent()).unwrap_or_default();
    let ds_records = for_parent.iter().map(|key| key.ds_record(apex)).collect();
    Ok(ImportedKeys { ds_records, settings, omissions })
}
