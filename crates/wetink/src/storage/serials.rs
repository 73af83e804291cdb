//! The serials that a zone has served, in `<state-dir>/serials/<zone>.toml`. `docs/state.md` has
//! the format.

use anyhow::{Context, Result, ensure};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use wetink_core::transfer::{SerialLog, SerialRange};
use wetink_wire::Name;

use super::journal::Fingerprint;
use super::{StateDir, Versioned, atomic};

const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Eq)]
pub struct SerialsFile {
    pub log: SerialLog,
    /// That of the version with the latest serial.
    pub fingerprint: Fingerprint,
}

/// Version 1. This type is the stored format, and must not change.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FileV1 {
    version: u32,
    served: [u32; 2],
    reused: Vec<[u32; 2]>,
    fingerprint: String,
}

pub fn read(state_dir: &StateDir, apex: Name<'_>) -> Result<Option<SerialsFile>> {
    let path = state_dir.serials_path(apex);
    let read = || state_dir.fs().read_text(&path)?.as_deref().map(parse).transpose();
    read().with_context(|| format!("cannot use {}", path.display()))
}

pub fn write(state_dir: &StateDir, apex: Name<'_>, file: &SerialsFile) -> Result<()> {
    let path = state_dir.serials_path(apex);
    let text = print(file)?;
    atomic::create_dir(state_dir.fs(), atomic::parent(&path))?;
    atomic::replace(state_dir.fs(), &path, |file| file.write_all(text.as_bytes()))
}

fn parse(text: &str) -> Result<SerialsFile> {
    let Versioned { version } = toml::from_str(text)?;
    ensure!(version == VERSION, "it has version {version}, which needs a newer wetink");
    let FileV1 { served, reused, fingerprint, .. } = toml::from_str(text)?;
    let range = |[first, last]: [u32; 2]| SerialRange { first, last };
    let log = SerialLog { served: range(served), reused: reused.into_iter().map(range).collect() };
    let fingerprint = HEXLOWER.decode(fingerprint.as_bytes())?.try_into().ok();
    Ok(SerialsFile { log, fingerprint: fingerprint.context("its fingerprint is damaged")? })
}

fn print(SerialsFile { log, fingerprint }: &SerialsFile) -> Result<String> {
    let pair = |range: &SerialRange| [range.first, range.last];
    Ok(toml::to_string(&FileV1 {
        version: VERSION,
        served: pair(&log.served),
        reused: log.reused.iter().map(pair).collect(),
        fingerprint: HEXLOWER.encode(fingerprint),
    })?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../../../tests/samples/serials-1.toml");

    #[test]
    fn version_1_still_opens() {
        let file = parse(SAMPLE).unwrap();
        assert_eq!(file.log.served, SerialRange { first: 1, last: 8 });
        assert_eq!([6, 7, 8].map(|serial| file.log.is_reused(serial)), [false, true, false]);
        assert_eq!(print(&file).unwrap(), SAMPLE);
    }

    #[test]
    fn a_file_that_is_cut_off_is_not_used() {
        for length in 0..SAMPLE.trim_end().len() {
            assert!(parse(&SAMPLE[..length]).is_err(), "{length} octets");
        }
    }
}
