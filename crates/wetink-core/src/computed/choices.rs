//! Which members of a pool a client gets, and which other clients get the same.
//!
//! All choices are worked out when a member's state changes, so that a query only looks one up.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use fixedbitset::FixedBitSet;

use super::address::{self, AddressSet, Addresses, Family, Interval, IntervalMap};
use super::{ClientRule, GeoLocation, GeoTable, MemberState, Pool, PoolAnswer};

/// The index of the choice for clients that no member is meant for.
const DEFAULT: usize = 0;

/// Who asks.
#[derive(Clone, Copy)]
pub(crate) struct Client {
    /// The address from EDNS Client Subnet, or else the resolver's own.
    pub(crate) address: IpAddr,
    /// Whether the address is that of a subnet, so that the answer needs a scope.
    pub(crate) needs_scope: bool,
    /// A random number, for a draw by weight.
    pub(crate) draw: u64,
}

/// A pool at one moment.
pub struct PoolState {
    pool: Arc<Pool>,
    states: Vec<MemberState>,
    /// For each family that the pool has members of.
    by_family: [Option<Choices>; 2],
    default_addresses: Addresses,
}

/// The other fields are derived from these two.
impl PartialEq for PoolState {
    fn eq(&self, other: &Self) -> bool {
        self.states == other.states && self.pool == other.pool
    }
}

/// The RRset that one client gets.
pub(crate) struct ClientChoice<'p> {
    pub(crate) packed: &'p [u8],
    /// Which of the family's [RRsets](PoolState::rrset_count) it is.
    pub(crate) index: usize,
    /// The length of the shortest prefix around the client in which all get this choice, if the
    /// client needs to know (RFC 7871 §7.2.1).
    pub(crate) scope: u8,
}

impl PoolState {
    /// `states` has one for each member.
    pub fn new(pool: Arc<Pool>, states: Vec<MemberState>) -> Self {
        let by_family = Family::ALL.map(|family| Choices::new(&pool, family, &states));
        let default_addresses = by_family.each_ref().map(|choices| {
            let members = choices.as_ref().map(|choices| &choices.all[DEFAULT].members);
            Some(address_set(&pool, members.map_or(&[], Vec::as_slice)))
        });
        Self { pool, states, by_family, default_addresses }
    }

    /// Its settings.
    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// One for each member.
    pub fn states(&self) -> &[MemberState] {
        &self.states
    }

    /// The state of the members that are answered, if the pool has any of this family.
    pub fn best_state(&self, family: Family) -> Option<MemberState> {
        let choices = self.by_family[family as usize].as_ref()?;
        choices.all[DEFAULT].members.first().map(|&index| self.states[index])
    }

    /// The members for a client that none is meant for.
    pub fn default_addresses(&self) -> &Addresses {
        &self.default_addresses
    }

    /// The members of one family that are chosen for `client`, by index.
    pub fn chosen_members(&self, family: Family, client: IpAddr) -> &[usize] {
        let choices = self.by_family[family as usize].as_ref();
        choices.map_or(&[], |choices| &choices.all[choices.choose(client)].members)
    }

    /// How many different RRsets of one family can be answered.
    pub(crate) fn rrset_count(&self, family: Family) -> usize {
        self.by_family[family as usize].as_ref().map_or(0, |choices| choices.rrsets.len())
    }

    /// Whether all clients get the same choice.
    pub(crate) fn is_same_for_all(&self, family: Family) -> bool {
        let choices = self.by_family[family as usize].as_ref();
        choices.is_none_or(|choices| choices.all.len() == 1)
    }

    pub(crate) fn choose(&self, family: Family, client: Client) -> Option<ClientChoice<'_>> {
        let choices = self.by_family[family as usize].as_ref()?;
        let choice = choices.choose(client.address);
        let index = choices.all[choice].draw(client.draw);
        let scope = if client.needs_scope { choices.scope(client.address, choice) } else { 0 };
        Some(ClientChoice { packed: &choices.rrsets[index], index, scope })
    }
}

