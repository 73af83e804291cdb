//! The cost of ranges and pools, a walk through a /48, and answers beside a thousand checks.

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use crate::geo::geo_database;
use crate::kind::Kind;
use crate::load::{self, Names};
use crate::server::{self, ORIGIN, Server, Setup};
use crate::speed::microseconds;
use crate::{Result, median, page};

const CHECKED_MEMBERS: u32 = 1000;
const WALK_SAMPLES: u32 = 3;
/// What each row asks for, and whether Knot is asked too.
const ROWS: [(&str, Names, bool); 6] = [
    ("New missing name", Names::Missing, true),
    ("New AAAA of a /48", Names::Forward, true),
    ("New PTR of a /48", Names::Reverse, true),
    ("Written name", Names::Real, false),
    ("Pool", Names::Pool, false),
    ("Pool, by the country of a client subnet", Names::PoolBySubnet, false),
];

pub fn measure(quick: bool) -> Result<String> {
    let zone = NamedTempFile::new()?;
    server::write_zone(zone.path(), load::HOSTS)?;
    let length = Duration::from_secs(if quick { 3 } else { 60 });
    let parts = [
        costs(zone.path(), if quick { 1 } else { 7 })?,
        walk(zone.path(), length)?,
        checks(zone.path(), length / 3)?,
    ];
    Ok(parts.join("\n") + &page::caption(&[Kind::Modified, Kind::Knot])?)
}

fn start(setup: &Setup) -> Result<Server> {
    setup.start(&format!("ns.{ORIGIN}"))
}

/// Pools with members for a network, a country and a continent. In their database, each /24 of
/// 10.0.0.0/8 is in another country than the one before.
fn pools(database: &Path) -> Result<String> {
    let places = [("DE", "EU"), ("FR", "EU"), ("US", "NA"), ("JP", "AS")];
    let networks: Vec<String> =
        (0..=u16::MAX).map(|nth| format!("10.{}.{}.0/24", nth >> 8, nth & 255)).collect();
    let located = networks.iter().zip(places.iter().cycle());
    let located: Vec<_> = located
        .map(|(network, &(country, continent))| (network.as_str(), country, continent))
        .collect();
    std::fs::write(database, geo_database(&located))?;
    let mut settings = format!("geo-database = '{}'\n", database.display());
    for pool in 0..load::HOSTS {
        settings += &format!(
            "[[pool]]\nname = 'pool{pool}.{ORIGIN}'\nmembers = [\
             {{ address = '192.0.2.1', for = ['10.1.0.0/16', 'country:DE'] }}, \
             {{ address = '192.0.2.2', for = 'continent:EU' }}, '192.0.2.3']\n"
        );
    }
    Ok(settings)
}

fn costs(zone: &Path, rounds: usize) -> Result<String> {
    let database = NamedTempFile::new()?;
    let wetink_setup = Setup::with_range(Kind::Modified, zone, &pools(database.path())?)?;
    let knot_setup = Setup::with_range(Kind::Knot, zone, "")?;
    let wetink = start(&wetink_setup)?;
    let knot = start(&knot_setup)?;
    let mut figures = ROWS.map(|_| (Vec::new(), Vec::new()));
    // The first round only fills the signature caches.
    for round in 0..=rounds {
        eprintln!("computed answers: round {round} of {rounds}");
        for ((_, names, asks_knot), (ours, knots)) in ROWS.into_iter().zip(&mut figures) {
            ours.push(microseconds(Kind::Modified, &wetink, names)?);
            if asks_knot {
                knots.push(microseconds(Kind::Knot, &knot, names)?);
            }
        }
    }
    let show = |rounds: &[f64]| match rounds {
        [_, counted @ ..] => format!("{:.1} µs", median(counted, |&time| time)),
        [] => String::new(),
    };
    let mut text = page::header(&["Processor time", "wetink", "Knot"]);
    for ((title, ..), (ours, knots)) in ROWS.into_iter().zip(&figures) {
        text += &format!("| {title} | {} | {} |\n", show(ours), show(knots));
    }
    Ok(text)
}

fn walk(zone: &Path, length: Duration) -> Result<String> {
    eprintln!("computed answers: a walk of {} s", length.as_secs());
    let setup = Setup::with_range(Kind::Modified, zone, "")?;
    let server = start(&setup)?;
    let port = server.port;
    let flood = thread::spawn(move || {
        load::flood_with(port, Names::Reverse, load::FLOOD_RATE, length).map_err(|e| e.to_string())
    });
    let mut text = page::header(&["Walking the /48 for", "Resident memory"]);
    for sample in 1..=WALK_SAMPLES {
        thread::sleep(length / WALK_SAMPLES);
        let seconds = (length * sample / WALK_SAMPLES).as_secs();
        text += &format!("| {seconds} s | {:.1} MB |\n", server.resident_megabytes()?);
    }
    let flood = flood.join().map_err(|_| "the walk panicked")??;
    Ok(text
        + &format!(
            "\nAt {} PTR names a second, {:.2}% of written names were answered.\n",
            page::grouped((flood.rate / 100.0).round() as u32 * 100),
            flood.percent_real_answered,
        ))
}

fn checks(zone: &Path, length: Duration) -> Result<String> {
    static CONNECTIONS: AtomicU32 = AtomicU32::new(0);
    // The namespace has only loopback, and every member is an address of that.
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    let port = listener.local_addr()?.port();
    socket2::SockRef::from(&listener).listen(4096)?;
    thread::spawn(move || {
        listener.incoming().for_each(|_| _ = CONNECTIONS.fetch_add(1, Ordering::Relaxed))
    });

    let mut text = page::header(&[
        "Checked members",
        "Checks a second",
        "Written names answered",
        "Their delay, p99",
    ]);
    for members in [0, CHECKED_MEMBERS] {
        eprintln!("computed answers: {members} checked members");
        let pool = |nth: u32| {
            let address = Ipv4Addr::from_bits(0x7f01_0001 + nth);
            format!(
                "[[pool]]\nname = 'pool{nth}.{ORIGIN}'\ncheck = {{ tcp = {port}, interval = 1 }}\nmembers = '{address}'\n"
            )
        };
        let setup =
            Setup::with_range(Kind::Modified, zone, &(0..members).map(pool).collect::<String>())?;
        let server = start(&setup)?;
        let started = Instant::now();
        let before = CONNECTIONS.load(Ordering::Relaxed);
        let answers = load::flood_with(server.port, Names::Missing, 0.0, length)?;
        let rate = f64::from(CONNECTIONS.load(Ordering::Relaxed) - before)
            / started.elapsed().as_secs_f64();
        text += &format!(
            "| {} | {} | {:.2}% | {:.2} ms |\n",
            page::grouped(members),
            page::grouped((rate / 100.0).round() as u32 * 100),
            answers.percent_real_answered,
            answers.p99_milliseconds,
        );
    }
    Ok(text)
}
