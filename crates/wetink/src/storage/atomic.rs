//! Writes that a crash leaves either whole or undone.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{File, FileSystem};

/// Makes a folder and those above it.
pub fn create_dir(fs: &dyn FileSystem, path: &Path) -> Result<()> {
    if fs.metadata(path).is_ok_and(|found| found.is_dir) {
        return Ok(());
    }
    if parent(path) != path {
        create_dir(fs, parent(path))?;
    }
    match fs.create_dir(path) {
        // Another zone's thread may have just made it.
        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
            Err(error).with_context(|| format!("cannot create the folder {}", path.display()))
        }
        _ => sync_dir(fs, parent(path)),
    }
}

/// Writes a file that has no reader yet, because it or its folder is a [draft](draft_of).
pub fn write_new(
    fs: &dyn FileSystem,
    path: &Path,
    write: impl FnOnce(&mut dyn File) -> io::Result<()>,
) -> Result<()> {
    let written = fs.create_new(path).and_then(|mut file| {
        write(&mut *file)?;
        file.sync()
    });
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// Replaces the file at `path`, in one step, with what `write` writes.
pub fn replace(
    fs: &dyn FileSystem,
    path: &Path,
    write: impl FnOnce(&mut dyn File) -> io::Result<()>,
) -> Result<()> {
    let draft = draft_of(path);
    let _ = fs.remove_file(&draft);
    let replaced = write_new(fs, &draft, write).and_then(|()| rename(fs, &draft, path));
    if replaced.is_err() {
        // On a full disk, the draft would hold on to the last free space.
        let _ = fs.remove_file(&draft);
    }
    replaced
}

/// Like [`replace`], for a text file whose folder may not exist yet.
pub fn replace_text(fs: &dyn FileSystem, path: &Path, text: &str) -> Result<()> {
    create_dir(fs, parent(path))?;
    replace(fs, path, |file| file.write_all(text.as_bytes()))
}

pub fn rename(fs: &dyn FileSystem, from: &Path, to: &Path) -> Result<()> {
    fs.rename(from, to)
        .with_context(|| format!("cannot move {} to {}", from.display(), to.display()))?;
    sync_dir(fs, parent(to))
}

/// Deletes the file, if there is one.
pub fn remove(fs: &dyn FileSystem, path: &Path) -> Result<()> {
    match fs.remove_file(path) {
        Ok(()) => sync_dir(fs, parent(path)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error).with_context(|| format!("cannot delete {}", path.display())),
    }
}

pub fn sync_dir(fs: &dyn FileSystem, path: &Path) -> Result<()> {
    fs.sync_dir(path).with_context(|| format!("cannot flush the folder {}", path.display()))
}

/// The hidden name under which `path` is prepared.
pub fn draft_of(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.with_file_name(format!(".{name}.draft"))
}

/// `path`, or else the first of `path.2`, `path.3`... that no file has.
pub fn unused_path(fs: &dyn FileSystem, path: PathBuf) -> Result<PathBuf> {
    let mut candidate = path.clone();
    let mut number = 1;
    while fs.exists(&candidate).with_context(|| format!("cannot look for {}", path.display()))? {
        number += 1;
        candidate = path.with_added_extension(number.to_string());
    }
    Ok(candidate)
}

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
