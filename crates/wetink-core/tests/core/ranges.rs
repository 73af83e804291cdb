//! Random ranges among written names, against the zone in which they are written out.
//!
//! `WETINK_TEST_ZONES=1000` tries that many zones.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use wetink_core::computed::{Computed, Range, ZoneRanges};
use wetink_core::denial::{Alphabet, DenialSettings, MaxNameLength, Method, Underscore};
use wetink_core::query::signing_queue::Claimant;
use wetink_core::zone::Zone;
use wetink_wire::message::Rcode;
use wetink_wire::{Name, Rtype};

use crate::random::Random;
use crate::support::{Domain, Server, domain, with_computed, zone, zone_name};

/// Each holds up to 32 addresses. Between them they cross octets and nibbles, and start or end
/// with `::`.
const STARTS: [&str; 8] = [
    "192.0.2.0",
    "192.0.2.96",
    "192.0.3.248",
    "10.0.0.8",
    "2001:db8:1::",
    "2001:db8:1::f0",
    "::",
    "2001:db8::1:0:0",
];
const APEXES: [&str; 6] = [
    "test.",
    "test.",
    "arpa.",
    "2.0.192.in-addr.arpa.",
    "8.b.d.0.1.0.0.2.ip6.arpa.",
    // This one holds only a part of a network.
    "0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.0.1.0.0.0.8.b.d.0.1.0.0.2.ip6.arpa.",
];
const TYPES: [Rtype; 8] = [
    Rtype::A,
    Rtype::AAAA,
    Rtype::PTR,
    Rtype::TXT,
    Rtype::DS,
    Rtype::ANY,
    Rtype::NSEC,
    Rtype::RRSIG,
];
const QUESTIONS: usize = 12;

/// By name, the type and data of its one record.
type Records = BTreeMap<Domain, String>;

struct Case {
    apex: Domain,
    ranges: Vec<Arc<Range>>,
    written: Records,
    /// What the ranges would give the zone if it had no records.
    of_ranges: Records,
}

fn addresses(network: IpNet) -> Vec<IpAddr> {
    let count = 1 << (network.max_prefix_len() - network.prefix_len());
    let nth = |nth: u32| match network.network() {
        IpAddr::V4(first) => Ipv4Addr::from_bits(first.to_bits() + nth).into(),
        IpAddr::V6(first) => Ipv6Addr::from_bits(first.to_bits() + u128::from(nth)).into(),
    };
    (0..count).map(nth).collect()
}

fn forward_name(range: &Range, address: IpAddr) -> Domain {
    let text = address.to_string().replace([':', '.'], "-");
    let before = if text.starts_with('-') { "0" } else { "" };
    let after = if text.ends_with('-') { "0" } else { "" };
    domain(&format!("{}{before}{text}{after}.{}", range.prefix, range.domain))
}

fn reverse_name(address: IpAddr) -> Domain {
    (&hickory_proto::rr::Name::from(address)).into()
}

impl Case {
    fn random(random: &mut Random) -> Self {
        let apex = domain(random.pick(&APEXES));
        let mut case =
            Self { apex, ranges: Vec::new(), written: Records::new(), of_ranges: Records::new() };
        for _ in 0..random.pick(&[1, 2, 4]) {
            case.add_range(random);
        }
        for _ in 0..random.pick(&[0, 3, 8]) {
            let name = case.name_near(random);
            let target = case.name_near(random);
            let kinds = if name.first_label() == b"*" { 3 } else { 5 };
            let record = match random.below(kinds) {
                0 => "TXT written".to_owned(),
                1 => "A 203.0.113.1".to_owned(),
                2 => format!("CNAME {target}"),
                3 => "NS ns.invalid.".to_owned(),
                _ => format!("DNAME {target}"),
            };
            if name != case.apex {
                case.written.insert(name, record);
            }
        }
        case
    }

