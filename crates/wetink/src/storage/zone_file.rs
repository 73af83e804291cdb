//! Loads a zone from its file and the files that this includes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use wetink_core::zone::{BuildResult, Builder, Zone};
use wetink_wire::zonefile::{self, Problem, Severity, SourceLine};
use wetink_wire::{Name, NameBuf, Rtype, ZoneName};

use super::{File, FileSystem, Stamp, Stamper};
use crate::config::ZoneFile;
use crate::diagnostic::{Diagnostic, Diagnostics, Line};
use crate::telemetry::progress::Progress;

/// How much of a line is read again to show it with a mistake.
const MAX_SHOWN_LEN: u64 = 1 << 20;

pub struct Loaded {
    pub zone: Zone,
    /// Ready to print.
    pub warnings: Vec<String>,
    pub stamp: ZoneFileStamp,
    /// None if it has no such record.
    pub alias_lines: Option<Arc<AliasLines>>,
}

/// Where the records are whose type is written as the word `ALIAS`.
pub struct AliasLines {
    files: Vec<PathBuf>,
    /// By owner and target.
    lines: HashMap<(ZoneName, ZoneName), SourceLine>,
}

impl AliasLines {
    pub fn get(&self, owner: &ZoneName, target: &ZoneName) -> Option<SourceLine> {
        self.lines.get(&(owner.clone(), target.clone())).copied()
    }

    /// Each problem with the line that it is in, ready to print.
    pub fn show(&self, fs: &dyn FileSystem, problems: Vec<Problem>) -> Vec<String> {
        show(fs, problems, &self.files)
    }
}

/// What a zone's files were like when they were read.
#[derive(Clone)]
pub struct ZoneFileStamp {
    /// As the directives spell them, so that a link that now leads elsewhere is noticed.
    includes: Option<Arc<[PathBuf]>>,
    stamp: Stamp,
}

impl ZoneFileStamp {
    /// Whether `file` and all that it includes are sure to be unchanged.
    pub fn is_current(&self, fs: &dyn FileSystem, file: &ZoneFile) -> bool {
        let mut stamper = Stamper::without_age_check();
        stamper.add_path(fs, &file.path);
        for include in self.includes.as_deref().unwrap_or_default() {
            stamper.add_path(fs, include);
        }
        stamper.finish().matches(self.stamp)
    }
}

/// Reads the zone of `builder`. If it has errors, all that is wrong with it is in the [`Diagnostics`].
/// `wall` is the present time.
pub fn load(
    fs: &dyn FileSystem,
    file: &ZoneFile,
    mut builder: Builder,
    progress: &Arc<Progress>,
    wall: Duration,
) -> Result<Loaded> {
    let apex = builder.apex().to_buf();
    let mut reader = Reader::new(fs, file, progress, wall);
    let summary = reader.read(u64::MAX, apex.as_name(), |record| builder.add(record))?;
    let BuildResult { zone, problems: zone_problems } = builder.finish();

    let mut problems = summary.problems;
    for (index, path) in (0..).zip(&summary.files) {
        problems.extend(endless_comment(fs, index, path));
    }
    let has_syntax_errors = has_errors(&problems);
    // What the zone as a whole lacks may be in a line that could not be read.
    let is_certain = |problem: &Problem| !has_syntax_errors || problem.place.line > 0;
    problems.extend(zone_problems.into_iter().filter(is_certain));
    let shown = show(fs, problems, &summary.files);
    let alias_lines = (!summary.aliases.is_empty()).then(|| {
        let lines = summary.aliases.into_iter().map(|line| ((line.owner, line.target), line.place));
        Arc::new(AliasLines { files: summary.files, lines: lines.collect() })
    });
    match zone {
        Some(zone) if !has_syntax_errors => {
            Ok(Loaded { zone, warnings: shown, stamp: reader.finish(), alias_lines })
        }
        _ => Err(Diagnostics(shown).into()),
    }
}

/// The zone's name, if the file shows it: the owner of the SOA record.
pub fn find_apex(fs: &dyn FileSystem, file: &ZoneFile) -> Result<NameBuf> {
    let unknown: NameBuf = "unknown-origin.invalid".parse()?;
    let progress = Arc::default();
    // The SOA nearly always comes first, so a large zone is rarely read twice.
    for limit in [1 << 16, u64::MAX] {
        let mut apex = None;
        let mut reader = Reader::new(fs, file, &progress, Duration::ZERO);
        let summary = reader.read(limit, unknown.as_name(), |record| {
            if record.rtype == Rtype::SOA {
                apex.get_or_insert_with(|| record.owner.to_lowercase());
            }
        })?;
        match apex {
            Some(apex) if apex.as_name().is_within(unknown.as_name()) => break,
            Some(apex) => return Ok(apex),
            None if limit == u64::MAX && has_errors(&summary.problems) => {
                return Err(Diagnostics(show(fs, summary.problems, &summary.files)).into());
            }
            None => {}
        }
    }
    let path = file.path.display();
    if let Some(Problem { message, hint: Some(hint), .. }) = endless_comment(fs, 0, &file.path) {
        bail!("{path}: {message}; {hint}");
    }
    bail!("{path} has no SOA record that shows the zone's name; give the name with --origin")
}

/// The data of the DNSKEY records at the apex, which a file has if another server has signed it.
pub fn dnskeys(fs: &dyn FileSystem, file: &ZoneFile, apex: Name<'_>) -> Result<Vec<Vec<u8>>> {
    let progress = Arc::default();
    let mut dnskeys = Vec::new();
    Reader::new(fs, file, &progress, Duration::ZERO).read(u64::MAX, apex, |record| {
        if record.rtype == Rtype::DNSKEY && record.owner == apex {
            dnskeys.push(record.rdata.to_vec());
        }
    })?;
    Ok(dnskeys)
}

