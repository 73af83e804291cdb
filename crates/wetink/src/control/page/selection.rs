//! Chooses the zones of one page. It visits every zone, so it avoids building full reports.

use std::sync::Arc;
use std::time::Instant;

use wetink_core::UnixTime;
use wetink_wire::ZoneName;

use crate::control::computed_status::{ComputedReport, MemberReport};
use crate::zones::{Published, Snapshot};

const ZONES_PER_PAGE: usize = 50;
/// A ranking is used for this many times as long as it took to make. So with few zones it is always
/// new, and with very many the page takes a small share of one processor.
const RANKING_REUSE_FACTOR: u32 = 10;
/// A secondary that is behind for longer than this is not merely in its transfer, in seconds.
pub const MAX_USUAL_LAG: u64 = 60;

pub struct Query {
    /// A part of the names that are wanted.
    pub search: String,
    /// It counts from 1.
    page: usize,
}

/// How much a zone needs the operator, most first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attention {
    Error,
    Warning,
    None,
}

/// All zones: those that need attention first, and the rest in order of name.
pub struct Ranking {
    zones: Vec<RankedZone>,
    expires: Instant,
}

struct RankedZone {
    attention: Attention,
    name: ZoneName,
    printed_name: String,
}

pub struct Selection {
    pub shown: Vec<Arc<Snapshot>>,
    pub total: usize,
    /// Of all zones, whatever the search.
    pub needing_attention: usize,
    pub found: usize,
    pub page: usize,
    pub pages: usize,
}

impl Query {
    pub fn parse(text: &str) -> Self {
        let value = |name: &str| {
            let mut pairs = form_urlencoded::parse(text.as_bytes());
            pairs.find(|(key, _)| key == name).map(|(_, value)| value).unwrap_or_default()
        };
        Self { search: value("q").trim().to_owned(), page: value("page").parse().unwrap_or(1) }
    }

    pub fn link_to(&self, page: usize) -> String {
        let mut pairs = form_urlencoded::Serializer::new(String::new());
        format!(
            "?{}",
            pairs.append_pair("q", &self.search).append_pair("page", &page.to_string()).finish()
        )
    }
}

impl Attention {
    pub fn of(snapshot: &Snapshot, now: UnixTime) -> Self {
        let data = &snapshot.data;
        let keys = data.key_situation();
        if snapshot.problem().is_some() || keys.is_some_and(|keys| keys.has_ds_mismatch()) {
            return Self::Error;
        }
        let is_late = |since: UnixTime| now.saturating_sub(since) > MAX_USUAL_LAG;
        let secondary_fails = snapshot.secondaries.iter().any(|secondary| {
            secondary.behind_since.is_some_and(is_late)
                || secondary.soa.is_some_and(|soa| soa.lacks_signatures)
        });
        let computed = ComputedReport::of(snapshot, now);
        let mut members = computed.pools.iter().flat_map(|pool| &pool.members);
        let computed_fails = members.any(is_failing)
            || computed.aliases.iter().any(|alias| alias.error.is_some())
            || !computed.computed_problems.is_empty();
        let has_task = keys.is_some_and(|keys| {
            keys.action(now).is_some() || keys.waiting_for_bundle(now).is_some()
        });
        if secondary_fails || computed_fails || has_task { Self::Warning } else { Self::None }
    }
}

/// Nobody expects a member to work that has been taken out.
pub fn is_failing(member: &MemberReport) -> bool {
    !member.healthy && !member.disabled
}

impl Ranking {
    pub fn new(snapshots: &[Arc<Snapshot>], now: UnixTime) -> Self {
        let started = Instant::now();
        let rank = |snapshot: &Arc<Snapshot>| {
            let name = snapshot.data.config.name.clone();
            let attention = Attention::of(snapshot, now);
            RankedZone { attention, printed_name: name.to_string(), name }
        };
        let mut zones: Vec<RankedZone> = snapshots.iter().map(rank).collect();
        zones.sort_unstable_by(|a, b| {
            (a.attention, &a.printed_name).cmp(&(b.attention, &b.printed_name))
        });
        Self { zones, expires: Instant::now() + started.elapsed() * RANKING_REUSE_FACTOR }
    }

    pub fn has_expired(&self) -> bool {
        self.expires <= Instant::now()
    }
}

impl Selection {
    /// The zones that are shown are as they are now, however old the ranking is.
    pub fn new(ranking: &Ranking, published: &Published, query: &Query) -> Self {
        let search = query.search.to_ascii_lowercase();
        let zones = &ranking.zones;
        let found: Vec<&RankedZone> =
            zones.iter().filter(|zone| zone.printed_name.contains(&search)).collect();
        let pages = found.len().div_ceil(ZONES_PER_PAGE).max(1);
        let page = query.page.clamp(1, pages);
        let shown = found.iter().skip((page - 1) * ZONES_PER_PAGE).take(ZONES_PER_PAGE);
        Self {
            shown: shown.filter_map(|zone| published.snapshot(&zone.name).ok()).collect(),
            total: zones.len(),
            needing_attention: zones.partition_point(|zone| zone.attention != Attention::None),
            found: found.len(),
            page,
            pages,
        }
    }
}
