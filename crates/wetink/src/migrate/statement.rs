//! The old server's settings as a tree. It notes which of them have been read, so that all others
//! can be listed as not carried over.

use std::cell::Cell;
use std::fmt;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use zeroize::Zeroizing;

/// How deep files may include each other, and blocks or named lists lie in each other.
pub const MAX_DEPTH: usize = 32;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub file: Rc<Path>,
    pub line: usize,
}

/// A keyword and its arguments, or an element of a list.
pub struct Statement {
    pub place: Place,
    pub items: Vec<Item>,
    is_read: Cell<bool>,
}

pub enum Item {
    Word(String),
    Block(Block),
}

#[derive(Default)]
pub struct Block {
    pub statements: Vec<Statement>,
    /// Whether it has been searched by keyword, and so holds settings rather than a list.
    holds_settings: Cell<bool>,
}

/// Blocks in which a setting is looked for, such as those of a zone, its view and the server. The
/// first that has it decides.
#[derive(Clone, Default)]
pub struct Scopes<'a>(pub Vec<&'a Block>);

/// The content of a settings file. Anything but a regular file could block.
pub fn read_file(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let read = || {
        ensure!(path.metadata()?.is_file(), "it is not a regular file");
        Ok(Zeroizing::new(std::fs::read(path)?))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.line)
    }
}

impl Statement {
    pub fn new(place: Place, items: Vec<Item>) -> Self {
        Self { place, items, is_read: Cell::new(false) }
    }

    /// It is empty if there is no word at this index.
    pub fn word(&self, index: usize) -> &str {
        match self.items.get(index) {
            Some(Item::Word(word)) => word,
            _ => "",
        }
    }

    pub fn keyword(&self) -> &str {
        self.word(0)
    }

    /// The word after the keyword.
    pub fn value(&self) -> &str {
        self.word(1)
    }

    /// All words after the keyword.
    pub fn values(&self) -> impl Iterator<Item = &str> {
        (1..self.items.len()).map(|index| self.word(index)).filter(|word| !word.is_empty())
    }

    /// The word after `name`, as in `port 53`.
    pub fn argument(&self, name: &str) -> Option<&str> {
        let index = (1..self.items.len()).find(|&index| self.word(index) == name)?;
        Some(self.word(index + 1))
    }

    /// Its keyword, unless that looks like something else, which may be a secret.
    pub fn description(&self) -> String {
        let keyword = self.keyword();
        let is_plain =
            keyword.bytes().all(|octet| matches!(octet, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        if is_plain && !keyword.is_empty() {
            format!("`{keyword}`")
        } else {
            "this statement".to_owned()
        }
    }

    pub fn is_on(&self) -> bool {
        ["yes", "on", "true", "1"].iter().any(|on| self.value().eq_ignore_ascii_case(on))
    }

    /// Its first block.
    pub fn block(&self) -> Option<&Block> {
        self.items.iter().find_map(|item| match item {
            Item::Block(block) => Some(block),
            Item::Word(_) => None,
        })
    }

    /// The statements of that block, as a list.
    pub fn list(&self) -> &[Self] {
        self.block().map_or(&[], |block| &block.statements)
    }

    pub fn settings(&self) -> Scopes<'_> {
        Scopes(self.block().into_iter().collect())
    }

    /// Keeps its settings from being listed one by one, since it is left out as a whole.
    pub fn mark_settings_read(&self) {
        self.list().iter().for_each(|statement| statement.is_read.set(true));
    }
}

impl Block {
    pub fn all<'a>(&'a self, keyword: &str) -> Vec<&'a Statement> {
        self.holds_settings.set(true);
        let statements = self.statements.iter();
        let found = statements.filter(|one| one.keyword().eq_ignore_ascii_case(keyword));
        found.inspect(|statement| statement.is_read.set(true)).collect()
    }

    /// The settings that nothing has asked for.
    pub fn unread(&self) -> Vec<&Statement> {
        let mut unread = Vec::new();
        for statement in self.statements.iter().filter(|_| self.holds_settings.get()) {
            if !statement.is_read.get() {
                unread.push(statement);
            } else if let Some(block) = statement.block() {
                unread.extend(block.unread());
            }
        }
        unread
    }
}

impl<'a> Scopes<'a> {
    /// The settings of all blocks with this keyword.
    pub fn of_sections(top: &'a Block, keyword: &str) -> Self {
        Self(top.all(keyword).into_iter().filter_map(Statement::block).collect())
    }

    /// These scopes, and after them those that they inherit from.
    pub fn within(&self, outer: &Self) -> Self {
        Self([&self.0[..], &outer.0].concat())
    }

    /// All such settings in the first block that has one.
    pub fn all(&self, keyword: &str) -> Vec<&'a Statement> {
        let found: Vec<_> = self.0.iter().map(|block| block.all(keyword)).collect();
        found.into_iter().find(|statements| !statements.is_empty()).unwrap_or_default()
    }

    pub fn get(&self, keyword: &str) -> Option<&'a Statement> {
        self.all(keyword).pop()
    }

    pub fn value(&self, keyword: &str) -> Option<&'a str> {
        self.get(keyword).map(Statement::value)
    }

    pub fn values(&self, keyword: &str) -> Vec<&'a str> {
        self.all(keyword).into_iter().flat_map(Statement::values).collect()
    }

    pub fn is_on(&self, keyword: &str) -> bool {
        self.get(keyword).is_some_and(Statement::is_on)
    }

    /// Counts these settings as read, since they make no difference to wetink.
    pub fn ignore(&self, keywords: &[&str]) {
        for keyword in keywords {
            self.all(keyword);
        }
    }
}
