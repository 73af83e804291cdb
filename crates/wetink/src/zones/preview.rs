//! A zone as a start would load it, for commands that must change nothing.

use std::cell::{LazyCell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use wetink_core::alias::EnclosingZone;
use wetink_core::keys::RemoteRrset;
use wetink_core::presigned::PresignedZone;
use wetink_core::zone::Zone;
use wetink_core::zone_table::SignedZone;
use wetink_wire::zonefile::Severity;
use wetink_wire::{Name, ZoneName};

use super::computed::{
    ComputedState, Inputs, LoadKind, Observations, OtherZones, Problem, with_computed,
    with_default_addresses,
};
use super::content::Content;
use super::{Environment, Published, content, data, served};
use crate::config::{ComputedConfig, ZoneConfig};
use crate::keys::{Guard, Keyring, LocalParent};
use crate::telemetry::progress::Progress;

pub struct Preview {
    /// A secondary has none before its first transfer.
    content: Option<Content>,
    /// It is none until [`compute`](Self::compute) has been called.
    pub computed: Option<Arc<ComputedState>>,
    /// Ready to print.
    pub warnings: Vec<String>,
    /// Says that updates apply on top of the file, if any do.
    pub note: Option<String>,
    /// The zone file's records alone.
    base: Option<Arc<Zone>>,
}

/// The server's zones as a start would load them. Each is loaded when an alias first leads into it.
pub struct PreviewZones<'a> {
    env: &'a Environment,
    configs: HashMap<&'a [u8], &'a ZoneConfig>,
    /// What is known of the health of members.
    observations: Observations,
    loaded: RefCell<HashMap<ZoneName, EnclosingZone>>,
}

impl<'a> PreviewZones<'a> {
    pub fn new(
        env: &'a Environment,
        zones: &'a [Arc<ZoneConfig>],
        observations: Observations,
    ) -> Self {
        let served = zones.iter().filter(|zone| !zone.is_catalog());
        let configs = served.map(|zone| (zone.apex().wire(), &**zone)).collect();
        Self { env, configs, observations, loaded: RefCell::default() }
    }

    fn load(&self, config: &ZoneConfig) -> Option<Arc<Zone>> {
        let content = Preview::load(self.env, config, &Arc::default()).ok()?.content?;
        let inputs =
            Inputs { config, content: &content, observations: &self.observations, earlier: None };
        Some(ComputedState::with_ranges_and_pools(self.env, &inputs))
    }
}

impl OtherZones for PreviewZones<'_> {
    fn get(&self, apex: Name<'_>) -> EnclosingZone {
        let Some(config) = self.configs.get(apex.wire()) else { return EnclosingZone::None };
        let load = || self.load(config).map_or(EnclosingZone::OutOfService, EnclosingZone::Serving);
        self.loaded.borrow_mut().entry(config.name.clone()).or_insert_with(load).clone()
    }
}

impl Preview {
    pub fn load(env: &Environment, config: &ZoneConfig, progress: &Arc<Progress>) -> Result<Self> {
        let mut preview =
            Self { content: None, computed: None, warnings: Vec::new(), note: None, base: None };
        let Some(file) = config.file() else {
            preview.content =
                content::read_copy(env, config, progress)?.map(|(content, _)| content);
            return Ok(preview);
        };
        let mut parsed = content::parse_file(env, config, file, progress)?;
        preview.warnings = std::mem::take(&mut parsed.warnings);
        preview.base = Some(parsed.zone.clone());
        if env.state_dir.is_closed_to_us() {
            let folder = env.state_dir.path().display();
            preview.warnings.push(format!("warning: this user cannot read the state folder {folder}, so any dynamic updates of {} are left out", config.name));
            preview.content = Some(Content { zone: parsed.zone, file: Some(parsed.state) });
            return Ok(preview);
        }
        let merged = content::apply_updates(env, config, parsed, progress)?;
        preview.note = merged.note(config);
        preview.content = Some(merged.content);
        Ok(preview)
    }

    /// A secondary has none before its first transfer.
    pub fn zone(&self) -> Option<&Arc<Zone>> {
        self.content.as_ref().map(|content| &content.zone)
    }

    /// Works out the computed records. No member is checked, and no resolver is asked.
    pub fn compute(&mut self, config: &ZoneConfig, zones: &PreviewZones<'_>) {
        let Some(content) = &self.content else { return };
        let inputs = Inputs { config, content, observations: &zones.observations, earlier: None };
        self.computed = ComputedState::new(zones.env, &inputs, zones).map(Arc::new);
    }

