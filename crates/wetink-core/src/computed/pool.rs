//! A pool's settings, and which of its members may be answered at all.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use wetink_wire::ZoneName;

use super::address::Family;
use super::{GeoLocation, GeoTable};

/// Gives a name its A and AAAA records, chosen by the members' health and by the client.
#[derive(Clone, PartialEq, Eq)]
pub struct Pool {
    /// The owner of the records.
    pub name: ZoneName,
    /// Their TTL.
    pub ttl: u32,
    /// How many of the chosen members an answer has.
    pub answer: PoolAnswer,
    /// No two have the same address.
    pub members: Vec<Member>,
    /// Only a pool with a member for a country or continent has this.
    pub geo: Option<Arc<GeoTable>>,
}

/// The `answer` setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PoolAnswer {
    /// All of the chosen members.
    #[default]
    All,
    /// One of them, drawn by weight.
    One,
}

/// One address of a pool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The address.
    pub address: IpAddr,
    /// The `for` setting: the clients that get this member rather than others.
    pub clients: Vec<ClientRule>,
    /// At least 1.
    pub weight: u32,
    /// Whether it is answered only when no other member of its family is healthy.
    pub is_backup: bool,
}

/// Some clients. A code is two capital letters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ClientRule {
    /// Those in this network, whose host bits are zero.
    Network(IpNet),
    /// Those in this country.
    Country([u8; 2]),
    /// Those on this continent.
    Continent([u8; 2]),
}

/// As the settings spell it.
impl fmt::Display for ClientRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(network) => write!(f, "{network}"),
            Self::Country(code) => write!(f, "country:{}", code.escape_ascii()),
            Self::Continent(code) => write!(f, "continent:{}", code.escape_ascii()),
        }
    }
}

/// What is known of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MemberState {
    /// It passes its checks, or has had none.
    Healthy,
    /// It fails its checks.
    Unhealthy,
    /// The operator has taken it out.
    Disabled,
}

impl Pool {
    /// The locations of its database, if it uses one.
    pub fn locations(&self) -> &[GeoLocation] {
        self.geo.as_deref().map_or(&[], GeoTable::locations)
    }

    /// The members that answers are chosen from, by index. `states` has one for each member.
    ///
    /// They are the healthy ones, or else the unhealthy ones. A name must have the same types at
    /// all times, because a signed denial of one is cached for every client (RFC 7871 §9). So if
    /// the settings have left a family with nothing but disabled members, even those are used.
    pub(super) fn usable_members(&self, family: Family, states: &[MemberState]) -> Vec<usize> {
        let has_family = |&index: &usize| Family::of(self.members[index].address) == family;
        let mut usable: Vec<usize> = (0..self.members.len()).filter(has_family).collect();
        let best = usable.iter().map(|&index| states[index]).min();
        usable.retain(|&index| Some(states[index]) == best);
        if usable.iter().any(|&index| !self.members[index].is_backup) {
            usable.retain(|&index| !self.members[index].is_backup);
        }
        usable
    }
}
