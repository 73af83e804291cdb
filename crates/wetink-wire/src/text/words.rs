//! Takes the words of one entry, from left to right.

use super::lexer::WordRange;
use super::{Diagnostic, Excerpt, TextLocation, Word};
use crate::{Name, NameBuf, NameError};

/// Endings that are far more often a top-level domain than a label within someone's zone.
const COMMON_TLDS: &[&str] = &[
    "com", "net", "org", "edu", "gov", "mil", "arpa", "biz", "info", "io", "au", "br", "ch", "cn",
    "cz", "de", "fr", "jp", "nl", "pl", "ru", "se", "uk",
];

/// The words of one record or directive.
pub(crate) struct Words<'a> {
    text: &'a [u8],
    ranges: &'a [WordRange],
    taken: usize,
    /// Completes relative names.
    pub origin: Option<Name<'a>>,
    /// Warnings about words that are valid, but probably not what was meant.
    pub warnings: Vec<Diagnostic>,
}

impl<'a> Iterator for Words<'a> {
    type Item = Word<'a>;

    fn next(&mut self) -> Option<Word<'a>> {
        self.peek().inspect(|_| self.taken += 1)
    }
}

impl<'a> Words<'a> {
    pub(super) fn new(text: &'a [u8], ranges: &'a [WordRange]) -> Self {
        Self { text, ranges, taken: 0, origin: None, warnings: Vec::new() }
    }

    pub fn peek(&self) -> Option<Word<'a>> {
        self.ahead(0)
    }

    #[inline]
    pub fn ahead(&self, skipped: usize) -> Option<Word<'a>> {
        self.ranges.get(self.taken + skipped).map(|range| range.word(self.text))
    }

    pub fn next_if(&mut self, wanted: impl FnOnce(Word<'a>) -> bool) -> Option<Word<'a>> {
        self.peek().filter(|&word| wanted(word)).inspect(|_| self.taken += 1)
    }

    /// The next word, quoted or not.
    #[inline]
    pub fn any(&mut self) -> Result<Word<'a>, Diagnostic> {
        self.next().ok_or_else(|| self.missing())
    }

    #[cold]
    fn missing(&self) -> Diagnostic {
        let last = self.ranges.last().map_or(&[][..], |range| range.word(self.text).text);
        Diagnostic::new(self.location(), format!("missing after {}", Excerpt(last)))
    }

    /// The next word, which must not be quoted.
    #[inline]
    pub fn plain(&mut self) -> Result<Word<'a>, Diagnostic> {
        self.any()?.unquoted()
    }

    /// Checks that no word is left.
    #[inline]
    pub fn finish(&self) -> Result<(), Diagnostic> {
        self.peek().map_or(Ok(()), |extra| Err(extra.diagnostic("is one word too many")))
    }

    /// The line on which the entry starts.
    pub fn line_location(&self) -> TextLocation {
        TextLocation {
            line: self.ranges.first().map_or(1, |range| range.word(self.text).line),
            columns: None,
        }
    }

    /// Where the word taken last is.
    pub fn location(&self) -> TextLocation {
        let last = self.ranges.get(self.taken.saturating_sub(1));
        last.map_or(TextLocation { line: 1, columns: None }, |range| {
            range.word(self.text).location()
        })
    }

    /// A diagnostic about all the words taken since `first`.
    pub fn diagnostic_since(
        &self,
        first: Word<'a>,
        complaint: impl std::fmt::Display,
    ) -> Diagnostic {
        let mut diagnostic = first.diagnostic(complaint);
        let last = self.location();
        if let (Some(columns), Some(end)) = (&mut diagnostic.location.columns, last.columns)
            && last.line == first.line
        {
            columns.end = columns.end.max(end.end);
        }
        diagnostic
    }

    /// Reads `word` as the name of something in the zone.
    pub fn owner(&mut self, word: Word<'_>) -> Result<NameBuf, Diagnostic> {
        self.name(word, false)
    }

    /// Reads `word` as a name in record data, which may well lie in another zone.
    pub fn target(&mut self, word: Word<'_>) -> Result<NameBuf, Diagnostic> {
        self.name(word, true)
    }

    fn name(&mut self, word: Word<'_>, is_target: bool) -> Result<NameBuf, Diagnostic> {
        let name = NameBuf::from_text(word.text, self.origin).map_err(|e| bad_name(word, e))?;
        if let Some(origin) = self.origin
            && lacks_final_dot(word.text, origin, is_target)
        {
            let warning = word.diagnostic(format_args!("has no final dot, so it means `{name}`"));
            self.warnings.push(warning.hint("add the dot; if this is meant, write the full name"));
        }
        Ok(name)
    }
}

fn lacks_final_dot(text: &[u8], origin: Name<'_>, is_target: bool) -> bool {
    if origin.is_root() || text.ends_with(b".") {
        return false;
    }
    let mut labels = text.rsplit(|&octet| octet == b'.');
    let last = labels.next().unwrap_or_default();
    let ends_in = |label: &[u8]| label.eq_ignore_ascii_case(last);
    // Nearly every name fails this cheap test, and so is not read a second time.
    let origin_end = origin
        .wire()
        .len()
        .checked_sub(last.len() + 1)
        .map(|at| &origin.wire()[at..][..last.len()]);
    let repeats_origin = origin_end.is_some_and(ends_in)
        && NameBuf::from_text(text, Some(Name::ROOT))
            .is_ok_and(|name| name.as_name().is_within(origin));
    repeats_origin
        || is_target
            && labels.next().is_some()
            && COMMON_TLDS.iter().any(|tld| ends_in(tld.as_bytes()))
}

fn bad_name(word: Word<'_>, error: NameError) -> Diagnostic {
    let diagnostic = word.diagnostic(format_args!("is not a valid name: {error}"));
    match error {
        NameError::NoOrigin => word
            .diagnostic("is a relative name, and no origin is known")
            .hint("give the zone's name with `--origin`, or start the file with `$ORIGIN name.`")
            .reported_once(),
        NameError::EmptyLabel => diagnostic.hint("remove the leading or doubled dot"),
        NameError::BadEscape => diagnostic.hint(r"write a backslash itself as `\\`"),
        NameError::TooLong => {
            diagnostic.hint("shorten it; without a final dot, the origin counts too")
        }
        _ => diagnostic.hint("shorten the label, or split it with a dot"),
    }
}
