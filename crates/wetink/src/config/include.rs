//! `include`: finds the files that it names, and merges their settings with the others.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use glob::{MatchOptions, Pattern};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::document::Document;

pub const KEY: &str = "include";
/// The lists of tables that several files can add to.
const LISTS: [&str; 4] = ["zone", "catalog", "range", "pool"];
/// What only the main file can have. Commands look for the state folder there alone.
const MAIN_FILE_ONLY: [&str; 2] = [KEY, "state-dir"];

/// The files that `pattern` names, in order of name. It is relative to `folder`. As in a shell, a
/// wildcard does not match a leading dot. It may match nothing, but its folder must be there.
pub fn expand(folder: &Path, pattern: &str) -> Result<Vec<PathBuf>> {
    let has_wildcard = |text: &str| text.contains(['*', '?', '[']);
    if !has_wildcard(pattern) {
        return Ok(vec![folder.join(pattern)]);
    }
    let parts = Path::new(pattern).iter().take_while(|part| !has_wildcard(&part.to_string_lossy()));
    let fixed = Path::new(".").join(folder).join(parts.collect::<PathBuf>());
    fixed.read_dir().with_context(|| format!("cannot list {}", fixed.display()))?;
    let whole = Path::new(&Pattern::escape(&folder.to_string_lossy())).join(pattern);
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    Ok(glob::glob_with(&whole.to_string_lossy(), options)?.collect::<Result<_, _>>()?)
}

/// The path and the content of each file that `top` includes. No file comes twice, the main one included.
pub(super) fn read_files(document: &Document<'_>, top: &DeTable<'_>) -> Vec<(PathBuf, Vec<u8>)> {
    let patterns = match top.get(KEY) {
        Some(value) => value.get_ref().as_array().map_or(std::slice::from_ref(value), |list| list),
        None => &[],
    };
    let identity = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let mut paths = HashSet::from([identity(document.main_path())]);
    let mut files = Vec::new();
    for pattern in patterns {
        let mut read = || {
            let Some(text) = pattern.get_ref().as_str() else { bail!("expected a path") };
            for path in expand(document.folder_at(0), text)? {
                if paths.insert(identity(&path)) {
                    let octets = std::fs::read(&path);
                    let octets =
                        octets.with_context(|| format!("cannot read {}", path.display()))?;
                    files.push((path, octets));
                }
            }
            Ok(())
        };
        if let Err(error) = read() {
            document.note(pattern.span(), "cannot include this", Some(&format!("{error:#}")));
        }
    }
    files
}

/// Adds the settings of an included file to `top`.
pub(super) fn merge<'a>(document: &Document<'_>, top: &mut DeTable<'a>, mut included: DeTable<'a>) {
    for name in MAIN_FILE_ONLY {
        if let Some((key, _)) = included.remove_entry(name) {
            let message = format!("an included file cannot have `{name}`");
            document.note(key.span(), &message, Some("move it to the main settings file"));
        }
    }
    merge_tables(document, top, included);
}

fn merge_tables<'a>(document: &Document<'_>, table: &mut DeTable<'a>, added: DeTable<'a>) {
    for (key, value) in added {
        let Some(present) = table.get_mut(key.get_ref().as_ref()) else {
            table.insert(key, value);
            continue;
        };
        let first = present.span();
        match (present.get_mut(), value.into_inner()) {
            (DeValue::Table(table), DeValue::Table(added)) => merge_tables(document, table, added),
            (DeValue::Array(list), DeValue::Array(added)) if LISTS.contains(&&**key.get_ref()) => {
                added.into_iter().for_each(|item| list.push(item));
            }
            _ => {
                let first = document.line(first);
                let message = format!("`{}` is set twice", key.get_ref().escape_debug());
                let hint = format!("it is also at {}:{}", first.path().display(), first.number());
                document.note(key.span(), &message, Some(&hint));
            }
        }
    }
}

/// The same table, with `offset` added to all of its spans.
pub(super) fn move_spans(table: DeTable<'_>, offset: usize) -> DeTable<'_> {
    let entries = table.into_iter();
    entries.map(|(key, value)| (moved(key, offset, |key| key), move_value(value, offset))).collect()
}

fn move_value(value: Spanned<DeValue<'_>>, offset: usize) -> Spanned<DeValue<'_>> {
    moved(value, offset, |value| match value {
        DeValue::Table(table) => DeValue::Table(move_spans(table, offset)),
        DeValue::Array(list) => {
            DeValue::Array(list.into_iter().map(|item| move_value(item, offset)).collect())
        }
        other => other,
    })
}

fn moved<T>(spanned: Spanned<T>, offset: usize, change: impl FnOnce(T) -> T) -> Spanned<T> {
    let span = spanned.span();
    Spanned::new(span.start + offset..span.end + offset, change(spanned.into_inner()))
}
