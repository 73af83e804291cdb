//! Copies a zone's records into the new folder.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use wetink_wire::Name;
use wetink_wire::zonefile::MAX_INCLUDE_DEPTH;

use crate::config::ZoneFile;

const INCLUDE: &[u8] = b"$INCLUDE";
/// What a signer adds to a zone. BIND notes in the last how far it has come with signing.
const SIGNING_TYPES: [&str; 5] = ["RRSIG", "NSEC", "NSEC3", "NSEC3PARAM", "TYPE65534"];
const APEX_KEY_TYPES: [&str; 3] = ["DNSKEY", "CDS", "CDNSKEY"];

/// Copies what a tool has printed, with one whole record in each line, less what the old signer has
/// added. `target` is added to `written`.
pub fn copy_printed(
    path: &Path,
    apex: Name<'_>,
    target: &Path,
    written: &mut Vec<PathBuf>,
) -> Result<()> {
    let apex = apex.to_string();
    let mut copy = || -> std::io::Result<()> {
        let mut writer = BufWriter::new(File::create_new(target)?);
        written.push(target.to_owned());
        for line in BufReader::new(File::open(path)?).lines() {
            let line = line?;
            let mut fields = line.split_whitespace();
            let is_at_apex = fields.next().is_some_and(|owner| owner.eq_ignore_ascii_case(&apex));
            let rtype = fields.skip(1).find(|&field| field != "IN").unwrap_or_default();
            let is_key = is_at_apex && APEX_KEY_TYPES.contains(&rtype);
            if !is_key && !SIGNING_TYPES.contains(&rtype) {
                writeln!(writer, "{line}")?;
            }
        }
        writer.flush()
    };
    copy().with_context(|| format!("cannot write {}", target.display()))
}

/// Copies `file` to `folder/name`, with its comments and layout. What it includes goes beside it, as
/// `name.1`, `name.2`... All that is written is added to `written`.
pub fn copy(file: &ZoneFile, folder: &Path, name: &str, written: &mut Vec<PathBuf>) -> Result<()> {
    let include_dir = file.include_dir();
    let mut copier = Copier { include_dir, folder, name, written, copies: HashMap::new() };
    copier.copy(&file.path, 0).map(drop)
}

struct Copier<'a> {
    include_dir: &'a Path,
    folder: &'a Path,
    name: &'a str,
    written: &'a mut Vec<PathBuf>,
    /// The name of each file's copy, so that one which is included often is copied once.
    copies: HashMap<PathBuf, String>,
}

impl Copier<'_> {
    /// Returns the name of the copy.
    fn copy(&mut self, path: &Path, depth: usize) -> Result<String> {
        if let Some(name) = self.copies.get(path) {
            return Ok(name.clone());
        }
        ensure!(depth <= MAX_INCLUDE_DEPTH, "{} is nested too deeply", path.display());
        let cannot_read = || format!("cannot read {}", path.display());
        ensure!(fs::metadata(path).with_context(cannot_read)?.is_file(), cannot_read());
        let reader = BufReader::new(File::open(path).with_context(cannot_read)?);
        let name = match self.written.len() {
            0 => self.name.to_owned(),
            count => format!("{}.{count}", self.name),
        };
        let target = self.folder.join(&name);
        let cannot_write = || format!("cannot write {}", target.display());
        let mut writer = BufWriter::new(File::create_new(&target).with_context(cannot_write)?);
        self.written.push(target.clone());
        self.copies.insert(path.to_owned(), name.clone());
        for line in reader.split(b'\n') {
            let mut line = line.with_context(cannot_read)?;
            if let Some((included, rest)) = split_include(&line) {
                let copy = self.copy(&self.include_dir.join(included), depth + 1)?;
                line = format!("$INCLUDE {copy}{rest}").into_bytes();
            }
            line.push(b'\n');
            writer.write_all(&line).with_context(cannot_write)?;
        }
        writer.flush().with_context(cannot_write)?;
        Ok(name)
    }
}

/// The path in an `$INCLUDE` line, and what follows it (RFC 1035 §5.1).
fn split_include(line: &[u8]) -> Option<(String, String)> {
    let (_, rest) = line
        .split_at_checked(INCLUDE.len())
        .filter(|(start, _)| start.eq_ignore_ascii_case(INCLUDE))?;
    let rest = String::from_utf8_lossy(rest);
    let rest = rest.strip_prefix([' ', '\t'])?.trim_start();
    let (path, rest) = match rest.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"')?,
        None => rest.split_at(rest.find([' ', '\t', '\r', ';']).unwrap_or(rest.len())),
    };
    Some((path.to_owned(), rest.to_owned()))
}
