//! The words of a zone file, and how to say what is wrong with one.

mod lexer;
mod words;

use std::fmt::{self, Display, Write};
use std::ops::Range;

pub(crate) use lexer::Lexer;
pub use lexer::{MAX_LINE_LEN, MAX_RECORD_LEN};
pub(crate) use words::Words;

use crate::escape::unescape;
pub(crate) use crate::number::{decimal, numbered};
use crate::{NameError, Rtype};

/// Where some text is: its line, and its octets within that line.
#[derive(Clone, Debug)]
pub(crate) struct TextLocation {
    pub line: u32,
    pub columns: Option<Range<usize>>,
}

/// An error or a warning about the text, and what to do about it.
#[derive(Debug)]
pub(crate) struct Diagnostic {
    pub location: TextLocation,
    pub message: String,
    pub hint: Option<String>,
    /// Whether one fix removes every error with this hint, so that only the first is reported.
    pub report_once: bool,
}

impl Diagnostic {
    pub fn new(location: TextLocation, message: impl Into<String>) -> Self {
        Self { location, message: message.into(), hint: None, report_once: false }
    }

    /// Adds a hint, unless code that was closer to the cause has given one.
    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint.get_or_insert_with(|| hint.into());
        self
    }

    /// Says which part of a record or directive the diagnostic is about.
    pub fn within(self, part: impl Display) -> Self {
        Self { message: format!("{part}: {}", self.message), ..self }
    }

    pub fn at(self, location: TextLocation) -> Self {
        Self { location, ..self }
    }

    pub fn reported_once(self) -> Self {
        Self { report_once: true, ..self }
    }
}

/// A run of text without spaces, or a quoted string. Its escapes are still in it.
#[derive(Clone, Copy)]
pub(crate) struct Word<'a> {
    /// Without the quotes.
    pub text: &'a [u8],
    pub quoted: bool,
    line: u32,
    /// Where the word starts in its line, counting any opening quote.
    column: usize,
}

impl<'a> Word<'a> {
    pub fn location(self) -> TextLocation {
        TextLocation { line: self.line, columns: Some(self.column..self.end()) }
    }

    fn end(self) -> usize {
        // A quoted string may go on in the next line.
        match self.text.iter().position(|&octet| octet == b'\n') {
            Some(len) => self.column + usize::from(self.quoted) + len,
            None => self.column + self.text.len() + 2 * usize::from(self.quoted),
        }
    }

    /// Whether `next` follows without a space.
    pub fn touches(self, next: Word<'_>) -> bool {
        self.line == next.line && self.end() == next.column
    }

    #[inline]
    pub fn is(self, keyword: &str) -> bool {
        self.text.eq_ignore_ascii_case(keyword.as_bytes())
    }

    /// A diagnostic whose message is this word followed by `complaint`.
    #[cold]
    pub fn diagnostic(self, complaint: impl Display) -> Diagnostic {
        Diagnostic::new(self.location(), format!("{} {complaint}", Excerpt(self.text)))
    }

    #[inline]
    pub fn unquoted(self) -> Result<Self, Diagnostic> {
        if self.quoted {
            return Err(self.diagnostic("cannot be in quotes").hint("remove the quotes"));
        }
        Ok(self)
    }

    pub fn number(self, max: u32) -> Result<u32, Diagnostic> {
        let number = decimal(self.text).filter(|&number| number <= max);
        number.ok_or_else(|| self.diagnostic(format_args!("is not a number from 0 to {max}")))
    }

    pub fn seconds(self) -> Result<u32, Diagnostic> {
        parse_ttl(self.text).ok_or_else(|| {
            self.diagnostic("is not a time from 0 to 4294967295 seconds")
                .hint("write seconds, or give every number a unit (w, d, h, m, s), as in 1h30m")
        })
    }

