//! Cuts a stream into entries, and entries into words (RFC 1035 §5.1).

use std::io::{BufRead, Read};
use std::ops::Range;

use super::{Diagnostic, Excerpt, TextLocation, Word, Words};

/// The most octets in a line. The largest record, with every octet escaped, needs a quarter of it.
pub const MAX_LINE_LEN: usize = 1 << 20;
/// The most octets, comments included, in the lines that parentheses join into one record.
pub const MAX_RECORD_LEN: usize = 4 << 20;

/// A [`Word`] by its position in the lexer's buffer.
pub(super) struct WordRange {
    range: Range<usize>,
    quoted: bool,
    line: u32,
    column: usize,
}

impl WordRange {
    pub fn word<'a>(&self, text: &'a [u8]) -> Word<'a> {
        let Self { quoted, line, column, .. } = *self;
        Word { text: &text[self.range.clone()], quoted, line, column }
    }
}

/// Holds one entry at a time, in buffers that it reuses.
#[derive(Default)]
pub(crate) struct Lexer {
    /// The lines of the entry.
    text: Vec<u8>,
    ranges: Vec<WordRange>,
    /// How much of `text` has been scanned.
    at: usize,
    line: u32,
    line_start: usize,
    indented: bool,
    /// The input has ended, or cannot be read on.
    ended: bool,
}

impl Lexer {
    /// Gets ready for another input.
    pub fn restart(&mut self) {
        self.at = self.text.len();
        self.line = 0;
        self.ended = false;
    }

    /// Moves on to the next record or directive, if there is one. After an error, the next call
    /// goes on with the entry after it.
    pub fn advance(&mut self, input: &mut impl BufRead) -> Result<bool, Diagnostic> {
        self.ranges.clear();
        while self.ranges.is_empty() {
            if self.at == self.text.len() {
                self.text.clear();
                self.at = 0;
                if !self.read_line(input)? {
                    return Ok(false);
                }
            }
            self.indented = matches!(self.text.get(self.at), Some(b' ' | b'\t'));
            self.scan_entry(input)?;
        }
        Ok(true)
    }

