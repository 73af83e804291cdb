//! Which members a client gets, and the scope of that, against a model that tries every address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use ipnet::IpNet;
use wetink_core::computed::MemberState::{Disabled, Healthy, Unhealthy};
use wetink_core::computed::{
    ClientRule, Computed, GeoLocation, GeoTableBuilder, Member, MemberState, Pool, PoolAnswer,
    PoolState,
};
use wetink_wire::Rtype;
use wetink_wire::message::Rcode;

use crate::random::Random;
use crate::support::{Response, Server, zone_name};

/// Random networks lie in a space of this many bits, at the top of either family.
const BITS: u8 = 7;
const LOCATIONS: [([u8; 2], [u8; 2]); 4] =
    [(*b"DE", *b"EU"), (*b"FR", *b"EU"), (*b"US", *b"NA"), (*b"JP", *b"AS")];

fn member(host: u8, clients: &[&str]) -> Member {
    let clients =
        clients.iter().map(|network| ClientRule::Network(network.parse().unwrap())).collect();
    Member { address: [192, 0, 2, host].into(), clients, weight: 1, is_backup: false }
}

fn pool(members: Vec<Member>) -> Pool {
    Pool { name: zone_name("www"), ttl: 30, answer: PoolAnswer::All, members, geo: None }
}

fn serve(records: &str, pool: Pool, states: Vec<MemberState>) -> Server {
    let pools = [(pool.name.clone(), Arc::new(PoolState::new(Arc::new(pool), states)))].into();
    Server::with_computed(records, &Computed { pools, ..Computed::default() })
}

fn subnet_option(data: &[u8]) -> Vec<u8> {
    [&[0, 8, 0, data.len() as u8], data].concat()
}

fn set_subnet(server: &mut Server, subnet: IpNet) {
    let (family, octets) = match subnet.addr() {
        IpAddr::V4(address) => (1, address.octets().to_vec()),
        IpAddr::V6(address) => (2, address.octets().to_vec()),
    };
    let len = subnet.prefix_len();
    server.options =
        subnet_option(&[&[0, family, len, 0], &octets[..len.div_ceil(8).into()]].concat());
}

fn scope(response: &Response) -> u8 {
    match response.message.edns.as_ref().unwrap().option(EdnsCode::Subnet) {
        Some(EdnsOption::Subnet(subnet)) => subnet.scope_prefix(),
        other => panic!("no subnet: {other:?}"),
    }
}

fn addresses(response: &Response) -> BTreeSet<IpAddr> {
    response.message.answers.iter().filter_map(|record| record.data.ip_addr()).collect()
}

/// The network of `len` bits around the `nth` address of the small space.
fn network(is_ipv4: bool, nth: usize, len: u8) -> IpNet {
    let address: IpAddr = if is_ipv4 {
        Ipv4Addr::from_bits((nth as u32) << (32 - BITS)).into()
    } else {
        Ipv6Addr::from_bits((nth as u128) << (128 - BITS)).into()
    };
    IpNet::new(address, len).unwrap().trunc()
}

struct Case {
    pool: Pool,
    states: Vec<MemberState>,
    /// For each address of the small space.
    locations: Vec<Option<([u8; 2], [u8; 2])>>,
}

impl Case {
    fn random(random: &mut Random, is_ipv4: bool) -> Self {
        let mut locations = Vec::new();
        while locations.len() < 1 << BITS {
            let location = LOCATIONS.get(random.below(5)).copied();
            locations.extend(vec![location; random.pick(&[1, 2, 8, 32])]);
        }
        locations.truncate(1 << BITS);
        let mut geo = GeoTableBuilder::default();
        for (nth, location) in locations.iter().enumerate() {
            if let Some((country, continent)) = *location {
                geo.add(
                    network(is_ipv4, nth, BITS),
                    GeoLocation { country: Some(country), continent: Some(continent) },
                );
            }
        }
        let rule = |random: &mut Random| match random.below(5) {
            0 => ClientRule::Country(random.pick(&LOCATIONS).0),
            1 => ClientRule::Continent(random.pick(&LOCATIONS).1),
            _ => {
                let len = random.below(usize::from(BITS) + 1) as u8;
                ClientRule::Network(network(
                    is_ipv4 == (random.below(8) > 0),
                    random.below(1 << BITS),
                    len,
                ))
            }
        };
        let mut members = Vec::new();
        for host in 0..random.pick(&[1, 3, 6]) {
            let clients = (0..random.pick(&[0, 1, 2, 4])).map(|_| rule(random)).collect();
            members.push(Member { clients, is_backup: random.below(5) == 0, ..member(host, &[]) });
        }
        let states = members
            .iter()
            .map(|_| random.pick(&[Healthy, Healthy, Healthy, Unhealthy, Disabled]))
            .collect();
        Self {
            pool: Pool { geo: Some(Arc::new(geo.finish())), ..pool(members) },
            states,
            locations,
        }
    }

