//! Processor time for each answer by transport and front end, and with what is optional turned on.

use std::path::Path;
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;
use tokio::task::JoinSet;

use crate::kind::Kind;
use crate::load::{self, Names};
use crate::server::{self, ORIGIN, Server, Setup};
use crate::streams::{self, Doh, Doq};
use crate::{Result, median, page};

const ROUND: Duration = Duration::from_millis(600);

/// With the number of questions in flight on its one connection.
#[derive(Clone, Copy)]
enum Transport {
    Udp,
    Https(u32),
    Quic(u32),
}

struct Row {
    title: String,
    transport: Transport,
    server: Server,
    setup: Setup,
    /// Microseconds for missing and real names, round by round.
    rounds: Vec<[f64; 2]>,
}

pub fn measure(quick: bool) -> Result<String> {
    let zone = NamedTempFile::new()?;
    server::write_zone(zone.path(), load::HOSTS)?;
    let mut rows = start_servers(zone.path())?;
    let rounds = if quick { 1 } else { 7 };
    for round in 1..=rounds {
        eprintln!("transports: round {round} of {rounds}");
        for row in &mut rows {
            let times = [row.microseconds(Names::Missing)?, row.microseconds(Names::Real)?];
            row.rounds.push(times);
        }
    }
    let mut text = page::header(&["Processor time", "New missing name", "Real name"]);
    for Row { title, rounds, .. } in &rows {
        let [missing, real] = [0, 1].map(|column| median(rounds, |times| times[column]));
        text += &format!("| {title} | {missing:.1} µs | {real:.1} µs |\n");
    }
    Ok(text + &page::caption(&[Kind::Modified, Kind::Bind])?)
}

fn start_servers(zone: &Path) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for (title, settings) in [
        ("UDP", ""),
        ("UDP, with `zone-counters`", "[http]\nlisten = ['127.0.0.1:0']\nzone-counters = true"),
        ("UDP, with dnstap to a file", "[dnstap]\nfile = 'dnstap'"),
        ("UDP, `frontend = \"hickory\"`", "frontend = 'hickory'"),
    ] {
        let setup = Setup::with_settings(zone, settings, false)?;
        rows.push(Row::start(title.to_owned(), Transport::Udp, setup)?);
    }
    for in_flight in [1, 16] {
        let wetink = || Setup::with_settings(zone, "", true);
        let title = |transport: &str| format!("{transport}, {in_flight} in flight");
        rows.push(Row::start(title("QUIC"), Transport::Quic(in_flight), wetink()?)?);
        rows.push(Row::start(title("HTTPS"), Transport::Https(in_flight), wetink()?)?);
        let bind = Setup::new(Kind::Bind, zone)?;
        rows.push(Row::start(
            title("BIND, signed ahead: HTTPS"),
            Transport::Https(in_flight),
            bind,
        )?);
    }
    Ok(rows)
}

impl Row {
    fn start(title: String, transport: Transport, setup: Setup) -> Result<Self> {
        let server = setup.start(&format!("ns.{ORIGIN}"))?;
        // This fills the signature caches.
        load::saturate(server.port, Names::Real, ROUND)?;
        Ok(Self { title, transport, server, setup, rounds: Vec::new() })
    }

    fn microseconds(&self, names: Names) -> Result<f64> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let before = self.server.processor_time()?;
        let answers = match self.transport {
            Transport::Udp => load::saturate(self.server.port, names, ROUND)?,
            _ => runtime
                .block_on(self.ask_on_one_connection(names))
                .map_err(|error| format!("{}: {error}", self.title))?,
        };
        let spent = self.server.processor_time()?.saturating_sub(before);
        Ok(spent.as_secs_f64() * 1e6 / f64::from(answers))
    }

    /// Returns the number of answers, all of them signed.
    async fn ask_on_one_connection(&self, names: Names) -> streams::Result<u32> {
        let (address, certificate) = (self.setup.encrypted_address(), self.setup.certificate());
        let (client, in_flight) = match self.transport {
            Transport::Quic(count) => {
                (Client::Quic(Doq::connect(address, &certificate).await?), count)
            }
            Transport::Https(count) => {
                (Client::Https(Doh::connect(address, &certificate, 1 << 20).await?), count)
            }
            Transport::Udp => return Err("UDP has no connection".into()),
        };
        let end = Instant::now() + ROUND;
        let mut askers = JoinSet::new();
        for _ in 0..in_flight {
            askers.spawn(client.clone().ask_until(names, end));
        }
        askers.join_all().await.into_iter().sum()
    }
}

#[derive(Clone)]
enum Client {
    Https(Doh),
    Quic(Doq),
}

impl Client {
    async fn ask_until(self, names: Names, end: Instant) -> streams::Result<u32> {
        let mut answers = 0;
        while Instant::now() < end {
            let question = names.question(answers);
            let response = match &self {
                Self::Https(client) => client.ask(&question).await?,
                Self::Quic(client) => client.ask(&question).await?,
            };
            if !names.is_signed_answer(&response) {
                return Err("an answer was truncated or unsigned".into());
            }
            answers += 1;
        }
        Ok(answers)
    }
}
