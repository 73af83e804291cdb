//! Follows the target of an ALIAS through the zones of this server, as a resolver would.

use std::net::IpAddr;
use std::sync::Arc;

use wetink_wire::{Name, Rtype, ZoneName};

use crate::computed::{AddressSet, Family, PoolState};
use crate::zone::{AliasRecord, Location, Node, Zone};

/// The most names that one alias may lead through.
pub const MAX_CHAIN_LEN: usize = 16;

/// Which of the server's zones holds a name.
#[derive(Clone)]
pub enum EnclosingZone {
    /// This one, with at least [its ranges and pools](Zone::with_computed).
    Serving(Arc<Zone>),
    /// One that is not in service.
    OutOfService,
    /// None does.
    None,
}

/// The way from an ALIAS to its addresses.
pub struct Chain {
    /// The target, and each name that a CNAME, DNAME or ALIAS leads on to.
    pub names: Vec<ZoneName>,
    /// The least TTL of the records that lead on.
    pub ttl: u32,
    /// What the last name is.
    pub end: ChainEnd,
}

/// What the last name of a [`Chain`] is.
pub enum ChainEnd {
    /// It exists, and has these addresses by [`Family`].
    Addresses([AddressSet; 2]),
    /// It is a pool.
    Pool(Arc<PoolState>),
    /// It is in no zone of this server, or is delegated to another.
    Outside,
    /// It does not exist.
    Missing,
    /// Its zone is not in service.
    OutOfService,
    /// It has come up before.
    Loop,
    /// It leads on, but the chain has [`MAX_CHAIN_LEN`] names.
    TooLong,
}

/// What one name of a chain is.
enum Step {
    LeadsTo { name: ZoneName, ttl: u32 },
    End(ChainEnd),
}

/// Follows the target of an ALIAS. Other aliases on the way are followed too, and their
/// addresses are never read. So the result does not depend on the order in which zones are made.
pub fn follow(target: &ZoneName, mut zone_of: impl FnMut(Name<'_>) -> EnclosingZone) -> Chain {
    let mut chain = Chain { names: Vec::new(), ttl: u32::MAX, end: ChainEnd::TooLong };
    let mut name = target.clone();
    while chain.names.len() < MAX_CHAIN_LEN {
        let step = match zone_of(name.as_name()) {
            _ if chain.names.contains(&name) => Step::End(ChainEnd::Loop),
            EnclosingZone::Serving(zone) => step(&zone, name.as_name()),
            EnclosingZone::OutOfService => Step::End(ChainEnd::OutOfService),
            EnclosingZone::None => Step::End(ChainEnd::Outside),
        };
        chain.names.push(name);
        match step {
            Step::LeadsTo { name: next, ttl } => {
                name = next;
                chain.ttl = chain.ttl.min(ttl);
            }
            Step::End(end) => return Chain { end, ..chain },
        }
    }
    chain
}

fn step(zone: &Zone, name: Name<'_>) -> Step {
    let found = match zone.locate(name) {
        Location::At(at) | Location::Below(at) if at.node.is_cut() => {
            return Step::End(ChainEnd::Outside);
        }
        Location::At(at) => Some(step_at(zone, name, at.node)),
        Location::Below(at) => at.node.rrset(Rtype::DNAME).and_then(|dname| {
            let (target, _) = Name::split_from(dname.first()).ok()?;
            let name = name.replace_suffix(at.name, target).ok()?.into();
            Some(Step::LeadsTo { name, ttl: dname.ttl })
        }),
        Location::Missing { encloser, .. } => {
            zone.wildcard_below(encloser.name).map(|wildcard| step_at(zone, name, wildcard))
        }
    };
    found.unwrap_or(Step::End(ChainEnd::Missing))
}

fn step_at(zone: &Zone, name: Name<'_>, node: Node<'_>) -> Step {
    if let Some((target, ttl)) = zone.alias_at(node) {
        return Step::LeadsTo { name: target.clone(), ttl };
    }
    // In a zone that is being made, the aliases are still records.
    if let Some(AliasRecord { target: Some(name), ttl, conflict: None, .. }) =
        zone.alias_record(node)
    {
        return Step::LeadsTo { name, ttl };
    }
    if let Some(pool) = zone.pool_at(node) {
        return Step::End(ChainEnd::Pool(pool.state.clone()));
    }
    if let Some(cname) = node.rrset(Rtype::CNAME)
        && let Ok((target, _)) = Name::split_from(cname.first())
    {
        return Step::LeadsTo { name: target.into(), ttl: cname.ttl };
    }
    let range_record = zone.range_record(name, node);
    let addresses = |family: Family| match (node.rrset(family.rtype()), range_record) {
        (Some(_), Some(record)) => AddressSet::new([record.address], record.range.ttl),
        (Some(rrset), None) => AddressSet::new(rrset.records().filter_map(address_in), rrset.ttl),
        (None, _) => AddressSet::default(),
    };
    Step::End(ChainEnd::Addresses(Family::ALL.map(addresses)))
}

fn address_in(rdata: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(rdata).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(rdata).map(IpAddr::from)).ok()
}
