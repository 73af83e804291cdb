//! `wetink check`.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::Args;
use wetink_core::catalog;
use wetink_core::denial::{DenialSettings, Method};
use wetink_core::presigned::PresignedZone;
use wetink_core::zone_table::SignedZone;
use wetink_wire::ZoneName;
use wetink_wire::zonefile::Severity;

use super::is_closed_pipe;
use super::source::{Parents, Source};
use crate::config::{Config, KskStore, Role, ZoneConfig};
use crate::daemon::privileges;
use crate::diagnostic::describe;
use crate::keys::{Guard, KeyContext, Keyring, LocalParent, token};
use crate::storage::created_zones::CreatedZones;
use crate::telemetry::progress::{self, Progress, ProgressDisplay};
use crate::zones::computed::Observations;
use crate::zones::preview::{Preview, PreviewZones};
use crate::zones::{Environment, advice};

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    source: Source,
}

/// What is to be printed about one zone.
#[derive(Default)]
struct Findings {
    report: Vec<u8>,
    /// Warnings and errors.
    problems: Vec<String>,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let (mut config, all_zones) = self.source.config_and_all_zones()?;
        if !self.source.names_a_zone() {
            let created = CreatedZones::as_far_as_readable(&config);
            created.check_settings(&config)?;
            config.zones.extend(created.configs(&config));
        }
        config.check_listeners()?;
        config.api.risks().iter().for_each(|risk| tracing::warn!("{risk}"));
        if let Some(Err(error)) = config.user.as_deref().map(privileges::check_user) {
            // The settings may be meant for another machine.
            tracing::warn!("{error}");
        }
        if config.zones.is_empty() {
            return Ok(writeln!(
                io::stdout(),
                "The settings are sound, and there is no zone yet."
            )?);
        }
        let env = Environment::real(config.state_dir.clone());
        let progress = Arc::<Progress>::default();
        config.zones.iter().for_each(|_| progress.add_zone());
        let _bar = ProgressDisplay::bar(&progress);
        let checker = Checker {
            env: &env,
            config: &config,
            zones: PreviewZones::new(&env, &all_zones, Observations::default()),
            has_catalogs: all_zones.iter().any(|zone| zone.is_followed_catalog()),
            progress: &progress,
        };
        let unserved = Findings {
            problems: [without_a_zone_yet(&config, &all_zones), ranges_with_one_half(&all_zones)]
                .concat(),
            ..Findings::default()
        };
        progress::without_bar(|| unserved.print())?;
        let mut parents =
            ParentZones { parents: Parents::among(&all_zones), loaded: HashMap::new() };
        let mut failed = 0;
        for zone in &config.zones {
            let mut findings = Findings::default();
            let parent = parents.of(&env, zone);
            if let Err(error) = checker.check(zone, parent, &mut findings) {
                findings.problems.push(describe(&error));
                failed += 1;
            }
            progress.finish_zone();
            progress::without_bar(|| findings.print())?;
        }
        ensure!(failed == 0, "{failed} of {} zones cannot be served", config.zones.len());
        Ok(())
    }
}

/// The zones that have another below them. Each is loaded once, however many those are.
struct ParentZones<'a> {
    parents: Parents<'a>,
    /// A parent that does not load has none, and is reported in its own turn.
    loaded: HashMap<ZoneName, Option<Preview>>,
}

impl ParentZones<'_> {
    fn of(&mut self, env: &Environment, child: &ZoneConfig) -> LocalParent {
        let Some(parent) = self.parents.of(child) else { return LocalParent::None };
        let load = || Preview::load(env, parent, &Arc::default()).ok();
        let preview = self.loaded.entry(parent.name.clone()).or_insert_with(load);
        preview.as_ref().map_or(LocalParent::None, |parent| parent.as_parent_of(child))
    }
}

impl Findings {
    /// The check goes on if nobody reads this, since its exit status is a result too.
    fn print(&self) -> io::Result<()> {
        let unless_closed = |result: io::Result<()>| {
            result.or_else(|error| if is_closed_pipe(&error) { Ok(()) } else { Err(error) })
        };
        unless_closed(
            self.problems.iter().try_for_each(|text| writeln!(io::stderr(), "{text}\n")),
        )?;
        unless_closed(io::stdout().write_all(&self.report))
    }
}

