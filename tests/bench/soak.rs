//! Resident memory in the course of one long flood.

use std::thread;
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::kind::Kind;
use crate::server::{self, ORIGIN, Setup};
use crate::{Result, load, page};

const SAMPLES: u32 = 5;

pub fn measure(quick: bool) -> Result<String> {
    let length = Duration::from_secs(if quick { 15 } else { 300 });
    let zone = NamedTempFile::new()?;
    server::write_zone(zone.path(), load::HOSTS)?;
    let setup = Setup::new(Kind::Modified, zone.path())?;
    let server = setup.start(&format!("ns.{ORIGIN}"))?;

    let mut text = page::header(&["Flooded for", "Resident memory"]);
    text += &format!("| 0 s | {:.1} MB |\n", server.resident_megabytes()?);
    let port = server.port;
    let flood = thread::spawn(move || load::flood(port, length).map_err(|e| e.to_string()));
    for sample in 1..=SAMPLES {
        thread::sleep(length / SAMPLES);
        let seconds = (length * sample / SAMPLES).as_secs();
        eprintln!("soak: {seconds} of {} s", length.as_secs());
        text += &format!("| {seconds} s | {:.1} MB |\n", server.resident_megabytes()?);
    }
    let flood = flood.join().map_err(|_| "the flood panicked")??;
    text += &format!(
        "\nAt {} random names a second, {:.2}% of real names were answered.\n",
        page::grouped((flood.rate / 100.0).round() as u32 * 100),
        flood.percent_real_answered,
    );
    Ok(text + &page::caption(&[Kind::Modified])?)
}
