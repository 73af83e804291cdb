//! Takes values out of a TOML table, strictly.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue, ValueDeserializer};

use super::document::Document;
use crate::diagnostic::{KeptLine, Line, did_you_mean};

/// Each getter returns nothing for a key that is absent or wrong, and notes the latter. Keys that
/// no getter asked for are mistakes too.
pub struct Table<'d> {
    document: &'d Document<'d>,
    span: Range<usize>,
    entries: DeTable<'d>,
    known: Vec<&'static str>,
}

impl<'d> Table<'d> {
    pub(super) fn read<T>(
        document: &'d Document<'d>,
        span: Range<usize>,
        entries: DeTable<'d>,
        read: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let mut table = Self { document, span, entries, known: Vec::new() };
        let result = read(&mut table);
        let Self { entries, known, .. } = table;
        for key in entries.keys().filter(|key| !known.contains(&key.get_ref().as_ref())) {
            let hint = did_you_mean(key.get_ref(), known.iter().copied());
            let hint = hint.unwrap_or_else(|| format!("known here: {}", known.join(", ")));
            note_unknown(document, key, &hint);
        }
        result
    }

    /// Accepts `key`, which has been dealt with before.
    pub fn skip(&mut self, key: &'static str) {
        self.known.push(key);
    }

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

    /// A path, which is relative to the file that it is written in.
    pub fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        let path: PathBuf = self.get(key)?;
        Some(self.document.folder_at(self.entries.get(key)?.span().start).join(path))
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
                let span = item.span();
                let short = Spanned::new(item.span(), short.into());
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
        self.refuse_at(&self.line_of(key), message, hint);
    }

    /// Notes a mistake in a line of any table.
    pub fn refuse_at(&self, line: &KeptLine, message: &str, hint: &str) {
        self.document.note_at(line, message, Some(hint));
    }

    /// The line with the value of `key`, or with the start of the table if that is absent.
    pub fn line_of(&self, key: &str) -> KeptLine {
        self.document.line(self.entries.get(key).map_or(self.span.clone(), Spanned::span))
    }

    /// Notes `key`, if it is present, as a setting that belongs elsewhere. `hint` says where.
    pub fn refuse_misplaced(&mut self, key: &str, hint: &str) {
        if let Some((key, _)) = self.entries.remove_entry(key) {
            note_unknown(self.document, &key, hint);
        }
    }

    /// Notes `key`, if it is present, as a secret that belongs in a file. Its line is not quoted.
    pub fn refuse_secret(&mut self, key: &str, hint: &str) {
        let written = self.line_of(key);
        if self.entries.remove(key).is_some() {
            let text = format!("{key} = ...");
            let line = Line { number: written.number(), text: text.as_bytes(), columns: None };
            let line = KeptLine::new(written.path(), line);
            self.refuse_at(&line, "the settings must hold no secret", hint);
        }
    }

    /// Notes a mistake if `key` is absent.
    pub fn require(&self, key: &str, hint: &str) {
        if !self.has(key) {
            self.refuse(key, &format!("`{key}` is missing"), hint);
        }
    }

    fn value(&mut self, key: &'static str) -> Option<Spanned<DeValue<'d>>> {
        self.known.push(key);
        let value = self.entries.get_mut(key)?;
        // A list of tables can be huge, and is read only once. So it is moved out, not copied.
        if value
            .get_ref()
            .as_array()
            .is_some_and(|items| items.first().is_some_and(|item| item.get_ref().is_table()))
        {
            let placeholder = Spanned::new(value.span(), DeValue::Boolean(true));
            return Some(std::mem::replace(value, placeholder));
        }
        Some(value.clone())
    }

    fn items(&mut self, key: &'static str) -> Option<Vec<Spanned<DeValue<'d>>>> {
        let value = self.value(key)?;
        let span = value.span();
        Some(match value.into_inner() {
            DeValue::Array(items) => items.into_iter().collect(),
            single => vec![Spanned::new(span, single)],
        })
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
        Some(Self::read(self.document, span, entries, read))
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

fn note_unknown(document: &Document<'_>, key: &Spanned<DeString<'_>>, hint: &str) {
    let message = format!("unknown setting `{}`", key.get_ref().escape_debug());
    document.note(key.span(), &message, Some(hint));
}
