//! The records that a zone has although its file does not: those of ranges, pools and aliases.
//!
//! One rule decides every case: at any moment, for any client, the zone answers as if they stood
//! in its file. [`Zone::with_computed`](crate::zone::Zone::with_computed) puts them there.

mod address;
mod choices;
mod geo;
mod health;
mod pool;
mod range;
mod resolution;
mod spelling;
mod zone_ranges;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use address::{AddressSet, Addresses, Family, MAX_ADDRESSES};
pub(crate) use choices::Client;
pub use choices::PoolState;
pub use geo::{GeoLocation, GeoTable, GeoTableBuilder};
pub use health::{Health, Thresholds};
pub use pool::{ClientRule, Member, MemberState, Pool, PoolAnswer};
pub use range::Range;
pub use resolution::Resolution;
use wetink_wire::ZoneName;
pub(crate) use zone_ranges::RangeRecord;
pub use zone_ranges::ZoneRanges;

/// All that one zone computes, at one moment.
#[derive(Clone, Default, PartialEq)]
pub struct Computed {
    /// The halves of ranges that lie in the zone.
    pub ranges: Arc<ZoneRanges>,
    /// By name. None is at a CNAME, or at or below a delegation.
    pub pools: BTreeMap<ZoneName, Arc<PoolState>>,
    /// By owner. An ALIAS record that is not among them is served as plain data.
    pub aliases: BTreeMap<ZoneName, Alias>,
}

/// An ALIAS record, and what it stands for.
#[derive(Clone, PartialEq)]
pub struct Alias {
    /// The record's data.
    pub target: ZoneName,
    /// The record's TTL.
    pub ttl: u32,
    /// The target's last good addresses. Their TTL is not above the record's.
    pub addresses: Addresses,
    /// The pool that the target leads to, if it does. Then `addresses` are its default ones.
    pub pool: Option<Arc<PoolState>>,
}

impl Computed {
    /// Whether the zone is served as it is written.
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty() && self.pools.is_empty() && self.aliases.is_empty()
    }

    /// The addresses of each pool and alias, for a client that no member is meant for.
    pub fn default_addresses(&self) -> impl Iterator<Item = (&ZoneName, &Addresses)> {
        let pools = self.pools.iter().map(|(name, pool)| (name, pool.default_addresses()));
        pools.chain(self.aliases.iter().map(|(owner, alias)| (owner, &alias.addresses)))
    }
}