    fn expected(&self, client: IpAddr, nth: usize) -> BTreeSet<IpAddr> {
        let in_state = |wanted: MemberState| -> Vec<&Member> {
            self.pool
                .members
                .iter()
                .zip(&self.states)
                .filter(|(_, state)| **state == wanted)
                .map(|(member, _)| member)
                .collect()
        };
        let usable = [Healthy, Unhealthy, Disabled]
            .map(in_state)
            .into_iter()
            .find(|members| !members.is_empty())
            .unwrap();
        let fit = |rule: &ClientRule| match (*rule, self.locations[nth]) {
            (ClientRule::Network(network), _) if network.contains(&client) => {
                Some(10 + u32::from(network.prefix_len()))
            }
            (ClientRule::Country(code), Some((country, _))) if code == country => Some(4),
            (ClientRule::Continent(code), Some((_, continent))) if code == continent => Some(3),
            _ => None,
        };
        let rank = |member: &Member| match member.clients.iter().filter_map(fit).max() {
            _ if member.is_backup => 0,
            Some(fit) => fit,
            None if member.clients.is_empty() => 2,
            None => 1,
        };
        let best = usable.iter().map(|member| rank(member)).max();
        usable
            .iter()
            .filter(|member| Some(rank(member)) == best)
            .map(|member| member.address)
            .collect()
    }
}

#[test]
fn scopes_never_overlap_and_none_is_longer_than_it_must_be() {
    let mut scopes_seen = BTreeSet::new();
    for seed in 0..200 {
        let is_ipv4 = seed % 2 == 0;
        let case = Case::random(&mut Random(seed), is_ipv4);
        let clients: Vec<IpNet> = (0..1 << BITS).map(|nth| network(is_ipv4, nth, BITS)).collect();
        let expected: Vec<_> = clients
            .iter()
            .enumerate()
            .map(|(nth, client)| case.expected(client.addr(), nth))
            .collect();
        let mut server = serve("", case.pool.clone(), case.states.clone());
        server.dnssec_ok = false;
        let mut scopes = BTreeSet::new();
        for (nth, &client) in clients.iter().enumerate() {
            set_subnet(&mut server, IpNet::new(client.addr(), 24).unwrap());
            let response = server.ask("www", Rtype::A);
            assert_eq!(addresses(&response), expected[nth], "seed {seed}, {client}");
            let is_uniform = |&len: &u8| {
                let count = 1 << (BITS - len);
                expected[nth / count * count..][..count].iter().all(|other| *other == expected[nth])
            };
            assert_eq!(
                Some(scope(&response)),
                (0..=BITS).find(is_uniform),
                "seed {seed}, {client}"
            );
            scopes.insert(network(is_ipv4, nth, scope(&response)));
            scopes_seen.insert(scope(&response));
        }
        for client in &clients {
            assert_eq!(
                scopes.iter().filter(|scope| scope.contains(client)).count(),
                1,
                "seed {seed}"
            );
        }
    }
    assert_eq!(scopes_seen.len(), usize::from(BITS) + 1);
}

#[test]
fn a_scope_reaches_across_many_networks_of_the_location_database() {
    let mut geo = GeoTableBuilder::default();
    for nth in 0..20_000u32 {
        let country = if nth == 17_000 { *b"JP" } else { LOCATIONS[nth as usize % 2].0 };
        let network = IpNet::new(Ipv4Addr::from_bits(0x0a00_0000 + (nth << 8)).into(), 24).unwrap();
        geo.add(network, GeoLocation { country: Some(country), continent: None });
    }
    let in_japan = Member { clients: vec![ClientRule::Country(*b"JP")], ..member(1, &[]) };
    let pool = Pool { geo: Some(Arc::new(geo.finish())), ..pool(vec![in_japan, member(2, &[])]) };
    let mut server = serve("", pool, vec![Healthy; 2]);
    for (subnet, expected) in
        [("10.0.0.0/24", 10), ("10.66.104.0/24", 24), ("10.78.0.0/24", 13), ("11.0.0.0/24", 8)]
    {
        set_subnet(&mut server, subnet.parse().unwrap());
        assert_eq!(scope(&server.ask("www", Rtype::A)), expected, "{subnet}");
    }
}