    fn add_range(&mut self, random: &mut Random) {
        let start: IpAddr = random.pick(&STARTS).parse().unwrap();
        let len = IpNet::from(start).prefix_len() - random.pick(&[0, 1, 3, 4, 5]);
        let range = Range {
            network: IpNet::new(start, len).unwrap().trunc(),
            domain: zone_name(&format!(
                "{}{}",
                random.pick(&["", "dyn.", "dyn.", "a.b.", "_x."]),
                self.apex
            )),
            prefix: random.pick(&["ip-", "ip-", "", "h_"]).to_owned(),
            ttl: random.pick(&[60, 7200]),
        };
        if self
            .ranges
            .iter()
            .any(|other| other.overlaps(&range) || other.may_share_names_with(&range))
        {
            return;
        }
        for address in addresses(range.network) {
            let name = forward_name(&range, address);
            let rtype = if address.is_ipv4() { "A" } else { "AAAA" };
            if reverse_name(address).is_within(&self.apex) {
                self.of_ranges.insert(reverse_name(address), format!("{} PTR {name}", range.ttl));
            }
            self.of_ranges.insert(name, format!("{} {rtype} {address}", range.ttl));
        }
        self.ranges.push(Arc::new(range));
    }

    /// A name at, above, below or beside one that exists.
    fn name_near(&self, random: &mut Random) -> Domain {
        let names = if self.written.is_empty() || random.below(4) > 0 {
            &self.of_ranges
        } else {
            &self.written
        };
        let mut name = names.keys().nth(random.below(names.len())).unwrap().clone();
        for _ in 0..random.pick(&[0, 0, 1, 1, 1, 2]) {
            let mut label = name.first_label().to_vec();
            let change = random.below(if name == self.apex { 1 } else { 8 });
            match change {
                0 => name.0.push(random.pick(&[&b"*"[..], b"\0", b"0", b"x"]).to_vec()),
                1 => {
                    name =
                        name.top(self.apex.0.len() + random.below(name.0.len() - self.apex.0.len()))
                }
                _ => {
                    match change {
                        2 => label.push(random.pick(b"\0\0-0f")),
                        3 => label.insert(random.below(label.len()), b'0'),
                        4 => label = b"*".to_vec(),
                        5 => label.truncate(1 + random.below(label.len())),
                        _ => *label.last_mut().unwrap() = random.pick(b"0189afg"),
                    }
                    name = name.top(name.0.len() - 1).child(&label);
                }
            }
        }
        name
    }

    fn is_occluded(&self, name: &Domain) -> bool {
        let occludes = |record: &String| record.starts_with("NS") || record.starts_with("DNAME");
        (0..name.0.len()).any(|labels| self.written.get(&name.top(labels)).is_some_and(occludes))
    }

    fn zone_of<'r>(&self, records: impl Iterator<Item = (&'r Domain, &'r String)>) -> Zone {
        let text: String = records.map(|(name, record)| format!("{name} {record}\n")).collect();
        zone(&self.apex.to_string(), &text)
    }

    fn computed_names(&self) -> impl Iterator<Item = (&Domain, &String)> {
        let is_free = |name: &Domain| !self.written.contains_key(name) && *name != self.apex;
        self.of_ranges.iter().filter(move |(name, _)| is_free(name) && !self.is_occluded(name))
    }

    fn written_out(&self) -> Zone {
        self.zone_of(self.written.iter().chain(self.computed_names()))
    }

    fn with_ranges(&self) -> Zone {
        let apex = self.apex.wire();
        let (apex, _) = Name::split_from(&apex).unwrap();
        let reverse = self.ranges.iter().filter(|range| range.longest_reverse_name(apex).is_some());
        let ranges =
            Arc::new(ZoneRanges::new(apex, self.ranges.clone(), reverse.cloned().collect()));
        with_computed(
            self.zone_of(self.written.iter()),
            &Computed { ranges, ..Computed::default() },
        )
    }

    fn describe(&self) -> String {
        format!("in {}, with {:?} and {:?}", self.apex, self.ranges, self.written)
    }
}

fn cases() -> impl Iterator<Item = (Case, Random)> {
    let zones = std::env::var("WETINK_TEST_ZONES").map_or(100, |zones| zones.parse().unwrap());
    (0..zones).map(Random).map(|mut random| (Case::random(&mut random), random))
}

fn every_method(random: &mut Random) -> Vec<DenialSettings> {
    let plain = |method| DenialSettings { method, ..DenialSettings::default() };
    let mut all = vec![plain(Method::Compact), plain(Method::Nsec3), plain(Method::Auto)];
    for method in [Method::Modified, Method::TwoLabel, Method::Absolute] {
        all.push(DenialSettings {
            method,
            alphabet: random.pick(&[Alphabet::Full, Alphabet::Ldh]),
            max_name_length: random.pick(&[None, Some(MaxNameLength::Longest)]),
            underscore: random.pick(&[
                None,
                None,
                Some(Underscore::Conventional),
                Some(Underscore::Absolute),
            ]),
        });
    }
    all
}

