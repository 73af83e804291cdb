//! Loads a zone from its files.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use wetink_core::zone::{Builder, Built, Zone};
use wetink_wire::zonefile::{self, Place, Problem, Severity};
use wetink_wire::{Name, NameBuf, Rtype};

use crate::diagnostic::{Diagnostic, Diagnostics, Line};

/// Of a line that is shown with a mistake.
const MAX_SHOWN_LEN: u64 = 1 << 20;

/// Where a zone's text is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ZoneFile {
    pub path: PathBuf,
    /// What `$INCLUDE` paths are relative to.
    pub directory: PathBuf,
}

pub struct Loaded {
    pub zone: Zone,
    /// Ready to print.
    pub warnings: Vec<String>,
}

impl ZoneFile {
    pub fn new(path: PathBuf, directory: Option<PathBuf>) -> Self {
        let directory = directory.or_else(|| path.parent().map(Path::to_owned)).unwrap_or_default();
        Self { path, directory }
    }

    /// Reads the zone `apex`. If it has errors, all that is wrong with it is in the [`Diagnostics`].
    pub fn load(&self, apex: Name<'_>) -> Result<Loaded> {
        let mut builder = Builder::new(apex);
        let read = self.read(u64::MAX, Some(apex), |record| builder.add(record))?;
        let Built { zone, problems: found } = builder.finish();
        let mut problems = read.problems;
        problems
            .extend((0..).zip(&read.files).filter_map(|(file, path)| endless_comment(file, path)));
        let unread = problems.iter().any(|problem| problem.severity == Severity::Error);
        // What the zone lacks may be in a line that could not be read.
        problems.extend(found.into_iter().filter(|problem| !unread || problem.place.line > 0));
        let shown = show(problems, &read.files);
        match zone.filter(|_| !unread) {
            Some(zone) => Ok(Loaded { zone, warnings: shown }),
            None => Err(Diagnostics(shown).into()),
        }
    }

    /// The zone's name, if the file shows it: the owner of the SOA record.
    pub fn find_apex(&self) -> Result<NameBuf> {
        let unknown: NameBuf = "unknown-origin.invalid".parse()?;
        // The SOA nearly always comes first, so a large zone is rarely read twice.
        for limit in [1 << 16, u64::MAX] {
            let mut apex = None;
            let read = self.read(limit, Some(unknown.as_name()), |record| {
                if record.rtype == Rtype::SOA {
                    apex.get_or_insert_with(|| record.owner.to_lowercase());
                }
            })?;
            let broken = read.problems.iter().any(|problem| problem.severity == Severity::Error);
            match apex {
                Some(apex) if apex.as_name().is_within(unknown.as_name()) => break,
                Some(apex) => return Ok(apex),
                None if broken && limit == u64::MAX => {
                    return Err(Diagnostics(show(read.problems, &read.files)).into());
                }
                None => {}
            }
        }
        let path = self.path.display();
        if let Some(Problem { message, hint: Some(hint), .. }) = endless_comment(0, &self.path) {
            return Err(anyhow!("{path}: {message}; {hint}"));
        }
        Err(anyhow!(
            "{path} has no SOA record that shows the zone's name; give the name with --origin"
        ))
    }

