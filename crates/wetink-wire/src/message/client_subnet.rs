//! The EDNS Client Subnet option (RFC 7871 §6).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::OptionCode;

/// The option as a query has it.
#[derive(Clone, Copy, Debug)]
pub struct ClientSubnet<'a> {
    family: u16,
    source_len: u8,
    /// As many octets of the address as the length needs.
    octets: &'a [u8],
}

impl<'a> ClientSubnet<'a> {
    /// Where the scope is in the option, counted from the option's code.
    pub const SCOPE_OFFSET: usize = 7;
    /// The RFC has no family 0, but some versions of dig send it with a length of 0.
    const NO_FAMILY: u16 = 0;
    const IPV4: u16 = 1;
    const IPV6: u16 = 2;

    /// Reads the option's data, unless that is malformed.
    pub fn read(data: &'a [u8]) -> Option<Self> {
        let (&[family_high, family_low, source_len, scope], octets) = data.split_first_chunk()?;
        let family = u16::from_be_bytes([family_high, family_low]);
        let max_len = match family {
            Self::NO_FAMILY => 0,
            Self::IPV4 => 32,
            Self::IPV6 => 128,
            _ => return None,
        };
        if scope != 0 || source_len > max_len || octets.len() != source_len.div_ceil(8).into() {
            return None;
        }
        let unused_bits = source_len.next_multiple_of(8) - source_len;
        if octets.last().is_some_and(|last| last.trailing_zeros() < unused_bits.into()) {
            return None;
        }
        Some(Self { family, source_len, octets })
    }

    /// The first address of the client's network. With a length of 0 the resolver withholds it
    /// (RFC 7871 §7.1.2).
    pub fn address(&self) -> Option<IpAddr> {
        let octet = |index: usize| self.octets.get(index).copied().unwrap_or(0);
        match self.family {
            _ if self.source_len == 0 => None,
            Self::IPV4 => Some(Ipv4Addr::from(std::array::from_fn::<u8, 4, _>(octet)).into()),
            _ => Some(Ipv6Addr::from(std::array::from_fn::<u8, 16, _>(octet)).into()),
        }
    }

    /// Appends the option of a response, with a scope of 0 (RFC 7871 §7.2.1).
    pub fn write(&self, options: &mut Vec<u8>) {
        let parts = [&self.family.to_be_bytes(), &[self.source_len, 0], self.octets];
        OptionCode::CLIENT_SUBNET.write(&parts, options);
    }
}
