//! Which catalog owns each member zone, so that a restart gives none to another (RFC 9432 §5.2).
//! `docs/state.md` has the format.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result, bail, ensure};
use data_encoding::HEXLOWER;
use wetink_wire::{NameBuf, ZoneName};

use super::{StateDir, atomic};
use crate::config::Membership;

const HEADER: &str = "wetink catalog members, version ";
const VERSION: &str = "1";
const TRAILER: &str = "crc32 ";

/// By member zone.
pub type Memberships = BTreeMap<ZoneName, Membership>;

pub fn read(state_dir: &StateDir) -> Result<Memberships> {
    let path = state_dir.members_path();
    let read = || match state_dir.fs().read_text(&path)? {
        Some(text) => parse(&text),
        None => Ok(Memberships::new()),
    };
    read().with_context(|| format!("cannot use {}", path.display()))
}

pub fn write(state_dir: &StateDir, memberships: &Memberships) -> Result<()> {
    let mut text = format!("{HEADER}{VERSION}\n");
    for (zone, Membership { catalog, id }) in memberships {
        writeln!(text, "{zone} {catalog} {}", HEXLOWER.encode(id))?;
    }
    let checksum = crc32fast::hash(text.as_bytes());
    writeln!(text, "{TRAILER}{checksum:08x}")?;
    atomic::replace(state_dir.fs(), &state_dir.members_path(), |file| {
        file.write_all(text.as_bytes())
    })
}

fn parse(text: &str) -> Result<Memberships> {
    let (body, checksum) = text.rsplit_once(TRAILER).context("it is damaged: it is cut off")?;
    let is_whole =
        u32::from_str_radix(checksum.trim_end(), 16) == Ok(crc32fast::hash(body.as_bytes()));
    ensure!(is_whole, "it is damaged: its checksum is wrong");
    let mut lines = body.lines();
    let version = lines.next().and_then(|line| line.strip_prefix(HEADER)).unwrap_or("?");
    ensure!(version == VERSION, "it has version {version}, which needs a newer wetink");
    let mut memberships = Memberships::new();
    for line in lines {
        let [zone, catalog, id] = line.split(' ').collect::<Vec<_>>()[..] else {
            bail!("it is damaged: a line does not have three fields");
        };
        let membership = Membership {
            catalog: catalog.parse::<NameBuf>()?.into(),
            id: HEXLOWER.decode(id.as_bytes())?.into(),
        };
        memberships.insert(zone.parse::<NameBuf>()?.into(), membership);
    }
    Ok(memberships)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../samples/catalog-members-1");

    #[test]
    fn version_1_still_opens() {
        let line = |(zone, membership): (ZoneName, Membership)| {
            format!("{zone} {} {:?}", membership.catalog, membership.id)
        };
        let lines: Vec<_> = parse(SAMPLE).unwrap().into_iter().map(line).collect();
        assert_eq!(
            lines,
            ["one.test. catalog.invalid. [97]", r"with\032space.test. other.invalid. [0, 255]"]
        );
    }

    #[test]
    fn damage_is_noticed() {
        for damaged in [&SAMPLE[..SAMPLE.len() / 2], &SAMPLE.replace("one", "two"), ""] {
            assert!(parse(damaged).unwrap_err().to_string().contains("damaged"), "{damaged}");
        }
    }
}
