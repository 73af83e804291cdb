//! Which version of the PIN file was last tried, and whether the token took it. It is stored, so that
//! a server which restarts again and again does not lock the token. It holds nothing that is derived
//! from the PIN.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Metadata, StateDir, atomic, versioned};

const VERSION: u32 = 1;

/// Version 1. This type is the stored format, and must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct PinAttempt {
    version: u32,
    modified: u64,
    modified_nanos: u32,
    accepted: bool,
}

impl PinAttempt {
    /// The inode and the ctime do not count, since a restart of a container can change them.
    pub fn new(pin_file: &Metadata, accepted: bool) -> Self {
        let modified = pin_file.modified;
        Self {
            version: VERSION,
            modified: modified.as_secs(),
            modified_nanos: modified.subsec_nanos(),
            accepted,
        }
    }
}

pub fn read(state_dir: &StateDir) -> Result<Option<PinAttempt>> {
    versioned::read(state_dir.fs(), &state_dir.pin_attempt_path(), parse)
}

pub fn write(state_dir: &StateDir, attempt: PinAttempt) -> Result<()> {
    atomic::replace_text(state_dir.fs(), &state_dir.pin_attempt_path(), &toml::to_string(&attempt)?)
}

pub fn remove(state_dir: &StateDir) -> Result<()> {
    Ok(state_dir.fs().remove_file(&state_dir.pin_attempt_path())?)
}

fn parse(text: &str) -> Result<PinAttempt> {
    versioned::parse(text, VERSION)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_still_opens() {
        let sample = include_str!("../../samples/pin-attempt-1.toml");
        let expected = PinAttempt {
            version: 1,
            modified: 1_798_519_686,
            modified_nanos: 250,
            accepted: false,
        };
        assert_eq!(parse(sample).unwrap(), expected);
    }
}
