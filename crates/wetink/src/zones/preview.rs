//! A zone as a start would load it, for commands that must change nothing.

use std::sync::Arc;

use anyhow::{Context, Result};
use wetink_core::denial::Denial;
use wetink_core::zone::Zone;
use wetink_core::zone_table::SignedZone;

use super::{Environment, content, data};
use crate::config::ZoneConfig;
use crate::keys::Keyring;
use crate::telemetry::progress::Progress;

pub struct Preview {
    /// A secondary has none before its first transfer.
    pub zone: Option<Arc<Zone>>,
    /// Ready to print.
    pub warnings: Vec<String>,
    /// The zone file's records alone.
    base: Option<Arc<Zone>>,
}

impl Preview {
    pub fn load(env: &Environment, config: &ZoneConfig, progress: &Arc<Progress>) -> Result<Self> {
        let Some(file) = config.file() else {
            let zone = content::read_copy(env, config, progress)?.map(|(content, _)| content.zone);
            return Ok(Self { zone, warnings: Vec::new(), base: None });
        };
        let mut parsed = content::parse_file(env, config, file, progress)?;
        let mut warnings = std::mem::take(&mut parsed.warnings);
        let merged = content::apply_updates(env, config, parsed, progress)?;
        warnings.extend(merged.note().map(|note| format!("warning: {note}")));
        Ok(Self { zone: Some(merged.content.zone), warnings, base: Some(merged.base) })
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

    pub fn require_zone(&self, config: &ZoneConfig) -> Result<&Arc<Zone>> {
        self.zone.as_ref().with_context(|| format!("{} has not been transferred yet", config.name))
    }
}