    /// Fails if a reload would refuse the computed records, and adds any warnings about them.
    pub fn check_computed(
        &mut self,
        env: &Environment,
        config: &ZoneConfig,
        knows_all_zones: bool,
    ) -> Result<()> {
        let Some((computed, content)) = self.computed.as_ref().zip(self.content.as_ref()) else {
            return Ok(());
        };
        let load =
            LoadKind { is_primary: !config.is_secondary(), is_reload: true, knows_all_zones };
        computed.check_load(env, content, None, load)?;
        let problems: Vec<&Problem> = computed.problems.iter().collect();
        self.warnings.extend(Problem::show_all(
            &problems,
            Severity::Warning,
            content.alias_lines(),
            env.state_dir.fs(),
        ));
        if !env.state_dir.is_closed_to_us() {
            self.warnings.extend(computed.stored.errors().map(|error| format!("warning: {error}")));
        }
        Ok(())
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
        let mut signed = data::signed_zone(config, zone, keys);
        signed.zone = with_computed(&signed.written, self.computed.as_deref(), None);
        match config.denial_for(&signed.zone) {
            Ok(denial) => signed.denial = denial,
            Err(mismatch) => {
                self.warnings
                    .push(format!("warning: falling back to the absolute method: {mismatch:#}"));
            }
        }
        Ok(signed)
    }

    /// The zone with all of its signatures, and the serial that a start would give it.
    pub fn presign(&self, env: &Environment, config: &ZoneConfig) -> Result<PresignedZone> {
        let mut zone = self.require_zone(config)?.clone();
        let context = env.keys(config);
        let guard = Guard::read(&context);
        let keys = Keyring::load_guarded(&context, &guard, None)?;
        let keys = keys.ok_or_else(|| context.no_keys())?.with_due_bundle(&context, &guard);
        if let Some(serial) = served::first_serial(env, config, &zone, None)? {
            zone = Arc::new(zone.with_serial(serial)?);
        }
        let signed = data::signed_zone(
            config,
            with_default_addresses(&zone, self.computed.as_deref(), None)?,
            &keys,
        );
        PresignedZone::sign(signed.zone, signed.signer, env.signing())
            .context("the zone cannot be signed as a whole")
    }

    /// What this zone is to a zone below it.
    pub fn as_parent_of(&self, child: &ZoneConfig) -> LocalParent {
        let ds = self.zone().and_then(|zone| RemoteRrset::ds_in(zone, child.apex()));
        ds.map_or(LocalParent::None, |ds| LocalParent::Serving(Arc::new(ds)))
    }

    pub fn require_zone(&self, config: &ZoneConfig) -> Result<&Arc<Zone>> {
        ensure!(
            !config.is_produced_catalog(),
            "{} is a catalog that exists only while the server runs",
            config.name
        );
        self.zone().with_context(|| format!("{} has not been transferred yet", config.name))
    }
}

/// Fails if a zone in service would refuse new ranges or pools. A reload asks this before it changes
/// anything, since the zone with a range's other half would take it all the same.
pub fn check_new_computed(
    env: &Environment,
    zones: &[Arc<ZoneConfig>],
    published: &Published,
) -> Result<()> {
    let none = ComputedConfig::default();
    let others = LazyCell::new(|| PreviewZones::new(env, zones, Observations::default()));
    let knows_all_zones = zones.iter().all(|zone| !zone.is_followed_catalog());
    for config in zones {
        let Ok(snapshot) = published.snapshot(&config.name) else { continue };
        let old = &snapshot.data;
        let [before, after] =
            [&old.config, config].map(|config| config.computed.as_deref().unwrap_or(&none));
        if old.signed.is_none() || before.has_same_names_as(after) {
            continue;
        }
        let mut preview = match Preview::load(env, config, &Arc::default()) {
            Ok(preview) => preview,
            // A copy that cannot be read is no mistake in the settings.
            Err(_) if config.is_secondary() => continue,
            Err(error) => return Err(error),
        };
        preview.compute(config, &others);
        if let Some((computed, content)) = preview.computed.zip(preview.content) {
            let load =
                LoadKind { is_primary: !config.is_secondary(), is_reload: true, knows_all_zones };
            computed.check_load(env, &content, old.computed.as_deref(), load)?;
        }
    }
    Ok(())
}
