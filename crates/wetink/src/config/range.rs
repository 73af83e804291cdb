//! The `[[range]]` tables.

use std::sync::Arc;

use wetink_core::computed::Range;

use super::pool::refuse_top_level_settings;
use super::table::Table;
use super::values;
use crate::diagnostic::KeptLine;

const DEFAULT_PREFIX: &str = "ip-";
const DEFAULT_TTL: u32 = 3600;

#[derive(Clone, PartialEq, Eq)]
pub struct RangeConfig {
    pub range: Arc<Range>,
    /// The line with its network.
    pub line: KeptLine,
}

pub(super) fn read_all(top: &mut Table<'_>) -> Vec<RangeConfig> {
    let mut ranges = top.tables("range", read).unwrap_or_default();
    ranges.sort_by_key(|config| (config.range.network.addr(), config.range.network.prefix_len()));
    refuse_overlaps(top, &ranges);
    ranges
}

fn read(table: &mut Table<'_>) -> Option<RangeConfig> {
    table.require("network", "add its addresses, such as `network = \"2001:db8:1::/48\"`");
    table
        .require("domain", "add the parent of their names, such as `domain = \"dyn.example.com\"`");
    refuse_top_level_settings(table);
    let network = table.parse("network", values::exact_network);
    let domain = table.parse("domain", values::zone_name);
    let prefix = table.parse("prefix", prefix).unwrap_or_else(|| DEFAULT_PREFIX.to_owned());
    let ttl = table.parse("ttl", values::ttl).unwrap_or(DEFAULT_TTL);
    let range = Range { network: network?, domain: domain?.into(), prefix, ttl };
    if range.domain.as_name().is_wildcard() {
        table.refuse("domain", "the domain is a wildcard", "leave out the `*.`");
    }
    if let Err(error) = range.longest_name() {
        let key = if table.has("prefix") { "prefix" } else { "domain" };
        let last = range.network.broadcast();
        let message = format!("the name of {last} would be too long: {error}");
        table.refuse(key, &message, "shorten `prefix` or `domain`");
        return None;
    }
    Some(RangeConfig { range: Arc::new(range), line: table.line_of("network") })
}

fn prefix(text: &str) -> Result<String, &'static str> {
    if !text.bytes().all(|octet| octet.is_ascii_alphanumeric() || matches!(octet, b'-' | b'_')) {
        return Err(
            "expected letters, digits, hyphens or underscores; further labels go into `domain`",
        );
    }
    Ok(text.to_ascii_lowercase())
}

/// `ranges` are in the order of their networks, and a network comes before those inside it.
fn refuse_overlaps(top: &Table<'_>, ranges: &[RangeConfig]) {
    let mut apart: Vec<&RangeConfig> = Vec::new();
    for config in ranges {
        let RangeConfig { range, line } = config;
        let describe = |other: &RangeConfig| {
            format!("{} in line {}", other.range.network, other.line.number())
        };
        if let Some(outer) = apart.last().filter(|outer| outer.range.overlaps(range)) {
            let message = format!("the range {} overlaps {}", range.network, describe(outer));
            top.refuse_at(line, &message, "an address has one name; split the larger network");
        } else if let Some(other) =
            apart.iter().find(|other| other.range.may_share_names_with(range))
        {
            let message = format!(
                "the names of the range {} may overlap those of {}",
                range.network,
                describe(other)
            );
            top.refuse_at(
                line,
                &message,
                "give them the same prefix, or two of which neither starts the other",
            );
        } else {
            apart.push(config);
        }
    }
}
