//! A range, pool or ALIAS that does not fit its zone.

use std::fmt;

use wetink_wire::zonefile::{self, Severity, SourceLine};

use crate::diagnostic::KeptLine;
use crate::storage::FileSystem;
use crate::storage::zone_file::AliasLines;

/// Showing a mistake with its line takes time, and a large zone can repeat one many times.
const MAX_SHOWN: usize = 100;

#[derive(Clone)]
pub struct Problem {
    kind: ProblemKind,
    place: Place,
    message: String,
    hint: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ProblemKind {
    /// The operator may have meant it.
    Warning,
    /// It is a record of type 65401 that would need resolvers, and may not be meant as an alias.
    PlainData,
    /// It goes against the zone's own records.
    Conflict,
    /// It is an alias that another zone leads into a loop, or to a name that needs resolvers.
    InvolvesOtherZone,
    /// It is an alias whose target is in no zone here, and there are no resolvers.
    NeedsResolvers,
}

#[derive(Clone)]
enum Place {
    Settings(KeptLine),
    ZoneFile(SourceLine),
    /// It is a record that has come by transfer or update, or whose type is written as a number.
    None,
}

/// What decides which problems keep a zone from loading.
#[derive(Clone, Copy)]
pub struct LoadKind {
    pub is_primary: bool,
    /// Whether the zone stays in service if the load fails.
    pub is_reload: bool,
    /// Whether the members of all catalogs are known.
    pub knows_all_zones: bool,
}

impl Problem {
    pub(super) fn in_settings(
        kind: ProblemKind,
        line: &KeptLine,
        message: String,
        hint: &'static str,
    ) -> Self {
        Self { kind, place: Place::Settings(line.clone()), message, hint }
    }

    pub(super) fn in_zone(
        kind: ProblemKind,
        line: Option<SourceLine>,
        message: String,
        hint: &'static str,
    ) -> Self {
        Self { kind, place: line.map_or(Place::None, Place::ZoneFile), message, hint }
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether an update that would cause it is refused.
    pub fn refuses_update(&self) -> bool {
        !matches!(self.kind, ProblemKind::Warning | ProblemKind::PlainData)
    }

    /// Why a change through the API is refused for it, if it is. Such a client names the type, and so
    /// does mean an alias.
    pub fn api_refusal(&self) -> Option<String> {
        match self.kind {
            ProblemKind::Warning => None,
            ProblemKind::PlainData => Some(format!(
                "this needs the setting `alias-resolvers`; without it, {}",
                self.message
            )),
            _ => Some(self.to_string()),
        }
    }

    /// Whether a load fails. It does only for what the operator can mend in this zone's files, and
    /// never takes a zone out of service for what a primary or another zone has.
    pub fn fails_load(&self, load: LoadKind, is_new: bool) -> bool {
        match self.kind {
            _ if matches!(self.place, Place::None) => false,
            ProblemKind::Warning | ProblemKind::PlainData => false,
            ProblemKind::Conflict => load.is_primary || (load.is_reload && is_new),
            ProblemKind::InvolvesOtherZone => load.is_reload && is_new,
            ProblemKind::NeedsResolvers => load.knows_all_zones,
        }
    }

    /// Each of `problems` with its line, ready to print.
    pub fn show_all(
        problems: &[&Self],
        severity: Severity,
        lines: Option<&AliasLines>,
        fs: &dyn FileSystem,
    ) -> Vec<String> {
        let mut shown = Vec::new();
        let mut in_zone_file = Vec::new();
        for problem in problems.iter().take(MAX_SHOWN) {
            let Self { place, message, hint, .. } = problem;
            match place {
                Place::Settings(line) => shown.push(line.show(severity, message, Some(hint))),
                Place::ZoneFile(place) => in_zone_file.push(zonefile::Problem {
                    severity,
                    place: *place,
                    columns: None,
                    message: message.clone(),
                    hint: Some((*hint).to_owned()),
                }),
                Place::None => shown.push(format!("warning: {problem}")),
            }
        }
        shown.extend(lines.map(|lines| lines.show(fs, in_zone_file)).unwrap_or_default());
        if problems.len() > MAX_SHOWN {
            shown.push(format!(
                "warning: {} more problems are not shown",
                problems.len() - MAX_SHOWN
            ));
        }
        shown
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.message, self.hint)
    }
}
