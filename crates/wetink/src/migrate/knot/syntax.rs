//! Reads `knot.conf` and the files that it includes. No error quotes them, since they hold secrets.
//!
//! Each entry of a section becomes a statement with the section's name, and a block of its settings.

use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};

use crate::migrate::includes::{self, Includes};
use crate::migrate::statement::{self, Block, Item, Place, Statement};

pub fn parse(path: &Path) -> Result<Block> {
    let mut top = Block::default();
    parse_file(path, &statement::read_file(path)?, &mut top, &mut Includes::new(path))?;
    Ok(top)
}

fn parse_file(path: &Path, octets: &[u8], top: &mut Block, includes: &mut Includes) -> Result<()> {
    let file: Rc<Path> = path.into();
    let mut section: Option<String> = None;
    let mut has_entry = false;
    for (line, text) in
        (1..).zip(String::from_utf8_lossy(octets).trim_start_matches('\u{feff}').lines())
    {
        let place = Place { file: file.clone(), line };
        let trimmed = text.trim();
        if trimmed.is_empty() || trimmed.starts_with('#') {
            continue;
        }
        let starts_entry = trimmed.starts_with('-');
        let setting = trimmed.trim_start_matches('-').split_once(':');
        let (key, values) = setting.with_context(|| format!("{place}: expected `name: value`"))?;
        let key = key.trim();
        let values =
            split_values(values).with_context(|| format!("{place}: the quote is never closed"))?;

        if key == "include" {
            let folder = path.parent().unwrap_or(Path::new(""));
            for pattern in values {
                for included in includes::expand(folder, &pattern, &place)? {
                    let octets = includes.open(&included, &place)?;
                    parse_file(&included, &octets, top, includes)?;
                    includes.close();
                }
            }
            section = None;
            continue;
        }
        if !starts_entry && !text.starts_with([' ', '\t']) {
            ensure!(values.is_empty(), "{place}: expected the name of a section");
            (section, has_entry) = (Some(key.to_owned()), false);
            continue;
        }
        let Some(section) = &section else { bail!("{place}: the setting is in no section") };
        if starts_entry || !has_entry {
            let items = vec![Item::Word(section.clone()), Item::Block(Block::default())];
            top.statements.push(Statement::new(place.clone(), items));
            has_entry = true;
        }
        let words = [key.to_owned()].into_iter().chain(values).map(Item::Word);
        if let Some(Item::Block(entry)) =
            top.statements.last_mut().and_then(|last| last.items.last_mut())
        {
            entry.statements.push(Statement::new(place, words.collect()));
        }
    }
    Ok(())
}

/// One value, or those of a list in brackets. None if a quote is left open.
fn split_values(text: &str) -> Option<Vec<String>> {
    let is_separator = |c: char| c.is_whitespace() || "[],".contains(c);
    let mut values = Vec::new();
    let mut rest = text.trim_start_matches(is_separator);
    while !rest.is_empty() && !rest.starts_with('#') {
        let (value, after) = match rest.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => rest.split_at(rest.find(|c| is_separator(c) || c == '#').unwrap_or(rest.len())),
        };
        values.push(value.to_owned());
        rest = after.trim_start_matches(is_separator);
    }
    Some(values)
}