/// Opens a zone's files, and notes what each was like.
struct Reader<'a> {
    fs: &'a dyn FileSystem,
    file: &'a ZoneFile,
    progress: &'a Arc<Progress>,
    includes: BTreeSet<PathBuf>,
    stamper: Stamper,
}

impl<'a> Reader<'a> {
    fn new(
        fs: &'a dyn FileSystem,
        file: &'a ZoneFile,
        progress: &'a Arc<Progress>,
        wall: Duration,
    ) -> Self {
        Self { fs, file, progress, includes: BTreeSet::new(), stamper: Stamper::new(wall) }
    }

    /// Reads at most `limit` octets of the main file.
    fn read(
        &mut self,
        limit: u64,
        origin: Name<'_>,
        each: impl FnMut(zonefile::Record<'_>),
    ) -> Result<zonefile::Summary> {
        let path = &self.file.path;
        let opened = self.progress.wait_for(|| self.fs.open(path));
        let opened =
            opened.with_context(|| format!("cannot read the zone file {}", path.display()))?;
        self.stamper.add(path, opened.metadata());
        let text = self.count(opened).take(limit);
        Ok(zonefile::read(path, text, Some(origin), self, each))
    }

    fn count(&self, file: Box<dyn File>) -> impl Read + use<> {
        let len = file.metadata().map_or(0, |metadata| metadata.len);
        self.progress.count_reads(file, len)
    }

    fn finish(self) -> ZoneFileStamp {
        let includes = (!self.includes.is_empty()).then(|| self.includes.into_iter().collect());
        ZoneFileStamp { includes, stamp: self.stamper.finish() }
    }
}

impl zonefile::Files for Reader<'_> {
    fn open(&mut self, path: &Path) -> io::Result<(PathBuf, Box<dyn Read>)> {
        let spelled = self.file.include_dir().join(path);
        let (canonical, opened) = self.progress.wait_for(|| {
            let canonical = self.fs.canonicalize(&spelled)?;
            // Opening a pipe would wait for a writer for ever.
            if !self.fs.metadata(&canonical)?.is_file {
                return Err(io::Error::other("it is not a regular file"));
            }
            let opened = self.fs.open(&canonical)?;
            Ok((canonical, opened))
        })?;
        if self.includes.insert(spelled.clone()) {
            self.stamper.add(&spelled, opened.metadata());
        }
        // The parser finds a cycle by comparing paths, and knows the main file as it was spelled.
        let is_main = self.fs.canonicalize(&self.file.path).is_ok_and(|main| main == canonical);
        let path = if is_main { self.file.path.clone() } else { canonical };
        Ok((path, Box::new(self.count(opened))))
    }
}

fn has_errors(problems: &[Problem]) -> bool {
    problems.iter().any(|problem| problem.severity == Severity::Error)
}

/// As in BIND, a carriage return ends a record but not a comment. So in a file that has no other
/// line ends, all that follows the first comment is lost.
fn endless_comment(fs: &dyn FileSystem, file: u32, path: &Path) -> Option<Problem> {
    let line = read_lines(fs, path, [1].into_iter()).remove(&1)?;
    let start = line.iter().position(|&octet| octet == b';')?;
    line[start..].trim_ascii_end().contains(&b'\r').then(|| Problem {
        severity: Severity::Warning,
        place: SourceLine { file, line: 1 },
        columns: Some(start..start + 1),
        message: "the lines end in a carriage return alone, which does not end a comment".into(),
        hint: Some("save the file with LF or CRLF".into()),
    })
}

/// Each problem with the line that it is in, in the order of the files.
fn show(fs: &dyn FileSystem, mut problems: Vec<Problem>, files: &[PathBuf]) -> Vec<String> {
    problems.sort_by_key(|problem| problem.place);
    let mut shown = Vec::new();
    for in_file in problems.chunk_by(|a, b| a.place.file == b.place.file) {
        let path = &files[in_file[0].place.file as usize];
        let lines = read_lines(fs, path, in_file.iter().map(|problem| problem.place.line));
        for Problem { severity, place, columns, message, hint } in in_file {
            let text = lines.get(&place.line).map_or(&[][..], Vec::as_slice);
            let line = Line { number: place.line as usize, text, columns: columns.clone() };
            let line = (place.line > 0).then_some(line);
            let hint = hint.as_deref();
            shown.push(Diagnostic { severity: *severity, message, hint, path, line }.to_string());
        }
    }
    shown
}

/// The text of the lines with these `numbers`, as far as the file can be read a second time.
fn read_lines(
    fs: &dyn FileSystem,
    path: &Path,
    numbers: impl Iterator<Item = u32>,
) -> BTreeMap<u32, Vec<u8>> {
    let mut lines: BTreeMap<_, _> = numbers.map(|number| (number, Vec::new())).collect();
    if !fs.metadata(path).is_ok_and(|metadata| metadata.is_file) {
        return lines;
    }
    let Ok(mut file) = fs.open(path).map(BufReader::new) else { return lines };
    let mut text = Vec::new();
    for number in 1..=lines.last_key_value().map_or(0, |(&last, _)| last) {
        text.clear();
        let read = file.by_ref().take(MAX_SHOWN_LEN).read_until(b'\n', &mut text);
        if let Some(wanted) = lines.get_mut(&number) {
            *wanted = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).to_vec();
        }
        if read.is_err() || !text.ends_with(b"\n") {
            break;
        }
    }
    lines
}
