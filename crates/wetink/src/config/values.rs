//! The values that flags and settings share.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use ipnet::IpNet;
use wetink_core::denial::{Alphabet, MaxNameLength, Method, Underscore};
use wetink_core::query::Options;
use wetink_core::sign::Algorithm;
use wetink_wire::{NameBuf, zonefile};

use crate::diagnostic::did_you_mean;

/// The spellings of a setting that has a few values.
#[derive(Clone, Copy)]
pub struct Choices<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Choices<T> {
    pub fn name_of(&self, wanted: T) -> &'static str {
        self.0.iter().find(|&&(_, value)| value == wanted).map_or("", |&(name, _)| name)
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<T> {
        self.0.iter().map(|&(name, _)| name)
    }

    pub fn parse(&self, text: &str) -> Result<T, String> {
        let found = self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|&(_, value)| value).ok_or_else(|| {
            let guess = did_you_mean(text, self.names())
                .map_or(String::new(), |guess| format!("; {guess}"));
            format!("expected one of {}{guess}", self.names().collect::<Vec<_>>().join(", "))
        })
    }
}

pub const METHODS: Choices<Method> = Choices(&[
    ("auto", Method::Auto),
    ("modified", Method::Modified),
    ("absolute", Method::Absolute),
    ("two-label", Method::TwoLabel),
    ("compact", Method::Compact),
    ("nsec3", Method::Nsec3),
]);

pub const ALPHABETS: Choices<Alphabet> =
    Choices(&[("full", Alphabet::Full), ("ldh", Alphabet::Ldh)]);

pub const UNDERSCORES: Choices<Underscore> = Choices(&[
    ("conventional", Underscore::Conventional),
    ("absolute", Underscore::Absolute),
    ("two-label", Underscore::TwoLabel),
]);

/// What happens to denials that there is no time to sign.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Overload {
    #[default]
    Truncate,
    Coarse,
}

pub const OVERLOADS: Choices<Overload> =
    Choices(&[("truncate", Overload::Truncate), ("coarse", Overload::Coarse)]);

/// The number of an algorithm that is given by its name or number.
pub fn algorithm(text: &str) -> Result<u8, String> {
    const fn named(algorithm: Algorithm) -> (&'static str, Algorithm) {
        (algorithm.name(), algorithm)
    }
    const NAMES: Choices<Algorithm> = Choices(&[
        named(Algorithm::EcdsaP256),
        named(Algorithm::EcdsaP384),
        named(Algorithm::Ed25519),
        named(Algorithm::RsaSha256),
        named(Algorithm::RsaSha512),
    ]);
    let by_number = text.parse().ok().and_then(Algorithm::from_number);
    by_number.map_or_else(|| NAMES.parse(text), Ok).map(|algorithm| algorithm as u8)
}

pub fn tsig_algorithm(text: &str) -> Result<&'static str, String> {
    let names = wetink_core::tsig::ALGORITHMS.map(|(name, _)| name);
    let found = names.into_iter().find(|name| name.eq_ignore_ascii_case(text));
    found.ok_or_else(|| format!("expected one of {}", names.join(", ")))
}

/// A network, or one address.
pub fn network(text: &str) -> Result<IpNet, &'static str> {
    let parsed = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| "expected an address or a network, such as 192.0.2.0/24 or 2001:db8::/32")
}

pub fn max_name_length(text: &str) -> Result<MaxNameLength, String> {
    let named =
        Choices(&[("longest", MaxNameLength::Longest), ("one-label", MaxNameLength::OneLabel)]);
    let octets = number_in(1..=u8::MAX)(text).map(MaxNameLength::Octets);
    octets.or_else(|number| named.parse(text).map_err(|name| format!("{number}, or {name}")))
}

/// A zone's name, in lower case.
pub fn zone_name(text: &str) -> Result<NameBuf, String> {
    // These are valid names, but always a slip: nobody would ever ask about such a zone.
    if !text.is_ascii() || text.contains(' ') || text == "@" {
        return Err("expected a domain name in ASCII (`xn--` form) without spaces".to_owned());
    }
    Ok(text.parse::<NameBuf>().map_err(|error| error.to_string())?.as_name().to_lowercase())
}