/// Warnings of the ranges and pools that only a catalog or the API could yet give a zone.
fn without_a_zone_yet(config: &Config, zones: &[Arc<ZoneConfig>]) -> Vec<String> {
    let for_members = zones.iter().find_map(|zone| zone.computed_for_members.as_ref());
    let for_created = config.zone_defaults.as_ref().and_then(|defaults| defaults.computed.as_ref());
    let Some(index) = for_members.or(for_created) else { return Vec::new() };
    let unserved = index.unserved(zones.iter().filter_map(|zone| zone.computed.as_deref()));
    let hint = "it is served once a catalog or the API adds a zone that holds it";
    unserved
        .iter()
        .map(|(line, message)| line.show(Severity::Warning, message, Some(hint)))
        .collect()
}

/// Warnings of the ranges that have only one half here. The other may be served elsewhere, but may
/// also be misspelt.
fn ranges_with_one_half(zones: &[Arc<ZoneConfig>]) -> Vec<String> {
    let mut forward = BTreeMap::new();
    let mut reverse = BTreeMap::new();
    for computed in zones.iter().filter_map(|zone| zone.computed.as_deref()) {
        forward.extend(computed.forward.iter().map(|config| (config.range.network, config)));
        reverse.extend(computed.reverse.iter().map(|config| (config.range.network, config)));
    }
    let mut warnings = Vec::new();
    for (network, config) in forward.iter().chain(&reverse) {
        let range = &config.range;
        let missing = match (forward.contains_key(network), reverse.contains_key(network)) {
            (false, _) => format!("forward half, since no zone holds {}", range.domain),
            (_, false) => format!("reverse half, since no zone holds {}", range.reverse_domain()),
            _ => continue,
        };
        let message = format!("the range {network} lacks its {missing}");
        warnings.push(config.line.show(
            Severity::Warning,
            &message,
            Some("add that zone, unless another server has it"),
        ));
    }
    warnings
}

struct Checker<'a> {
    env: &'a Environment,
    config: &'a Config,
    zones: PreviewZones<'a>,
    /// With a catalog, the server may have zones that are not known here.
    has_catalogs: bool,
    progress: &'a Arc<Progress>,
}

impl Checker<'_> {
    /// Loads the zone as a start would, without writing anything.
    fn check(&self, zone: &ZoneConfig, parent: LocalParent, findings: &mut Findings) -> Result<()> {
        let Self { env, config, progress, .. } = *self;
        if zone.is_produced_catalog() {
            let unusable =
                advice::unusable_transfer_settings(zone, !config.encrypted.tls.is_empty());
            findings.problems.extend(unusable.iter().map(|risk| format!("warning: {risk}")));
            catalog::produce(zone.apex(), 0, [zone.apex()].into_iter())?;
            return Ok(writeln!(
                findings.report,
                "{} is a catalog of this server's zones\n",
                zone.name
            )?);
        }
        let context = env.keys(zone);
        let keys = if zone.is_catalog() { None } else { check_keys(&context, parent, findings)? };
        if keys.is_none() && matches!(zone.role, Role::Listed | Role::Created) {
            context.check_may_generate()?;
        }
        if zone.has_signed_transfers() {
            PresignedZone::check_apex(zone.apex())
                .with_context(|| format!("{} cannot have signed transfers", zone.name))?;
        }
        let mut preview = Preview::load(env, zone, progress);
        if let Ok(preview) = &mut preview {
            preview.compute(zone, &self.zones);
            preview.check_computed(env, zone, !self.has_catalogs)?;
        }
        let records = preview.as_ref().ok().and_then(Preview::zone).map(Arc::as_ref);
        let mut risks = advice::risks_of_signed_transfers(zone, records);
        risks.extend(advice::unusable_transfer_settings(zone, !config.encrypted.tls.is_empty()));
        risks.extend(advice::unused_computed_settings(zone, records));
        findings.problems.extend(risks.iter().map(|risk| format!("warning: {risk}")));
        if zone.is_secondary() {
            match preview {
                Ok(preview) => findings.problems.extend(preview.warnings),
                Err(error) => findings
                    .problems
                    .push(format!("warning: {error:#}; a start transfers the zone again")),
            }
            return Ok(writeln!(
                findings.report,
                "{} comes from its primaries, and its settings are sound\n",
                zone.name
            )?);
        }
        let mut preview = preview?;
        let has_keys = keys.is_some();
        let keys = keys.map_or_else(|| Keyring::temporary(&context), Ok)?;
        let signed = preview.sign(env, zone, &keys)?;
        findings.problems.extend(preview.warnings);
        findings.problems.extend(preview.note.map(|note| format!("warning: {note}")));
        let oversized = advice::oversized_denials(&signed, config.options.max_udp_size);
        findings.problems.extend(oversized.map(|advice| format!("warning: {advice}")));
        Ok(report(&mut findings.report, zone, &signed, has_keys)?)
    }
}

