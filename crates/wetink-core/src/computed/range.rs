//! A network whose addresses all have matching forward and reverse names.

use std::net::IpAddr;

use ipnet::IpNet;
use wetink_wire::{Name, NameBuf, NameError, ZoneName};

use super::address::Family;
use super::spelling;

/// Gives every address of a network a PTR to `<prefix><address>.<domain>`, and that name its A or
/// AAAA. The names under `domain` are the range's forward half, and the PTRs its reverse half.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Range {
    /// Its host bits are zero.
    pub network: IpNet,
    /// The parent of the forward names.
    pub domain: ZoneName,
    /// What each of their labels starts with, in lower case.
    pub prefix: String,
    /// The TTL of both halves.
    pub ttl: u32,
}

impl Range {
    /// The longest forward name, or why that is too long to be a name.
    pub fn longest_name(&self) -> Result<NameBuf, NameError> {
        // No address has more digits, or fewer zeros, than the one whose host bits are all set.
        self.forward_name(self.network.broadcast())
    }

    /// The deepest reverse name that holds the whole network.
    pub fn reverse_domain(&self) -> NameBuf {
        spelling::reverse_name(self.network)
    }

    /// The longest name of the reverse half that is at or below `apex`, if there is any.
    pub fn longest_reverse_name(&self, apex: Name<'_>) -> Option<NameBuf> {
        let mut last = self.network.broadcast();
        if let Some(zone_network) = spelling::parse_classless_apex(apex) {
            let overlaps = networks_overlap(self.network, zone_network);
            let usual = spelling::reverse_name(last.min(zone_network.broadcast()).into());
            return apex.child(usual.as_name().first_label()).ok().filter(|_| overlaps);
        }
        if let Some(zone_network) = spelling::parse_reverse(apex)
            && self.network.contains(&zone_network)
        {
            last = zone_network.broadcast();
        }
        Some(spelling::reverse_name(last.into())).filter(|name| name.as_name().is_within(apex))
    }

    /// Whether any address is in both networks.
    pub fn overlaps(&self, other: &Self) -> bool {
        networks_overlap(self.network, other.network)
    }

    /// Whether one label could stand for an address of each, although the networks are apart. With
    /// the prefixes `a` and `a1`, `a110-0-0-1` could.
    pub fn may_share_names_with(&self, other: &Self) -> bool {
        let prefixes_agree = self.prefix.bytes().zip(other.prefix.bytes()).all(|(a, b)| a == b);
        if self.domain != other.domain || !prefixes_agree || self.prefix == other.prefix {
            return false;
        }
        self.may_have_label_starting(other.label_start().as_bytes())
            && other.may_have_label_starting(self.label_start().as_bytes())
    }

    /// Whether the label of a forward name may start with `start`. It errs towards yes.
    pub(super) fn may_have_label_starting(&self, start: &[u8]) -> bool {
        let own_start = self.label_start();
        let own_start = own_start.as_bytes();
        let is_address_text = |octet: &u8| octet.is_ascii_hexdigit() || *octet == b'-';
        let agrees = own_start.iter().zip(start).all(|(a, b)| a.eq_ignore_ascii_case(b));
        agrees && start.iter().skip(own_start.len()).all(is_address_text)
    }

    pub(super) fn forward_name(&self, address: IpAddr) -> Result<NameBuf, NameError> {
        let mut label = arrayvec::ArrayVec::<u8, { Name::MAX_LABEL_LEN }>::new();
        for part in [self.prefix.as_str(), &spelling::label(address)] {
            label.try_extend_from_slice(part.as_bytes()).or(Err(NameError::LabelTooLong))?;
        }
        self.domain.as_name().child(&label)
    }

    /// What all forward labels start with: the prefix and, if the network fixes it, the first
    /// number of the address.
    fn label_start(&self) -> String {
        let first_number_bits = match Family::of(self.network.addr()) {
            Family::Ipv4 => 8,
            Family::Ipv6 => 16,
        };
        if self.network.prefix_len() < first_number_bits {
            return self.prefix.clone();
        }
        let label = spelling::label(self.network.addr());
        format!("{}{}", self.prefix, label.split_inclusive('-').next().unwrap_or_default())
    }
}

fn networks_overlap(a: IpNet, b: IpNet) -> bool {
    a.contains(&b) || b.contains(&a)
}
