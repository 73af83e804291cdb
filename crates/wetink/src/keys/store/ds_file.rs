//! What has been seen of a zone's DS, in `<state-dir>/ds/<zone>.toml`. `docs/state.md` has the
//! format. It lies apart from the keys, since a zone that follows a folder has it too.

use anyhow::{Context, Result, ensure};
use data_encoding::{BASE64, Encoding, HEXLOWER};
use serde::{Deserialize, Serialize};
use wetink_core::keys::{DsEvidence, SeenDs, Signers};
use wetink_core::sign::Dnskey;
use wetink_wire::Name;

use crate::storage::{StateDir, Versioned, atomic};

const VERSION: u32 = 1;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct DsFile {
    pub evidence: DsEvidence,
    /// Whether the zone's followed folder has made it unsigned. BIND deletes old keys in the end,
    /// and the empty folder must then not be taken for a lost one.
    pub is_unsigned: bool,
}

/// Version 1. This type is the stored format, and must not change.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct FileV1 {
    version: u32,
    seen: Vec<SeenV1>,
    /// This table comes last, so that a file that is cut off lacks it.
    keys: KeysV1,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct SeenV1 {
    records: Vec<String>,
    ttl: u32,
    until: u64,
    current: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct KeysV1 {
    key_signers: Vec<String>,
    data_signers: Vec<String>,
    released: Vec<String>,
    unsigned: bool,
}

pub fn read(state_dir: &StateDir, apex: Name<'_>) -> Result<DsFile> {
    let path = state_dir.ds_path(apex);
    let read =
        || state_dir.fs().read_text(&path)?.map_or(Ok(DsFile::default()), |text| parse(&text));
    read().with_context(|| format!("cannot use {}", path.display()))
}

pub fn write(state_dir: &StateDir, apex: Name<'_>, file: &DsFile) -> Result<()> {
    atomic::replace_text(state_dir.fs(), &state_dir.ds_path(apex), &print(file)?)
}

fn parse(text: &str) -> Result<DsFile> {
    let Versioned { version } = toml::from_str(text)?;
    ensure!(version == VERSION, "it has version {version}, which needs a newer wetink");
    let FileV1 { seen, keys, .. } = toml::from_str(text)?;
    let set = |seen: SeenV1| {
        let records = decode(&HEXLOWER, &seen.records)?;
        Ok(SeenDs { records, ttl: seen.ttl, until: seen.until, is_current: seen.current })
    };
    let dnskeys = |texts: &[String]| -> Result<Vec<Dnskey>> {
        let records = decode(&BASE64, texts)?;
        records.iter().map(|rdata| Dnskey::read(rdata).context("a key is damaged")).collect()
    };
    let evidence = DsEvidence {
        sets: seen.into_iter().map(set).collect::<Result<_>>()?,
        signers: Signers {
            of_keys: dnskeys(&keys.key_signers)?,
            of_data: dnskeys(&keys.data_signers)?,
        },
        released: dnskeys(&keys.released)?,
    };
    Ok(DsFile { evidence, is_unsigned: keys.unsigned })
}

fn decode(encoding: &Encoding, texts: &[String]) -> Result<Vec<Vec<u8>>> {
    texts.iter().map(|text| Ok(encoding.decode(text.as_bytes())?)).collect()
}

fn print(file: &DsFile) -> Result<String> {
    let DsEvidence { sets, signers, released } = &file.evidence;
    let seen = |set: &SeenDs| SeenV1 {
        records: set.records.iter().map(|record| HEXLOWER.encode(record)).collect(),
        ttl: set.ttl,
        until: set.until,
        current: set.is_current,
    };
    let texts = |keys: &[Dnskey]| keys.iter().map(|key| BASE64.encode(&key.rdata())).collect();
    let keys = KeysV1 {
        key_signers: texts(&signers.of_keys),
        data_signers: texts(&signers.of_data),
        released: texts(released),
        unsigned: file.is_unsigned,
    };
    Ok(toml::to_string(&FileV1 { version: VERSION, seen: sets.iter().map(seen).collect(), keys })?)
}

#[cfg(test)]
mod tests {
    use wetink_core::keys::Scope;
    use wetink_wire::NameBuf;

    use super::*;

    const SAMPLE: &str = include_str!("../../../samples/ds-1.toml");

    #[test]
    fn version_1_still_opens_and_protects_its_key() {
        let file = parse(SAMPLE).unwrap();
        let apex: NameBuf = "example.test".parse().unwrap();
        let needed = |scope| file.evidence.needed(apex.as_name(), &[], scope).len();
        assert_eq!([needed(Scope::Current), needed(Scope::Cached)], [1, 2]);
        assert!(parse(&print(&file).unwrap()).unwrap() == file);
    }

    #[test]
    fn a_file_that_is_cut_off_is_not_used() {
        for length in 0..SAMPLE.trim_end().len() {
            assert!(parse(&SAMPLE[..length]).is_err(), "{length} octets");
        }
    }
}
