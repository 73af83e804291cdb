//! The serials that a zone has served, in `<state-dir>/serials/<zone>.toml`. `docs/state.md` has
//! the format.

use anyhow::{Context, Result};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use wetink_core::transfer::{SerialLog, SerialRange};
use wetink_wire::Name;

use super::journal::Fingerprint;
use super::{StateDir, atomic, versioned};

const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Eq)]
pub struct SerialsFile {
    pub log: SerialLog,
    /// That of the version with the latest serial, if it came from a load. Without one, updates or
    /// transfers may have taken the zone further.
    pub fingerprint: Option<Fingerprint>,
}

/// Version 1. This type is the stored format, and must not change.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FileV1 {
    version: u32,
    fingerprint: Option<String>,
    served: Vec<[u32; 2]>,
    /// This comes last, so that a file that is cut off lacks it.
    reused: Vec<[u32; 2]>,
}

pub fn read(state_dir: &StateDir, apex: Name<'_>) -> Result<Option<SerialsFile>> {
    versioned::read(state_dir.fs(), &state_dir.serials_path(apex), parse)
}

pub fn write(state_dir: &StateDir, apex: Name<'_>, file: &SerialsFile) -> Result<()> {
    atomic::replace_text(state_dir.fs(), &state_dir.serials_path(apex), &print(file)?)
}

fn parse(text: &str) -> Result<SerialsFile> {
    let FileV1 { served, reused, fingerprint, .. } = versioned::parse(text, VERSION)?;
    let range = |[first, last]: [u32; 2]| SerialRange { first, last };
    let mut earlier: Vec<_> = served.into_iter().map(range).collect();
    let current = earlier.pop().context("it has no serial")?;
    let log = SerialLog { current, earlier, reused: reused.into_iter().map(range).collect() };
    let decode = |text: String| {
        let octets = HEXLOWER.decode(text.as_bytes()).ok();
        octets.and_then(|octets| octets.try_into().ok()).context("its fingerprint is damaged")
    };
    Ok(SerialsFile { log, fingerprint: fingerprint.map(decode).transpose()? })
}

fn print(SerialsFile { log, fingerprint }: &SerialsFile) -> Result<String> {
    let pair = |range: &SerialRange| [range.first, range.last];
    Ok(toml::to_string(&FileV1 {
        version: VERSION,
        served: log.earlier.iter().chain([&log.current]).map(pair).collect(),
        reused: log.reused.iter().map(pair).collect(),
        fingerprint: fingerprint.map(|fingerprint| HEXLOWER.encode(&fingerprint)),
    })?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../samples/serials-1.toml");

    #[test]
    fn version_1_still_opens() {
        let file = parse(SAMPLE).unwrap();
        assert_eq!(file.log.current, SerialRange { first: 5, last: 8 });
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
