//! The status page. It has no script and no outside assets, and `maud` escapes all text in it.

mod selection;
mod timeline;
mod zone;

use maud::{DOCTYPE, Markup, PreEscaped, html};
pub use selection::Ranking;
use selection::{Query, Selection};

use super::Controller;
use crate::clock;

pub const HEADERS: [(&str, &str); 4] = [
    ("content-type", "text/html; charset=utf-8"),
    (
        "content-security-policy",
        "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
];

/// `query` is the part of the URL after its `?`. `ranking` is kept from one page to the next.
pub fn render(controller: &Controller, query: &str, ranking: &mut Option<Ranking>) -> String {
    let now = clock::unix_time();
    let query = Query::parse(query);
    let published = controller.zones.published();
    ranking.take_if(|ranking| ranking.has_expired());
    let ranking = ranking.get_or_insert_with(|| Ranking::new(&published.snapshots(), now));
    let selection = Selection::new(ranking, published, &query);
    let status = controller.status_of(&selection.shown);
    let mut problems: Vec<String> = Vec::new();
    problems.extend(controller.readiness().err().map(|why| format!("Not ready: {why}.")));
    if status.reload_failed {
        problems.push("The latest reload failed. `wetink check` shows why.".to_owned());
    }
    let zones = selection.shown.iter().filter_map(|snapshot| {
        let name = snapshot.data.config.name.to_string();
        Some((snapshot, status.zones.iter().find(|report| report.name == name)?))
    });
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "wetink status" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header {
                    h1 { "wetink " small { (status.version) } }
                    form role="search" {
                        input type="search" name="q" value=(query.search) placeholder="Zone name" aria-label="Zone name";
                        button { "Search" }
                    }
                }
                main {
                    @for problem in &problems { p.problem { (problem) } }
                    (summary(&selection, &query))
                    @for (snapshot, report) in zones { (zone::render(snapshot, report, now)) }
                    (page_links(&selection, &query))
                }
                footer { "As of " (clock::timestamp(now)) ". Reload the page to update it." }
            }
        }
    };
    page.into_string()
}

fn summary(selection: &Selection, query: &Query) -> Markup {
    let zones =
        |count: usize| if count == 1 { "1 zone".to_owned() } else { format!("{count} zones") };
    html! {
        p.summary {
            @match selection.needing_attention {
                0 => strong.good { "No zone needs attention." },
                1 => strong.bad { "1 zone needs attention." },
                count => strong.bad { (count) " zones need attention." },
            }
            " The server has " (zones(selection.total)) "."
            @if !query.search.is_empty() {
                " The search finds " (zones(selection.found)) ". " a href="?" { "Show all" }
            }
        }
    }
}

fn page_links(selection: &Selection, query: &Query) -> Markup {
    let Selection { page, pages, .. } = *selection;
    html! {
        @if pages > 1 {
            nav {
                @if page > 1 { a href=(query.link_to(page - 1)) rel="prev" { "Previous" } }
                span { "Page " (page) " of " (pages) }
                @if page < pages { a href=(query.link_to(page + 1)) rel="next" { "Next" } }
            }
        }
    }
}
