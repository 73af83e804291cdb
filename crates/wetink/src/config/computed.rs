//! Gives each zone the ranges and pools that lie in it.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use wetink_core::computed::ZoneRanges;
use wetink_wire::{Name, ZoneName};

use super::pool::{self, PoolConfig};
use super::range::{self, RangeConfig};
use super::table::Table;
use crate::diagnostic::KeptLine;

/// The ranges and pools of one zone.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct ComputedConfig {
    pub pools: Vec<Arc<PoolConfig>>,
    /// The ranges whose forward half is in the zone.
    pub forward: Vec<Arc<RangeConfig>>,
    /// The ranges whose reverse half is, at least in part.
    pub reverse: Vec<Arc<RangeConfig>>,
    /// Both of those, for searching.
    pub ranges: Arc<ZoneRanges>,
}

impl ComputedConfig {
    pub fn range_halves(&self) -> impl Iterator<Item = &Arc<RangeConfig>> {
        self.forward.iter().chain(&self.reverse)
    }

    /// Whether both give the zone the same names, and the same records from ranges.
    pub fn has_same_names_as(&self, other: &Self) -> bool {
        let names = self.pools.iter().map(|config| &config.pool.name);
        self.ranges == other.ranges && names.eq(other.pools.iter().map(|config| &config.pool.name))
    }

    pub fn max_ttl(&self) -> u32 {
        let pools = self.pools.iter().map(|config| config.pool.ttl);
        pools.chain(self.range_halves().map(|config| config.range.ttl)).max().unwrap_or(0)
    }
}

/// All ranges and pools of the settings.
#[derive(Default, PartialEq, Eq)]
pub struct ComputedIndex {
    pub pools: Vec<Arc<PoolConfig>>,
    pub ranges: Vec<Arc<RangeConfig>>,
    /// What a zone of each name would hold. A catalog may add zones at any of them.
    by_apex: BTreeMap<ZoneName, ComputedConfig>,
    /// For the zones that hold only a part of a reverse half.
    by_reverse_domain: BTreeMap<ZoneName, Vec<Arc<RangeConfig>>>,
}

impl ComputedIndex {
    /// `listed` are the zones of the settings. Nothing that lies in one goes to a zone above it.
    pub(super) fn read(top: &mut Table<'_>, listed: &HashSet<ZoneName>) -> Self {
        let pools: Vec<_> = pool::read_all(top).into_iter().map(Arc::new).collect();
        let ranges: Vec<_> = range::read_all(top).into_iter().map(Arc::new).collect();
        let mut by_apex = BTreeMap::<ZoneName, ComputedConfig>::new();
        let mut by_reverse_domain = BTreeMap::<ZoneName, Vec<_>>::new();
        for config in &pools {
            for apex in possible_apexes(config.pool.name.as_name(), listed) {
                by_apex.entry(apex).or_default().pools.push(config.clone());
            }
        }
        for config in &ranges {
            for apex in possible_apexes(config.range.domain.as_name(), listed) {
                by_apex.entry(apex).or_default().forward.push(config.clone());
            }
            let reverse_domain = config.range.reverse_domain();
            for apex in possible_apexes(reverse_domain.as_name(), listed) {
                by_apex.entry(apex).or_default().reverse.push(config.clone());
            }
            // A classless zone (RFC 2317) lies beside the name of a single address, and not above it.
            let is_one_ipv4_address = config.range.network.max_prefix_len() == 32
                && config.range.network.prefix_len() == 32;
            let above = reverse_domain.as_name().ancestors().nth(is_one_ipv4_address.into());
            by_reverse_domain
                .entry(above.unwrap_or(Name::ROOT).into())
                .or_default()
                .push(config.clone());
        }
        Self { pools, ranges, by_apex, by_reverse_domain }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pools.is_empty() && self.ranges.is_empty()
    }

    /// What lies in the zone `apex`, if anything does.
    pub(super) fn for_zone(&self, apex: Name<'_>) -> Option<Arc<ComputedConfig>> {
        let mut config = self.by_apex.get(apex.wire()).cloned().unwrap_or_default();
        let above =
            apex.ancestors().skip(1).filter_map(|name| self.by_reverse_domain.get(name.wire()));
        let larger =
            above.flatten().filter(|config| config.range.longest_reverse_name(apex).is_some());
        config.reverse.extend(larger.cloned());
        config.reverse.dedup();
        if config.pools.is_empty() && config.range_halves().next().is_none() {
            return None;
        }
        let ranges =
            |half: &[Arc<RangeConfig>]| half.iter().map(|config| config.range.clone()).collect();
        config.ranges =
            Arc::new(ZoneRanges::new(apex, ranges(&config.forward), ranges(&config.reverse)));
        Some(Arc::new(config))
    }

    /// The line of each range and pool that none of `zones` has, and a message about it.
    pub fn unserved<'z>(
        &self,
        zones: impl Iterator<Item = &'z ComputedConfig>,
    ) -> Vec<(&KeptLine, String)> {
        let mut pools = HashSet::new();
        let mut networks = HashSet::new();
        for zone in zones {
            pools.extend(zone.pools.iter().map(|config| &config.pool.name));
            networks.extend(zone.range_halves().map(|config| config.range.network));
        }
        let mut unserved = Vec::new();
        for config in self.pools.iter().filter(|config| !pools.contains(&config.pool.name)) {
            unserved.push((
                &config.line,
                format!("the pool {} lies in no served zone", config.pool.name),
            ));
        }
        for config in self.ranges.iter().filter(|config| !networks.contains(&config.range.network))
        {
            let range = &config.range;
            let message = format!(
                "the range {} lies in no served zone: none holds {} or {}",
                range.network,
                range.domain,
                range.reverse_domain()
            );
            unserved.push((&config.line, message));
        }
        unserved
    }
}

/// `name` and its ancestors, up to the first that is `listed`.
fn possible_apexes(name: Name<'_>, listed: &HashSet<ZoneName>) -> Vec<ZoneName> {
    let mut apexes = Vec::new();
    for apex in name.ancestors() {
        apexes.push(apex.into());
        if listed.contains(apex.wire()) {
            break;
        }
    }
    apexes
}
