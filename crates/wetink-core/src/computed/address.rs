//! Addresses of either family, and arithmetic that is the same for both.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use wetink_wire::Rtype;

use crate::rrset;

/// The most addresses of one name. A signed AAAA RRset of this many still fits in a message.
pub const MAX_ADDRESSES: usize = 2000;

/// IPv4 or IPv6. As a number, it is an index into an array with one item for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    /// The family of A records.
    Ipv4,
    /// The family of AAAA records.
    Ipv6,
}

impl Family {
    /// Both.
    pub const ALL: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    /// The family of `address`.
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    /// The family whose addresses have this type of record, if any has.
    pub fn with_rtype(rtype: Rtype) -> Option<Self> {
        Self::ALL.into_iter().find(|family| family.rtype() == rtype)
    }

    /// A or AAAA.
    pub fn rtype(self) -> Rtype {
        match self {
            Self::Ipv4 => Rtype::A,
            Self::Ipv6 => Rtype::AAAA,
        }
    }

    /// The reverse of [`bits`].
    pub(super) fn address(self, bits: u128) -> IpAddr {
        match self {
            Self::Ipv4 => Ipv4Addr::from_bits((bits >> 96) as u32).into(),
            Self::Ipv6 => Ipv6Addr::from_bits(bits).into(),
        }
    }
}

/// The A or AAAA records of a name. If there are none, the name lacks that type.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AddressSet {
    /// In ascending order, and all of one family.
    pub addresses: Vec<IpAddr>,
    /// Their TTL. It is 0 if there are none.
    pub ttl: u32,
}

/// A name's addresses by [`Family`]. A family has none until it is known.
pub type Addresses = [Option<AddressSet>; 2];

impl AddressSet {
    /// Sorts the addresses, and drops duplicates.
    pub fn new(addresses: impl IntoIterator<Item = IpAddr>, ttl: u32) -> Self {
        let mut addresses: Vec<IpAddr> = addresses.into_iter().collect();
        addresses.sort_unstable();
        addresses.dedup();
        let ttl = if addresses.is_empty() { 0 } else { ttl };
        Self { addresses, ttl }
    }

    /// The same addresses, with a TTL of at most `max_ttl`.
    #[must_use]
    pub fn with_max_ttl(&self, max_ttl: u32) -> Self {
        Self { addresses: self.addresses.clone(), ttl: self.ttl.min(max_ttl) }
    }

    /// The data of each record after its length, as an [`Rrset`](crate::zone::Rrset) has it.
    pub(crate) fn packed(&self) -> Vec<u8> {
        let mut packed = Vec::new();
        for &address in &self.addresses {
            rrset::pack_with(&mut packed, |rdata| write_rdata(address, rdata));
        }
        packed
    }
}

pub(super) fn write_rdata(address: IpAddr, out: &mut Vec<u8>) {
    match address {
        IpAddr::V4(address) => out.extend(address.octets()),
        IpAddr::V6(address) => out.extend(address.octets()),
    }
}

/// An address as a number whose highest bit is the address's first.
pub(super) fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// The length of the longest prefix that two addresses share, given their [`bits`].
pub(super) fn common_prefix_len(a: u128, b: u128) -> u8 {
    (a ^ b).leading_zeros() as u8
}

/// The addresses of one family from `first` to `last`, as [`bits`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Interval {
    pub(super) first: u128,
    pub(super) last: u128,
}

impl Interval {
    pub(super) fn of(network: IpNet) -> Self {
        let first = bits(network.network());
        let host_bits = u128::MAX.checked_shr(network.prefix_len().into()).unwrap_or(0);
        Self { first, last: first | host_bits }
    }

    /// The part of it that lies in `other`, which it overlaps.
    pub(super) fn within(self, other: Self) -> Self {
        Self { first: self.first.max(other.first), last: self.last.min(other.last) }
    }
}

/// Gives every address of one family a value, and keeps only where the value changes.
#[derive(Hash)]
pub(super) struct IntervalMap<T> {
    /// Ascending, and from zero.
    starts: Vec<u128>,
    values: Vec<T>,
}

impl<T: Copy + PartialEq> IntervalMap<T> {
    /// All addresses have `value`.
    pub(super) fn new(value: T) -> Self {
        Self { starts: vec![0], values: vec![value] }
    }

    /// Gives `value` to all addresses from `start` on.
    pub(super) fn set_from(&mut self, start: u128, value: T) {
        while self.starts.pop_if(|last| *last >= start).is_some() {
            self.values.pop();
        }
        if self.values.last() != Some(&value) {
            self.starts.push(start);
            self.values.push(value);
        }
    }

    /// Gives `value` to all addresses after `interval`.
    pub(super) fn set_after(&mut self, interval: Interval, value: T) {
        if let Some(start) = interval.last.checked_add(1) {
            self.set_from(start, value);
        }
    }

    /// The value of each interval, in order.
    pub(super) fn values(&self) -> &[T] {
        &self.values
    }

    /// The position of the interval that holds `address`.
    pub(super) fn index_of(&self, address: u128) -> usize {
        self.starts.partition_point(|&start| start <= address) - 1
    }

    pub(super) fn interval(&self, index: usize) -> Interval {
        let last = self.starts.get(index + 1).map_or(u128::MAX, |next| next - 1);
        Interval { first: self.starts[index], last }
    }
}