/// Loads the zone's keys, and compares them with what is known of the parent's DS.
fn check_keys(
    context: &KeyContext<'_>,
    parent: LocalParent,
    findings: &mut Findings,
) -> Result<Option<Keyring>> {
    let zone = context.zone;
    let mut guard = Guard::read(context);
    guard.set_local_parent(parent);
    // No resolver is asked, so evidence that is older than its TTL lapses.
    guard.record(context, Vec::new(), context.now.monotonic, None);
    guard.expire(context);
    let keys = Keyring::load_guarded(context, &guard, None)?;
    let problem = match &keys {
        Some(keys) => keys.compare_ds(zone, &guard).problem(),
        None if guard.evidence().has_ds() => Some(
            "THE ZONE WILL BE BOGUS: the parent has a DS, which matches none of the keys that a \
             start would make; import the key that it points to"
                .to_owned(),
        ),
        None => None,
    };
    let now = context.now.unix();
    let expiry = keys.as_ref().and_then(Keyring::bundle_expiry);
    let expiry = expiry.and_then(|expiry| expiry.task(now));
    let ksk_error = keys.as_ref().and_then(Keyring::ksk_error).map(str::to_owned);
    // No PIN is tried here, since tokens lock.
    let policy = &zone.policy.keys;
    let uses_token = policy.ksk_store == KskStore::Pkcs11 && zone.followed_folder().is_none();
    let token = policy.token.as_ref().filter(|_| uses_token);
    let module = token.and_then(|token| token::check_module(&token.module).err());
    let module = module.map(|error| format!("{error:#}"));
    for problem in [problem, expiry, ksk_error, module].into_iter().flatten() {
        findings.problems.push(format!("warning: {}: {problem}", zone.name));
    }
    Ok(keys)
}

fn report(
    out: &mut impl Write,
    config: &ZoneConfig,
    signed: &SignedZone,
    has_keys: bool,
) -> io::Result<()> {
    let zone = &signed.zone;
    writeln!(
        out,
        "{} is fit to serve: serial {}, {} records",
        zone.apex(),
        zone.soa().serial,
        signed.written.statistics().records
    )?;
    if !has_keys {
        writeln!(out, "Keys: none yet, so a start makes new ones.")?;
    }
    for ranges in config.computed.iter().map(|computed| &computed.ranges) {
        ranges
            .forward()
            .try_for_each(|range| writeln!(out, "Range: the forward half of {}", range.network))?;
        ranges
            .reverse()
            .try_for_each(|range| writeln!(out, "Range: the reverse half of {}", range.network))?;
    }
    writeln!(out, "Denial: {}", signed.denial)?;
    let modified = DenialSettings { method: Method::Modified, ..DenialSettings::default() };
    match modified.resolve(zone) {
        Ok(_) => writeln!(
            out,
            "auto picks modified, because no name is more than one label below the apex."
        )?,
        Err(mismatch) => writeln!(
            out,
            "auto picks absolute, because the zone does not fit modified: {mismatch}."
        )?,
    }
    let methods = advice::methods_that_fit(signed);
    let width = methods.iter().map(|method| method.flags.len()).max().unwrap_or(0);
    writeln!(out, "\n  {:width$}  Bytes  Reveals", "Methods that fit")?;
    for advice::Candidate { flags, size, reveals } in methods {
        writeln!(out, "  {flags:width$}  {size:5}  {reveals}")?;
    }
    writeln!(out)
}