#[test]
fn every_response_is_that_of_the_written_out_zone() {
    let mut answers_from_ranges = 0;
    for (case, mut random) in cases() {
        let zones = [case.with_ranges(), case.written_out()];
        for settings in every_method(&mut random) {
            let [denial, written_out_denial] =
                zones.each_ref().map(|zone| settings.resolve(zone).ok());
            // Names that a delegation takes out of the middle of a range still count for its method.
            let is_whole = !case.of_ranges.keys().any(|name| case.is_occluded(name));
            if is_whole && settings.underscore != Some(Underscore::Conventional) {
                assert_eq!(denial, written_out_denial, "{}", case.describe());
            }
            let Some(denial) = denial else { continue };
            assert!(written_out_denial.is_some(), "{denial} {}", case.describe());
            let mut servers = zones.clone().map(|zone| {
                let mut server = Server::empty();
                server.serve_with(zone, denial);
                server
            });
            for _ in 0..QUESTIONS {
                let name = case.name_near(&mut random);
                let rtype = random.pick(&TYPES);
                let mut wire = name.wire();
                if random.below(3) == 0 {
                    wire.make_ascii_uppercase();
                }
                // Ed25519 signatures are deterministic, so even they are equal.
                let [ours, expected] = servers.each_mut().map(|server| server.send(&wire, rtype).1);
                if ours != expected {
                    let [ours, expected] =
                        servers.each_mut().map(|server| server.ask_wire(&wire, rtype).message);
                    panic!(
                        "{name} {rtype} ({denial}) {}:\n{ours}\nand not\n{expected}",
                        case.describe()
                    );
                }
                let has_answer = ours[7] > 0;
                answers_from_ranges += usize::from(
                    has_answer && case.computed_names().any(|(known, _)| *known == name),
                );
            }
        }
    }
    assert!(answers_from_ranges > 100, "{answers_from_ranges}");
}

#[test]
fn no_coarse_span_covers_a_computed_name() {
    let mut coarse_spans = 0;
    for (case, mut random) in cases() {
        let mut server = Server::empty();
        server.serve(case.with_ranges());
        server.overloaded = true;
        for _ in 0..QUESTIONS {
            let name = case.name_near(&mut random);
            for nsec in server.ask_wire(&name.wire(), Rtype::TXT).nsecs() {
                coarse_spans += usize::from(nsec.ttl == 30);
                let covered = case.computed_names().find(|(computed, _)| nsec.covers(computed));
                assert_eq!(covered, None, "{name} gets {nsec:?} {}", case.describe());
            }
        }
    }
    assert!(coarse_spans > 20, "{coarse_spans}");
}

fn server_of_a_48(records: &str) -> Server {
    let network = "2001:db8:1::/48".parse().unwrap();
    let range =
        Arc::new(Range { network, domain: zone_name("dyn"), prefix: "ip-".into(), ttl: 60 });
    let ranges = Arc::new(ZoneRanges::new(zone_name("@").as_name(), vec![range], Vec::new()));
    Server::with_computed(records, &Computed { ranges, ..Computed::default() })
}

#[test]
fn a_name_that_the_client_chooses_takes_its_turn_and_one_that_a_cname_does_is_cached() {
    let mut server = server_of_a_48("www CNAME ip-2001-db8-1--5.dyn");
    for rtype in [Rtype::AAAA, Rtype::A] {
        let chosen = server.defer("ip-2001-db8-1--5.dyn", rtype).demand();
        assert_eq!(chosen.claimant, Claimant::Client(server.client));
        assert!(matches!(server.defer("www", rtype).demand().claimant, Claimant::Zone(_)));
        server.ask("www", rtype);
        assert_eq!(server.ask("www", rtype).summary.fresh_signatures, 0);
    }
}

#[test]
fn an_answer_and_a_denial_beside_it_cost_one_signature_each() {
    let mut server = server_of_a_48("");
    server.ask("nope.dyn", Rtype::A);
    for (name, rcode) in
        [("ip-2001-db8-1--5.dyn", Rcode::NOERROR), ("ip-2001-db8-2--5.dyn", Rcode::NXDOMAIN)]
    {
        let summary = server.ask(name, Rtype::AAAA).summary;
        assert_eq!((summary.rcode, summary.fresh_signatures), (rcode, 1));
    }
}
