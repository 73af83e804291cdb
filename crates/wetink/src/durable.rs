//! Files that only their owner can read, and that a crash leaves either whole or absent.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use wetink_wire::Name;

/// With room for a prefix and suffix in the 255 octets of a file name.
const MAX_STEM_LEN: usize = 200;

/// Makes a folder and those above it.
pub fn create_dir(path: &Path) -> Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_dir(parent(path))?;
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot create the folder {}", path.display()))?;
    sync_dir(parent(path))
}

/// Writes a file that has no reader yet, in a folder that is then [renamed](rename).
pub fn write_new(path: &Path, content: &[u8]) -> Result<()> {
    let write = || {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(content)?;
        file.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Puts `content` at `path` in one step.
pub fn replace(path: &Path, content: &[u8]) -> Result<()> {
    let draft = draft_of(path);
    let _ = fs::remove_file(&draft);
    write_new(&draft, content)?;
    rename(&draft, path)
}

pub fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to)
        .with_context(|| format!("cannot move {} to {}", from.display(), to.display()))?;
    sync_dir(parent(to))
}

pub fn sync_dir(path: &Path) -> Result<()> {
    let synced = File::open(path).and_then(|folder| folder.sync_all());
    synced.with_context(|| format!("cannot flush the folder {}", path.display()))
}

/// The hidden name under which `path` is prepared.
pub fn draft_of(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!(".{name}.draft"))
}

/// A zone's name as BIND spells it in file names, with a final dot. Whatever its labels hold, the
/// result is one harmless path component that no other zone has.
pub fn file_stem(zone: Name<'_>) -> String {
    let zone = zone.to_lowercase();
    let spell = |&octet: &u8| match octet {
        b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' => char::from(octet).to_string(),
        _ => format!("%{octet:02X}"),
    };
    let label = |label: &[u8]| label.iter().map(spell).collect::<String>() + ".";
    let mut stem: String = zone.as_name().labels().map(label).collect();
    if stem.len() > MAX_STEM_LEN {
        let digest = ring::digest::digest(&ring::digest::SHA256, stem.as_bytes());
        stem.truncate(MAX_STEM_LEN / 2);
        stem += &format!("~{}.", data_encoding::HEXLOWER.encode(digest.as_ref()));
    }
    if stem.is_empty() { ".".to_owned() } else { stem }
}

/// The name of a zone's own file or folder.
pub fn file_name(zone: Name<'_>) -> String {
    if zone.is_root() { "@".to_owned() } else { file_stem(zone).trim_end_matches('.').to_owned() }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use wetink_wire::NameBuf;

    use super::*;

    #[test]
    fn no_zone_name_escapes_its_folder() {
        let name = |text: &str| file_name(text.parse::<NameBuf>().unwrap().as_name());
        assert_eq!(name("Example.COM"), "example.com");
        assert_eq!(name("."), "@");
        assert_eq!(name(r"\.\./\000.\@"), "%2E%2E%2F%00.%40");
        let long = |last: &str| name(&format!("{0}.{0}.{last}", "/".repeat(63)));
        assert!(long("a").len() < MAX_STEM_LEN && long("a") != long("b"));
    }
}
