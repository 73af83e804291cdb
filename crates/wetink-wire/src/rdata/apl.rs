//! Lists of address prefixes (RFC 3123).

use std::fmt::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::field::{Violation, require};
use crate::text::{Diagnostic, Words, decimal};

struct Prefix<'a> {
    family: u16,
    bits: u8,
    negated: bool,
    /// Without its trailing zeros.
    address: &'a [u8],
}

fn prefixes(mut octets: &[u8]) -> impl Iterator<Item = Prefix<'_>> {
    std::iter::from_fn(move || {
        let &[high, low, bits, len] = octets.split_off(..4)? else { return None };
        let address = octets.split_off(..usize::from(len & 0x7f))?;
        Some(Prefix { family: u16::from_be_bytes([high, low]), bits, negated: len > 0x7f, address })
    })
}

pub(super) fn check(octets: &[u8]) -> Result<(), Violation> {
    let mut len = 0;
    for Prefix { family, bits, address, .. } in prefixes(octets) {
        let fits = match family {
            1 => bits <= 32 && address.len() <= 4,
            2 => bits <= 128 && address.len() <= 16,
            _ => true,
        };
        require(fits, "must not be longer than an address")?;
        require(address.last() != Some(&0), "must leave out trailing zeros")?;
        len += 4 + address.len();
    }
    require(len == octets.len(), "must not be cut off")
}

pub(super) fn parse(words: &mut Words<'_>, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
    for word in words {
        parse_prefix(word.unquoted()?.text, out).ok_or_else(|| {
            word.diagnostic("is not an address prefix")
                .hint("write prefixes like `1:192.0.2.0/24` or `!2:2001:db8::/32`")
        })?;
    }
    Ok(())
}

fn parse_prefix(text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let (negation, text) = text.strip_prefix(b"!").map_or((0, text), |rest| (0x80, rest));
    let (family, rest) = str::from_utf8(text).ok()?.split_once(':')?;
    let (address, bits) = rest.split_once('/')?;
    let family = decimal(family.as_bytes())?;
    let bits = decimal(bits.as_bytes())?;
    let octets: &[u8] = match (family, address.parse().ok()?, bits) {
        (1, IpAddr::V4(address), 0..=32) => &address.octets(),
        (2, IpAddr::V6(address), 0..=128) => &address.octets(),
        _ => return None,
    };
    let len = octets.iter().rposition(|&octet| octet != 0).map_or(0, |last| last + 1);
    out.extend([0, family, bits, negation | len as u8]);
    out.extend_from_slice(&octets[..len]);
    Some(())
}

pub(super) fn print(octets: &[u8], out: &mut String) -> fmt::Result {
    for Prefix { family, bits, negated, address } in prefixes(octets) {
        let octet = |at: usize| address.get(at).copied().unwrap_or(0);
        let address: IpAddr = match family {
            1 => Ipv4Addr::from(std::array::from_fn::<u8, 4, _>(octet)).into(),
            2 => Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(octet)).into(),
            _ => return Err(fmt::Error),
        };
        write!(out, "{}{family}:{address}/{bits} ", if negated { "!" } else { "" })?;
    }
    Ok(())
}
