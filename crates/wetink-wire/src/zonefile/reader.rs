//! Turns the entries of a file into records, and carries out its directives.

use std::io::{BufReader, Read};
use std::path::Path;

use super::AliasLine;
use super::header::{self, DefaultTtl, WrittenType};
use super::report::Report;
use super::{Files, MAX_INCLUDE_DEPTH, MAX_INCLUDES, Record, SourceLine, Summary, generate};
use crate::text::{Diagnostic, Excerpt, Lexer, Word, Words, did_you_mean};
use crate::{Name, NameBuf};

pub(super) fn read(
    path: &Path,
    text: &mut dyn Read,
    origin: Option<Name<'_>>,
    files: &mut dyn Files,
    each: &mut dyn FnMut(Record<'_>),
) -> Summary {
    let mut reader = Reader {
        files,
        each,
        report: Report::default(),
        default_ttl: DefaultTtl::default(),
        rdata: Vec::new(),
        open_files: Vec::new(),
        includes: 0,
        generated: generate::Total::default(),
    };
    let file = reader.report.file(path);
    reader.read_file(text, Scope { file, origin: origin.map(Name::to_buf), owner: Owner::NoneYet });
    reader.report.summary
}

/// What lasts for the whole zone.
struct Reader<'a> {
    files: &'a mut dyn Files,
    each: &'a mut dyn FnMut(Record<'_>),
    report: Report,
    default_ttl: DefaultTtl,
    rdata: Vec<u8>,
    /// The chain of `$INCLUDE`s that leads to the current file.
    open_files: Vec<u32>,
    includes: usize,
    generated: generate::Total,
}

/// What an included file inherits, but cannot change for the file that includes it.
struct Scope {
    file: u32,
    origin: Option<NameBuf>,
    owner: Owner,
}

/// The owner of a record that starts with a blank.
#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "a box would cost an allocation per record")]
enum Owner {
    NoneYet,
    /// The owner was invalid, and that has been reported.
    Unreadable,
    Known(NameBuf),
}

