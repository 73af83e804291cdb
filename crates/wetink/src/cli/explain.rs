//! `wetink explain`.

use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::Args;
use ipnet::IpNet;
use wetink_core::query::explain::{self, Derivation, Explanation, Finding, SentRrset, SentSpan};
use wetink_wire::{NameBuf, Rtype};

use super::explain_computed::{self, ComputedWriter};
use super::shorthand::{self, show};
use super::source::{Source, stored_zones};
use crate::config::{ZoneConfig, values};
use crate::keys::Keyring;
use crate::zones::Environment;
use crate::zones::preview::{Preview, PreviewZones};

#[derive(Args)]
pub struct Explain {
    /// The name to ask for, in which `\255{63}` stands for 63 times that octet
    #[arg(allow_hyphen_values = true)]
    name: String,
    /// The type to ask for
    #[arg(value_name = "TYPE", default_value = "A")]
    rtype: Rtype,
    /// The client's address, or its subnet, for a pool that chooses by it
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0", value_parser = values::network)]
    client: IpNet,
    #[command(flatten)]
    source: Source,
}

impl Explain {
    pub fn run(self) -> Result<()> {
        ensure!(
            !self.rtype.is_meta() || self.rtype == Rtype::ANY,
            "{} is not a type of data",
            self.rtype
        );
        let (mut config, all_zones) = self.source.config_and_all_zones()?;
        // A zone of the settings comes later, and so wins over a member of the same name.
        config.zones.splice(..0, stored_zones(&config));
        let only = config.zones.first().filter(|_| config.zones.len() == 1);
        let name = shorthand::parse(&self.name, only.map(|zone| zone.name.as_name()))?;
        let outside = || format!("{name} is in none of the zones, so the answer is REFUSED");
        let served = config.zones.iter().filter(|zone| !zone.is_catalog());
        let enclosing = served.filter(|zone| name.as_name().is_within(zone.apex()));
        // A DS is the parent's to answer, if that is served too.
        let rank = |zone: &&Arc<ZoneConfig>| {
            (self.rtype != Rtype::DS || zone.apex() != name.as_name(), zone.apex().wire().len())
        };
        let zone = enclosing.max_by_key(rank).with_context(outside)?;
        let env = Environment::real(config.state_dir.clone());
        let mut preview = Preview::load(&env, zone, &Arc::default())?;
        let may_have_pool = all_zones.iter().any(|zone| !zone.pools().is_empty());
        let health = if may_have_pool {
            explain_computed::health_in_service(&config.state_dir)
        } else {
            None
        };
        let is_health_known = health.is_some();
        preview.compute(zone, &PreviewZones::new(&env, &all_zones, health.unwrap_or_default()));
        let keys = Keyring::load_or_temporary(&env.keys(zone))?;
        let signed = preview.sign(&env, zone, &keys)?;
        let client = self.client.network();
        let found =
            explain::explain(&signed, name.as_name(), self.rtype, client).with_context(outside)?;

        let out = &mut io::stdout().lock();
        writeln!(out, "Question  {} {}", show(&name), self.rtype)?;
        writeln!(out, "Zone      {}", zone.name)?;
        writeln!(out, "Denial    {}", signed.denial)?;
        let writer =
            ComputedWriter { computed: preview.computed.as_deref(), client, is_health_known };
        for step in &found.steps {
            write_step(out, &step.name, &step.finding)?;
            writer.write_step(out, step)?;
        }
        if found.steps.iter().any(|step| step.pool.is_some()) {
            let scope = IpNet::new(client, found.scope)?.trunc();
            writeln!(out, "  scope             {scope}: all clients in it get this choice")?;
        }
        found.derivations.iter().try_for_each(|derivation| write_derivation(out, derivation))?;
        found.spans.iter().try_for_each(|span| draw(out, span, &found.derivations))?;
        Ok(write_reply(out, &found, config.options.max_udp_size)?)
    }
}

fn write_step(out: &mut impl Write, name: &NameBuf, finding: &Finding) -> io::Result<()> {
    writeln!(out, "\n{} {}", show(name), verdict(finding))?;
    let Finding::Missing(missing) = finding else { return Ok(()) };
    let wildcard = if missing.wildcard_exists { "exists, and matches" } else { "does not exist" };
    writeln!(out, "  closest encloser  {}", show(&missing.encloser))?;
    writeln!(out, "  next closer name  {}", show(&missing.next_closer))?;
    writeln!(out, "  wildcard          {} {wildcard}", show(&missing.wildcard))
}

