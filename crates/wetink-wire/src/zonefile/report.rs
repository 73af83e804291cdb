//! Collects the problems of a zone, up to a limit.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::{MAX_ERRORS, MAX_WARNINGS, Problem, Severity, SourceLine, Summary};
use crate::text::{Diagnostic, TextLocation};

#[derive(Default)]
pub(super) struct Report {
    pub summary: Summary,
    indexes: HashMap<PathBuf, u32>,
    errors: usize,
    warnings: usize,
    /// Nothing more is to be read.
    pub stopped: bool,
}

impl Report {
    /// The index of `path` in the summary, which gains the path if it is new.
    pub fn file(&mut self, path: &Path) -> u32 {
        *self.indexes.entry(path.to_owned()).or_insert_with(|| {
            self.summary.files.push(path.to_owned());
            self.summary.files.len() as u32 - 1
        })
    }

    pub fn error(&mut self, file: u32, diagnostic: Diagnostic) {
        if diagnostic.report_once
            && self.summary.problems.iter().any(|known| known.hint == diagnostic.hint)
        {
            return;
        }
        self.errors += 1;
        if self.errors <= MAX_ERRORS {
            return self.push(Severity::Error, file, diagnostic);
        }
        let location = TextLocation { columns: None, ..diagnostic.location };
        let last =
            Diagnostic::new(location, format!("reading stops here, after {MAX_ERRORS} errors"));
        self.push(Severity::Error, file, last.hint("mend them, and try again to see the rest"));
        self.stopped = true;
    }

    pub fn warning(&mut self, file: u32, diagnostic: Diagnostic) {
        self.warnings += 1;
        if self.warnings <= MAX_WARNINGS {
            self.push(Severity::Warning, file, diagnostic);
        } else if self.warnings == MAX_WARNINGS + 1 {
            let location = TextLocation { columns: None, ..diagnostic.location };
            let message = format!("warnings from here on are left out, after {MAX_WARNINGS}");
            let last =
                Diagnostic::new(location, message).hint("mend them, and try again to see the rest");
            self.push(Severity::Warning, file, last);
        }
    }

    fn push(&mut self, severity: Severity, file: u32, diagnostic: Diagnostic) {
        let Diagnostic { location: TextLocation { line, columns }, message, hint, .. } = diagnostic;
        let place = SourceLine { file, line };
        self.summary.problems.push(Problem { severity, place, columns, message, hint });
    }
}