impl Reader<'_> {
    fn read_file(&mut self, text: &mut dyn Read, mut scope: Scope) {
        let mut input = BufReader::with_capacity(1 << 15, text);
        let mut lexer = Lexer::default();
        self.open_files.push(scope.file);
        while !self.report.stopped {
            let outcome = match lexer.advance(&mut input) {
                Ok(false) => break,
                Ok(true) => self.entry(&lexer, &mut scope),
                Err(diagnostic) => {
                    scope.owner = Owner::Unreadable;
                    Err(diagnostic)
                }
            };
            if let Err(diagnostic) = outcome {
                self.report.error(scope.file, diagnostic);
            }
        }
        self.open_files.pop();
    }

    fn entry(&mut self, lexer: &Lexer, scope: &mut Scope) -> Result<(), Diagnostic> {
        let mut words = lexer.words();
        let origin = scope.origin.clone();
        words.origin = origin.as_ref().map(NameBuf::as_name);
        if lexer.is_indented() {
            self.record(&mut words, scope)
                .map_err(|diagnostic| explain_indent(diagnostic, lexer))?;
        } else if let Some(name) = words.next_if(|word| word.text.starts_with(b"$")) {
            self.directive(name, &mut words, scope)?;
        } else {
            let first = words.any()?;
            let mut outcome = Ok(());
            scope.owner = words.owner(first).map(Owner::Known).unwrap_or_else(|diagnostic| {
                outcome = Err(diagnostic);
                Owner::Unreadable
            });
            // The rest is read even then, since later records may depend on its TTL.
            let rest = self.record(&mut words, scope);
            outcome.and(rest).map_err(|diagnostic| explain_comment(diagnostic, first))?;
        }
        for warning in words.warnings {
            self.report.warning(scope.file, warning);
        }
        Ok(())
    }

    /// Reads what follows the owner.
    fn record(&mut self, words: &mut Words<'_>, scope: &Scope) -> Result<(), Diagnostic> {
        let (stated, written) = header::read(words, &mut self.default_ttl)?;
        written.parse_data(words, &mut self.rdata)?;
        let ttl = self.default_ttl.resolve(written.rtype, stated, &self.rdata, words)?;
        match &scope.owner {
            Owner::Known(owner) => self.emit(owner, ttl, written, scope.place(words)),
            Owner::Unreadable => {}
            Owner::NoneYet => {
                let message = "the line starts with a blank, but has no earlier owner to repeat";
                return Err(Diagnostic::new(words.line_location(), message)
                    .hint("start the line with a name, or with `@` for the origin")
                    .reported_once());
            }
        }
        Ok(())
    }

    fn emit(&mut self, owner: &NameBuf, ttl: u32, written: WrittenType, place: SourceLine) {
        let WrittenType { rtype, is_alias } = written;
        if is_alias && let Ok((target, _)) = Name::split_from(&self.rdata) {
            let alias = AliasLine { owner: owner.as_name().into(), target: target.into(), place };
            self.report.summary.aliases.push(alias);
        }
        (self.each)(Record { owner: owner.as_name(), ttl, rtype, rdata: &self.rdata, place });
    }

    fn directive(
        &mut self,
        name: Word<'_>,
        words: &mut Words<'_>,
        scope: &mut Scope,
    ) -> Result<(), Diagnostic> {
        let (outcome, usage) = if name.is("$ORIGIN") {
            (set_origin(words, scope), "write `$ORIGIN <name>`")
        } else if name.is("$TTL") {
            (self.set_ttl(words), "write `$TTL <time>`, as in `$TTL 1h`")
        } else if name.is("$INCLUDE") {
            (
                self.include(words, scope),
                "write `$INCLUDE <file> [origin]`, with quotes around a path that has spaces",
            )
        } else if name.is("$GENERATE") {
            (self.generate(words, scope), generate::USAGE)
        } else {
            let known = ["$ORIGIN", "$TTL", "$INCLUDE", "$GENERATE"];
            let hint = did_you_mean(name.text, known.into_iter()).unwrap_or_else(|| {
                format!(r"the directives are {}; start a name with `\$`", known.join(", "))
            });
            return Err(name.diagnostic("is not a directive").hint(hint));
        };
        outcome.map_err(|diagnostic| diagnostic.within(name.text.escape_ascii()).hint(usage))
    }

    fn set_ttl(&mut self, words: &mut Words<'_>) -> Result<(), Diagnostic> {
        self.default_ttl = DefaultTtl::Fixed(header::ttl(words.plain()?, words)?);
        words.finish()
    }

    fn include(&mut self, words: &mut Words<'_>, scope: &Scope) -> Result<(), Diagnostic> {
        let name = words.any()?;
        let origin = words.next().map(|word| words.owner(word.unquoted()?)).transpose()?;
        words.finish()?;

        self.includes += 1;
        if self.includes > MAX_INCLUDES {
            let diagnostic = name.diagnostic(format_args!(
                "is one more than the {MAX_INCLUDES} files that a zone may include"
            ));
            return Err(self.stop(diagnostic.hint("join some of the files")));
        }
        if self.open_files.len() > MAX_INCLUDE_DEPTH {
            let diagnostic =
                name.diagnostic(format_args!("is nested more than {MAX_INCLUDE_DEPTH} deep"));
            return Err(self.stop(diagnostic.hint("include the files from the main file instead")));
        }
        let path = str::from_utf8(name.text)
            .map_err(|_| name.diagnostic("is not UTF-8").hint("rename the file"))?;
        let (path, mut text) = self.files.open(Path::new(path)).map_err(|error| {
            name.diagnostic(format_args!("cannot be opened: {error}"))
                .hint("check the path, and that the server's user may read the file")
        })?;
        let file = self.report.file(&path);
        if self.open_files.contains(&file) {
            let diagnostic = name.diagnostic("is being read already, so it would include itself");
            return Err(diagnostic.hint("remove this line"));
        }
        let origin = origin.or_else(|| scope.origin.clone());
        self.read_file(&mut text, Scope { file, origin, owner: scope.owner.clone() });
        Ok(())
    }

    fn generate(&mut self, words: &mut Words<'_>, scope: &Scope) -> Result<(), Diagnostic> {
        let range = words.plain()?;
        let values = generate::range(range)?;
        let owner = words.plain()?;
        let (stated, written) = header::read(words, &mut self.default_ttl)?;
        let data = words.any()?;
        words.finish()?;
        let ttl = self.default_ttl.resolve(written.rtype, stated, &[], words)?;

        self.generated
            .admit(range, values.len(), [owner, data])
            .map_err(|limit| self.stop(limit))?;
        let mut text = Vec::new();
        let mut lexer = Lexer::default();
        for value in values {
            generate::expand(owner, value, &mut text)?;
            let name =
                words.owner(owner.with_text(&text)).map_err(|error| error.at(owner.location()))?;
            generate::expand(data, value, &mut text)?;
            self.generated_data(written, &text, &mut lexer, words, data)
                .map_err(|diagnostic| diagnostic.at(data.location()))?;
            self.emit(&name, ttl, written, scope.place(words));
            // Every value would repeat the warnings of the first.
            words.warnings.truncate(1);
        }
        Ok(())
    }

    /// Reads `text`, which has been made from the directive's word `template`.
    fn generated_data(
        &mut self,
        written: WrittenType,
        mut text: &[u8],
        lexer: &mut Lexer,
        directive: &mut Words<'_>,
        template: Word<'_>,
    ) -> Result<(), Diagnostic> {
        lexer.restart();
        lexer.advance(&mut text)?;
        let mut words = lexer.words();
        words.origin = directive.origin;
        written.parse_data(&mut words, &mut self.rdata)?;
        directive
            .warnings
            .extend(words.warnings.pop().map(|warning| warning.at(template.location())));
        Ok(())
    }

    /// Stops reading, since going on past a limit would only meet it again.
    fn stop(&mut self, diagnostic: Diagnostic) -> Diagnostic {
        self.report.stopped = true;
        Diagnostic { message: format!("{}; reading stops here", diagnostic.message), ..diagnostic }
    }
}