    pub fn rtype(self) -> Result<Rtype, Diagnostic> {
        Rtype::from_text(self.text).ok_or_else(|| {
            if self.is("ANAME") {
                return self.diagnostic("is not a record type").hint("write `ALIAS`");
            }
            let mnemonics = Rtype::words().filter(|(rtype, _)| !rtype.is_meta());
            self.diagnostic("is not a record type").hint(
                did_you_mean(self.text, mnemonics.map(|(_, name)| name)).unwrap_or_else(|| {
                    r"any type can be written by number, as in `TYPE65280 \# 2 abcd`".into()
                }),
            )
        })
    }

    /// Appends the octets that the word stands for.
    pub fn unescape_into(self, out: &mut Vec<u8>) -> Result<(), Diagnostic> {
        let mut rest = self.text;
        while let Some(plain) = rest.iter().position(|&octet| octet == b'\\') {
            out.extend_from_slice(&rest[..plain]);
            rest = &rest[plain + 1..];
            out.push(unescape(&mut rest).ok_or_else(|| {
                self.diagnostic("has a bad escape").hint(NameError::BadEscape.to_string())
            })?);
        }
        out.extend_from_slice(rest);
        Ok(())
    }

    /// Other text in this word's place.
    pub fn with_text(self, text: &[u8]) -> Word<'_> {
        Word { text, quoted: false, line: self.line, column: self.column }
    }

    /// The parts between each `separator`.
    pub fn split(self, separator: u8) -> impl Iterator<Item = Word<'a>> {
        self.text.split(move |&octet| octet == separator).scan(0, move |at, text| {
            let start = std::mem::replace(at, *at + text.len() + 1);
            Some(self.part(start..start + text.len()))
        })
    }

    pub fn part(self, range: Range<usize>) -> Word<'a> {
        let column = self.column + usize::from(self.quoted) + range.start;
        Word { text: &self.text[range], quoted: false, line: self.line, column }
    }
}

/// Reads a number of seconds, bare or with units: `3600`, `1h30m`, `1W`.
pub fn parse_ttl(text: &[u8]) -> Option<u32> {
    if text.is_empty() {
        return None;
    }
    text.split_inclusive(|octet| !octet.is_ascii_digit()).try_fold(0u32, |sum, term| {
        let (unit, digits) = term.split_last()?;
        let seconds = match unit.to_ascii_lowercase() {
            b'w' => 7 * 86400,
            b'd' => 86400,
            b'h' => 3600,
            b'm' => 60,
            b's' => 1,
            _ => return decimal(term).filter(|_| sum == 0),
        };
        sum.checked_add(decimal::<u32>(digits)?.checked_mul(seconds)?)
    })
}

/// A hint that names the closest candidate, if `text` looks like a misspelling of it.
pub(crate) fn did_you_mean<'a>(
    text: &[u8],
    candidates: impl Iterator<Item = &'a str>,
) -> Option<String> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() < 32)?.to_ascii_uppercase();
    let distance = |name: &str| strsim::osa_distance(&text, &name.to_ascii_uppercase());
    let closest = candidates.min_by_key(|name| distance(name))?;
    (distance(closest) <= (text.len() + 1) / 3).then(|| format!("did you mean `{closest}`?"))
}

/// Text from a file, made fit for a message: quoted, short and printable.
pub(crate) struct Excerpt<'a>(pub &'a [u8]);

impl Display for Excerpt<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_LEN: usize = 60;
        f.write_char('`')?;
        for &octet in self.0.iter().take(MAX_LEN) {
            match octet {
                b' '..=b'~' => f.write_char(char::from(octet))?,
                _ => write!(f, "\\{octet:03}")?,
            }
        }
        f.write_str(if self.0.len() > MAX_LEN { "...`" } else { "`" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ttl_units_add_up() {
        assert_eq!(parse_ttl(b"1w2D3h4M5s"), Some(788_645));
        assert_eq!(parse_ttl(b"4294967295"), Some(u32::MAX));
        for text in ["", "h", "1h30", "1y", "-1", "1.5h", "4294967296", "7102w", "4294967295s1s"] {
            assert_eq!(parse_ttl(text.as_bytes()), None, "{text}");
        }
    }
}
