//! Reads TOML strictly, and goes on after a mistake so that one run reports them all.

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue, ValueDeserializer};
use wetink_wire::zonefile::Severity;

use crate::diagnostic::{Diagnostic, Line, Mistakes, did_you_mean};

/// A file of another kind has one every few characters.
const MOST_SYNTAX_ERRORS: usize = 20;

/// A settings file and the mistakes found in it so far.
pub struct Document<'a> {
    path: &'a Path,
    text: &'a str,
    mistakes: RefCell<Vec<(usize, String)>>,
}

impl<'a> Document<'a> {
    /// Gives the top-level table to `read`, and returns its result if nothing was wrong.
    pub fn read<T>(
        path: &'a Path,
        octets: &'a impl AsRef<[u8]>,
        read: impl FnOnce(&mut Table<'_>) -> T,
    ) -> Result<T, Mistakes> {
        let text = decode(path, octets.as_ref())?;
        let document = Document { path, text, mistakes: RefCell::default() };
        let (top, errors) = DeTable::parse_recoverable(text);
        for error in errors.iter().take(MOST_SYNTAX_ERRORS) {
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
        let result = errors.is_empty().then(|| document.table(0..0, top.into_inner(), read));
        let mut mistakes = document.mistakes.into_inner();
        mistakes.sort_by_key(|&(start, _)| start);
        match result.filter(|_| mistakes.is_empty()) {
            Some(result) => Ok(result),
            None => Err(Mistakes(mistakes.into_iter().map(|(_, shown)| shown).collect())),
        }
    }

    fn table<'d, T>(
        &'d self,
        span: Range<usize>,
        entries: DeTable<'d>,
        read: impl FnOnce(&mut Table<'d>) -> T,
    ) -> T {
        let mut table = Table { document: self, span, entries, known: Vec::new() };
        let result = read(&mut table);
        for key in table.entries.keys().filter(|key| !table.known.contains(&key.get_ref().as_ref()))
        {
            let hint = did_you_mean(key.get_ref(), table.known.iter().copied());
            let hint = hint.unwrap_or_else(|| format!("known here: {}", table.known.join(", ")));
            let message = format!("unknown setting `{}`", key.get_ref().escape_debug());
            self.note(key.span(), &message, Some(&hint));
        }
        result
    }

    fn note(&self, span: Range<usize>, message: &str, hint: Option<&str>) {
        let line = line_at(self.text.as_bytes(), &span);
        let (severity, path, line) = (Severity::Error, self.path, Some(line));
        let shown = Diagnostic { severity, message, hint, path, line }.to_string();
        self.mistakes.borrow_mut().push((span.start, shown));
    }
}

/// The text of a file, or the one mistake that stands for all that its encoding would cause.
fn decode<'a>(path: &Path, octets: &'a [u8]) -> Result<&'a str, Mistakes> {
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
    Err(Mistakes(vec![mistake.to_string()]))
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

/// Each getter returns nothing for a key that is absent or wrong, and notes the latter. Keys that
/// no getter asked for are mistakes too.
pub struct Table<'d> {
    document: &'d Document<'d>,
    span: Range<usize>,
    entries: DeTable<'d>,
    known: Vec<&'static str>,
}

impl<'d> Table<'d> {
    pub fn has(&self, key: &str) -> bool {
        self.entries.contains_key(key)
    }

    pub fn get<T: DeserializeOwned>(&mut self, key: &'static str) -> Option<T> {
        let value = self.value(key)?;
        let span = value.span();
        let read = T::deserialize(ValueDeserializer::from(value));
        read.map_err(|error| self.wrong(key, error.span().unwrap_or(span), error.message())).ok()
    }

    /// A string or whole number that `parse` accepts.
    pub fn parse<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<T> {
        let value = self.value(key)?;
        self.parse_value(key, &value, &parse)
    }

    /// A list of such values. One alone needs no brackets.
    pub fn list<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>> {
        let items = self.items(key)?;
        Some(items.iter().filter_map(|item| self.parse_value(key, item, &parse)).collect())
    }

