//! Where each address is, in a form that also shows how far around it the location is the same.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use fixedbitset::FixedBitSet;
use ipnet::IpNet;

use super::address::{self, Family, Interval, IntervalMap};

/// Intervals in a block. A database has about a million, so a search passes over at most a
/// thousand blocks and then looks into two.
const BLOCK_LEN: usize = 1024;
/// The index of the location that has neither a country nor a continent.
const UNKNOWN: u32 = 0;

/// Each code is two capital letters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct GeoLocation {
    /// As in ISO 3166-1.
    pub country: Option<[u8; 2]>,
    /// AF, AN, AS, EU, NA, OC or SA.
    pub continent: Option<[u8; 2]>,
}

/// The content of a location database. All pools share one.
pub struct GeoTable {
    locations: Vec<GeoLocation>,
    /// For each family, the index of each address's location.
    maps: [IntervalMap<u32>; 2],
    /// For each family, the locations that occur in each block of intervals.
    blocks: [Vec<FixedBitSet>; 2],
    content_hash: u64,
}

/// A reload compares the table once for each pool, which must not take a pass over it.
impl PartialEq for GeoTable {
    fn eq(&self, other: &Self) -> bool {
        self.content_hash == other.content_hash
    }
}

impl Eq for GeoTable {}

impl GeoTable {
    /// Every location that some address has, and the unknown one.
    pub fn locations(&self) -> &[GeoLocation] {
        &self.locations
    }

    /// Where `address` is.
    pub fn location_of(&self, address: IpAddr) -> GeoLocation {
        self.locations[self.location_index(address)]
    }

    /// An index into [`locations`](Self::locations).
    pub(super) fn location_index(&self, address: IpAddr) -> usize {
        let map = &self.maps[Family::of(address) as usize];
        map.values()[map.index_of(address::bits(address))] as usize
    }

    /// The parts of `interval` that are in none of `locations`, in order.
    pub(super) fn parts_outside<'t>(
        &'t self,
        family: Family,
        interval: Interval,
        locations: &'t FixedBitSet,
    ) -> impl DoubleEndedIterator<Item = Interval> + 't {
        let map = &self.maps[family as usize];
        let first = map.index_of(interval.first);
        let last = map.index_of(interval.last);
        (first / BLOCK_LEN..=last / BLOCK_LEN)
            .filter(move |&block| !self.blocks[family as usize][block].is_subset(locations))
            .flat_map(move |block| {
                first.max(block * BLOCK_LEN)..(last + 1).min((block + 1) * BLOCK_LEN)
            })
            .filter(move |&index| !locations.contains(map.values()[index] as usize))
            .map(move |index| map.interval(index).within(interval))
    }
}

/// Collects the networks of a location database.
pub struct GeoTableBuilder {
    locations: Vec<GeoLocation>,
    indexes: HashMap<GeoLocation, u32>,
    maps: [IntervalMap<u32>; 2],
}

impl Default for GeoTableBuilder {
    fn default() -> Self {
        Self {
            locations: vec![GeoLocation::default()],
            indexes: HashMap::from([(GeoLocation::default(), UNKNOWN)]),
            maps: Family::ALL.map(|_| IntervalMap::new(UNKNOWN)),
        }
    }
}

impl GeoTableBuilder {
    /// Adds a network that lies after all earlier ones of its family.
    pub fn add(&mut self, network: IpNet, location: GeoLocation) {
        let index = *self.indexes.entry(location).or_insert_with(|| {
            self.locations.push(location);
            self.locations.len() as u32 - 1
        });
        let map = &mut self.maps[Family::of(network.addr()) as usize];
        let interval = Interval::of(network);
        map.set_from(interval.first, index);
        map.set_after(interval, UNKNOWN);
    }

    /// The addresses that were not added have the unknown location.
    pub fn finish(self) -> GeoTable {
        let Self { locations, maps, .. } = self;
        let blocks = maps.each_ref().map(|map| {
            let locations_in = |block: &[u32]| block.iter().map(|&index| index as usize).collect();
            map.values().chunks(BLOCK_LEN).map(locations_in).collect()
        });
        let mut hasher = DefaultHasher::new();
        (&locations, &maps).hash(&mut hasher);
        GeoTable { locations, maps, blocks, content_hash: hasher.finish() }
    }
}
