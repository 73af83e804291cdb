//! What a flood leads to: resolvers that come back over TCP, and real names that all need their first
//! signature.

use std::io::{BufWriter, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::kind::{Kind, version_of};
use crate::load::{self, FLOOD_RATE, Flood, LARGE_HOSTS, LARGE_ORIGIN, Names};
use crate::resolver::{self, Resolved, Unbound};
use crate::server::{self, METRICS_ADDRESS, ORIGIN, Server, Setup};
use crate::{Result, median, page};

const LENGTH: Duration = Duration::from_secs(2);
/// By then a flood has filled every queue.
const LEAD_TIME: Duration = Duration::from_secs(1);
/// The flood comes from the first of these.
const FLOODING_ADDRESS: &str = "127.0.0.1";
const OTHER_NETWORK: &str = "127.0.9.1";

pub fn measure(quick: bool) -> Result<String> {
    let rounds = if quick { 1 } else { 3 };
    let zone = NamedTempFile::new()?;
    server::write_zone(zone.path(), load::HOSTS)?;
    let unbound = version_of(Command::new("unbound").arg("-V"))?;
    let caption = page::caption(&[Kind::Modified, Kind::Knot, Kind::PowerDns])?;
    Ok(format!(
        "{}\n{}{}",
        through_unbound(zone.path(), rounds)?,
        first_signatures(zone.path(), rounds)?,
        caption.replacen(" on ", &format!(", Unbound {unbound} on "), 1),
    ))
}

fn through_unbound(zone: &Path, rounds: usize) -> Result<String> {
    let titles =
        ["Missing names through Unbound", "Validated", "Asked over TCP", "Median delay", "p99"];
    let mut text = page::header(&titles);
    let rows = [
        (Kind::Modified, FLOODING_ADDRESS),
        (Kind::Modified, OTHER_NETWORK),
        (Kind::CryptoMb, FLOODING_ADDRESS),
        (Kind::Knot, FLOODING_ADDRESS),
        (Kind::PowerDns, FLOODING_ADDRESS),
    ];
    for (kind, source) in rows.into_iter().filter(|(kind, _)| kind.is_available()) {
        let place = if source == OTHER_NETWORK { ", from another network" } else { "" };
        eprintln!("through Unbound: {}{place}", kind.name());
        let results: Vec<(Resolved, f64)> =
            (0..rounds).map(|_| resolve_in_flood(kind, zone, source)).collect::<Result<_>>()?;
        let over_tcp =
            median(&results, |(result, count)| 100.0 * count / f64::from(result.questions));
        text += &format!(
            "| {}{place} | {:.1}% | {} | {:.1} ms | {:.1} ms |\n",
            kind.name(),
            median(&results, |(result, _)| result.percent_validated),
            if kind.is_wetink() { format!("{over_tcp:.0}%") } else { String::new() },
            median(&results, |(result, _)| result.median_milliseconds),
            median(&results, |(result, _)| result.p99_milliseconds),
        );
    }
    Ok(text)
}

/// Also returns how many questions came over TCP. Only wetink's are counted.
fn resolve_in_flood(kind: Kind, zone: &Path, source: &str) -> Result<(Resolved, f64)> {
    let setup = Setup::new(kind, zone)?;
    if kind.is_wetink() {
        setup.enable_metrics()?;
    }
    let server = setup.start(&format!("ns.{ORIGIN}"))?;
    let unbound = Unbound::start(server.port, source)?;
    let length = LEAD_TIME + LENGTH + resolver::TIMEOUT;
    let port = server.port;
    let flood = thread::spawn(move || load::flood(port, length).map_err(|error| error.to_string()));
    thread::sleep(LEAD_TIME);
    let resolved = unbound.ask(LENGTH);
    let flood = flood.join().or(Err("the flood has panicked"))??;
    if flood.rate < 0.95 * FLOOD_RATE {
        eprintln!("warning: the flood had only {:.0} names a second", flood.rate);
    }
    Ok((resolved?, if kind.is_wetink() { questions_over_tcp()? } else { 0.0 }))
}

fn questions_over_tcp() -> Result<f64> {
    let mut connection = TcpStream::connect(METRICS_ADDRESS)?;
    connection.set_read_timeout(Some(resolver::TIMEOUT))?;
    connection.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    let page = std::io::read_to_string(connection)?;
    let series = r#"wetink_questions_total{transport="tcp"} "#;
    let count = page.lines().find_map(|line| line.strip_prefix(series));
    Ok(count.ok_or("wetink does not count its questions")?.parse()?)
}

fn first_signatures(zone: &Path, rounds: usize) -> Result<String> {
    let large_zone = NamedTempFile::new()?;
    write_large_zone(large_zone.path())?;
    let mut text = page::header(&[
        "Real names that nobody has asked for",
        "A second",
        "Given a signed answer",
        "Cached names answered",
        "Their delay, p99",
    ]);
    for (title, algorithm) in [("P-384", "ECDSAP384SHA384"), ("RSA", "RSASHA256")] {
        let settings = format!(
            "warm-cache-size = 0\n[[zone]]\nname = '{LARGE_ORIGIN}'\nfile = '{}'\n\
             algorithm = '{algorithm}'",
            large_zone.path().display()
        );
        let setup = Setup::with_settings(zone, &settings, false)?;
        for rate in [5000, FLOOD_RATE as u32] {
            eprintln!("first signatures: {title}, {rate} a second");
            let flood = |_| {
                let server = start_with_cached_names(&setup)?;
                load::flood_with(server.port, Names::Unasked, rate.into(), LENGTH)
            };
            let floods: Vec<Flood> = (0..rounds).map(flood).collect::<Result<_>>()?;
            text += &format!(
                "| {title} | {} | {:.1}% | {:.1}% | {:.1} ms |\n",
                page::grouped((median(&floods, |flood| flood.rate) / 100.0).round() as u32 * 100),
                median(&floods, |flood| flood.percent_proved),
                median(&floods, |flood| flood.percent_real_answered),
                median(&floods, |flood| flood.p99_milliseconds),
            );
        }
    }
    Ok(text)
}

fn start_with_cached_names(setup: &Setup) -> Result<Server> {
    let server = setup
        .start_with_addresses([LARGE_ORIGIN, ORIGIN].map(|zone| format!("ns.{zone}")).into())?;
    // This also outlasts the work that follows a load.
    load::saturate(server.port, Names::Real, LEAD_TIME)?;
    Ok(server)
}

fn write_large_zone(path: &Path) -> Result<()> {
    server::write_zone(path, 0)?;
    let mut file = BufWriter::new(std::fs::File::options().append(true).open(path)?);
    for host in 0..LARGE_HOSTS {
        writeln!(file, "{host:06} A 198.51.100.1")?;
    }
    Ok(file.flush()?)
}