/// The choices among the members of one family.
struct Choices {
    /// No two have the same members.
    all: Vec<Choice>,
    /// Every RRset that can be answered, packed.
    rrsets: Vec<Vec<u8>>,
    /// For each family of clients: the choice, or none where the client's location decides.
    by_network: [IntervalMap<Option<usize>>; 2],
    /// The choice for each location of `geo`.
    by_location: Vec<usize>,
    geo: Option<Arc<GeoTable>>,
}

/// The members that some clients get.
struct Choice {
    members: Vec<usize>,
    /// The RRsets that are drawn from, by index, each with the sum of the weights up to it.
    rrsets: Vec<(usize, u64)>,
    /// The locations that have this choice.
    locations: FixedBitSet,
}

impl Choice {
    fn draw(&self, random: u64) -> usize {
        let total_weight = self.rrsets.last().map_or(1, |&(_, sum)| sum);
        let point = random % total_weight;
        self.rrsets[self.rrsets.partition_point(|&(_, sum)| sum <= point)].0
    }
}

impl Choices {
    fn new(pool: &Pool, family: Family, states: &[MemberState]) -> Option<Self> {
        let usable = pool.usable_members(family, states);
        if usable.is_empty() {
            return None;
        }
        let mut builder = ChoicesBuilder::new(pool, usable);
        let locations = pool.locations();
        let by_location: Vec<usize> =
            locations.iter().map(|&location| builder.choice_in(location)).collect();
        let depends_on_location = by_location.iter().any(|&choice| choice != DEFAULT);
        let elsewhere = if depends_on_location { None } else { Some(DEFAULT) };
        let by_network = Family::ALL.map(|clients| builder.map_networks(clients, elsewhere));

        let ChoicesBuilder { mut choices, rrsets, .. } = builder;
        for (location, &choice) in by_location.iter().enumerate() {
            choices[choice].locations.grow_and_insert(location);
        }
        Some(Self { all: choices, rrsets, by_network, by_location, geo: pool.geo.clone() })
    }

    fn choose(&self, client: IpAddr) -> usize {
        let map = &self.by_network[Family::of(client) as usize];
        match (map.values()[map.index_of(address::bits(client))], &self.geo) {
            (Some(choice), _) => choice,
            (None, Some(geo)) => self.by_location[geo.location_index(client)],
            (None, None) => DEFAULT,
        }
    }

    /// The scope must leave out the nearest address on either side that gets another choice. Then
    /// no two scopes overlap (RFC 7871 §7.2.1), and none is longer than it must be.
    fn scope(&self, client: IpAddr, choice: usize) -> u8 {
        let family = Family::of(client);
        let bits = address::bits(client);
        let map = &self.by_network[family as usize];
        let own = map.index_of(bits);
        let below = Interval { first: 0, last: bits };
        let above = Interval { first: bits, last: u128::MAX };
        let differing = |index, side| self.differing_parts(family, index, side, choice);
        let nearest_below = (0..=own).rev().find_map(|index| differing(index, below).next_back());
        let nearest_above =
            (own..map.values().len()).find_map(|index| differing(index, above).next());
        let nearest = [nearest_below.map(|part| part.last), nearest_above.map(|part| part.first)];
        let lengths =
            nearest.into_iter().flatten().map(|other| address::common_prefix_len(bits, other) + 1);
        lengths.max().unwrap_or(0)
    }

    /// The parts of one interval of `by_network` that lie in `side` and do not get `choice`.
    fn differing_parts(
        &self,
        family: Family,
        index: usize,
        side: Interval,
        choice: usize,
    ) -> impl DoubleEndedIterator<Item = Interval> {
        let map = &self.by_network[family as usize];
        let interval = map.interval(index).within(side);
        let by_network = map.values()[index];
        let whole = by_network.is_some_and(|other| other != choice).then_some(interval);
        let geo = self.geo.as_deref().filter(|_| by_network.is_none());
        let locations = &self.all[choice].locations;
        let parts = geo.map(|geo| geo.parts_outside(family, interval, locations));
        whole.into_iter().chain(parts.into_iter().flatten())
    }
}

