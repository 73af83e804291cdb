//! Processor time for each answer, and how many real names are answered during a flood.

use std::path::Path;
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::chart::{Bar, Panel};
use crate::kind::Kind;
use crate::load::{self, Flood, Names};
use crate::server::{self, ORIGIN, Server, Setup};
use crate::{Result, median, page};

const OTHER_SERVERS: [Kind; 3] = [Kind::Knot, Kind::PowerDns, Kind::Nsd];
const ROUND: Duration = Duration::from_millis(600);
const FLOOD: Duration = Duration::from_secs(2);

pub struct Speed {
    costs: Vec<Cost>,
    floods: Vec<(Kind, Vec<Flood>)>,
}

/// Microseconds for each answer, round by round.
struct Cost {
    kind: Kind,
    missing: Vec<f64>,
    real: Vec<f64>,
}

pub fn measure(quick: bool) -> Result<Speed> {
    let zone = NamedTempFile::new()?;
    server::write_zone(zone.path(), load::HOSTS)?;
    Ok(Speed {
        costs: costs(zone.path(), if quick { 1 } else { 21 })?,
        floods: floods(zone.path(), if quick { 1 } else { 3 })?,
    })
}

fn costs(zone: &Path, rounds: usize) -> Result<Vec<Cost>> {
    let mut servers = Vec::new();
    let ours = [Kind::Modified, Kind::CryptoMb, Kind::Ed25519, Kind::P384, Kind::Absolute];
    for kind in ours.into_iter().filter(Kind::is_available).chain(OTHER_SERVERS) {
        let setup = Setup::new(kind, zone)?;
        let server = setup.start(&format!("ns.{ORIGIN}"))?;
        // This fills the signature caches. The flood is what measures a cold start.
        microseconds(kind, &server, Names::Real)?;
        servers.push((Cost { kind, missing: Vec::new(), real: Vec::new() }, server, setup));
    }
    for round in 1..=rounds {
        eprintln!("processor time: round {round} of {rounds}");
        for (cost, server, _) in &mut servers {
            let measure = |names| microseconds(cost.kind, server, names);
            cost.missing.push(measure(Names::Missing)?);
            cost.real.push(measure(Names::Real)?);
        }
    }
    Ok(servers.into_iter().map(|(cost, ..)| cost).collect())
}

pub fn microseconds(kind: Kind, server: &Server, names: Names) -> Result<f64> {
    let before = server.processor_time()?;
    let answers = load::saturate(server.port, names, ROUND)
        .map_err(|error| format!("{}: {error}", kind.name()))?;
    let spent = server.processor_time()?.saturating_sub(before);
    Ok(spent.as_secs_f64() * 1e6 / f64::from(answers))
}

fn floods(zone: &Path, rounds: usize) -> Result<Vec<(Kind, Vec<Flood>)>> {
    let ours = [Kind::Modified, Kind::CryptoMb, Kind::Ed25519, Kind::Coarse];
    let kinds = ours.into_iter().filter(Kind::is_available).chain(OTHER_SERVERS);
    let mut floods: Vec<_> = kinds.map(|kind| (kind, Vec::new())).collect();
    for round in 1..=rounds {
        eprintln!("flood: round {round} of {rounds}");
        for (kind, results) in &mut floods {
            let setup = Setup::new(*kind, zone)?;
            let server = setup.start(&format!("ns.{ORIGIN}"))?;
            results.push(load::flood(server.port, FLOOD)?);
        }
    }
    Ok(floods)
}

impl Speed {
    pub fn tables(&self) -> Result<String> {
        let mut text = page::header(&["Processor time", "New missing name", "Real name"]);
        for cost in &self.costs {
            text += &format!(
                "| {} | {:.1} µs | {:.1} µs |\n",
                cost.kind.name(),
                median(&cost.missing, |&time| time),
                median(&cost.real, |&time| time),
            );
        }
        text += "\n";
        text += &page::header(&[
            "In a flood",
            "Random names a second",
            "Given a full proof",
            "Real names answered",
            "Their delay, p99",
        ]);
        for (kind, rounds) in &self.floods {
            text += &format!(
                "| {} | {} | {:.1}% | {:.1}% | {:.1} ms |\n",
                kind.name(),
                page::grouped((median(rounds, |flood| flood.rate) / 100.0).round() as u32 * 100),
                median(rounds, |flood| flood.percent_proved),
                median(rounds, |flood| flood.percent_real_answered),
                median(rounds, |flood| flood.p99_milliseconds),
            );
        }
        Ok(text + &page::caption(&[&[Kind::Modified][..], &OTHER_SERVERS].concat())?)
    }

    pub fn panels(&self) -> [Panel; 3] {
        let bar =
            |kind: Kind, value| Bar { label: kind.name(), highlighted: kind.is_wetink(), value };
        let times = |title, rounds: fn(&Cost) -> &[f64]| Panel {
            title,
            unit: " µs",
            bars: (self.costs.iter())
                .map(|cost| bar(cost.kind, median(rounds(cost), |&time| time)))
                .collect(),
        };
        [
            times("Processor time for a new missing name (less is better)", |cost| &cost.missing),
            times("Processor time for a real name (less is better)", |cost| &cost.real),
            Panel {
                title: "Real names answered in a flood (more is better)",
                unit: "%",
                bars: (self.floods.iter())
                    .map(|(kind, rounds)| bar(*kind, median(rounds, |f| f.percent_real_answered)))
                    .collect(),
            },
        ]
    }
}
