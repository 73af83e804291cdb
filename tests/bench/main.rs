//! The benchmark behind docs/performance.md. `tests/bench/run` builds and isolates it.

mod chart;
mod computed;
#[path = "../support/geo.rs"]
mod geo;
mod kind;
mod load;
mod overload;
mod page;
mod resolver;
mod scale;
mod server;
mod signing;
mod soak;
mod speed;
#[path = "../support/streams.rs"]
#[expect(dead_code, reason = "the tests use more of it")]
mod streams;
mod transports;
mod zones;

use std::process::ExitCode;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const PARTS: [&str; 8] =
    ["speed", "overload", "computed", "transports", "scale", "signing", "zones", "soak"];

fn usage() -> String {
    format!("usage: tests/bench/run [--quick] [--write] [--debian-13] [{}]", PARTS.join("] ["))
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    // A plain `cargo bench` must not start floods outside the namespace.
    let ["--isolated", arguments @ ..] = &arguments[..] else {
        println!("{}", usage());
        return ExitCode::SUCCESS;
    };
    match run(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &[&str]) -> Result<()> {
    let mut quick = false;
    let mut write = false;
    let mut parts = Vec::new();
    for &argument in arguments {
        match argument {
            "--quick" => quick = true,
            "--write" => write = true,
            part if PARTS.contains(&part) => parts.push(part),
            _ => return Err(format!("unknown argument `{argument}`\n{}", usage()).into()),
        }
    }
    if parts.is_empty() {
        parts.extend(PARTS);
    }
    for part in parts {
        let tables = match part {
            "speed" => {
                let speed = speed::measure(quick)?;
                if write {
                    page::write_chart(&chart::draw(&speed.panels()))?;
                }
                speed.tables()?
            }
            "overload" => overload::measure(quick)?,
            "computed" => computed::measure(quick)?,
            "transports" => transports::measure(quick)?,
            "scale" => scale::measure(quick)?,
            "signing" => signing::measure(quick)?,
            "zones" => zones::measure(quick)?,
            _ => soak::measure(quick)?,
        };
        println!("\n{tables}");
        if write {
            page::write_part(part, &tables)?;
        }
    }
    Ok(())
}

fn median<T>(rounds: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    let mut figures: Vec<f64> = rounds.iter().map(figure).collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
