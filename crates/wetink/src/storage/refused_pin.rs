//! Which version of the PIN file a token has refused. It is stored, so that a server which restarts
//! again and again does not lock the token. It holds nothing that is derived from the PIN.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Metadata, StateDir, atomic, versioned};

const VERSION: u32 = 1;

/// Version 1. This type is the stored format, and must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct PinFileVersion {
    version: u32,
    modified: u64,
    modified_nanos: u32,
}

impl PinFileVersion {
    /// The inode and the ctime do not count, since a restart of a container can change them.
    pub fn of(file: &Metadata) -> Self {
        let modified = file.modified;
        Self {
            version: VERSION,
            modified: modified.as_secs(),
            modified_nanos: modified.subsec_nanos(),
        }
    }
}

pub fn read(state_dir: &StateDir) -> Result<Option<PinFileVersion>> {
    versioned::read(state_dir.fs(), &state_dir.refused_pin_path(), parse)
}

pub fn write(state_dir: &StateDir, refused: PinFileVersion) -> Result<()> {
    atomic::replace_text(state_dir.fs(), &state_dir.refused_pin_path(), &toml::to_string(&refused)?)
}

/// A file that stays behind is about an earlier PIN file, so a failure is ignored.
pub fn remove(state_dir: &StateDir) {
    let _ = state_dir.fs().remove_file(&state_dir.refused_pin_path());
}

fn parse(text: &str) -> Result<PinFileVersion> {
    versioned::parse(text, VERSION)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_still_opens() {
        let sample = include_str!("../../../../tests/samples/refused-pin-1.toml");
        let expected = PinFileVersion { version: 1, modified: 1_798_519_686, modified_nanos: 250 };
        assert_eq!(parse(sample).unwrap(), expected);
    }
}
