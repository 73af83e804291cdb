//! Reads `named.conf` and the files that it includes. No error quotes them, since they hold secrets.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};

use crate::migrate::includes::{self, Includes};
use crate::migrate::statement::{self, Block, Item, MAX_DEPTH, Place, Statement};

#[derive(PartialEq, Eq)]
enum Token<'a> {
    Word(&'a str),
    Quoted(&'a str),
    Open,
    Close,
    Semicolon,
}

struct Lexer<'a> {
    rest: &'a str,
    place: Place,
}

struct Parser {
    /// The folder of the main file.
    folder: PathBuf,
    /// The `directory` option, once it has been met.
    directory: Option<PathBuf>,
    includes: Includes,
}

pub fn parse(path: &Path) -> Result<Block> {
    let folder = path.parent().unwrap_or(Path::new("")).to_owned();
    let mut parser = Parser { folder, directory: None, includes: Includes::new(path) };
    parser.file(path, &statement::read_file(path)?, 0)
}

impl Parser {
    fn file(&mut self, path: &Path, octets: &[u8], depth: usize) -> Result<Block> {
        let text = String::from_utf8_lossy(octets);
        let rest = text.trim_start_matches('\u{feff}');
        self.block(&mut Lexer { rest, place: Place { file: Rc::from(path), line: 1 } }, None, depth)
    }

    /// Reads up to the end of the block that was `opened` there, or else of the file.
    fn block(
        &mut self,
        lexer: &mut Lexer<'_>,
        opened: Option<Place>,
        depth: usize,
    ) -> Result<Block> {
        ensure!(depth < MAX_DEPTH, "{}: blocks are nested too deeply", lexer.place);
        let mut block = Block::default();
        let mut items = Vec::new();
        let mut start = lexer.place.clone();
        loop {
            let token = lexer.next()?;
            if items.is_empty() {
                start = lexer.place.clone();
            }
            match (token, &opened) {
                // BIND ignores the case of all that is not quoted, but for a secret.
                (Some(Token::Word(word)), _) if !matches!(&items[..], [Item::Word(key)] if key == "secret") =>
                {
                    items.push(Item::Word(word.to_ascii_lowercase()));
                }
                (Some(Token::Word(word) | Token::Quoted(word)), _) => {
                    items.push(Item::Word(word.to_owned()))
                }
                (Some(Token::Open), _) => {
                    items.push(Item::Block(self.block(
                        lexer,
                        Some(lexer.place.clone()),
                        depth + 1,
                    )?));
                }
                (Some(Token::Semicolon), _) if items.is_empty() => {}
                (Some(Token::Semicolon), _) => {
                    let statement = Statement::new(start.clone(), std::mem::take(&mut items));
                    self.add(&mut block, statement, depth)?;
                }
                (Some(Token::Close), None) => bail!("{}: this `}}` closes nothing", lexer.place),
                (None, Some(opened)) => bail!("{opened}: this `{{` is never closed"),
                _ if !items.is_empty() => bail!("{start}: the statement lacks its `;`"),
                _ => return Ok(block),
            }
        }
    }

    fn add(&mut self, block: &mut Block, statement: Statement, depth: usize) -> Result<()> {
        if statement.keyword() == "directory" {
            self.directory.get_or_insert_with(|| self.folder.join(statement.value()));
        }
        if statement.keyword() != "include" {
            block.statements.push(statement);
            return Ok(());
        }
        let folder = self.directory.as_ref().unwrap_or(&self.folder);
        for path in includes::expand(folder, statement.value(), &statement.place)? {
            let octets = self.includes.open(&path, &statement.place)?;
            block.statements.extend(self.file(&path, &octets, depth)?.statements);
            self.includes.close();
        }
        Ok(())
    }
}

impl<'a> Lexer<'a> {
    fn next(&mut self) -> Result<Option<Token<'a>>> {
        self.skip_blanks_and_comments()?;
        let (token, len) = match self.rest.as_bytes() {
            [] => return Ok(None),
            [b'{', ..] => (Token::Open, 1),
            [b'}', ..] => (Token::Close, 1),
            [b';', ..] => (Token::Semicolon, 1),
            [b'!', ..] => (Token::Word("!"), 1),
            [b'"', ..] => {
                let mut is_escaped = false;
                let is_end = |c: char| {
                    let was_escaped = is_escaped;
                    is_escaped = c == '\\' && !was_escaped;
                    c == '"' && !was_escaped
                };
                let end = self.rest[1..].find(is_end);
                let end =
                    end.with_context(|| format!("{}: the quote is never closed", self.place))?;
                (Token::Quoted(&self.rest[1..=end]), end + 2)
            }
            _ => {
                let end = self.rest.find(|c: char| c.is_whitespace() || "{};!\"#".contains(c));
                let word = &self.rest[..end.unwrap_or(self.rest.len())];
                let comment = ["//", "/*"].iter().filter_map(|start| word.find(start)).min();
                let word = &word[..comment.unwrap_or(word.len())];
                (Token::Word(word), word.len())
            }
        };
        self.advance(len);
        Ok(Some(token))
    }

    fn skip_blanks_and_comments(&mut self) -> Result<()> {
        loop {
            self.advance(self.rest.len() - self.rest.trim_start().len());
            if self.rest.starts_with('#') || self.rest.starts_with("//") {
                self.advance(self.rest.find('\n').unwrap_or(self.rest.len()));
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                let end = comment.find("*/");
                let end =
                    end.with_context(|| format!("{}: the comment is never closed", self.place))?;
                self.advance(end + 4);
            } else {
                return Ok(());
            }
        }
    }

    fn advance(&mut self, len: usize) {
        let (passed, rest) = self.rest.split_at(len);
        self.place.line += passed.matches('\n').count();
        self.rest = rest;
    }
}