impl Scope {
    fn place(&self, words: &Words<'_>) -> SourceLine {
        SourceLine { file: self.file, line: words.line_location().line }
    }
}

fn set_origin(words: &mut Words<'_>, scope: &mut Scope) -> Result<(), Diagnostic> {
    let word = words.plain()?;
    scope.origin = Some(words.owner(word)?);
    words.finish()
}

/// Recognises a line that would be valid without its indent.
fn explain_indent(diagnostic: Diagnostic, lexer: &Lexer) -> Diagnostic {
    let mut words = lexer.words();
    let Some(first) = words.next() else { return diagnostic };
    let fails_at_first = diagnostic.location.columns == first.location().columns;
    let has_header = header::read(&mut words, &mut DefaultTtl::Unknown).is_ok();
    if fails_at_first && (has_header || first.text.starts_with(b"$")) {
        let hint = format!("to start with {}, remove the blanks before it", Excerpt(first.text));
        return Diagnostic { hint: Some(hint), ..diagnostic };
    }
    explain_comment(diagnostic, first)
}

/// Recognises a comment in the style of another kind of file.
fn explain_comment(diagnostic: Diagnostic, first: Word<'_>) -> Diagnostic {
    match first.text {
        [b'#', ..] | [b'/', b'/' | b'*', ..] => {
            Diagnostic { hint: Some("a comment starts with `;`".into()), ..diagnostic }
        }
        _ => diagnostic,
    }
}