    /// The words of the current entry.
    pub fn words(&self) -> Words<'_> {
        Words::new(&self.text, &self.ranges)
    }

    /// Whether the current entry starts with a blank, and so has no owner of its own.
    pub fn is_indented(&self) -> bool {
        self.indented
    }

    fn scan_entry(&mut self, input: &mut impl BufRead) -> Result<(), Diagnostic> {
        let mut depth = 0usize;
        let mut opened = None;
        // Scanning goes on after an error, to find where the entry ends.
        let mut outcome = Ok(());
        loop {
            let Some(&octet) = self.text.get(self.at) else {
                if depth == 0 {
                    return outcome;
                }
                let Some(location) = opened.clone() else { return outcome };
                if self.text.len() > MAX_RECORD_LEN {
                    let message = format!("`(` is not closed within {MAX_RECORD_LEN} octets");
                    return Err(self.abort(Diagnostic::new(location, message).hint("add a `)`")));
                }
                if self.read_line(input)? {
                    continue;
                }
                let unclosed = Diagnostic::new(location, "`(` is never closed");
                return outcome.and(Err(unclosed.hint("add a `)` where the record ends")));
            };
            match octet {
                // As in BIND, a lone carriage return ends an entry too.
                b'\r' | b'\n' if depth == 0 => {
                    self.at += 1;
                    return outcome;
                }
                b' ' | b'\t' | b'\r' | b'\n' => self.at += 1,
                b';' => self.at = self.text.len(),
                b'(' => {
                    if depth == 0 {
                        opened = Some(self.location(1));
                    }
                    depth += 1;
                    self.at += 1;
                }
                b')' if depth > 0 => {
                    depth -= 1;
                    self.at += 1;
                }
                b')' | 0 => {
                    outcome = outcome.and_then(|()| Err(self.stray_octet_error(octet)));
                    self.at += 1;
                }
                b'"' => outcome = outcome.and(self.scan_quoted(input)),
                _ => self.scan_plain(),
            }
        }
    }

    fn scan_plain(&mut self) {
        let start = self.at;
        let mut end = self.at;
        loop {
            match self.text[end..] {
                // Most octets are in these ranges, and testing for them first is faster.
                [b'*'..=b':' | b'a'..=b'z', ..] => end += 1,
                [] | [b' ' | b'\t' | b'\r' | b'\n' | b';' | b'(' | b')' | b'"' | 0, ..] => break,
                [b'\\', escaped, ..] if !matches!(escaped, b'\r' | b'\n') => end += 2,
                _ => end += 1,
            }
        }
        let column = start - self.line_start;
        self.ranges.push(WordRange { range: start..end, quoted: false, line: self.line, column });
        self.at = end;
    }

    fn scan_quoted(&mut self, input: &mut impl BufRead) -> Result<(), Diagnostic> {
        let quote = self.at;
        let line = self.line;
        let column = self.at - self.line_start;
        self.at += 1;
        loop {
            match self.text[self.at..] {
                [b'"', ..] => break,
                [b'\\', b'\n'] if self.text.len() <= MAX_RECORD_LEN => {
                    self.at += 2;
                    self.read_line(input)?;
                }
                [] | [b'\n'] => {
                    let text = self.text[quote..self.at].trim_ascii_end();
                    let word = Word { text, quoted: false, line, column };
                    return Err(word.diagnostic("has no closing quote on its line").hint(
                        "close the quote; to go on in the next line, put several quoted strings \
                         between parentheses",
                    ));
                }
                [b'\\', _, ..] => self.at += 2,
                _ => self.at += 1,
            }
        }
        self.ranges.push(WordRange { range: quote + 1..self.at, quoted: true, line, column });
        self.at += 1;
        Ok(())
    }

    /// Appends a line to the buffer, unless the input has ended.
    fn read_line(&mut self, input: &mut impl BufRead) -> Result<bool, Diagnostic> {
        if self.ended {
            return Ok(false);
        }
        self.line = self.line.saturating_add(1);
        self.line_start = self.text.len();
        let read = input.take(MAX_LINE_LEN as u64 + 1).read_until(b'\n', &mut self.text);
        let line = &self.text[self.line_start..];
        let (message, hint) = match (read, line) {
            (Ok(0), _) => {
                self.ended = true;
                return Ok(false);
            }
            (Err(error), _) => {
                (format!("the file cannot be read: {error}"), "give the path of a readable file")
            }
            (
                _,
                [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [1..=255, 0, _, 0, ..] | [0, 1..=255, 0, ..],
            ) if self.line == 1 => {
                ("the file is in UTF-16".into(), "save it as UTF-8, or use `iconv -f UTF-16`")
            }
            (Ok(len), _) if len > MAX_LINE_LEN => (
                format!("the line {} is longer than {MAX_LINE_LEN} octets", Excerpt(line)),
                "check that this is a zone file in text form",
            ),
            (_, [0xef, 0xbb, 0xbf, ..]) if self.line == 1 => {
                self.text.drain(..3);
                return Ok(true);
            }
            _ => return Ok(true),
        };
        let location = TextLocation { line: self.line, columns: None };
        Err(self.abort(Diagnostic::new(location, message).hint(hint)))
    }

    fn abort(&mut self, diagnostic: Diagnostic) -> Diagnostic {
        self.at = self.text.len();
        self.ended = true;
        diagnostic
    }

    fn stray_octet_error(&self, octet: u8) -> Diagnostic {
        match octet {
            0 => Diagnostic::new(self.location(1), "the line holds a NUL octet")
                .hint("check that this is a zone file in text form, not BIND's raw format"),
            _ => Diagnostic::new(self.location(1), "`)` has no `(` before it")
                .hint("the `(` must be on the record's first line; in text, put `)` in quotes"),
        }
    }

    fn location(&self, len: usize) -> TextLocation {
        let column = self.at - self.line_start;
        TextLocation { line: self.line, columns: Some(column..column + len) }
    }
}
