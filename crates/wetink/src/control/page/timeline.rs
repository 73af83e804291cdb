//! A zone's keys over time. Each has a solid bar for its life so far, and a pale one up to its next
//! event.

use maud::{Markup, html};
use wetink_core::UnixTime;

use crate::clock::{self, DAY};
use crate::control::ZoneReport;
use crate::keys::report::KeyReport;
use crate::zones::Snapshot;

/// Where the present is, in percent of the width. The past and the future each have their own scale.
const NOW_AT: f64 = 30.0;

pub fn render(snapshot: &Snapshot, report: &ZoneReport, now: UnixTime) -> Markup {
    let state = snapshot.data.keys.as_ref().and_then(|keys| keys.state());
    let managed = state.map_or(&[][..], |state| &state.keys);
    // A followed key does not say since when it has been in use.
    let since =
        |key: &KeyReport| managed.iter().find(|one| one.key.tag == key.tag).map(|one| one.since);
    let age = |key: &KeyReport| since(key).map(|since| now.saturating_sub(since));
    let left = |key: &KeyReport| {
        key.next_time.map(|time| time.as_second().unsigned_abs().saturating_sub(now))
    };
    let longest_age = report.keys.iter().filter_map(age).max();
    let longest_left = report.keys.iter().filter_map(left).max();
    html! {
        div.timeline {
            @for key in &report.keys {
                @let past = NOW_AT * share(age(key), longest_age);
                @let future = (100.0 - NOW_AT) * share(left(key), longest_left);
                span { b { (key.role) " " (key.tag) } " " (key.state) }
                svg class=(key.state) role="img" {
                    title {
                        (key.algorithm)
                        @if let Some(since) = since(key) { ", since " (clock::timestamp(since)) }
                    }
                    rect.past x=(percent(NOW_AT - past)) width=(percent(past)) y="4" height="10" {}
                    rect.future x=(percent(NOW_AT)) width=(percent(future)) y="4" height="10" {}
                    @if key.next_time.is_some() { circle cx=(percent(NOW_AT + future)) cy="9" r="5" {} }
                    line x1=(percent(NOW_AT)) x2=(percent(NOW_AT)) y1="0" y2="18" {}
                }
                span {
                    (key.next_event.as_deref().unwrap_or("no change is planned"))
                    @if let (Some(time), Some(left)) = (key.next_time, left(key)) {
                        " " time datetime=(time) title=(time) { "in " (rough_duration(left)) }
                    }
                }
            }
        }
    }
}

/// A time that is not known fills its whole side.
fn share(time: Option<u64>, longest: Option<u64>) -> f64 {
    time.zip(longest).map_or(1.0, |(time, longest)| time as f64 / longest.max(1) as f64)
}

fn percent(value: f64) -> String {
    format!("{value:.1}%")
}

fn rough_duration(seconds: u64) -> String {
    let units = [(u64::from(DAY), "days"), (3600, "hours"), (60, "minutes")];
    let (unit, name) =
        units.into_iter().find(|&(unit, _)| seconds >= 2 * unit).unwrap_or((1, "seconds"));
    format!("{} {name}", (seconds + unit / 2) / unit)
}
