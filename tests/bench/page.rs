//! Formats tables, and puts them into the performance page.

use std::fs;

use crate::Result;
use crate::kind::Kind;

const PAGE: &str = "docs/performance.md";
const CHART: &str = "docs/performance.svg";

/// The header of a Markdown table. Every column but the first is aligned to the right.
pub fn header(titles: &[&str]) -> String {
    let figures = "--:|".repeat(titles.len() - 1);
    format!("| {} |\n|---|{figures}\n", titles.join(" | "))
}

/// The line below a table that gives the servers' versions and the processor's model.
pub fn caption(kinds: &[Kind]) -> Result<String> {
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model = processors
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(": "))
        .map_or(std::env::consts::ARCH, |(_, model)| model);
    let versions: Result<Vec<_>> = kinds.iter().map(|kind| kind.version()).collect();
    Ok(format!("\n*{} on {model}.*\n", versions?.join(", ")))
}

pub fn grouped(number: u32) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

pub fn write_part(part: &str, tables: &str) -> Result<()> {
    let page = fs::read_to_string(PAGE)?;
    let open = format!("<!-- {part} -->");
    let close = format!("<!-- /{part} -->");
    let lacks = |marker| format!("{PAGE} lacks the marker {marker}");
    let (before, rest) = page.split_once(&open).ok_or_else(|| lacks(&open))?;
    let (_, after) = rest.split_once(&close).ok_or_else(|| lacks(&close))?;
    Ok(fs::write(PAGE, format!("{before}{open}\n\n{tables}\n{close}{after}"))?)
}

pub fn write_chart(chart: &str) -> Result<()> {
    Ok(fs::write(CHART, chart)?)
}
