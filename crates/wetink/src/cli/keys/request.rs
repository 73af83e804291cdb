//! The commands that print a key signing request. All else that they say goes to standard error.

use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::change;
use crate::cli::source::{OneZone, Source};
use crate::clock::{self, DAY};
use crate::keys::ksr::{self, Kind, KsrFile};
use crate::keys::offline::{self, RequestPeriod};
use crate::keys::{self, KeyCommand, RolloverChoice};
use crate::zones::Environment;
use crate::zones::preview::Preview;

/// What is planned for if the zone's records are not known yet.
const ASSUMED_DATA_TTL: u32 = DAY;
/// The bounds of the time that an emergency's request covers, unless the operator gives one. Any
/// signer takes a year.
const MIN_EMERGENCY_PERIOD: u32 = 30 * DAY;
const MAX_EMERGENCY_PERIOD: u32 = 365 * DAY;

/// `wetink keys request`.
pub fn print(source: &Source, period: u32) -> Result<()> {
    let target = source.one_zone()?;
    keys::refuse_catalog(&target.zone)?;
    print_for(&target, period)
}

/// `wetink keys rollover --emergency`, which prints a request if the KSK is offline.
pub fn emergency(source: &Source, kind: Option<RolloverChoice>, period: Option<u32>) -> Result<()> {
    let target = source.one_zone()?;
    keys::refuse_catalog(&target.zone)?;
    let report = change::execute_on(&target, KeyCommand::Emergency { kind })?;
    let Some(bundles) = report.bundles.as_ref().filter(|bundles| bundles.is_offline()) else {
        write!(io::stdout(), "{report}")?;
        return change::name_silent_servers(&target.zone, &mut io::stdout());
    };
    write!(io::stderr(), "{report}")?;
    change::name_silent_servers(&target.zone, &mut io::stderr())?;
    let left = bundles.expires.as_second().saturating_sub_unsigned(clock::unix_time());
    let as_before = left.clamp(MIN_EMERGENCY_PERIOD.into(), MAX_EMERGENCY_PERIOD.into()) as u32;
    print_for(&target, period.unwrap_or(as_before))
}

fn print_for(target: &OneZone, length: u32) -> Result<()> {
    let zone = &target.zone;
    ensure!(
        zone.followed_folder().is_none(),
        "{} follows the folder in `keys`; make the request there",
        zone.name
    );
    let env = Environment::real(target.state_dir.clone());
    let data_ttl = offline::served_data_ttl(&env.keys(zone))?.or_else(|| {
        let preview = Preview::load(&env, zone, &Arc::default()).ok()?;
        Some(zone.max_ttl(preview.zone()?))
    });
    let start = clock::unix_time();
    let end = start + u64::from(length);
    let period = RequestPeriod { start, end, data_ttl: data_ttl.unwrap_or(ASSUMED_DATA_TTL) };
    change::execute_on_new(target, KeyCommand::Request { period })?;

    let request =
        KsrFile { path: "request".into(), text: offline::request_text(&env.keys(zone), period)? };
    let fingerprint = ksr::fingerprint(&request.parse(Kind::Request, None)?);
    io::stdout().write_all(request.text.as_bytes())?;
    let out = &mut io::stderr();
    writeln!(out, "A request for {}, up to {}", zone.name, clock::timestamp(end))?;
    writeln!(out, "  Request fingerprint: {fingerprint}")?;
    if zone.has_signed_transfers() {
        writeln!(
            out,
            "  The zone has signed transfers, so have it signed with a validity of at least the SOA's \
             expire time and a week."
        )?;
    }
    Ok(())
}
