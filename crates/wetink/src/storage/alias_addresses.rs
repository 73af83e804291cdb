//! The last good addresses of the targets of a zone's aliases, in
//! `<state-dir>/aliases/<zone>.toml`. `docs/state.md` has the format.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use wetink_core::UnixTime;
use wetink_core::computed::{AddressSet, Addresses};
use wetink_wire::{Name, NameBuf, ZoneName};

use super::{StateDir, atomic, versioned};

const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LastGood {
    pub addresses: Addresses,
    /// When they were last known to be right.
    pub time: UnixTime,
}

/// By target.
pub type AliasAddresses = BTreeMap<ZoneName, LastGood>;

/// Version 1. These types are the stored format, and must not change.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FileV1 {
    version: u32,
    /// The CRC-32 of the targets as compact JSON. A wrong address would otherwise be signed.
    checksum: u32,
    #[serde(default)]
    target: Vec<TargetV1>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TargetV1 {
    name: String,
    time: UnixTime,
    a: Option<RecordsV1<Ipv4Addr>>,
    aaaa: Option<RecordsV1<Ipv6Addr>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RecordsV1<A> {
    ttl: u32,
    addresses: Vec<A>,
}

pub fn read(state_dir: &StateDir, apex: Name<'_>) -> Result<AliasAddresses> {
    let path = state_dir.alias_addresses_path(apex);
    versioned::read(state_dir.fs(), &path, parse).map(Option::unwrap_or_default)
}

pub fn write(state_dir: &StateDir, apex: Name<'_>, targets: &AliasAddresses) -> Result<()> {
    atomic::replace_text(state_dir.fs(), &state_dir.alias_addresses_path(apex), &print(targets)?)
}

fn parse(text: &str) -> Result<AliasAddresses> {
    let file: FileV1 = versioned::parse(text, VERSION)?;
    ensure!(file.checksum == checksum(&file.target)?, "it is damaged: its checksum is wrong");
    let entry = |TargetV1 { name, time, a, aaaa }| {
        let addresses = [a.map(RecordsV1::into_set), aaaa.map(RecordsV1::into_set)];
        Ok((name.parse::<NameBuf>().context("it is damaged")?.into(), LastGood { addresses, time }))
    };
    file.target.into_iter().map(entry).collect()
}

fn print(targets: &AliasAddresses) -> Result<String> {
    let entry =
        |(name, LastGood { addresses: [a, aaaa], time }): (&ZoneName, &LastGood)| TargetV1 {
            name: name.to_string(),
            time: *time,
            a: a.as_ref().map(|set| {
                RecordsV1::of(set, |address| match address {
                    IpAddr::V4(address) => Some(address),
                    IpAddr::V6(_) => None,
                })
            }),
            aaaa: aaaa.as_ref().map(|set| {
                RecordsV1::of(set, |address| match address {
                    IpAddr::V4(_) => None,
                    IpAddr::V6(address) => Some(address),
                })
            }),
        };
    let target: Vec<TargetV1> = targets.iter().map(entry).collect();
    Ok(toml::to_string(&FileV1 { version: VERSION, checksum: checksum(&target)?, target })?)
}

fn checksum(targets: &[TargetV1]) -> Result<u32> {
    Ok(crc32fast::hash(&serde_json::to_vec(targets)?))
}

impl<A: Into<IpAddr>> RecordsV1<A> {
    fn of(set: &AddressSet, of_family: impl Fn(IpAddr) -> Option<A>) -> Self {
        Self {
            ttl: set.ttl,
            addresses: set.addresses.iter().copied().filter_map(of_family).collect(),
        }
    }

    fn into_set(self) -> AddressSet {
        AddressSet::new(self.addresses.into_iter().map(A::into), self.ttl)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../samples/alias-addresses-1.toml");

    #[test]
    fn version_1_still_opens() {
        let targets = parse(SAMPLE).unwrap();
        let a = AddressSet::new([[192, 0, 2, 1], [192, 0, 2, 2]].map(IpAddr::from), 60);
        let expected =
            LastGood { addresses: [Some(a), Some(AddressSet::default())], time: 1798228800 };
        assert_eq!(targets.values().collect::<Vec<_>>(), [&expected]);
        assert_eq!(print(&targets).unwrap(), SAMPLE);
    }

    #[test]
    fn a_file_that_is_cut_off_or_has_a_wrong_digit_is_not_used() {
        for length in 0..SAMPLE.trim_end().len() {
            assert!(parse(&SAMPLE[..length]).is_err(), "{length} octets");
        }
        assert!(parse(&SAMPLE.replace("192.0.2.2", "192.0.2.3")).is_err());
    }
}
