//! Shows a mistake in a file the way a compiler would.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};
use wetink_wire::zonefile::Severity;

/// How many octets are shown after the start of a mistake. The renderer is slow on a long line.
const MAX_TAIL_LEN: usize = 1024;

/// A mistake, and where it is.
pub struct Diagnostic<'a> {
    pub severity: Severity,
    pub message: &'a str,
    pub hint: Option<&'a str>,
    pub path: &'a Path,
    /// Absent if the mistake is in the file as a whole.
    pub line: Option<Line<'a>>,
}

pub struct Line<'a> {
    pub number: usize,
    pub text: &'a [u8],
    /// The offending octets. Absent if that is all of them.
    pub columns: Option<Range<usize>>,
}

impl fmt::Display for Diagnostic<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = if self.severity == Severity::Error { Level::ERROR } else { Level::WARNING };
        let title = level.primary_title(self.message);
        let path = self.path.to_string_lossy();
        let mut group = Group::with_title(title);
        group = match &self.line {
            Some(line) => {
                let limit = line.columns.as_ref().map_or(0, |columns| columns.start) + MAX_TAIL_LEN;
                let text = printable(line.text.get(..limit).unwrap_or(line.text).trim_ascii_end());
                let all = text.len() - text.trim_start().len()..text.len();
                let Range { start, end } = line.columns.clone().unwrap_or(all);
                let span = text.floor_char_boundary(start)..text.ceil_char_boundary(end.max(start));
                let snippet = Snippet::source(text).line_start(line.number).path(path);
                group.element(snippet.annotation(AnnotationKind::Primary.span(span)))
            }
            None => group.element(Origin::path(path)),
        };
        if let Some(hint) = self.hint {
            group = group.element(Level::HELP.message(hint));
        }
        f.write_str(&Renderer::plain().render(&[group]))
    }
}

/// A line that is kept, because what it says may turn out to be a mistake later.
#[derive(Clone, PartialEq, Eq)]
pub struct KeptLine {
    path: PathBuf,
    number: usize,
    text: Box<[u8]>,
    columns: Option<Range<usize>>,
}

impl KeptLine {
    pub fn new(path: &Path, line: Line<'_>) -> Self {
        Self {
            path: path.to_owned(),
            number: line.number,
            text: line.text.into(),
            columns: line.columns,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn number(&self) -> usize {
        self.number
    }

    /// Its number and its first column, by which diagnostics are sorted.
    pub fn position(&self) -> (usize, usize) {
        (self.number, self.columns.as_ref().map_or(0, |columns| columns.start))
    }

    /// A diagnostic about it, ready to print.
    pub fn show(&self, severity: Severity, message: &str, hint: Option<&str>) -> String {
        let line = Line { number: self.number, text: &self.text, columns: self.columns.clone() };
        Diagnostic { severity, message, hint, path: &self.path, line: Some(line) }.to_string()
    }
}

/// `octets` as text of the same length, with nothing in it that could drive a terminal.
fn printable(octets: &[u8]) -> String {
    let mut text = String::with_capacity(octets.len());
    for chunk in octets.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() && character != '\t' {
                text.push_str(&"?".repeat(character.len_utf8()));
            } else {
                text.push(character);
            }
        }
        text.push_str(&"?".repeat(chunk.invalid().len()));
    }
    text
}

/// Diagnostics that are ready to print, of which at least one is an error.
#[derive(Debug)]
pub struct Diagnostics(pub Vec<String>);

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("\n\n"))
    }
}

impl std::error::Error for Diagnostics {}

/// An error with its causes, for a person.
pub fn describe(error: &anyhow::Error) -> String {
    match error.downcast_ref::<Diagnostics>() {
        Some(diagnostics) if error.chain().count() > 1 => {
            format!("{diagnostics}\n\nerror: {error}")
        }
        Some(diagnostics) => diagnostics.to_string(),
        None => format!("error: {error:#}"),
    }
}

/// The candidate that `word` is probably a slip for.
pub fn did_you_mean<'c>(
    word: &str,
    candidates: impl IntoIterator<Item = &'c str>,
) -> Option<String> {
    let word = word.to_lowercase();
    let likeness =
        |candidate: &'c str| (strsim::jaro_winkler(&word, &candidate.to_lowercase()), candidate);
    let (score, best) = candidates.into_iter().map(likeness).max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score > 0.8).then(|| format!("did you mean `{best}`?"))
}
