//! One zone on the status page.

use maud::{Markup, html};
use wetink_core::UnixTime;

use super::selection::{Attention, MAX_USUAL_LAG, is_failing};
use super::timeline;
use crate::control::computed_status::PoolReport;
use crate::control::status::{SecondaryReport, ZoneReport};
use crate::keys::parent::DsStatus;
use crate::zones::Snapshot;

/// How many members, pools, aliases or lines of an error a zone shows.
const MAX_ITEMS: usize = 24;

pub fn render(snapshot: &Snapshot, report: &ZoneReport, now: UnixTime) -> Markup {
    let class = match Attention::of(snapshot, now) {
        Attention::Error => "error",
        Attention::Warning => "warning",
        Attention::None => "fine",
    };
    let failing_aliases = report.computed.aliases.iter().filter(|alias| alias.error.is_some());
    let mut pools: Vec<&PoolReport> = report.computed.pools.iter().collect();
    pools.sort_by_key(|pool| !pool.members.iter().any(is_failing));
    html! {
        article class=(class) {
            div.title {
                h2 { (report.name) }
                span.tag.(if report.is_up() { "good" } else { "bad" }) { (report.state.name()) }
                @if report.ds != DsStatus::Unchecked {
                    span.tag.bad[report.ds == DsStatus::Mismatch] { "DS " (report.ds.name()) }
                }
                span.facts {
                    @if let Some(serial) = report.serial { "serial " (serial) " · " }
                    @if let Some(activity) = &report.activity { (activity) " · " }
                    (report.source)
                }
            }
            @if let Some(error) = &report.error {
                pre.problem { @for line in error.lines().take(MAX_ITEMS) { (line) "\n" } }
            }
            @if let Some(action) = &report.action { p.task { b { "To do: " } (action) } }
            @for problem in report.computed.computed_problems.iter().take(MAX_ITEMS) { p.task { (problem) } }
            @for alias in failing_aliases.take(MAX_ITEMS) { p.task { b { "Alias " } (alias) } }
            dl {
                @if !report.keys.is_empty() { dt { "Keys" } dd { (timeline::render(snapshot, report, now)) } }
                @for rollover in &report.rollovers { dt { "Rollover" } dd { (rollover) } }
                @for waiting in &report.waiting { dt { "Waiting" } dd { (waiting.detail) } }
                @if let Some(bundles) = &report.bundles { dt { "Bundles" } dd { (bundles) } }
                @if !report.secondaries.is_empty() {
                    dt { "Secondaries" }
                    dd { @for one in &report.secondaries { (secondary(one)) } }
                }
                @for one in pools.iter().take(MAX_ITEMS) { dt { "Pool" } dd { (pool(one)) } }
                @if pools.len() > MAX_ITEMS { dt {} dd { "and " (pools.len() - MAX_ITEMS) " more pools" } }
            }
        }
    }
}

fn secondary(secondary: &SecondaryReport) -> Markup {
    let is_bad = secondary.lag > MAX_USUAL_LAG || secondary.lacks_signatures;
    html! {
        div {
            span.tag.bad[is_bad].good[!is_bad && secondary.lag == 0] {
                (secondary.address)
                @if secondary.lag == 0 { " in step" } @else { " lags " (secondary.lag) " s" }
            }
            " " span.facts { (secondary.detail) }
        }
    }
}

/// Failing members come first.
fn pool(pool: &PoolReport) -> Markup {
    let mut members: Vec<_> = pool.members.iter().collect();
    members.sort_by_key(|member| !is_failing(member));
    let working = members.iter().filter(|member| member.healthy && !member.disabled).count();
    html! {
        (pool.name) " has " (working) " of " (members.len()) " members in service "
        @for member in members.iter().take(MAX_ITEMS) {
            span.tag.bad[is_failing(member)].good[member.healthy && !member.disabled] {
                (member.address)
                @if member.disabled { " disabled" }
                @else if let Some(error) = member.error.as_ref().filter(|_| !member.healthy) { ": " (error) }
            }
            " "
        }
    }
}