    /// A path, which is relative to the settings file.
    pub fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        let path: PathBuf = self.get(key)?;
        Some(self.document.path.parent().unwrap_or(Path::new("")).join(path))
    }

    /// What `read` makes of the file at a [path](Self::path).
    pub fn file<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(&Path) -> anyhow::Result<T>,
    ) -> Option<T> {
        let path = self.path(key)?;
        let refuse = |error| {
            self.refuse(key, &format!("cannot use {}", path.display()), &format!("{error:#}"))
        };
        read(&path).map_err(refuse).ok()
    }

    pub fn table<T>(&mut self, key: &'static str, read: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let value = self.value(key)?;
        self.nested(key, value, read)
    }

    pub fn tables<T>(
        &mut self,
        key: &'static str,
        mut read: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        let items = self.items(key)?;
        Some(items.into_iter().filter_map(|item| self.nested(key, item, &mut read)?).collect())
    }

    /// A list of tables, in which a string is short for a table with that value for `short`.
    pub fn tables_or_short<T>(
        &mut self,
        key: &'static str,
        short: &'static str,
        mut read: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        let expand = |item: Spanned<DeValue<'d>>| match item.get_ref() {
            DeValue::String(_) => {
                let (span, short) = (item.span(), Spanned::new(item.span(), short.into()));
                Spanned::new(span, DeValue::Table([(short, item)].into_iter().collect()))
            }
            _ => item,
        };
        let items = self.items(key)?.into_iter().map(expand);
        Some(items.filter_map(|item| self.nested(key, item, &mut read)?).collect())
    }

    /// The tables `[key.NAME]`, each with what `parse` makes of its name.
    pub fn named_tables<N, T>(
        &mut self,
        key: &'static str,
        parse: impl Fn(&str) -> Result<N, String>,
        mut read: impl FnMut(N, &mut Self) -> Option<T>,
    ) -> Vec<T> {
        let entries =
            self.table(key, |outer| std::mem::take(&mut outer.entries)).unwrap_or_default();
        let each = |(name, table): (Spanned<DeString<'d>>, _)| {
            let name =
                parse(name.get_ref()).map_err(|cause| self.wrong(key, name.span(), &cause)).ok()?;
            self.nested(key, table, |table| read(name, table))?
        };
        entries.into_iter().filter_map(each).collect()
    }

    pub fn is_empty_list(&self, key: &str) -> bool {
        self.entries
            .get(key)
            .and_then(|value| value.get_ref().as_array())
            .is_some_and(|items| items.is_empty())
    }

    /// Notes a mistake at the value of `key`, or at the table if that is absent.
    pub fn refuse(&self, key: &str, message: &str, hint: &str) {
        let span = self.entries.get(key).map_or(self.span.clone(), Spanned::span);
        self.document.note(span, message, Some(hint));
    }

    /// Notes a mistake if `key` is absent.
    pub fn require(&self, key: &str, hint: &str) {
        if !self.has(key) {
            self.refuse(key, &format!("`{key}` is missing"), hint);
        }
    }

    fn value(&mut self, key: &'static str) -> Option<Spanned<DeValue<'d>>> {
        self.known.push(key);
        self.entries.get(key).cloned()
    }

    fn items(&mut self, key: &'static str) -> Option<Vec<Spanned<DeValue<'d>>>> {
        let value = self.value(key)?;
        Some(value.get_ref().as_array().map_or_else(|| vec![value.clone()], |items| items.to_vec()))
    }

    fn nested<T>(
        &self,
        key: &str,
        value: Spanned<DeValue<'d>>,
        read: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        let span = value.span();
        let DeValue::Table(entries) = value.into_inner() else {
            self.wrong(key, span, "expected a table");
            return None;
        };
        Some(self.document.table(span, entries, read))
    }

    fn parse_value<T, E: Display>(
        &self,
        key: &str,
        value: &Spanned<DeValue<'_>>,
        parse: &impl Fn(&str) -> Result<T, E>,
    ) -> Option<T> {
        let parsed = match value.get_ref() {
            DeValue::String(text) => parse(text).map_err(|error| error.to_string()),
            DeValue::Integer(number) => {
                parse(&number.to_string()).map_err(|error| error.to_string())
            }
            other => {
                Err(format!("expected a string or a whole number, found {}", other.type_str()))
            }
        };
        parsed.map_err(|cause| self.wrong(key, value.span(), &cause)).ok()
    }

    fn wrong(&self, key: &str, span: Range<usize>, cause: &str) {
        self.document.note(span, &format!("bad value for `{key}`"), Some(cause));
    }
}
