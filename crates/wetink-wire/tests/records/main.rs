//! Record data and zone files, through the crate's public interface.

mod bind;
mod diagnostics;
mod properties;
mod rdata;
mod syntax;

use std::io::{self, Cursor, Read};
use std::path::{Path, PathBuf};

use wetink_wire::zonefile::{self, Files, Problem, Severity, SourceLine, Summary};
use wetink_wire::{NameBuf, Rtype};

const EVERY_TYPE: &str = include_str!("every-type.zone");

/// The types of a signed zone, and text forms that `EVERY_TYPE` leaves out for Knot's sake.
const MORE_TYPES: &str = include_str!("more-types.zone");

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct OwnedRecord {
    owner: NameBuf,
    rtype: Rtype,
    rdata: Vec<u8>,
    ttl: u32,
}

impl OwnedRecord {
    fn text(&self) -> String {
        let Self { owner, rtype, rdata, ttl } = self;
        format!("{owner} {ttl} {rtype} {}", wetink_wire::rdata::display(*rtype, rdata))
    }
}

/// Files whose text a function makes from their names.
struct GeneratedFiles<F>(F);

impl<F: FnMut(&str) -> Option<String>> Files for GeneratedFiles<F> {
    fn open(&mut self, path: &Path) -> io::Result<(PathBuf, Box<dyn Read>)> {
        let text = self.0(path.to_str().unwrap()).ok_or(io::ErrorKind::NotFound)?;
        Ok((path.to_owned(), Box::new(Cursor::new(text))))
    }
}

struct Outcome {
    records: Vec<OwnedRecord>,
    places: Vec<SourceLine>,
    summary: Summary,
}

impl Outcome {
    #[track_caller]
    fn valid(self) -> Vec<OwnedRecord> {
        let problems = self.summary.problems;
        assert!(problems.iter().all(|p| p.severity == Severity::Warning), "{problems:#?}");
        self.records
    }

    #[track_caller]
    fn lines(self) -> Vec<String> {
        self.valid().iter().map(OwnedRecord::text).collect()
    }

    #[track_caller]
    fn only_problem(mut self) -> Problem {
        assert_eq!(self.summary.problems.len(), 1, "{:#?}", self.summary.problems);
        self.summary.problems.remove(0)
    }
}

fn read_with(
    text: impl Read,
    origin: Option<&str>,
    files: impl FnMut(&str) -> Option<String>,
) -> Outcome {
    let origin: Option<NameBuf> = origin.map(|origin| origin.parse().unwrap());
    let origin = origin.as_ref().map(NameBuf::as_name);
    let mut records = Vec::new();
    let mut places = Vec::new();
    let summary =
        zonefile::read(Path::new("main"), text, origin, &mut GeneratedFiles(files), |record| {
            let zonefile::Record { owner, ttl, rtype, rdata, place } = record;
            records.push(OwnedRecord { owner: owner.to_buf(), rtype, rdata: rdata.to_vec(), ttl });
            places.push(place);
        });
    Outcome { records, places, summary }
}

fn read(text: impl AsRef<[u8]>) -> Outcome {
    read_with(text.as_ref(), Some("example"), |_| None)
}

/// A record from its type and data.
#[track_caller]
fn record(text: &str) -> OwnedRecord {
    read(format!("@ 1 {text}")).valid().remove(0)
}

fn samples() -> &'static [OwnedRecord] {
    static SAMPLES: std::sync::OnceLock<Vec<OwnedRecord>> = std::sync::OnceLock::new();
    SAMPLES.get_or_init(|| read([EVERY_TYPE, MORE_TYPES].concat()).valid())
}
