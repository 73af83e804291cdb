//! Which names the ranges of one zone give it. Nothing here depends on the size of a network.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use wetink_wire::{Name, NameBuf, Rtype, ZoneName};

use super::address::{self, Family};
use super::{Range, spelling};

/// The halves of ranges that lie in one zone. No two of the networks overlap.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct ZoneRanges {
    /// By domain and then by prefix, each list in the order of the networks.
    forward: BTreeMap<ZoneName, BTreeMap<String, Vec<Arc<Range>>>>,
    /// In the order of the networks.
    reverse: Vec<Arc<Range>>,
    /// The apex and the addresses of a zone for a part of a /24 (RFC 2317).
    classless: Option<(ZoneName, IpNet)>,
}

/// A name that exists because of a range.
pub(crate) struct RangeName<'r, 'n> {
    pub(crate) name: Name<'n>,
    /// An empty non-terminal of the reverse tree has none.
    pub(crate) record: Option<RangeRecord<'r>>,
}

/// The one record of a name in a range.
#[derive(Clone, Copy)]
pub(crate) struct RangeRecord<'r> {
    pub(crate) range: &'r Range,
    /// A, AAAA or PTR.
    pub(crate) rtype: Rtype,
    pub(crate) address: IpAddr,
}

impl RangeRecord<'_> {
    pub(crate) fn write_rdata(&self, out: &mut Vec<u8>) {
        if self.rtype != Rtype::PTR {
            return address::write_rdata(self.address, out);
        }
        let target = self.range.forward_name(self.address);
        out.extend_from_slice(target.expect("the longest name is valid").as_name().wire());
    }
}

impl ZoneRanges {
    /// Each range must have a valid [longest name](Range::longest_name).
    pub fn new(apex: Name<'_>, mut forward: Vec<Arc<Range>>, mut reverse: Vec<Arc<Range>>) -> Self {
        forward.sort_by_key(|range| range.network.addr());
        reverse.sort_by_key(|range| range.network.addr());
        let classless = spelling::parse_classless_apex(apex).map(|network| (apex.into(), network));
        let mut ranges = Self { forward: BTreeMap::new(), reverse, classless };
        for range in forward {
            let by_prefix = ranges.forward.entry(range.domain.clone()).or_default();
            by_prefix.entry(range.prefix.clone()).or_default().push(range);
        }
        ranges
    }

    /// Whether the zone has no half of any range.
    pub fn is_empty(&self) -> bool {
        self.forward.is_empty() && self.reverse.is_empty()
    }

    /// The ranges whose forward half is in the zone.
    pub fn forward(&self) -> impl Iterator<Item = &Range> {
        self.forward.values().flat_map(BTreeMap::values).flatten().map(Arc::as_ref)
    }

    /// The ranges whose reverse half is in the zone, at least in part.
    pub fn reverse(&self) -> impl Iterator<Item = &Range> {
        self.reverse.iter().map(Arc::as_ref)
    }

    /// The deepest name at or above `name` that is in a range, or in the reverse tree above one.
    pub(crate) fn deepest<'n>(&self, name: Name<'n>) -> Option<RangeName<'_, 'n>> {
        let halves = [self.deepest_reverse(name), self.deepest_forward(name)];
        halves.into_iter().flatten().max_by_key(|found| found.name.wire().len())
    }

    /// Whether a range may have a label directly below `parent` that starts with `start`. It errs
    /// towards yes.
    pub(crate) fn may_have_child_starting(&self, parent: Name<'_>, start: &[u8]) -> bool {
        let by_prefix = self.forward.get(parent.to_lowercase().as_name().wire());
        let mut forward = by_prefix.into_iter().flat_map(BTreeMap::values).flatten();
        if forward.any(|range| range.may_have_label_starting(start)) {
            return true;
        }
        // The start of a label of the reverse tree is itself such a label.
        let is_number = |family| spelling::parse_reverse_label(family, start).is_some();
        Family::ALL.into_iter().any(is_number)
            && self.deepest_reverse(parent).is_some_and(|found| found.name == parent)
    }

    fn deepest_forward<'n>(&self, name: Name<'n>) -> Option<RangeName<'_, 'n>> {
        if self.forward.is_empty() {
            return None;
        }
        let lower: NameBuf = name.to_lowercase();
        name.ancestors().zip(lower.as_name().ancestors()).find_map(|(name, lower)| {
            let by_prefix = self.forward.get(lower.parent()?.wire())?;
            let record = by_prefix.iter().find_map(|(prefix, ranges)| {
                let address = lower.first_label().strip_prefix(prefix.as_bytes())?;
                let address = spelling::parse_label(address)?;
                let range = nearest(ranges, address).find(|r| r.network.contains(&address))?;
                Some(RangeRecord { range, rtype: Family::of(address).rtype(), address })
            })?;
            Some(RangeName { name, record: Some(record) })
        })
    }

    /// A reverse name exists if its prefix overlaps a network.
    fn deepest_reverse<'n>(&self, name: Name<'n>) -> Option<RangeName<'_, 'n>> {
        if self.reverse.is_empty() {
            return None;
        }
        if let Some((apex, network)) = &self.classless {
            let in_range = self.classless_name(name, apex.as_name(), *network);
            let apex = name.ancestors().find(|above| *above == apex.as_name())?;
            return in_range.or(Some(RangeName { name: apex, record: None }));
        }
        let prefix = spelling::parse_reverse(name)?;
        let address = prefix.addr();
        let overlaps = nearest(&self.reverse, address).map(|r| (r, overlap_len(prefix, r.network)));
        let (range, len) = overlaps.max_by_key(|&(_, len)| len)?;
        let is_address = len == prefix.max_prefix_len();
        Some(RangeName {
            name: spelling::reverse_ancestor(name, Family::of(address), len),
            record: is_address.then_some(RangeRecord { range, rtype: Rtype::PTR, address }),
        })
    }

    /// In a classless zone, the label directly below the apex is an address's last octet.
    fn classless_name<'n>(
        &self,
        name: Name<'n>,
        apex: Name<'_>,
        network: IpNet,
    ) -> Option<RangeName<'_, 'n>> {
        let IpAddr::V4(first) = network.addr() else { return None };
        let name = name.descent_from(apex).next()?;
        let [a, b, c, _] = first.octets();
        let address = IpAddr::from([
            a,
            b,
            c,
            spelling::parse_reverse_label(Family::Ipv4, name.first_label())?,
        ]);
        let holds = |range: &&Range| range.network.contains(&address) && network.contains(&address);
        let range = nearest(&self.reverse, address).find(holds)?;
        Some(RangeName { name, record: Some(RangeRecord { range, rtype: Rtype::PTR, address }) })
    }
}

/// The ranges of its family on either side of `address`. No other shares a longer prefix with it.
fn nearest(sorted: &[Arc<Range>], address: IpAddr) -> impl Iterator<Item = &Range> {
    let after = sorted.partition_point(|range| range.network.addr() <= address);
    let both = sorted[after.saturating_sub(1)..].iter().take(2).map(Arc::as_ref);
    both.filter(move |range| Family::of(range.network.addr()) == Family::of(address))
}

/// How many of the first bits of `prefix` make a network that overlaps `network`.
fn overlap_len(prefix: IpNet, network: IpNet) -> u8 {
    let common =
        address::common_prefix_len(address::bits(prefix.addr()), address::bits(network.addr()));
    if common >= network.prefix_len() {
        prefix.prefix_len()
    } else {
        common.min(prefix.prefix_len())
    }
}