/// Numbers the choices and the RRsets, so that equal ones are one.
struct ChoicesBuilder<'p> {
    pool: &'p Pool,
    /// The usable members that each rule is in.
    members_by_rule: HashMap<ClientRule, Vec<usize>>,
    choices: Vec<Choice>,
    choice_indexes: HashMap<Vec<usize>, usize>,
    rrsets: Vec<Vec<u8>>,
    rrset_indexes: HashMap<Vec<usize>, usize>,
}

impl<'p> ChoicesBuilder<'p> {
    fn new(pool: &'p Pool, usable: Vec<usize>) -> Self {
        let mut members_by_rule = HashMap::<ClientRule, Vec<usize>>::new();
        let mut for_anyone = Vec::new();
        for &index in &usable {
            let member = &pool.members[index];
            // Backups are the last resort of all clients alike.
            if member.clients.is_empty() || member.is_backup {
                for_anyone.push(index);
                continue;
            }
            for &rule in &member.clients {
                let members = members_by_rule.entry(rule).or_default();
                if members.last() != Some(&index) {
                    members.push(index);
                }
            }
        }
        let mut builder = Self {
            pool,
            members_by_rule,
            choices: Vec::new(),
            choice_indexes: HashMap::new(),
            rrsets: Vec::new(),
            rrset_indexes: HashMap::new(),
        };
        builder.choice_of(if for_anyone.is_empty() { usable } else { for_anyone });
        builder
    }

    /// A country fits better than a continent.
    fn choice_in(&mut self, location: GeoLocation) -> usize {
        let rules = [
            location.country.map(ClientRule::Country),
            location.continent.map(ClientRule::Continent),
        ];
        let members = rules.iter().flatten().find_map(|rule| self.members_by_rule.get(rule));
        members.cloned().map_or(DEFAULT, |members| self.choice_of(members))
    }

    /// The longest network fits best. Addresses that are in none get `elsewhere`.
    fn map_networks(
        &mut self,
        clients: Family,
        elsewhere: Option<usize>,
    ) -> IntervalMap<Option<usize>> {
        let mut networks = Vec::new();
        for (rule, members) in &self.members_by_rule {
            if let ClientRule::Network(network) = *rule
                && Family::of(network.addr()) == clients
            {
                networks.push((network, members.clone()));
            }
        }
        networks.sort_unstable_by_key(|(network, _)| (network.addr(), network.prefix_len()));

        let mut map = IntervalMap::new(elsewhere);
        // The networks that hold the latest one, from the shortest to that one itself.
        let mut open: Vec<(Interval, usize)> = Vec::new();
        let close_before = |open: &mut Vec<(Interval, usize)>, map: &mut IntervalMap<_>, end| {
            while let Some((closed, _)) = open.pop_if(|(interval, _)| interval.last < end) {
                map.set_after(closed, open.last().map(|&(_, choice)| choice).or(elsewhere));
            }
        };
        for (network, members) in networks {
            let interval = Interval::of(network);
            let choice = self.choice_of(members);
            close_before(&mut open, &mut map, interval.first);
            map.set_from(interval.first, Some(choice));
            open.push((interval, choice));
        }
        close_before(&mut open, &mut map, u128::MAX);
        map
    }

    fn choice_of(&mut self, members: Vec<usize>) -> usize {
        if let Some(&index) = self.choice_indexes.get(&members) {
            return index;
        }
        let mut rrsets = Vec::new();
        match self.pool.answer {
            PoolAnswer::All => rrsets.push((self.rrset_of(&members), 1)),
            PoolAnswer::One => {
                let mut sum = 0;
                for &member in &members {
                    sum += u64::from(self.pool.members[member].weight);
                    rrsets.push((self.rrset_of(&[member]), sum));
                }
            }
        }
        self.choice_indexes.insert(members.clone(), self.choices.len());
        self.choices.push(Choice { members, rrsets, locations: FixedBitSet::new() });
        self.choices.len() - 1
    }

    fn rrset_of(&mut self, members: &[usize]) -> usize {
        *self.rrset_indexes.entry(members.to_vec()).or_insert_with(|| {
            self.rrsets.push(address_set(self.pool, members).packed());
            self.rrsets.len() - 1
        })
    }
}

fn address_set(pool: &Pool, members: &[usize]) -> AddressSet {
    AddressSet::new(members.iter().map(|&index| pool.members[index].address), pool.ttl)
}
