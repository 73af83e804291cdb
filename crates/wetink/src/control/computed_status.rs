//! The status of a zone's ranges, pools and aliases. Its JSON is a public format.

use std::fmt;
use std::net::IpAddr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::computed::{Member, MemberState, PoolState, Range};

use crate::clock;
use crate::storage::disabled_members::MemberId;
use crate::zones::Snapshot;
use crate::zones::computed::{ComputedState, Observations};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ComputedReport {
    pub ranges: Vec<RangeReport>,
    pub pools: Vec<PoolReport>,
    pub aliases: Vec<AliasReport>,
    /// What keeps any of those from being served as it is written, or from being stored.
    pub computed_problems: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RangeReport {
    pub network: String,
    pub domain: String,
    /// "forward" or "reverse".
    pub half: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PoolReport {
    pub name: String,
    pub members: Vec<MemberReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MemberReport {
    pub address: IpAddr,
    /// True too if it has had no check.
    pub healthy: bool,
    /// When its checks made it healthy or unhealthy, unless it has had none.
    pub since: Option<Timestamp>,
    /// What made it unhealthy.
    pub error: Option<String>,
    pub disabled: bool,
    pub backup: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AliasReport {
    pub name: String,
    pub target: String,
    /// For a target that is a pool, the default ones.
    pub addresses: Vec<IpAddr>,
    /// Whether both families are known, so that neither gets SERVFAIL.
    pub resolved: bool,
    /// Seconds since the addresses were last known to be right.
    pub age: Option<u64>,
    /// Why they may be out of date.
    pub error: Option<String>,
}

impl ComputedReport {
    pub fn of(snapshot: &Snapshot, now: UnixTime) -> Self {
        let Some(computed) = &snapshot.data.computed else { return Self::default() };
        let ranges = &computed.records.ranges;
        let forward = ranges.forward().map(|range| RangeReport::of(range, "forward"));
        let reverse = ranges.reverse().map(|range| RangeReport::of(range, "reverse"));
        let pools = computed.records.pools.values();
        let problems = computed.problems.iter().map(ToString::to_string);
        Self {
            ranges: forward.chain(reverse).collect(),
            pools: pools.map(|pool| PoolReport::of(pool, &snapshot.observations)).collect(),
            aliases: AliasReport::all(computed, &snapshot.observations, now),
            computed_problems: problems.chain(computed.stored.errors().cloned()).collect(),
        }
    }
}

impl RangeReport {
    fn of(range: &Range, half: &str) -> Self {
        Self {
            network: range.network.to_string(),
            domain: range.domain.to_string(),
            half: half.to_owned(),
        }
    }
}

impl PoolReport {
    fn of(state: &PoolState, observations: &Observations) -> Self {
        let pool = state.pool();
        let report = |(member, &state): (&Member, &MemberState)| {
            let health = observations
                .members
                .get(&MemberId { pool: pool.name.clone(), address: member.address });
            let disabled = state == MemberState::Disabled;
            // What the status shows as unhealthy has left the answers already.
            let healthy = if disabled {
                health.is_none_or(|health| health.error.is_none())
            } else {
                state == MemberState::Healthy
            };
            let health = health.filter(|health| health.error.is_none() == healthy);
            MemberReport {
                address: member.address,
                healthy,
                since: health.map(|health| clock::timestamp(health.since)),
                error: health.and_then(|health| health.error.as_deref()).map(str::to_owned),
                disabled,
                backup: member.is_backup,
            }
        };
        Self {
            name: pool.name.to_string(),
            members: pool.members.iter().zip(state.states()).map(report).collect(),
        }
    }
}

impl AliasReport {
    fn all(computed: &ComputedState, observations: &Observations, now: UnixTime) -> Vec<Self> {
        let mut reports = Vec::new();
        for (owner, alias) in &computed.records.aliases {
            let target = &computed.targets[&alias.target];
            let sets = alias.addresses.iter().flatten();
            reports.push(Self {
                name: owner.to_string(),
                target: alias.target.to_string(),
                addresses: sets.flat_map(|set| &set.addresses).copied().collect(),
                resolved: alias.addresses.iter().all(Option::is_some),
                age: target.confirmed(observations, now).map(|time| now.saturating_sub(time)),
                error: target.error.clone(),
            });
        }
        reports
    }
}

impl fmt::Display for RangeReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} under {}, the {} half", self.network, self.domain, self.half)
    }
}

impl fmt::Display for MemberReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address)?;
        if self.backup {
            write!(f, " (backup)")?;
        }
        if self.disabled {
            write!(f, " DISABLED,")?;
        }
        match (self.healthy, self.since) {
            (true, None) => write!(f, " not checked")?,
            (true, Some(since)) => write!(f, " healthy since {since}")?,
            (false, None) => write!(f, " UNHEALTHY")?,
            (false, Some(since)) => write!(f, " UNHEALTHY since {since}")?,
        }
        self.error.as_ref().map_or(Ok(()), |error| write!(f, ": {error}"))
    }
}

impl fmt::Display for AliasReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} -> {}: ", self.name, self.target)?;
        let addresses: Vec<String> = self.addresses.iter().map(IpAddr::to_string).collect();
        match self.age {
            None => write!(f, "not resolved yet, so it answers SERVFAIL")?,
            Some(age) if addresses.is_empty() => write!(f, "no addresses, {age} s old")?,
            Some(age) => write!(f, "{}, {age} s old", addresses.join(" "))?,
        }
        self.error.as_ref().map_or(Ok(()), |error| write!(f, "; FAILING: {error}"))
    }
}
