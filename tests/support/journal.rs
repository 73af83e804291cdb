//! Finds and damages journal files.

use std::fs;
use std::path::Path;

use super::Folder;

/// The journal of version 1, which holds all zones.
pub const VERSION_1: &str = "wetink-state/journal.redb";
const PAGE: usize = 4096;

/// The path in `folder` of the journal file `name`, such as `example.test.updates`.
#[track_caller]
pub fn file(folder: &Folder, name: &str) -> String {
    let path = format!("wetink-state/journal/{name}");
    assert!(folder.path(&path).exists(), "there is no journal for {name}");
    path
}

#[derive(Clone, Copy, Debug)]
pub enum Damage {
    CutInHalf,
    /// Keeps this many octets, but always removes at least one.
    CutTo(usize),
    /// Zeroes each page that has this text.
    ZeroPageWith(&'static str),
    /// Flips a bit wherever the file has this text.
    FlipBitIn(&'static str),
    FlipFirstBit,
    FlipLastBit,
}

impl Damage {
    /// Damages a file, and returns its new content.
    pub fn apply(self, path: &Path) -> Vec<u8> {
        let mut octets = fs::read(path).unwrap();
        let length = octets.len();
        match self {
            Self::CutInHalf => octets.truncate(length / 2),
            Self::CutTo(kept) => octets.truncate(kept.min(length - 1)),
            Self::ZeroPageWith(text) => {
                for offset in offsets_of(text, &octets) {
                    octets.chunks_mut(PAGE).nth(offset / PAGE).unwrap().fill(0);
                }
            }
            Self::FlipBitIn(text) => {
                for offset in offsets_of(text, &octets) {
                    octets[offset] ^= 1;
                }
            }
            Self::FlipFirstBit => octets[0] ^= 0x80,
            Self::FlipLastBit => octets[length - 1] ^= 1,
        }
        fs::write(path, &octets).unwrap();
        octets
    }
}

fn offsets_of(text: &str, octets: &[u8]) -> Vec<usize> {
    let starts_at = |&offset: &usize| octets[offset..].starts_with(text.as_bytes());
    let offsets: Vec<_> = (0..octets.len()).filter(starts_at).collect();
    assert!(!offsets.is_empty(), "`{text}` is not in the file");
    offsets
}