fn nested_networks(records: &str) -> Server {
    let members = vec![member(1, &["10.1.0.0/16"]), member(2, &["10.1.2.0/24"]), member(3, &[])];
    serve(records, pool(members), vec![Healthy; 3])
}

#[test]
fn only_an_answer_that_depends_on_the_subnet_has_a_scope() {
    let mut server = nested_networks("blog CNAME www\nwww TXT x\nsub NS ns.invalid.\n@ MX 10 www");
    set_subnet(&mut server, "10.1.200.0/24".parse().unwrap());
    for (name, rtype, expected) in [
        ("www", Rtype::A, 17),
        ("blog", Rtype::A, 17),
        ("www", Rtype::AAAA, 0),
        ("www", Rtype::TXT, 0),
        ("nope", Rtype::A, 0),
        ("x.sub", Rtype::A, 0),
    ] {
        assert_eq!(scope(&server.ask(name, rtype)), expected, "{name} {rtype}");
    }
    let response = server.ask("@", Rtype::MX);
    assert_eq!((scope(&response), response.additional()), (0, Vec::new()));
}

#[test]
fn without_a_subnet_or_with_one_of_no_length_the_address_decides() {
    let mut server = nested_networks("");
    server.client = [10, 1, 2, 3].into();
    assert_eq!(server.ask("www", Rtype::A).answer(), ["www.test. A 192.0.2.2 signed"]);
    set_subnet(&mut server, "0.0.0.0/0".parse().unwrap());
    let response = server.ask("www", Rtype::A);
    assert_eq!(
        (scope(&response), response.answer()),
        (0, vec!["www.test. A 192.0.2.2 signed".into()])
    );
}

#[test]
fn a_malformed_subnet_gets_formerr() {
    let mut server = nested_networks("");
    let valid = subnet_option(&[0, 1, 8, 0, 10]);
    let malformed = [
        &[][..],
        &[0, 1, 8],
        &[0, 3, 8, 0, 10],
        &[0, 1, 33, 0, 10, 0, 0, 0, 0],
        &[0, 2, 255, 0],
        &[0, 1, 16, 0, 10],
        &[0, 1, 8, 0, 10, 0],
        &[0, 1, 7, 0, 11],
        &[0, 1, 8, 8, 10],
    ];
    for options in malformed.map(subnet_option).into_iter().chain([valid.repeat(2)]) {
        server.options = options;
        assert_eq!(
            server.ask("www", Rtype::A).summary.rcode,
            Rcode::FORMERR,
            "{:?}",
            server.options
        );
    }
}

#[test]
fn one_member_is_drawn_by_weight_and_each_is_signed_once() {
    let members = vec![member(1, &[]), Member { weight: 3, ..member(2, &[]) }, member(3, &[])];
    let mut server = serve(
        "",
        Pool { answer: PoolAnswer::One, ..pool(members) },
        vec![Healthy, Healthy, Unhealthy],
    );
    let mut counts = BTreeMap::<Vec<String>, usize>::new();
    let mut signatures = 0;
    for _ in 0..800 {
        let response = server.ask("www", Rtype::A);
        signatures += response.summary.fresh_signatures;
        *counts.entry(response.answer()).or_default() += 1;
    }
    // The bounds are eight standard deviations from the mean.
    assert!(matches!(counts.values().collect::<Vec<_>>()[..], [100..300, 500..700]), "{counts:?}");
    assert_eq!(signatures, 2);
}

#[test]
fn a_pool_takes_the_place_of_written_addresses_and_stops_a_wildcard() {
    let pool = Pool { name: zone_name("www.eu"), ..pool(vec![member(1, &[])]) };
    let mut server = serve("* A 203.0.113.1\n@ MX 10 www.eu", pool.clone(), vec![Healthy]);
    assert_eq!(server.ask("eu", Rtype::A).answer(), [""; 0]);
    assert_eq!(server.ask("x.eu", Rtype::A).summary.rcode, Rcode::NXDOMAIN);
    assert_eq!(server.ask("@", Rtype::MX).additional(), ["www.eu.test. A 192.0.2.1 signed"]);

    let mut server =
        serve("www.eu A 203.0.113.1\nwww.eu AAAA 2001:db8::1\nwww.eu TXT x", pool, vec![Healthy]);
    assert_eq!(server.ask("www.eu", Rtype::A).answer(), ["www.eu.test. A 192.0.2.1 signed"]);
    let types = &server.ask("www.eu", Rtype::AAAA).nsecs()[0].types;
    assert_eq!(*types, [Rtype::A, Rtype::TXT, Rtype::RRSIG, Rtype::NSEC].into());
}