    fn read(
        &self,
        limit: u64,
        origin: Option<Name<'_>>,
        each: impl FnMut(zonefile::Record<'_>),
    ) -> Result<zonefile::Summary> {
        let file = File::open(&self.path);
        let file =
            file.with_context(|| format!("cannot read the zone file {}", self.path.display()))?;
        Ok(zonefile::read(&self.path, file.take(limit), origin, &mut Includes(self), each))
    }
}

pub struct OwnedRecord {
    pub owner: NameBuf,
    pub rtype: Rtype,
    pub rdata: Vec<u8>,
}

/// Reads text that holds one record, which needs no TTL.
pub fn one_record(text: &str) -> Result<OwnedRecord, String> {
    let text = "$TTL 0\n".as_bytes().chain(text.trim_start_matches('\u{feff}').as_bytes());
    let mut records = Vec::new();
    let read = zonefile::read(Path::new(""), text, Some(Name::ROOT), &mut NoIncludes, |record| {
        records.push(OwnedRecord {
            owner: record.owner.to_buf(),
            rtype: record.rtype,
            rdata: record.rdata.to_vec(),
        });
    });
    match read.problems.into_iter().find(|problem| problem.severity == Severity::Error) {
        Some(problem) => Err(problem.message),
        None => records
            .pop()
            .filter(|_| records.is_empty())
            .ok_or_else(|| "expected one record".to_owned()),
    }
}

struct NoIncludes;

impl zonefile::Files for NoIncludes {
    fn open(&mut self, _: &Path) -> io::Result<(PathBuf, Box<dyn Read>)> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

struct Includes<'a>(&'a ZoneFile);

impl zonefile::Files for Includes<'_> {
    fn open(&mut self, path: &Path) -> io::Result<(PathBuf, Box<dyn Read>)> {
        let path = self.0.directory.join(path).canonicalize()?;
        // Opening a pipe would wait for a writer for ever.
        if !path.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let file = File::open(&path)?;
        // The reader tells a cycle by the path, and knows the main file as it was spelled.
        let is_main = self.0.path.canonicalize().is_ok_and(|main| main == path);
        Ok((if is_main { self.0.path.clone() } else { path }, Box::new(file)))
    }
}

/// As in BIND, a carriage return ends a record but not a comment. So in a file that has no other
/// line ends, all that follows the first comment is lost.
fn endless_comment(file: u32, path: &Path) -> Option<Problem> {
    let place = Place { file, line: 1 };
    let line = read_lines(path, [place].into_iter()).remove(&place.line)?;
    let start = line.iter().position(|&octet| octet == b';')?;
    line[start..].trim_ascii_end().contains(&b'\r').then(|| Problem {
        severity: Severity::Warning,
        place,
        columns: Some(start..start + 1),
        message: "the lines end in a carriage return alone, which does not end a comment".into(),
        hint: Some("save the file with LF or CRLF".into()),
    })
}

/// Each problem with the line that it is in, in the order of the files.
fn show(mut problems: Vec<Problem>, files: &[PathBuf]) -> Vec<String> {
    problems.sort_by_key(|problem| problem.place);
    let mut shown = Vec::new();
    for in_file in problems.chunk_by(|a, b| a.place.file == b.place.file) {
        let path = &files[in_file[0].place.file as usize];
        let lines = read_lines(path, in_file.iter().map(|problem| problem.place));
        for Problem { severity, place, columns, message, hint } in in_file {
            let text = lines.get(&place.line).map_or(&[][..], Vec::as_slice);
            let line = Line { number: place.line as usize, text, columns: columns.clone() };
            let (hint, line) = (hint.as_deref(), (place.line > 0).then_some(line));
            shown.push(Diagnostic { severity: *severity, message, hint, path, line }.to_string());
        }
    }
    shown
}

/// The text of the lines at `places`, as far as it can be read again.
fn read_lines(path: &Path, places: impl Iterator<Item = Place>) -> BTreeMap<u32, Vec<u8>> {
    let mut lines: BTreeMap<_, _> = places.map(|place| (place.line, Vec::new())).collect();
    let Some(Ok(file)) = path.is_file().then(|| File::open(path)) else { return lines };
    let (mut file, mut text) = (BufReader::new(file), Vec::new());
    for number in 1..=lines.last_key_value().map_or(0, |(&last, _)| last) {
        text.clear();
        let whole = file.by_ref().take(MAX_SHOWN_LEN).read_until(b'\n', &mut text).is_ok()
            && text.ends_with(b"\n");
        if let Some(wanted) = lines.get_mut(&number) {
            *wanted = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).to_vec();
        }
        if !whole {
            break;
        }
    }
    lines
}
