//! A zone as a start would load it, for commands that must change nothing.

use std::sync::Arc;

use anyhow::{Context, Result};
use wetink_core::denial::Denial;
use wetink_core::keys::RemoteRrset;
use wetink_core::presigned::PresignedZone;
use wetink_core::zone::Zone;
use wetink_core::zone_table::SignedZone;

use super::{Environment, content, data, served};
use crate::config::ZoneConfig;
use crate::keys::{Guard, Keyring, LocalParent};
use crate::telemetry::progress::Progress;

pub struct Preview {
    /// A secondary has none before its first transfer.
    pub zone: Option<Arc<Zone>>,
    /// Ready to print.
    pub warnings: Vec<String>,
    /// Says that updates apply on top of the file, if any do.
    pub note: Option<String>,
    /// The zone file's records alone.
    base: Option<Arc<Zone>>,
}

impl Preview {
    pub fn load(env: &Environment, config: &ZoneConfig, progress: &Arc<Progress>) -> Result<Self> {
        let Some(file) = config.file() else {
            let zone = content::read_copy(env, config, progress)?.map(|(content, _)| content.zone);
            return Ok(Self { zone, warnings: Vec::new(), note: None, base: None });
        };
        let mut parsed = content::parse_file(env, config, file, progress)?;
        let mut warnings = std::mem::take(&mut parsed.warnings);
        if env.state_dir.is_closed_to_us() {
            let folder = env.state_dir.path().display();
            warnings.push(format!("warning: this user cannot read the state folder {folder}, so any dynamic updates of {} are left out", config.name));
            return Ok(Self {
                zone: Some(parsed.zone.clone()),
                warnings,
                note: None,
                base: Some(parsed.zone),
            });
        }
        let merged = content::apply_updates(env, config, parsed, progress)?;
        let note = merged.note();
        Ok(Self { zone: Some(merged.content.zone), warnings, note, base: Some(merged.base) })
    }

    /// Joins the zone with `keys`, and adds any warning about its method of denial.
    pub fn sign(
        &mut self,
        env: &Environment,
        config: &ZoneConfig,
        keys: &Keyring,
    ) -> Result<SignedZone> {
        let zone = self.require_zone(config)?.clone();
        if let Some(base) = &self.base {
            data::check_denial_at_start(env, config, base, &zone)?;
        }
        let denial = config.denial_for(&zone).unwrap_or_else(|mismatch| {
            self.warnings
                .push(format!("warning: falling back to the absolute method: {mismatch:#}"));
            Denial::ABSOLUTE
        });
        Ok(data::signed_zone(config, zone, keys, denial))
    }

    /// The zone with all of its signatures, and the serial that a start would give it.
    pub fn presign(&self, env: &Environment, config: &ZoneConfig) -> Result<PresignedZone> {
        let mut zone = self.require_zone(config)?.clone();
        let context = env.keys(config);
        let keys = Keyring::load_guarded(&context, &Guard::read(&context), None)?;
        let keys = keys.ok_or_else(|| context.no_keys())?;
        if let Some(serial) = served::first_serial(env, config, &zone, None)? {
            zone = Arc::new(zone.with_serial(serial)?);
        }
        let signed = data::signed_zone(config, zone, &keys, Denial::ABSOLUTE);
        PresignedZone::sign(signed.zone, signed.signer, env.signing())
            .context("the zone cannot be signed as a whole")
    }

    /// What this zone is to a zone below it.
    pub fn as_parent_of(&self, child: &ZoneConfig) -> LocalParent {
        let ds = self.zone.as_ref().and_then(|zone| RemoteRrset::ds_in(zone, child.apex()));
        ds.map_or(LocalParent::None, |ds| LocalParent::Serving(Arc::new(ds)))
    }

    pub fn require_zone(&self, config: &ZoneConfig) -> Result<&Arc<Zone>> {
        self.zone.as_ref().with_context(|| format!("{} has not been transferred yet", config.name))
    }
}
