//! A settings file, and the mistakes in it. Reading goes on after one, so that a run reports all.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::path::Path;

use toml::de::DeTable;
use wetink_wire::zonefile::Severity;

use super::include;
use super::table::Table;
use crate::diagnostic::{Diagnostic, Diagnostics, KeptLine, Line};

/// A file that is not TOML at all would show one every few characters.
const MAX_SYNTAX_ERRORS: usize = 20;

/// A settings file, those that it includes, and the mistakes found in them so far. Spans count
/// through the texts of all files, as if those stood one after the other.
pub struct Document<'a> {
    files: Vec<SourceFile<'a>>,
    mistakes: RefCell<Vec<Mistake>>,
}

struct SourceFile<'a> {
    path: &'a Path,
    text: &'a str,
    /// Where its spans begin.
    offset: usize,
    /// Where each line starts.
    line_starts: OnceCell<Vec<usize>>,
}

struct Mistake {
    file: Option<usize>,
    /// The number of its line, and its first column.
    position: (usize, usize),
    shown: String,
}

impl<'a> Document<'a> {
    /// Gives the top-level table to `read`, and returns its result if nothing was wrong.
    pub fn read<T>(
        path: &Path,
        octets: &[u8],
        read: impl FnOnce(&mut Table<'_>) -> T,
    ) -> Result<T, Diagnostics> {
        let mut document = Document { files: Vec::new(), mistakes: RefCell::default() };
        let mut top = document.add_file(path, octets)?;
        let included = include::read_files(&document, &top);
        for (path, octets) in &included {
            let table = document.add_file(path, octets)?;
            include::merge(&document, &mut top, table);
        }
        // After a syntax error, the settings that seem missing or unknown may not be.
        let is_readable = document.mistakes.borrow().is_empty();
        let result = is_readable.then(|| Table::read(&document, 0..0, top, read));
        let mut mistakes = document.mistakes.into_inner();
        mistakes.sort_by_key(|mistake| (mistake.file, mistake.position));
        match result.filter(|_| mistakes.is_empty()) {
            Some(result) => Ok(result),
            None => Err(Diagnostics(mistakes.into_iter().map(|mistake| mistake.shown).collect())),
        }
    }

    /// Returns the file's top-level table.
    fn add_file(&mut self, path: &'a Path, octets: &'a [u8]) -> Result<DeTable<'a>, Diagnostics> {
        let text = decode(path, octets)?;
        let offset = self.files.last().map_or(0, |last| last.offset + last.text.len() + 1);
        self.files.push(SourceFile { path, text, offset, line_starts: OnceCell::new() });
        let (top, errors) = DeTable::parse_recoverable(text);
        for error in errors.iter().take(MAX_SYNTAX_ERRORS) {
            let span = error.span().unwrap_or(0..0);
            let hint = match text.get(span.start..).and_then(|rest| rest.chars().next()) {
                Some(odd) if !odd.is_ascii() => {
                    format!("this is U+{:04X}: type a plain space or quote", u32::from(odd))
                }
                _ => {
                    r#"settings are TOML, as in `name = "value"`; a comment starts with `#`"#.into()
                }
            };
            self.note(span.start + offset..span.end + offset, error.message(), Some(&hint));
        }
        let top = top.into_inner();
        Ok(if offset == 0 { top } else { include::move_spans(top, offset) })
    }

    pub(super) fn note(&self, span: Range<usize>, message: &str, hint: Option<&str>) {
        self.note_at(&self.line(span), message, hint);
    }

    pub(super) fn note_at(&self, line: &KeptLine, message: &str, hint: Option<&str>) {
        self.mistakes.borrow_mut().push(Mistake {
            file: self.files.iter().position(|file| file.path == line.path()),
            position: line.position(),
            shown: line.show(Severity::Error, message, hint),
        });
    }

    /// The line in which `span` starts.
    pub(super) fn line(&self, span: Range<usize>) -> KeptLine {
        let file = self.file_at(span.start);
        let text = file.text.as_bytes();
        let starts = file.line_starts.get_or_init(|| line_starts(text));
        let span = span.start - file.offset..span.end.saturating_sub(file.offset);
        KeptLine::new(file.path, line_at(text, starts, &span))
    }

    pub(super) fn main_path(&self) -> &Path {
        self.files[0].path
    }

    /// The folder of the file that has this position.
    pub(super) fn folder_at(&self, position: usize) -> &Path {
        self.file_at(position).path.parent().unwrap_or(Path::new(""))
    }

    fn file_at(&self, position: usize) -> &SourceFile<'a> {
        &self.files[self.files.partition_point(|file| file.offset <= position) - 1]
    }
}

/// The text of a file, or the one mistake that stands for all that its encoding would cause.
fn decode<'a>(path: &Path, octets: &'a [u8]) -> Result<&'a str, Diagnostics> {
    let octets = octets.strip_prefix("\u{feff}".as_bytes()).unwrap_or(octets);
    let (message, hint, line) = match (octets, str::from_utf8(octets)) {
        ([0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [_, 0, _, 0, ..] | [0, _, 0, ..], _) => {
            ("the file is in UTF-16", "save it as UTF-8, or use `iconv -f UTF-16`", None)
        }
        (_, Err(error)) => {
            let line = line_at(
                octets,
                &line_starts(octets),
                &(error.valid_up_to()..error.valid_up_to() + 1),
            );
            ("this is not UTF-8", "save the file as UTF-8, or use `iconv -f LATIN1`", Some(line))
        }
        (_, Ok(text)) if text.contains('\r') && !text.contains('\n') => {
            ("the lines end in a carriage return alone", "save the file with LF or CRLF", None)
        }
        (_, Ok(text)) => return Ok(text),
    };
    let mistake = Diagnostic { severity: Severity::Error, message, hint: Some(hint), path, line };
    Err(Diagnostics(vec![mistake.to_string()]))
}

fn line_starts(text: &[u8]) -> Vec<usize> {
    let after_line_ends = (1..=text.len()).filter(|&at| text[at - 1] == b'\n');
    [0].into_iter().chain(after_line_ends).collect()
}

fn line_at<'a>(text: &'a [u8], starts: &[usize], span: &Range<usize>) -> Line<'a> {
    let span_start = span.start.min(text.len());
    let number = starts.partition_point(|&start| start <= span_start);
    let start = starts[number - 1];
    Line {
        number,
        text: text[start..].split(|&octet| octet == b'\n').next().unwrap_or_default(),
        columns: Some(span_start - start..span.end.max(start) - start),
    }
}
