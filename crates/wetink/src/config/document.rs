//! A settings file, and the mistakes in it. Reading goes on after one, so that a run reports all.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::path::Path;

use toml::de::DeTable;
use wetink_wire::zonefile::Severity;

use super::table::Table;
use crate::diagnostic::{Diagnostic, Diagnostics, KeptLine, Line};

/// A file that is not TOML at all would show one every few characters.
const MAX_SYNTAX_ERRORS: usize = 20;

/// A settings file and the mistakes found in it so far.
pub struct Document<'a> {
    pub(super) path: &'a Path,
    text: &'a str,
    /// Where each line starts.
    line_starts: OnceCell<Vec<usize>>,
    /// Each with the number of its line, and its first column.
    mistakes: RefCell<Vec<((usize, usize), String)>>,
}

impl<'a> Document<'a> {
    /// Gives the top-level table to `read`, and returns its result if nothing was wrong.
    pub fn read<T>(
        path: &'a Path,
        octets: &'a [u8],
        read: impl FnOnce(&mut Table<'_>) -> T,
    ) -> Result<T, Diagnostics> {
        let text = decode(path, octets)?;
        let document =
            Document { path, text, line_starts: OnceCell::new(), mistakes: RefCell::default() };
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
            document.note(span, error.message(), Some(&hint));
        }
        // After a syntax error, the settings that seem missing or unknown may not be.
        let result =
            errors.is_empty().then(|| Table::read(&document, 0..0, top.into_inner(), read));
        let mut mistakes = document.mistakes.into_inner();
        mistakes.sort_by_key(|&(position, _)| position);
        match result.filter(|_| mistakes.is_empty()) {
            Some(result) => Ok(result),
            None => Err(Diagnostics(mistakes.into_iter().map(|(_, shown)| shown).collect())),
        }
    }

    pub(super) fn note(&self, span: Range<usize>, message: &str, hint: Option<&str>) {
        self.note_at(&self.line(span), message, hint);
    }

    pub(super) fn note_at(&self, line: &KeptLine, message: &str, hint: Option<&str>) {
        let shown = line.show(Severity::Error, message, hint);
        self.mistakes.borrow_mut().push((line.position(), shown));
    }

    /// The line in which `span` starts.
    pub(super) fn line(&self, span: Range<usize>) -> KeptLine {
        let text = self.text.as_bytes();
        let starts = self.line_starts.get_or_init(|| line_starts(text));
        KeptLine::new(self.path, line_at(text, starts, &span))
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
