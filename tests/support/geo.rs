//! Writes a location database in MaxMind's format, version 2.

use std::net::IpAddr;

use ipnet::IpNet;

#[derive(Clone, Copy)]
enum Link {
    Empty,
    Node(usize),
    Data(usize),
}

fn string(text: &str) -> Vec<u8> {
    [&[0x40 | u8::try_from(text.len()).unwrap()], text.as_bytes()].concat()
}

fn map(entries: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let pairs = entries.iter().flat_map(|(key, value)| [string(key), value.clone()].concat());
    [0xe0 | u8::try_from(entries.len()).unwrap()].into_iter().chain(pairs).collect()
}

/// Each item is a network, its country and its continent. No two networks may overlap.
pub fn geo_database(networks: &[(&str, &str, &str)]) -> Vec<u8> {
    let mut nodes = vec![[Link::Empty; 2]];
    let mut data = Vec::new();
    for (network, country, continent) in networks {
        let network: IpNet = network.parse().unwrap();
        // IPv4 lies at ::/96.
        let (bits, len) = match network.addr() {
            IpAddr::V4(address) => (address.to_bits().into(), 96 + network.prefix_len()),
            IpAddr::V6(address) => (address.to_bits(), network.prefix_len()),
        };
        let bit = |depth: u8| usize::from(bits >> (127 - depth) & 1 == 1);
        let mut at = 0;
        for depth in 0..len - 1 {
            if let Link::Node(next) = nodes[at][bit(depth)] {
                at = next;
            } else {
                nodes[at][bit(depth)] = Link::Node(nodes.len());
                at = nodes.len();
                nodes.push([Link::Empty; 2]);
            }
        }
        nodes[at][bit(len - 1)] = Link::Data(data.len());
        let country = map(&[("iso_code", string(country))]);
        data.extend(map(&[
            ("country", country),
            ("continent", map(&[("code", string(continent))])),
        ]));
    }
    let separator = [0; 16];
    let record = |link: &Link| match *link {
        Link::Empty => nodes.len(),
        Link::Node(index) => index,
        Link::Data(offset) => nodes.len() + separator.len() + offset,
    };
    let four_octets = |number: usize| u32::try_from(number).unwrap().to_be_bytes();
    let tree: Vec<u8> = nodes.iter().flatten().map(record).flat_map(four_octets).collect();
    let metadata = map(&[
        ("binary_format_major_version", vec![0xa1, 2]),
        ("binary_format_minor_version", vec![0xa0]),
        ("build_epoch", vec![0x01, 0x02, 1]),
        ("database_type", string("Test-Country")),
        ("description", map(&[("en", string("Made by the tests"))])),
        ("ip_version", vec![0xa1, 6]),
        ("languages", vec![0x00, 0x04]),
        ("node_count", [&[0xc4][..], &four_octets(nodes.len())].concat()),
        ("record_size", vec![0xa1, 32]),
    ]);
    [&tree[..], &separator, &data, b"\xab\xcd\xefMaxMind.com", &metadata].concat()
}