fn verdict(finding: &Finding) -> String {
    match finding {
        Finding::Exists(types) if types.is_empty() => "exists, as an empty non-terminal".to_owned(),
        Finding::Exists(types) => {
            types.iter().fold("exists, with".to_owned(), |text, t| format!("{text} {t}"))
        }
        Finding::Delegated(cut) => format!("is delegated at {}", show(cut)),
        Finding::Redirected(dname) => format!("is below the DNAME at {}", show(dname)),
        Finding::Missing(_) => "does not exist".to_owned(),
    }
}

fn write_derivation(out: &mut impl Write, derivation: &Derivation) -> io::Result<()> {
    let consequence = match derivation.existence {
        Finding::Exists(_) => "so its NSEC lists its real types",
        Finding::Delegated(_) | Finding::Redirected(_) => "so the NSEC starts there",
        Finding::Missing(_) => "so it has no types to list",
    };
    writeln!(out, "\nTo deny {}", show(&derivation.denied))?;
    writeln!(out, "  predecessor       {}", show(&derivation.predecessor))?;
    writeln!(out, "  existence test    it {}, {consequence}", verdict(&derivation.existence))?;
    writeln!(out, "  successor         {} (past the whole subtree)", show(&derivation.successor))
}

/// Draws a span on the line of canonical order, which runs downwards.
fn draw(out: &mut impl Write, span: &SentSpan, derivations: &[Derivation]) -> io::Result<()> {
    let wraps = span.end <= span.owner;
    let covers = |d: &&Derivation| span.owner < d.denied && (wraps || d.denied < span.end);
    let covered: Vec<_> = derivations.iter().filter(covers).collect();
    writeln!(out, "\nNSEC span, in canonical order")?;
    if span.before == span.owner {
        writeln!(out, "  +- {}  owner, exists", show(&span.owner))?;
    } else {
        writeln!(out, "  o  {}  exists, not revealed\n  :", show(&span.before))?;
        writeln!(out, "  +- {}  owner, made up", show(&span.owner))?;
    }
    covered
        .iter()
        .try_for_each(|derivation| writeln!(out, "  |  {}  denied", show(&derivation.denied)))?;
    match &span.after {
        _ if wraps => writeln!(out, "  +- {}  next name: the end of the zone", show(&span.end))?,
        Some(after) if *after == span.end => {
            writeln!(out, "  +- {}  next name, exists", show(after))?
        }
        after => {
            writeln!(out, "  +- {}  next name, made up\n  :", show(&span.end))?;
            let after =
                after.as_ref().map(|after| format!("{}  exists, not revealed", show(after)));
            writeln!(out, "  o  {}", after.as_deref().unwrap_or("the end of the zone"))?;
        }
    }
    let moved =
        |d: &&Derivation| matches!(d.existence, Finding::Missing(_)) && d.predecessor < span.owner;
    if covered.first().is_some_and(moved) {
        writeln!(
            out,
            "  Somebody might ask for the predecessor, so the owner is an odder name after it."
        )?;
    }
    if covered.len() > 1 {
        writeln!(out, "  The spans of these names overlap, so they are sent as one.")?;
    }
    Ok(())
}

fn write_reply(out: &mut impl Write, found: &Explanation, max_udp_size: u16) -> io::Result<()> {
    let fit = if found.size <= max_udp_size.into() { "fits in UDP" } else { "needs TCP" };
    writeln!(out, "\nReply: {}, {} bytes, {fit}", found.rcode, found.size)?;
    for SentRrset { section, owner, rtype, records, fresh } in &found.rrsets {
        let section = format!("{section:?}").to_lowercase();
        let signature = fresh.map_or("unsigned", |fresh| if fresh { "fresh" } else { "cached" });
        for record in records {
            writeln!(out, "  {section:10} {signature:8} {} {rtype} {record}", show(owner))?;
        }
    }
    let fresh = found.fresh_signatures;
    let cached = found.cached_signatures;
    writeln!(out, "\nSignatures: {fresh} fresh for each new name, {cached} made once and cached")
}