/// An address and port, which is 53 if left out.
pub fn socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    address_or_port(text, 53)
}

pub fn address_or_port(text: &str, port: u16) -> Result<SocketAddr, &'static str> {
    let without_port = || text.parse().map(|address: IpAddr| SocketAddr::new(address, port));
    let parsed = text.parse().or_else(|_| without_port());
    parsed.map_err(|_| "expected an IP address and port, such as 127.0.0.1:5300 or [::1]:5300")
}

/// Seconds, or a time with units as in a zone file.
pub fn seconds(text: &str) -> Result<u32, &'static str> {
    zonefile::parse_ttl(text.as_bytes())
        .ok_or("expected a time, such as 90, \"30m\", \"12h\" or \"2w\"")
}

/// A time of at least a second.
pub fn period(text: &str) -> Result<u32, &'static str> {
    Some(seconds(text)?).filter(|&seconds| seconds > 0).ok_or("expected at least one second")
}

pub fn number_in<T: FromStr + PartialOrd + Display>(
    range: RangeInclusive<T>,
) -> impl Fn(&str) -> Result<T, String> + Clone
where
    RangeInclusive<T>: Clone,
{
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("expected a number from {} to {}", range.start(), range.end()))
    }
}

pub fn workers(text: &str) -> Result<usize, String> {
    number_in(1..=1024)(text)
}

pub fn short_text(text: &str) -> Result<String, String> {
    if text.len() > Options::MAX_TEXT_LEN {
        return Err(format!("expected at most {} octets", Options::MAX_TEXT_LEN));
    }
    Ok(text.to_owned())
}

/// A number of octets, with K, M or G for powers of 1,024.
pub fn octets(text: &str) -> Result<u64, &'static str> {
    let units = [('K', 10), ('M', 20), ('G', 30)].into_iter();
    let mut split = units.filter_map(|(unit, shift)| {
        Some((text.strip_suffix([unit, unit.to_ascii_lowercase()])?, shift))
    });
    let (digits, shift) = split.next().unwrap_or((text, 0));
    digits
        .parse()
        .ok()
        .and_then(|number: u64| number.checked_mul(1 << shift))
        .ok_or("expected a whole number of octets, or with K, M or G, such as \"500M\"")
}

/// A size that is not merely a number of megabytes without its unit.
pub fn cache_size(text: &str) -> Result<u64, &'static str> {
    Some(octets(text)?)
        .filter(|size| !(1..=4096).contains(size))
        .ok_or("expected 0, or more than 4K; a number without a unit counts octets")
}

/// A TTL, in seconds or with units (RFC 2181 §8).
pub fn ttl(text: &str) -> Result<u32, &'static str> {
    Some(seconds(text)?)
        .filter(|&ttl| ttl <= zonefile::MAX_TTL)
        .ok_or("expected less than 2^31 seconds")
}

/// Like [`network`], but bits beyond the length are taken for a slip.
pub fn exact_network(text: &str) -> Result<IpNet, String> {
    let network = network(text)?;
    if network != network.trunc() {
        return Err(format!(
            "the address has bits beyond the length; did you mean {}?",
            network.trunc()
        ));
    }
    Ok(network)
}

pub fn address(text: &str) -> Result<IpAddr, &'static str> {
    text.parse().map_err(|_| "expected an IP address, without a port")
}

/// The label of a token, or of a key in one.
pub fn label(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || text.len() > 255 || text.contains(char::is_control) {
        return Err("expected a label of 1 to 255 octets, without control characters");
    }
    Ok(text.to_owned())
}

/// Like [`period`], but also a number of years or months, as BIND writes them.
pub fn long_period(text: &str) -> Result<u32, &'static str> {
    const DAY: u32 = 86_400;
    let in_unit = |(unit, days): (&str, u32)| {
        text.strip_suffix(unit)?
            .parse::<u32>()
            .ok()?
            .checked_mul(days * DAY)
            .filter(|&time| time > 0)
    };
    let long = [("y", 365), ("mo", 30)].into_iter().find_map(in_unit);
    long.or(period(text).ok()).ok_or("expected a time, such as 90d, 26w, 6mo or 1y")
}
