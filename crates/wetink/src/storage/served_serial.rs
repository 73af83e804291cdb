//! The highest served serial that a zone may have shown, in `<state-dir>/served-serials/<zone>.toml`.
//! `docs/state.md` has the format.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use wetink_wire::Name;

use super::{StateDir, atomic, versioned};

const VERSION: u32 = 1;

/// Version 1. This type is the stored format, and must not change.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FileV1 {
    version: u32,
    serial: u32,
    /// The CRC-32 of the serial's four octets. A wrong digit would otherwise pass.
    checksum: u32,
}

/// An error that has no I/O error as its cause means that the file's content is of no use.
pub fn read(state_dir: &StateDir, apex: Name<'_>) -> Result<Option<u32>> {
    versioned::read(state_dir.fs(), &state_dir.served_serial_path(apex), parse)
}

pub fn write(state_dir: &StateDir, apex: Name<'_>, serial: u32) -> Result<()> {
    atomic::replace_text(state_dir.fs(), &state_dir.served_serial_path(apex), &print(serial)?)
}

/// A file that stays behind can only raise a later serial, so a failure is ignored.
pub fn remove(state_dir: &StateDir, apex: Name<'_>) {
    let _ = state_dir.fs().remove_file(&state_dir.served_serial_path(apex));
}

fn parse(text: &str) -> Result<u32> {
    let file: FileV1 = versioned::parse(text, VERSION)?;
    ensure!(file.checksum == checksum(file.serial), "it is damaged: its checksum is wrong");
    Ok(file.serial)
}

fn print(serial: u32) -> Result<String> {
    Ok(toml::to_string(&FileV1 { version: VERSION, serial, checksum: checksum(serial) })?)
}

fn checksum(serial: u32) -> u32 {
    crc32fast::hash(&serial.to_be_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = include_str!("../../samples/served-serial-1.toml");

    #[test]
    fn version_1_still_opens() {
        assert_eq!(parse(SAMPLE).unwrap(), 2026122501);
        assert_eq!(print(2026122501).unwrap(), SAMPLE);
    }

    #[test]
    fn a_file_that_is_cut_off_or_has_a_wrong_digit_is_not_used() {
        for length in 0..SAMPLE.trim_end().len() {
            assert!(parse(&SAMPLE[..length]).is_err(), "{length} octets");
        }
        assert!(parse(&SAMPLE.replace("2026122501", "2026122401")).is_err());
    }
}
