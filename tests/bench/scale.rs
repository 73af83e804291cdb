//! Time and memory to start with large zones, and with many.

use tempfile::NamedTempFile;

use crate::kind::Kind;
use crate::server::{self, ORIGIN, Setup};
use crate::{Result, page};

pub fn measure(quick: bool) -> Result<String> {
    let divisor = if quick { 10 } else { 1 };
    let zone = NamedTempFile::new()?;
    let mut text = page::header(&["Start", "First answer after", "Peak memory"]);

    for (records, kinds, starts) in [
        (1_000_000 / divisor, &[Kind::Modified, Kind::Knot][..], 3),
        (10_000_000 / divisor, &[Kind::Modified], 1),
    ] {
        server::write_zone(zone.path(), records)?;
        let last = format!("host{}.{ORIGIN}", records - 1);
        for &kind in kinds {
            let title = format!("{}, {} records", kind.name(), page::grouped(records));
            text += &row(&title, &Setup::new(kind, zone.path())?, &last, starts)?;
        }
    }

    let zones = 10_000 / divisor;
    server::write_zone(zone.path(), 10)?;
    let origins: Vec<_> = (1..=zones).map(|n| format!("zone{n}.example")).collect();
    let setup = Setup::with_origins(zone.path(), &origins)?;
    for keys in ["making their keys", "second start"] {
        let title = format!("wetink, {} small zones, {keys}", page::grouped(zones));
        text += &row(&title, &setup, &format!("ns.zone{zones}.example"), 1)?;
    }
    Ok(text + &page::caption(&[Kind::Modified, Kind::Knot])?)
}

/// Reports the start that took the median time.
fn row(title: &str, setup: &Setup, name: &str, starts: usize) -> Result<String> {
    eprintln!("scale: {title}");
    let mut results = Vec::new();
    for _ in 0..starts {
        let server = setup.start(name)?;
        results.push((server.start_time, server.peak_megabytes()?));
    }
    results.sort_by_key(|&(time, _)| time);
    let (time, peak) = results[starts / 2];
    let seconds = time.as_secs_f64();
    Ok(format!("| {title} | {seconds:.2} s | {peak:.0} MB |\n"))
}
