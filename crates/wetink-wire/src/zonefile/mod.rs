//! Reads zone files (RFC 1035 §5) the way BIND does, one record at a time.
//!
//! Rules that concern a zone as a whole, such as what may stand beside a CNAME, are the caller's.

mod generate;
mod header;
mod reader;
mod report;

use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

pub use crate::text::{MAX_LINE_LEN, MAX_RECORD_LEN, parse_ttl};
use crate::{Name, Rtype, ZoneName};
pub use header::MAX_TTL;

/// How deep `$INCLUDE`s may nest.
pub const MAX_INCLUDE_DEPTH: usize = 32;
/// The most `$INCLUDE`s in a zone.
pub const MAX_INCLUDES: usize = 100_000;
/// The most records from one `$GENERATE`.
pub const MAX_GENERATE_RANGE: usize = 1 << 20;
/// The most records from all the `$GENERATE`s in a zone.
pub const MAX_GENERATED: usize = 1 << 23;
/// The most octets of text that all the `$GENERATE`s in a zone may stand for.
pub const MAX_GENERATED_LEN: usize = 1 << 30;
/// Reading stops after this many errors.
pub const MAX_ERRORS: usize = 100;
/// Warnings after this many are left out.
pub const MAX_WARNINGS: usize = 100;

/// Where the files named by `$INCLUDE` come from.
pub trait Files {
    /// Opens `path`, as the directive spells it. Also returns the file's canonical path, by which
    /// cycles are found and problems are reported.
    fn open(&mut self, path: &Path) -> io::Result<(PathBuf, Box<dyn Read>)>;
}

/// A line of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceLine {
    /// An index into [`Summary::files`].
    pub file: u32,
    /// Counted from 1.
    pub line: u32,
}

/// A record of class IN.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    /// In the letter case of the file.
    pub owner: Name<'a>,
    /// At most 2³¹ − 1.
    pub ttl: u32,
    /// Never a meta type.
    pub rtype: Rtype,
    /// Passes [`crate::rdata::validate`].
    pub rdata: &'a [u8],
    /// The record's first line.
    pub place: SourceLine,
}

/// How bad a problem is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// The text is valid, but may not mean what its author meant.
    Warning,
    /// Records are missing from what was read.
    Error,
}

/// Something wrong with a zone file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    /// Whether the zone can still be used.
    pub severity: Severity,
    /// The line of the offending text.
    pub place: SourceLine,
    /// The octets of the offending text within its line, not counting a byte-order mark.
    pub columns: Option<Range<usize>>,
    /// The cause. Text that it quotes from the file is short and printable.
    pub message: String,
    /// What to do about it.
    pub hint: Option<String>,
}

/// What [`read`] found besides records.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// The file that was given, and then each included file once.
    pub files: Vec<PathBuf>,
    /// In the order in which they were found.
    pub problems: Vec<Problem>,
    /// The records whose type is written as the word `ALIAS`.
    pub aliases: Vec<AliasLine>,
}

/// A record whose type is written as the word `ALIAS`.
#[derive(Clone, Debug)]
pub struct AliasLine {
    /// Its owner.
    pub owner: ZoneName,
    /// Its data.
    pub target: ZoneName,
    /// Its first line.
    pub place: SourceLine,
}

/// Reads `text`, which came from `path`, and calls `each` with every record. Without an `origin`,
/// the text must start with `$ORIGIN` or use absolute names.
///
/// Reading goes on after an error, so that up to [`MAX_ERRORS`] are reported at once.
pub fn read(
    path: &Path,
    mut text: impl Read,
    origin: Option<Name<'_>>,
    files: &mut dyn Files,
    mut each: impl FnMut(Record<'_>),
) -> Summary {
    reader::read(path, &mut text, origin, files, &mut each)
}
