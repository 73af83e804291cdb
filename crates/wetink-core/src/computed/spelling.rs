//! How an address is spelled in a name: as one label, or as a reverse name.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};

use arrayvec::ArrayString;
use ipnet::{IpNet, Ipv4Net};
use wetink_wire::{Name, NameBuf};

use super::address::{self, Family};

/// There is room for the longest IPv6 address.
pub(super) type AddressLabel = ArrayString<39>;

const FITS: &str = "no address is longer";

/// The address as RFC 5952 §4 prints it, with `-` for `.` and `:`. A host name neither starts nor
/// ends with a hyphen (RFC 1123 §2.1), so it has a `0` there.
pub(super) fn label(address: IpAddr) -> AddressLabel {
    let mut text = AddressLabel::new();
    let printed = match address {
        // The standard library would print the last 32 bits in decimal.
        IpAddr::V6(address) if address.to_ipv4_mapped().is_some() => {
            let [.., high, low] = address.segments();
            write!(text, "::ffff:{high:x}:{low:x}")
        }
        _ => write!(text, "{address}"),
    };
    printed.expect(FITS);
    let mut label = AddressLabel::new();
    if text.starts_with(':') {
        label.push('0');
    }
    for character in text.chars() {
        label.push(if matches!(character, '.' | ':') { '-' } else { character });
    }
    if text.ends_with(':') {
        label.push('0');
    }
    label
}

/// The address whose [`label`] is `text`, which is in lower case. No other spelling has one.
pub(super) fn parse_label(text: &[u8]) -> Option<IpAddr> {
    ['.', ':'].into_iter().find_map(|separator| {
        let mut written = AddressLabel::new();
        for &octet in text {
            written.try_push(if octet == b'-' { separator } else { octet.into() }).ok()?;
        }
        written.parse().ok().filter(|&address| label(address).as_bytes() == text)
    })
}

/// The top of a family's reverse names, and the bits of an address that each label below it holds
/// (RFC 1035 §3.5, RFC 3596 §2.5).
pub(super) fn reverse_tree(family: Family) -> (Name<'static>, u8) {
    let (wire, label_bits): (&[u8], u8) = match family {
        Family::Ipv4 => (b"\x07in-addr\x04arpa\0", 8),
        Family::Ipv6 => (b"\x03ip6\x04arpa\0", 4),
    };
    (Name::split_from(wire).expect("the name is valid").0, label_bits)
}

/// The deepest reverse name that holds all of `network`.
pub(super) fn reverse_name(network: IpNet) -> NameBuf {
    let family = Family::of(network.addr());
    let (top, label_bits) = reverse_tree(family);
    let bits = address::bits(network.addr());
    let labels = (0..network.prefix_len() / label_bits).rev().map(|nth| {
        let value = bits << (nth * label_bits) >> (128 - label_bits);
        if family == Family::Ipv4 { format!("{value}") } else { format!("{value:x}") }
    });
    NameBuf::from_labels(labels, top).expect("a reverse name is short")
}

/// The network that the top labels of `name` spell, as far as they spell one.
pub(super) fn parse_reverse(name: Name<'_>) -> Option<IpNet> {
    let family = Family::ALL.into_iter().find(|&family| name.is_within(reverse_tree(family).0))?;
    let (top, label_bits) = reverse_tree(family);
    let max_labels = if family == Family::Ipv4 { 4 } else { 32 };
    let labels = name.descent_from(top).take(max_labels).map(Name::first_label);
    let mut bits = 0;
    let mut len = 0;
    for value in labels.map_while(|label| parse_reverse_label(family, label)) {
        len += label_bits;
        bits |= u128::from(value) << (128 - len);
    }
    IpNet::new(family.address(bits), len).ok()
}

/// A number has one spelling, so `01` is no label of the reverse tree.
pub(super) fn parse_reverse_label(family: Family, label: &[u8]) -> Option<u8> {
    match (family, label) {
        (Family::Ipv6, &[digit]) => char::from(digit).to_digit(16).map(|value| value as u8),
        (Family::Ipv4, [b'0'] | [b'1'..=b'9', ..]) => str::from_utf8(label).ok()?.parse().ok(),
        _ => None,
    }
}

/// The addresses of a zone that is delegated as RFC 2317 §4 describes. Its label below that of a /24
/// is their first and their length, as in `64/26` or `64-26`, or their first and last, as in `64-127`.
pub(super) fn parse_classless_apex(apex: Name<'_>) -> Option<IpNet> {
    let parent = apex.parent()?;
    let IpNet::V4(outer) = parse_reverse(parent)? else { return None };
    if outer.prefix_len() != 24 || parent != reverse_name(outer.into()).as_name() {
        return None;
    }
    let label = str::from_utf8(apex.first_label()).ok()?;
    let (first, second) = label.split_once(['/', '-'])?;
    let first: u8 = first.parse().ok()?;
    let second: u8 = second.parse().ok()?;
    let host = |last_octet: u8| Ipv4Addr::from_bits(outer.addr().to_bits() | u32::from(last_octet));
    let networks = (25..=32).filter_map(|len| Ipv4Net::new(host(first), len).ok());
    let mut aligned = networks.filter(|network| network.network() == host(first));
    let by_last =
        aligned.clone().find(|network| label.contains('-') && network.broadcast() == host(second));
    by_last.or_else(|| aligned.find(|network| network.prefix_len() == second)).map(IpNet::V4)
}

/// The ancestor of the reverse name `name` that stands for a prefix of `len` bits, or the longest
/// that is shorter.
pub(super) fn reverse_ancestor(name: Name<'_>, family: Family, len: u8) -> Name<'_> {
    let (top, label_bits) = reverse_tree(family);
    let labels_to_drop =
        name.labels().count() - top.labels().count() - usize::from(len / label_bits);
    name.ancestors().nth(labels_to_drop).unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_one_label() {
        for (address, text) in [
            ("192.0.2.1", "192-0-2-1"),
            ("2001:db8:1::5", "2001-db8-1--5"),
            ("2001:db8:1::", "2001-db8-1--0"),
            ("::", "0--0"),
            ("::1", "0--1"),
            ("::ffff:192.0.2.1", "0--ffff-c000-201"),
            ("1:0:0:2:3:0:0:4", "1--2-3-0-0-4"),
            ("1:2:3:4:5:6:7:0", "1-2-3-4-5-6-7-0"),
            ("1:2:3:4:5:6::", "1-2-3-4-5-6--0"),
            ("0:0:3:4:5:6:7:8", "0--3-4-5-6-7-8"),
        ] {
            let address: IpAddr = address.parse().unwrap();
            assert_eq!(label(address).as_str(), text);
            assert_eq!(parse_label(text.as_bytes()), Some(address));
        }
        for text in
            ["", "192-0-2-01", "192.0.2.1", "2001-db8-1--", "2001-0db8--1", "1-0-0-0-0-0-0-1"]
        {
            assert_eq!(parse_label(text.as_bytes()), None, "{text}");
        }
    }
}
