//! A settings file, and the mistakes in it. Reading goes on after one, so that a run reports all.

use std::cell::RefCell;
use std::ops::Range;
use std::path::Path;

use toml::de::DeTable;
use wetink_wire::zonefile::Severity;

use super::table::Table;
use crate::diagnostic::{Diagnostic, Diagnostics, Line};

/// A file that is not TOML at all would show one every few characters.
const MAX_SYNTAX_ERRORS: usize = 20;

/// A settings file and the mistakes found in it so far.
pub struct Document<'a> {
    pub(super) path: &'a Path,
    text: &'a str,
    mistakes: RefCell<Vec<(usize, String)>>,
}

impl<'a> Document<'a> {
    /// Gives the top-level table to `read`, and returns its result if nothing was wrong.
    pub fn read<T>(
        path: &'a Path,
        octets: &'a [u8],
        read: impl FnOnce(&mut Table<'_>) -> T,
    ) -> Result<T, Diagnostics> {
        let text = decode(path, octets)?;
        let document = Document { path, text, mistakes: RefCell::default() };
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
        mistakes.sort_by_key(|&(start, _)| start);
        match result.filter(|_| mistakes.is_empty()) {
            Some(result) => Ok(result),
            None => Err(Diagnostics(mistakes.into_iter().map(|(_, shown)| shown).collect())),
        }
    }

    pub(super) fn note(&self, span: Range<usize>, message: &str, hint: Option<&str>) {
        let line = line_at(self.text.as_bytes(), &span);
        let shown = Diagnostic {
            severity: Severity::Error,
            message,
            hint,
            path: self.path,
            line: Some(line),
        }
        .to_string();
        self.mistakes.borrow_mut().push((span.start, shown));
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
            let line = line_at(octets, &(error.valid_up_to()..error.valid_up_to() + 1));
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

fn line_at<'a>(text: &'a [u8], span: &Range<usize>) -> Line<'a> {
    let before = &text[..span.start.min(text.len())];
    let start = before.iter().rposition(|&octet| octet == b'\n').map_or(0, |end| end + 1);
    Line {
        number: 1 + before.iter().filter(|&&octet| octet == b'\n').count(),
        text: text[start..].split(|&octet| octet == b'\n').next().unwrap_or_default(),
        columns: Some(before.len() - start..span.end.max(start) - start),
    }
}
