//! `wetink check`.

use std::io::{self, Write};

use anyhow::{Result, ensure};
use clap::Args;
use wetink_core::denial::{DenialSettings, Method};
use wetink_core::zone_table::SignedZone;

use super::offline;
use super::source::Source;
use crate::config::{Config, Role, ZoneConfig};
use crate::diagnostic::describe;
use crate::keys::{self, Keyring, Listings};
use crate::{advice, clock};

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    source: Source,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let config = self.source.config()?;
        config.require_zones()?;
        let mut failed = 0;
        for zone in &config.zones {
            if let Err(error) = check(zone, &config) {
                writeln!(io::stderr(), "{}\n", describe(&error))?;
                failed += 1;
            }
        }
        ensure!(failed == 0, "{failed} of {} zones cannot be served", config.zones.len());
        Ok(())
    }
}

fn check(zone: &ZoneConfig, config: &Config) -> Result<()> {
    let (out, state_dir) = (&mut io::stdout(), &config.state_dir);
    if zone.role == Role::Listed
        && !zone.generates_keys()
        && Keyring::load(zone, state_dir, &Listings::default(), clock::now())?.is_none()
    {
        keys::require_leave_to_generate(zone, state_dir)?;
    }
    if zone.is_secondary() {
        return Ok(writeln!(
            out,
            "{} comes from its primaries, and its settings are sound\n",
            zone.name
        )?);
    }
    let (signed, mut warnings) = offline::load(zone, state_dir)?;
    let oversized = advice::oversized_denials(&signed, config.options.max_udp_size);
    warnings.extend(oversized.map(|advice| format!("warning: {advice}")));
    warnings.iter().try_for_each(|warning| writeln!(io::stderr(), "{warning}\n"))?;
    Ok(report(out, &signed)?)
}

fn report(out: &mut impl Write, signed: &SignedZone) -> io::Result<()> {
    let zone = &signed.zone;
    writeln!(
        out,
        "{} is fit to serve: serial {}, {} records",
        zone.apex(),
        zone.soa().serial,
        zone.statistics().records
    )?;
    writeln!(out, "Denial: {}", signed.denial)?;
    let modified = DenialSettings { method: Method::Modified, ..DenialSettings::default() };
    match modified.resolve(zone) {
        Ok(_) => writeln!(
            out,
            "auto picks modified, because no name is more than one label below the apex."
        )?,
        Err(misfit) => {
            writeln!(out, "auto picks absolute, because the zone does not fit modified: {misfit}.")?
        }
    }
    let methods = advice::methods_that_fit(signed);
    let width = methods.iter().map(|method| method.flags.len()).max().unwrap_or(0);
    writeln!(out, "\n  {:width$}  Bytes  Reveals", "Methods that fit")?;
    for advice::Candidate { flags, size, reveals } in methods {
        writeln!(out, "  {flags:width$}  {size:5}  {reveals}")?;
    }
    writeln!(out)
}
