//! The members that the operator has taken out of a zone's pools, in
//! `<state-dir>/pools/<zone>.toml`. `docs/state.md` has the format.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use wetink_wire::{Name, NameBuf, ZoneName};

use super::{StateDir, atomic, versioned};

const VERSION: u32 = 1;

/// One member of one pool.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MemberId {
    pub pool: ZoneName,
    pub address: IpAddr,
}

pub type DisabledMembers = BTreeSet<MemberId>;

/// Version 1. These types are the stored format, and must not change.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FileV1 {
    version: u32,
    checksum: u32,
    disabled: Vec<(String, IpAddr)>,
}

pub fn read(state_dir: &StateDir, apex: Name<'_>) -> Result<DisabledMembers> {
    let path = state_dir.disabled_members_path(apex);
    versioned::read(state_dir.fs(), &path, parse).map(Option::unwrap_or_default)
}

pub fn write(state_dir: &StateDir, apex: Name<'_>, members: &DisabledMembers) -> Result<()> {
    atomic::replace_text(state_dir.fs(), &state_dir.disabled_members_path(apex), &print(members)?)
}

fn parse(text: &str) -> Result<DisabledMembers> {
    let file: FileV1 = versioned::parse(text, VERSION)?;
    ensure!(file.checksum == checksum(&file.disabled), "it is damaged: its checksum is wrong");
    let member = |(pool, address): (String, IpAddr)| {
        Ok(MemberId { pool: pool.parse::<NameBuf>().context("it is damaged")?.into(), address })
    };
    file.disabled.into_iter().map(member).collect()
}

fn print(members: &DisabledMembers) -> Result<String> {
    let disabled: Vec<_> =
        members.iter().map(|member| (member.pool.to_string(), member.address)).collect();
    Ok(toml::to_string(&FileV1 { version: VERSION, checksum: checksum(&disabled), disabled })?)
}

fn checksum(disabled: &[(String, IpAddr)]) -> u32 {
    let lines: String =
        disabled.iter().map(|(pool, address)| format!("{pool} {address}\n")).collect();
    crc32fast::hash(lines.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../samples/disabled-members-1.toml");

    #[test]
    fn version_1_still_opens() {
        let members = parse(SAMPLE).unwrap();
        let lines: Vec<_> =
            members.iter().map(|id| format!("{} {}", id.pool, id.address)).collect();
        assert_eq!(lines, ["www.example.com. 192.0.2.1", "www.example.com. 2001:db8::1"]);
        assert_eq!(print(&members).unwrap(), SAMPLE);
    }

    #[test]
    fn a_file_that_is_cut_off_or_changed_is_not_used() {
        assert!(parse(&SAMPLE.replace("192.0.2.1", "192.0.2.7")).is_err());
        for length in 0..SAMPLE.trim_end().len() {
            assert!(parse(&SAMPLE[..length]).is_err(), "{length} octets");
        }
    }
}
